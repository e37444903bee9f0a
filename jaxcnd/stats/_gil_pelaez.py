"""The cdf of any continuous distribution from its characteristic function."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._checks import POSITIVE, Real, describe, real
from jaxcnd._jax import derivatives, entry, internals, precision, pytrees, xlax
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import Node, UserCurve
from jaxcnd._math import loops, special

_BLOCK, _FEWEST_NODES, _MOST_NODES = 256, 2.0**12, 2.0**22
"""Nodes summed at a time, enough for a smooth cf, and a limit of about a second's work."""
_TOLERANCE = 1e-5, 1e-8
_MOVED, _SHRUNK = 0.3, 0.9
"""A cf this far from 1 shows the centre, and one this small shows the width."""
_FIRST_PERIOD, _ROUNDING_UNITS = 16, 8
"""The first step keeps aliases this many times the distance to ``x``, plus a width, away."""
_OCTAVES, _SCAN_BLOCKS, _LATTICE_BLOCKS = 40, 64, 4
"""The look ahead: 16,384 steps of a peak's width, and beside 512 multiples of 2 pi."""


class Inversion(NamedTuple):
    """A cdf that was computed from a characteristic function.

    Attributes:
        cdf: The chance of a value of at most ``x``.
        error: An estimate of the absolute error of ``cdf``.
        converged: Whether ``error`` is within the tolerance.
    """

    cdf: Array
    error: Array
    converged: Array


def gil_pelaez(
    cf: Callable[..., Array], x: Real, *params: Real, tolerance: float | None = None
) -> Inversion:
    """Return the cdf of a continuous distribution, from its characteristic function.

    The cdf is ``1/2 - (1/pi) * integral of Im(exp(-itx) cf(t)) / t`` over ``t > 0``. The step is
    halved and the range doubled until the estimated error is within the tolerance.

    Args:
        cf: ``cf(t, *params)`` is the characteristic function, for a vector ``t`` and scalar
            parameters. JAX must be able to trace it.
        x: Where to evaluate the cdf.
        *params: The parameters of ``cf``, which broadcast against ``x``.
        tolerance: The absolute error to aim for. By default 1e-8 in float64 and 1e-5 in float32.

    Returns:
        An ``Inversion``.

    Guarantee:
        The error is an estimate, not a bound. The ``cf`` of a noisy count dies away and returns at
        each multiple of 2 pi. The estimate allows for the first 512 of those, and for any return
        before ``t`` is 16,000 over the distribution's width, but can miss a later one.

    References:
        Awan and Vadhan (2023), Lemma 5.6, whose misprint is corrected here.

    Examples:
        >>> laplace = lambda t, scale: 1 / (1 + (scale * t) ** 2)
        >>> print(f"{jaxcnd.stats.gil_pelaez(laplace, -1.0, 2.0).cdf:.4f}")
        0.3033
    """
    # A program is kept for each cf, so one that can be changed would get stale answers.
    if not (callable(cf) and isinstance(cf, Hashable)):
        raise TypeError(
            f"cf must be a function of t, or a callable that can be hashed, got {describe(cf)}."
        )
    x, params = real("x", x), tuple(real("params", p) for p in params)
    default = _TOLERANCE[int(precision.common_float(x, params) == np.float64)]
    wanted = POSITIVE.check("tolerance", default if tolerance is None else tolerance)
    wanted = precision.following(wanted, x, params)
    # Under a trace, cf may close over a traced value.
    chosen: entry.Precision = "given" if internals.under_trace() else "widened"
    return entry.run(_invert, _Cf(cf), x, params, wanted, precision=chosen, narrow=_rounded)


class _Cf(UserCurve, Node):
    fn: Callable[..., Array]
    _static = ("fn",)

    def __init__(self, fn: Callable[..., Array]) -> None:
        self.fn = fn


def _rounded(exact: Inversion) -> Inversion:
    rounding = np.abs(exact.cdf.astype(np.float32) - exact.cdf)
    return precision.rounded(exact)._replace(error=precision.rounded_up(exact.error + rounding))


def _invert(cf: _Cf, x: Array, params: tuple[Array, ...], tolerance: Array) -> Inversion:
    # Whatever cf closes over becomes an argument, so that derivatives reach it.
    scalars = [jnp.zeros((), x.dtype)] * len(params)
    explicit, captured = derivatives.expose_tracers(
        lambda *a: cf.fn(*a) + 0j, jnp.zeros(_BLOCK, x.dtype), *scalars
    )

    def one(x: Array, *params: Array) -> tuple[Array, Array]:
        return _adapt(lambda t, args: explicit(t, *args), (*params, *captured), x, tolerance)

    finite = jnp.broadcast_to(jnp.where(jnp.isfinite(x), x, 0.0), pytrees.batch_shape(x, *params))
    cdf, error = pytrees.map_members(one, finite, *params, batch_size=256)
    cdf = poison(jnp.where(jnp.isinf(x), x > 0, jnp.clip(cdf, 0, 1)), ~jnp.isnan(x))
    error = jnp.where(jnp.isinf(x), 0.0, error)
    return Inversion(cdf, error, (error <= tolerance) & ~jnp.isnan(cdf))


