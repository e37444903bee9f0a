"""Berger and Boos's p-value: the largest over an exact interval for the pooled rate.

Runs in NumPy or JAX.
"""

import functools

from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import pmf, roots, special
from jaxcnd.stats._inversion import (
    Design,
    Estimate,
    TailOptions,
    both_tails,
    null_rates,
    pvalue_estimate,
)
from jaxcnd.stats._shared._arguments import Alternative, PerGroup
from jaxcnd.stats._shared._thresholds import noise_reach

_SEARCH_POINTS, _SEARCH_ROUNDS = 11, 3
"""Nested grids find the worst rate to 0.4% of its interval, where the p-value is flat."""
_TOLERANCE = 1e-7
"""Of the interval's ends, as a share of its first, loose width. They err outward."""


def berger_boos(
    tails: PerGroup,
    design: Design,
    x: Array,
    y: Array,
    gamma: Array,
    difference: Array,
    alternative: Alternative,
    options: TailOptions,
) -> Estimate:
    t = x / design.n - y / design.m - difference
    bounds = _pooled_rates(tails, design, x + y, gamma, difference)

    def pvalue(design: Design, t: Array, difference: Array, pooled: Array) -> Estimate:
        rates = null_rates(design, pooled, difference)
        return pvalue_estimate(*both_tails(options, design, rates, t), alternative)

    fixed_pvalue = functools.partial(pvalue, *xlax.stop_gradient((design, t, difference)))

    def zoom(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high = state[:2]
        angles = xp.linspace(low, high, _SEARCH_POINTS)
        best = xp.argmax(xlax.map(fixed_pvalue, xp.sin(angles) ** 2).value)
        below, above = xp.maximum(best - 1, 0), xp.minimum(best + 1, _SEARCH_POINTS - 1)
        return angles[below], angles[above], angles[best]

    low, high = xp.arcsin(xp.sqrt(xlax.stop_gradient(bounds)))
    worst = xlax.fori_loop(0, _SEARCH_ROUNDS, zoom, (low, high, low))[2]
    # At an end of the interval, the worst rate moves with that end.
    rate = xp.select([worst == low, worst == high], list(bounds), xp.sin(worst) ** 2)
    value, error = pvalue(design, t, difference, rate)
    return Estimate(special.at_most(value + gamma, 1.0), error)


def _pooled_rates(
    tails: PerGroup, design: Design, total: Array, gamma: Array, difference: Array
) -> Array:
    """Return the rates at which the noisy total has ``gamma / 2`` in one tail."""
    # A quarter of gamma goes to each side of the pooled count, and to each side of its noise.
    margin = tails.vmap(functools.partial(noise_reach, chance=gamma / 8)).sum()
    loose = xp.stack(pmf.plausible_rates(total, design.n + design.m, margin, -xp.log(gamma / 4)))
    sum_design = design._replace(weight=xp.ones_like(design.weight))
    tolerance = _TOLERANCE * (loose[1] - loose[0])
    params = sum_design, total, gamma, difference
    ends = roots.solve(_acceptance, params, loose, loose[::-1], tolerance, rest=True)[0]
    # Where the tails' error hides so small a gamma, the loose ends stay, with their derivatives.
    return xp.where(ends == loose, loose, ends)


def _acceptance(params: tuple[Design, Array, Array, Array], pooled: Array) -> Array:
    """At most zero where the first rate is too low for the total, and the second too high."""
    design, total, gamma, difference = params
    rates = null_rates(design, pooled, difference)
    excess = total - design.n * rates[:, 0] - design.m * rates[:, 1]
    less, greater = both_tails(TailOptions(balanced=False, relative=False), design, rates, excess)
    tails = xp.stack([greater.value[0] + greater.error[0], less.value[1] + less.error[1]])
    return special.safe_log(tails) - xp.log(gamma / 2)
