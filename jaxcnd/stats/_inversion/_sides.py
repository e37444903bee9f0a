"""The chances of a statistic as low and as high as the one seen, for any noise, whole or not.

Runs in NumPy or JAX.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxcnd._checks import LEVEL
from jaxcnd._jax import pytrees
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.noise import tail_of
from jaxcnd.stats._inversion._batching import nearer_tail, vectorize
from jaxcnd.stats._inversion._groups import Design, Estimate
from jaxcnd.stats._inversion._tails import TailOptions
from jaxcnd.stats._shared._arguments import Alternative, PerGroup, valid_count, valid_size
from jaxcnd.stats._shared._result import pvalue_from_tails

_AROUND = np.array([-1, -0.5, 0, 0.5, 1])
"""In spreads: the points that ``without_spread`` needs, for either tail."""
_EXTREME_COUNT = 1e18
"""Far beyond any noise, and its square is finite in float32."""


def for_each_design(
    fn: Callable[..., Any],
    noises: PerGroup,
    x: Array,
    n: Array,
    y: Array,
    m: Array,
    level: Array,
    *rest: Array,
) -> tuple[Any, Array]:
    """Map ``fn(tails, design, x, y, level, *rest)`` over the arguments, and say which are valid."""
    tails = noises.map(functools.partial(tail_of, like=x)).both
    ok = valid_size(n) & valid_size(m) & LEVEL.contains(level) & ~xp.isnan(x / n - y / m)
    ok = ok & valid_count(tails[0], x) & valid_count(tails[1], y)

    def one(index: Array, n: Array, m: Array, x: Array, y: Array, *rest: Array) -> Any:
        tails = noises._member(noises._shape, index).map(functools.partial(tail_of, like=x))
        return fn(tails, Design.of(tails, n, m), x, y, *rest)

    # Infinite counts become merely extreme, and invalid elements harmless.
    x, y = (xp.clip(xp.nan_to_num(count), -_EXTREME_COUNT, _EXTREME_COUNT) for count in (x, y))
    n, m = (xp.where(valid_size(size), size, 1.0) for size in (n, m))
    index = xp.arange(math.prod(noises._shape)).reshape(noises._shape)
    data = x, y, xp.where(LEVEL.contains(level), level, 0.5), *rest
    return vectorize(one, (index, n, m), data), xp.broadcast_to(ok, pytrees.batch_shape(ok, noises))


def null_rates(design: Design, pooled: Array, difference: Array) -> Array:
    """Return two rates, on a last axis, with this difference and as near as can be to this mean."""
    second = pooled - difference * design.n / (design.n + design.m)
    second = special.at_least(second, special.at_least(-difference, 0.0))
    second = special.at_most(second, special.at_most(1 - difference, 1.0))
    return special.at_most(xp.stack([second + difference, second], axis=-1), 1.0)


def both_tails(
    options: TailOptions, design: Design, rates: Array, t: Array
) -> tuple[Estimate, Estimate]:
    """Return ``P(T <= t)`` and ``P(T >= t)``, for a scalar or a vector ``t``."""
    if not design.has_whole_noise:
        return _as_two_tails(nearer_tail(options, design, rates, t), t)
    points = t[..., None] + design.spread() * xp.asarray(_AROUND, t.dtype)
    each_rates = xp.broadcast_to(rates[..., None, :], (*points.shape, 2)).reshape(-1, 2)
    near = nearer_tail(options, design, each_rates, points.ravel())
    less, greater = _as_two_tails(Estimate(*(x.reshape(points.shape) for x in near)), points)

    def including_ties(tails: Estimate, *inward: int) -> Estimate:
        values, errors = ([x[..., i] for i in inward] for x in tails)
        error = without_spread(design, -errors[0], errors[1], -errors[2])
        return Estimate(xp.clip(without_spread(design, *values), 0, 1), xp.abs(error))

    return including_ties(less, 2, 3, 4), including_ties(greater, 2, 1, 0)


def _as_two_tails(near: Estimate, t: Array) -> tuple[Estimate, Estimate]:
    value, far = near.value, 1 - near.value
    less, greater = xp.where(t < 0, value, far), xp.where(t < 0, far, value)
    return Estimate(less, near.error), Estimate(greater, near.error)


def without_spread(design: Design, here: Array, halfway: Array, inward: Array) -> Array:
    """Return a tail with whole noise, ties included, from the tails with that noise spread out.

    Those are at the point, and a half and a whole ``design.spread()`` nearer the other side. The
    last is an upper bound. On one lattice the spread is triangular, and is undone exactly.
    """
    return xp.where(design.is_on_one_lattice(), 2 * halfway - (here + inward) / 2, inward)


def pvalue_estimate(less: Estimate, greater: Estimate, alternative: Alternative) -> Estimate:
    value = pvalue_from_tails(less.value, greater.value, alternative)
    if alternative != "two-sided":
        return Estimate(value, (less if alternative == "less" else greater).error)
    return Estimate(value, 2 * xp.where(less.value < greater.value, less.error, greater.error))
