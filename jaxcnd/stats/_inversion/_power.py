"""The power of the test of two proportions. docs/methods.md has the details.

The test rejects beyond a curve in the plane of the two noisy counts, since its critical value
depends on their total. The power is an integral along that curve.

Runs in NumPy or JAX.
"""

import numpy as np
from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd.noise import Tail
from jaxcnd.stats._inversion._groups import Design
from jaxcnd.stats._inversion._sides import null_rates, without_spread
from jaxcnd.stats._inversion._tables import Table, tabulated, tabulated_apart
from jaxcnd.stats._shared._arguments import SIDES, Alternative, PerGroup
from jaxcnd.stats._shared._thresholds import on_lattice

_SOLVED_AT = np.sin(np.linspace(0, np.pi / 2, 41)) ** 2
"""Where the critical value is found, as shares of the totals' range. It bends most at 0."""
_ALONG_CURVE = np.linspace(-1, 1, 4096)
"""Totals, as shares of their reach. With whole noise, each count should get several."""
_NEGLECTED, _SHARE_OF_LEVEL = 1e-5, 1e-3
"""The chance that is left out of the power, and out of a null tail as a part of that tail."""


def power_of(
    tails: PerGroup,
    design: Design,
    truth: Array,
    difference: Array,
    alpha: Array,
    alternative: Alternative,
    smooth: bool = False,
) -> Array:
    """Return the chance of rejecting ``difference`` when ``truth`` holds the two rates.

    With ``smooth``, whole noise is spread over its cells, so that the power has no jumps.
    """
    n, m, signs = design.n, design.m, SIDES[alternative]
    means, chance = xp.stack([n, m]) * truth, alpha / len(signs)

    fixed = xlax.stop_gradient(design)
    reach = fixed.groups(xlax.stop_gradient(truth)[None], xp.ones_like(truth)).radius(_NEGLECTED)
    totals = reach * xp.asarray(_ALONG_CURVE, n.dtype)
    nodes = xlax.stop_gradient(_totals_to_solve_at(design, means.sum(), reach, difference))
    nulls = null_rates(design, nodes / (n + m), difference)

    rates = xp.concatenate([nulls, truth[None]])
    unseen = xp.minimum(_SHARE_OF_LEVEL * xp.minimum(chance, 1 - chance), _NEGLECTED)
    rates, unseen = xlax.stop_gradient((rates, unseen))
    alone = xp.eye(2, dtype=n.dtype)
    reaches = xlax.vmap(lambda weight: fixed.groups(rates, weight).radius(unseen))(alone)
    null = tabulated(design.groups(nulls), reaches)
    counts = tabulated_apart(design.groups(truth[None]), reaches)

    def one_side(sign: int) -> Array:
        """Mirroring every count turns the lower tail into the upper."""
        critical = _critical_values(design, null.mirrored() if sign > 0 else null, chance)
        cut = xp.interp(means.sum() + sign * totals, nodes, critical)
        cut -= sign * (truth[0] - truth[1] - difference)
        curve = (totals + m * cut) * (n / (n + m)), (totals - n * cut) * (m / (n + m))
        signed = [table if sign > 0 else table.mirrored() for table in counts]
        if smooth:
            return _beyond_curve(signed[0].at(curve[0]), signed[1].at(curve[1]))
        return _beyond_curve(*_cdfs_on_lattice(tails, signed, sign * means, *curve))

    return xp.clip(sum(map(one_side, signs)), 0, 1)


def _cdfs_on_lattice(
    tails: PerGroup, counts: list[Table], means: Array, first: Array, second: Array
) -> tuple[Array, Array]:
    """Return each count's cdf along the curve, which for whole noise passes between its values."""
    (x_tail, y_tail), (x, y) = tails.both, counts
    first = on_lattice(x_tail, means[0], None, first)[1]
    second = on_lattice(y_tail, means[1], second, None)[0]
    return _read(x, x_tail, first), _read(y, y_tail, second)


def _beyond_curve(first_cdf: Array, second_cdf: Array) -> Array:
    """Integrate the chance that the first count is above the curve, over the second."""
    above, below = 1 - first_cdf, second_cdf
    along = xp.sum((above[1:] + above[:-1]) / 2 * xp.diff(below))
    return above[0] * below[0] + along + above[-1] * (1 - below[-1])


def _read(table: Table, tail: Tail, x: Array) -> Array:
    """With whole noise ``x`` is a corner of the cdf, which is blurred. Its sides are not."""
    return 2 * table.at(x - 0.25) - table.at(x - 0.5) if tail.is_whole else table.at(x)


def _totals_to_solve_at(design: Design, mean: Array, reach: Array, difference: Array) -> Array:
    """Past these, a total is too rare, or the null's estimated rates have stopped at 0 or 1."""
    sizes = xp.stack([design.n, design.m])
    ends = null_rates(design, xp.stack([mean - reach, mean + reach]) / sizes.sum(), difference)
    low, high = xp.sum(ends * sizes, axis=1)
    totals = low + (high - low) * _SOLVED_AT.astype(mean.dtype)
    # Whole noise gives whole totals, between which the critical value may jump.
    return xp.round(totals) if design.is_all_whole else totals


def _critical_values(design: Design, mirrored: Table, chance: Array) -> Array:
    """Return where each upper tail falls to ``chance``, from the cdfs of minus the statistic."""
    if design.has_whole_noise:
        tails = (mirrored.at(mirrored.points + share * design.spread()) for share in (0, 0.5, 1))
        mirrored = mirrored._replace(cdf=without_spread(design, *tails))
    return -mirrored.quantile(chance)
