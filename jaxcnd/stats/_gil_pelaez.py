"""The cdf of any continuous distribution from its characteristic function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._numerics import special
from jaxcnd._numerics.checks import POSITIVE, Real, describe, poison, real
from jaxcnd._numerics.loops import anywhere, iterate
from jaxcnd._numerics.tree import batch_shape, map_members, promote
from jaxcnd.stats._common import jit_static

_BLOCK, _FEWEST_NODES, _MOST_NODES = 256, 2.0**12, 2.0**22


class Inversion(NamedTuple):
    """A cdf, an estimate of its absolute error, and whether that is within the tolerance."""

    cdf: Array
    error: Array
    converged: Array


def gil_pelaez(
    cf: Callable[..., Array], x: Real, *params: Real, tolerance: float | None = None
) -> Inversion:
    """Return ``F(x) = 1/2 - (1/pi) * integral of Im(exp(-itx) cf(t, *params)) / t`` over ``t > 0``.

    ``cf`` takes a vector ``t`` and scalar ``params``, which broadcast against ``x``. The step is
    halved and the range doubled until each changes the result by less than ``tolerance``, by
    default 1e-8 in float64 and 1e-5 in float32. The error is an estimate: a ``cf`` that dies away
    and revives past ``t = 500 / (scale + |x|)`` can escape it.

    >>> laplace = lambda t, scale: 1 / (1 + (scale * t) ** 2)
    >>> print(f"{jaxcnd.stats.gil_pelaez(laplace, -1.0, 2.0).cdf:.4f}")
    0.3033
    """
    if not callable(cf):
        raise TypeError(f"cf must be a function of t, got {describe(cf)}.")
    tolerance = None if tolerance is None else POSITIVE.check("tolerance", tolerance)
    return _invert(real("x", x), tuple(real("params", p) for p in params), tolerance, cf=cf)


@jit_static("cf")
def _invert(
    x: Array, params: tuple[Array, ...], tolerance: Any, cf: Callable[..., Array]
) -> Inversion:
    x, params = promote(x, params)
    tolerance = special.by_precision(x, 1e-5, 1e-8) if tolerance is None else tolerance
    # Whatever cf closes over becomes an argument, so that derivatives reach it.
    scalars = [jnp.zeros((), x.dtype)] * len(params)
    explicit, captured = jax.closure_convert(
        lambda *a: cf(*a) + 0j, jnp.zeros(_BLOCK, x.dtype), *scalars
    )

    def one(x: Array, *params: Array) -> tuple[Array, Array]:
        return _adapt(lambda t, args: explicit(t, *args), (*params, *captured), x, tolerance)

    finite = jnp.broadcast_to(jnp.where(jnp.isfinite(x), x, 0.0), batch_shape(x, *params))
    cdf, error = map_members(one, finite, *params, batch_size=256)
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
    return iterate(
        add_block, lambda fixed, state: state[0] < fixed[3], (args, x, step, nodes), start
    )[1]


def _adapt(cf: Any, args: Any, x: Array, tolerance: Any) -> tuple[Array, Array]:
    frozen, at = lax.stop_gradient((args, x))
    # The first t at which cf has moved well away from 1 gives the distribution's scale.
    probes = jnp.asarray(2.0 ** (np.arange(_BLOCK) / 2 - 64), x.dtype)
    scale = 1 / probes[jnp.argmax(jnp.abs(cf(probes, frozen) - 1) > 0.3)]

    def refine(state: Any) -> Any:
        step, nodes, _, done = state
        coarse, _ = _midpoint_rule(cf, frozen, at, 2 * step, jnp.where(done, 0, nodes / 2))
        full, half = _midpoint_rule(cf, frozen, at, step, jnp.where(done, 0, nodes))
        aliasing, truncation = jnp.abs(full - coarse), 2 * jnp.abs(full - half)
        error = jnp.where(done, state[2], aliasing + truncation + 8 * special.eps(x))
        done = done | ~(error > tolerance) | (nodes >= _MOST_NODES)
        step = jnp.where(done | (truncation > aliasing), step, step / 2)
        return step, jnp.where(done, nodes, 2 * nodes), error, done

    start = (
        jnp.pi / (8 * (scale + jnp.abs(at))),
        jnp.full_like(at, _FEWEST_NODES),
        at,
        jnp.array(False),
    )
    step, nodes, error, _ = lax.while_loop(lambda state: anywhere(~state[3]), refine, start)
    return _midpoint_rule(cf, args, x, step, nodes)[0], error