def _midpoint_rule(cf: Any, args: Any, x: Array, step: Array, nodes: Array) -> Array:
    """Return the cdf from all the nodes and from the first half, each tapered to zero."""

    def add_block(fixed: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (args, x, step, nodes), (start, sums) = fixed, state
        k = start + jnp.arange(_BLOCK, dtype=x.dtype) + 0.5
        terms = (cf(k * step, args) * jnp.exp(-1j * k * step * x)).imag / (jnp.pi * k)
        position = jnp.clip(jnp.stack([2 * k, 4 * k]) / nodes - 1, 0, 1)
        taper = 1 - position**3 * (10 - 15 * position + 6 * position**2)
        return start + _BLOCK, sums - jnp.sum(taper * terms, axis=1)

    start = jnp.zeros_like(x), jnp.full(2, 0.5, x.dtype)
    fixed = args, x, step, nodes
    return loops.iterate(add_block, lambda fixed, state: state[0] < fixed[-1], fixed, start)[1]


def _locate(cf: Callable[[Array], Array], like: Array) -> tuple[Array, Array]:
    """Return the distribution's rough centre and width."""
    probes = jnp.asarray(2.0 ** (np.arange(_BLOCK) / 2 - 64), like.dtype)
    values = cf(probes)
    # The phase has not yet wrapped where cf first moves well away from 1.
    moved, shrunk = jnp.argmax(jnp.abs(values - 1) > _MOVED), jnp.argmax(jnp.abs(values) < _SHRUNK)
    centre, width = jnp.angle(values[moved]) / probes[moved], 1 / probes[shrunk]
    return centre, jnp.where(shrunk > 0, width, 1 / probes[moved])


class _LookAhead(NamedTuple):
    """For each octave of ``t * width``, the largest ``|cf|`` and the integral of ``|cf| / t``.

    Comparing two ranges measures a tail that decays, but says nothing of one that comes back.
    """

    width: Array
    peaks: Array
    integrals: Array

    @classmethod
    def of(cls, cf: Callable[[Array], Array], width: Array) -> _LookAhead:
        spacing, octaves = 1 / width, jnp.arange(_OCTAVES, dtype=width.dtype)[:, None]

        def look(block: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            k = (block * _BLOCK + jnp.arange(_BLOCK)).astype(width.dtype)
            j = k - _SCAN_BLOCKS * _BLOCK
            # Canonical noise has a cf of zero at the multiples themselves.
            lattice = 2 * jnp.pi * (j // 2 + 1) + (2 * (j % 2) - 1) * jnp.minimum(spacing, 1.0)
            t = jnp.where(j < 0, (k + 1) * spacing, lattice)
            sizes = jnp.where(jnp.floor(jnp.log2(t * width)) == octaves, jnp.abs(cf(t)), 0.0)
            # A cf may overflow this far out, where it has long been zero.
            sizes = jnp.where(jnp.isfinite(sizes), sizes, 0.0)
            return jnp.maximum(found[0], sizes.max(axis=1)), found[1] + sizes @ (spacing / t)

        nothing = jnp.zeros(_OCTAVES, width.dtype)
        blocks = _SCAN_BLOCKS + _LATTICE_BLOCKS
        return cls(width, *xlax.fori_loop(0, blocks, look, (nothing, nothing)))

    def revivals(self, seen: Array) -> Array:
        """Return the integral over later octaves that top the last whole one below ``seen``."""
        last = jnp.clip(jnp.floor(jnp.log2(seen * self.width)).astype(int) - 1, 0, _OCTAVES - 1)
        revived = (jnp.arange(_OCTAVES) > last) & (self.peaks > self.peaks[last])
        return jnp.sum(jnp.where(revived, self.integrals, 0.0))


def _adapt(cf: Any, args: Any, x: Array, tolerance: Any) -> tuple[Array, Array]:
    fixed_args, at = lax.stop_gradient((args, x))
    centre, width = _locate(lambda t: cf(t, fixed_args), at)
    look_ahead = _LookAhead.of(lambda t: cf(t, fixed_args), width)

    def refine(state: Any) -> Any:
        step, nodes, _, done = state
        coarse, _ = _midpoint_rule(cf, fixed_args, at, 2 * step, jnp.where(done, 0, nodes / 2))
        full, half = _midpoint_rule(cf, fixed_args, at, step, jnp.where(done, 0, nodes))
        aliasing = jnp.abs(full - coarse)
        truncation = 2 * jnp.abs(full - half) + look_ahead.revivals(seen=step * nodes / 2)
        error = jnp.where(done, state[2], aliasing + truncation + rounding)
        done = done | ~(error > jnp.maximum(tolerance, 2 * rounding)) | (nodes >= _MOST_NODES)
        step = jnp.where(done | (truncation > aliasing), step, step / 2)
        return step, jnp.where(done, nodes, 2 * nodes), error, done

    # The cf of a sum of n terms has n times their rounding, and n is about this ratio squared.
    rounding = special.eps(x) * (_ROUNDING_UNITS + (centre / width) ** 2)
    first_step = 2 * jnp.pi / (_FIRST_PERIOD * (width + jnp.abs(at - centre)))
    start = first_step, jnp.full_like(at, _FEWEST_NODES), at, jnp.array(False)
    step, nodes, error, _ = xlax.while_loop(lambda state: loops.anywhere(~state[3]), refine, start)
    return _midpoint_rule(cf, args, x, step, nodes)[0], error
