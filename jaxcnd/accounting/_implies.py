"""Compare two guarantees everywhere."""

from __future__ import annotations

import contextlib
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import broadcastable
from jaxcnd._jax import entry, precision, pytrees, xlax
from jaxcnd._math import peaks, special
from jaxcnd.accounting._composition._inner import with_deep_curve
from jaxcnd.accounting._curves._base import is_guarantee, require_guarantee
from jaxcnd.tradeoffs import ApproxDP, Relation, Tradeoff, relation_of

_ROUNDING = 1e-9
"""Two epsilons or deltas that differ by this share are equal."""
_NEGLIGIBLE = 1e-200
"""A composition's curve ends not far below this delta."""
_LOG_EPSILONS, _NODES = (math.log(1e-14), math.log(1e10)), 1 << 15
"""Epsilons 0.2% apart. The worst of them, and corners between them, are looked at more closely."""


def implies(f: Tradeoff, g: Tradeoff) -> Array:
    """Return whether ``f`` is at least as private as ``g`` everywhere.

    Args:
        f: The guarantee that a mechanism has.
        g: The guarantee that it is asked to have. If both name their neighbours, those of ``f``
            must include these, or ``ValueError`` is raised.

    Returns:
        Whether ``f(alpha) >= g(alpha)`` at every ``alpha``, for each member of a batch. It is false
        for a traced parameter that is out of range.

    Guarantee:
        If so, then at every epsilon the delta of ``f`` is at most that of ``g``, to within a share
        of 1e-9 and an amount of 1e-200, or of zero if ``g`` is pure DP. Each is compared as its
        ``delta_at`` reports it. A composition is then up to 0.1% weaker than it is, and a curve of
        yours with no ``power`` may have a delta near 1e-11 at every epsilon.

    References:
        Dong, Roth and Su, arXiv 1905.02383, for a curve as its (epsilon, delta) pairs.

    Examples:
        >>> laplace, pure = jaxcnd.LaplaceDP(1.0), jaxcnd.ApproxDP(1.0)
        >>> print(jaxcnd.accounting.implies(laplace, pure))
        True
        >>> print(jaxcnd.accounting.implies(pure, laplace))
        False
    """
    require_guarantee(f)
    require_guarantee(g, "g")
    broadcastable(f=f, g=g)
    require_covers(relation_of(f), relation_of(g), "f", "g")
    if isinstance(g, ApproxDP):
        # A composition plans a grid for each of these, so neither need agree with the other.
        with contextlib.nullcontext() if pytrees.is_traced(f, g) else precision.host_float64():
            readings = f.epsilon_at(g.delta), f.delta_at(g.epsilon)
        return entry.run(_meets_pair, g, *readings, precision="float64", light=True)
    return entry.run(
        _implies, with_deep_curve(f), with_deep_curve(g), precision="float64", light=True
    )


def require_covers(given: Relation | None, wanted: Relation | None, has: str, asks: str) -> None:
    """Refuse a guarantee whose neighbours leave out some of those that are wanted."""
    if given and wanted and (given.option != wanted.option or given.group < wanted.group):
        raise ValueError(f'{asks} is about "{wanted.words}", but {has} is about "{given.words}".')


def _meets_pair(g: ApproxDP, epsilon: Array, delta: Array) -> Array:
    # A delta of zero may only have underflowed.
    by_delta = (g.delta > 0) & (delta <= g.delta * (1 + _ROUNDING))
    return g._valid() & (by_delta | (epsilon <= g.epsilon * (1 + _ROUNDING)))


def _implies(f: Tradeoff, g: Tradeoff) -> Array:
    return pytrees.map_members(_one_implies, *xlax.stop_gradient((f, g)))


def _one_implies(f: Tradeoff, g: Tradeoff) -> Array:
    zero = jnp.zeros(())

    def overrun(epsilon: Array) -> Array:
        ours, allowed = (_deltas(h, epsilon) for h in (f, g))
        return jnp.max(special.safe_log(ours) - jnp.log(allowed + _NEGLIGIBLE), axis=0)

    worst, _ = peaks.highest(lambda x: overrun(jnp.exp(x)), _LOG_EPSILONS, _NODES)
    suspects = jnp.append(_corners(g), jnp.array([0.0, jnp.exp(worst), np.inf]))
    fits = jnp.all(overrun(suspects) <= _ROUNDING)
    as_pure = f._epsilon_at(zero) <= g._epsilon_at(zero) * (1 + _ROUNDING)
    return fits & as_pure & is_guarantee(f, zero) & is_guarantee(g, zero)


def _corners(g: Tradeoff) -> Array:
    """Return where the profile has its corner in each cell of the grid, if it has just one there.

    That is where the chords of the two neighbouring cells meet, as lines in ``exp(epsilon)``.
    """
    epsilon = jnp.exp(jnp.linspace(*_LOG_EPSILONS, _NODES))
    widths = jnp.diff(epsilon)
    slopes = jnp.diff(_deltas(g, epsilon)) / jnp.expm1(widths)
    left, right = slopes[:, :-2] * jnp.exp(widths[:-2]), slopes[:, 2:] / jnp.exp(widths[1:-1])
    share = jnp.nan_to_num((right - slopes[:, 1:-1]) / (right - left))
    inside = jnp.nan_to_num(jnp.log1p(jnp.clip(share, 0, 1) * jnp.expm1(widths[1:-1])), posinf=0)
    return jnp.ravel(epsilon[1:-2] + inside)


def _deltas(f: Tradeoff, epsilon: Array) -> Array:
    """Return the curve's delta in each order. Ours are symmetric, whatever they came from."""
    return jnp.stack([f._delta_at(epsilon)] * 2 if f._is_proven else f._profile(epsilon))
