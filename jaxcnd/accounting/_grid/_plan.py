"""Choose the window and the tilt for one question about a composition.

A poor plan costs accuracy only: what the grid leaves out is bounded again from the real masses.

Runs in NumPy or JAX.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd.accounting._grid._survey import NEGLIGIBLE, SMALLEST_DELTA, Cumulants, Survey

SMALL, LARGE = 1 << 15, 3 << 18
"""The two sizes of grid. The larger runs only where the smaller is too coarse."""
_BETWEEN = 2 * SMALL, 4 * SMALL, 8 * SMALL
"""More sizes, for NumPy. They are few, since a second derivative is compiled for each."""
TOLERANCE = 6e-4
"""The estimated relative error that calls for the larger grid, inside the promised 0.1%."""

_CLEARANCE = 1e5
"""How far delta must stand above the FFT's rounding to be read to five digits."""
_CHERNOFF_SLACK = 8.0
"""A Chernoff estimate of delta is seldom more than this many e-folds too high."""
_SURVEY_SLACK = 1.1
"""The survey's coarse nodes can take a tenth off the exponent of a small delta."""
_MOST_WIDENING = 8.0
"""A tilt that needs a window this many times wider costs more in blur than it gains."""
_NARROWEST = 1e-9
"""A width for losses that are all zero."""
_DRIFT_MARGIN = 1.01
"""Covers the survey's own error in the width."""
_FEWEST_CELLS_TO_ALIGN = 8
"""Putting an atom on a node then stretches the grid by at most an eighth."""
_LADDER = np.r_[
    2.0 ** np.arange(-6, -0.9, 0.5),
    1 - 2.0 ** -np.arange(1.5, 7.1, 0.5),
    1,
    1 + 2.0 ** np.arange(-7.0, 0),
    2.0 ** np.arange(1, 5.1, 0.5),
]
"""Multiples of the saddle point to try. They crowd near it, where a rare loss makes K shoot up."""


def rounding(steps: Array) -> Array:
    """Return the FFT's error in delta, as a share of the tilted distribution's Chernoff bound.

    Raising a spectrum to a power multiplies its error, and the transforms add a few per stage.
    """
    return np.finfo(np.float64).eps * (2 * steps + 100)


class Tilts(NamedTuple):
    """Candidate tilts in rising order on the first axis, and the log mgf at each."""

    tilts: Array
    log_mgf: Array

    def log_bound(self, loss: Array) -> Array:
        """Return each tilt's Chernoff bound on the chance that the total exceeds ``loss``."""
        return self.log_mgf - self.tilts * loss

    def best(self, cost: Array) -> Array:
        return _at_least_cost(self.tilts, cost)


def _at_least_cost(values: Array, cost: Array) -> Array:
    return xp.take_along_axis(values, cost.argmin(axis=0)[None], axis=0)[0]


class Grid(NamedTuple):
    """Nodes ``step`` apart from ``low`` on, and what each round needs to know of them."""

    low: Array
    step: Array
    tilt: Array
    tail_tilt: Array
    """The tilt that bounds the mass above the window."""
    tops: Array
    either_order: Array
    steps: Array
    coarseness: Array | float
    """The step over that of the usual small grid, roughly."""

    def first_node(self) -> Array:
        """Return the loss at which each direction's window starts, in steps."""
        return xp.floor(self.low / self.step)

    def added_variance(self) -> Array:
        """Estimate what splitting each round's loss between two nodes adds to the variance."""
        return self.steps * self.step**2 / 6


class Plan(NamedTuple):
    """The window runs ``width`` from ``low``. Each round's losses stop at its ``top``."""

    survey: Survey
    low: Array
    width: Array
    tops: Array
    tilt: Array
    candidates: Tilts
    variance: Array
    log_budget: Array

    def grid(self, points: int, atom: Array, stretch: Array | float = 1.0) -> Grid:
        """Lay ``points`` nodes over the window, with one on ``atom`` if that is worth it."""
        steps, rough_step = self.survey.steps, stretch * self.width / points
        # By Hoeffding's inequality, the grid spreads the total this far and raises it by the rest.
        blur = rough_step * (2 + xp.sqrt(-self.log_budget * steps / 2))
        width = _DRIFT_MARGIN * self.width + 2 * blur + steps * rough_step**2 / 4
        step = _aligned(stretch * width / points, atom)
        low, tilts = self.low - blur, self.candidates.tilts
        blurring = steps * step**2 * tilts * (tilts + 1) / 8
        tail_tilt = self.candidates.best(self.candidates.log_bound(low + step * points) + blurring)
        tops, either_order = (x[self.survey.rows] for x in (self.tops, self.survey.either_order))
        coarseness = stretch * SMALL / points
        return Grid(low, step, self.tilt, tail_tilt, tops, either_order, steps, coarseness)

    def blur_error(self, points: int, atom: Array) -> Array:
        """Estimate a grid's relative error in epsilon, for a total that is about normal."""
        return self.grid(points, atom).added_variance() / (2 * self.variance)

    def size_between(self, atom: Array) -> int | None:
        """Return a size that should do where the small grid did not, if its blur was the reason."""
        if not self.blur_error(SMALL, atom) > TOLERANCE / 2:
            return None
        return next((n for n in _BETWEEN if self.blur_error(n, atom) <= TOLERANCE / 2), None)


def _aligned(step: Array, atom: Array) -> Array:
    """Return the next step up that divides ``atom``. An atom on a node is not blurred at all."""
    cells = xp.floor(atom / step)
    return xp.where(cells >= _FEWEST_CELLS_TO_ALIGN, atom / xp.maximum(cells, 1.0), step)


def _log_tail_to_delta(tilt: Array) -> Array:
    """Return the log of the factor that turns a Chernoff bound on a tail into one on delta."""
    return -xp.log1p(tilt) - tilt * xp.log1p(1 / tilt)


def plan_for_epsilon(survey: Survey, delta: Array, tilted: Array | bool = True) -> Plan:
    """Plan to find the epsilon at which the finite losses contribute ``delta``."""
    # Half of delta goes to cutting the rounds short, and half to the Chernoff bound.
    tilt, log_mgf = survey.cumulants(survey.tops(delta / 2)).saddle(xp.log(delta / 2))
    bounds = (log_mgf + _log_tail_to_delta(tilt) - xp.log(delta / 2)) / tilt
    highest = xp.maximum(bounds.max(), 0.0)
    lowest = xp.maximum(highest - _CHERNOFF_SLACK / tilt[bounds.argmax()], 0.0)
    tops = xp.where(tilted, survey.tops_for(highest), np.inf)
    return _plan(survey, tops, delta, lowest, tilted)


def plan_for_delta(survey: Survey, epsilon: Array) -> Plan:
    """Plan to find delta at ``epsilon``."""
    tops = xp.minimum(survey.tops_for(epsilon), survey.tops(SMALLEST_DELTA))

    cumulants = survey.cumulants(tops)
    loss = epsilon + cumulants.drift

    def reaches_loss(tilt: Array, log_mgf: Array, mean: Array) -> Array:
        return (mean >= loss) | (log_mgf - tilt * loss < np.log(SMALLEST_DELTA))

    tilt, log_mgf = cumulants.least_tilt(reaches_loss)
    bound = xp.exp(xp.minimum(log_mgf - tilt * loss + _log_tail_to_delta(tilt), 0.0)).max()
    highest = xp.minimum(bound + survey.cut_off(tops) + survey.certain_delta(), 1.0)
    delta = xp.maximum(highest**_SURVEY_SLACK * np.exp(-_CHERNOFF_SLACK), SMALLEST_DELTA)
    return _plan(survey, tops, delta, epsilon, True)


def _plan(survey: Survey, tops: Array, delta: Array, epsilon: Array, tilted: Array | bool) -> Plan:
    """Plan for an answer whose ``delta`` and ``epsilon`` are at least these."""
    log_budget = xp.log(NEGLIGIBLE * delta)
    tops = xp.minimum(tops, survey.tops(NEGLIGIBLE * delta))
    cumulants = survey.cumulants(tops)
    candidates = _candidate_tilts(cumulants, epsilon, log_budget)
    low = cumulants.lower_quantile(log_budget)
    high = xp.min((candidates.log_mgf - log_budget) / candidates.tilts, axis=0)
    plain_width = xp.maximum(xp.max(high - low), xp.maximum(tops.max(), _NARROWEST))

    widths = _widths_against_wrapping(candidates, epsilon, log_budget)
    widths = xp.minimum(widths, cumulants.ceiling - epsilon)
    needed = xp.log(delta / (_CLEARANCE * rounding(survey.steps)))
    # Ties go to the gentlest tilt that lifts delta clear of rounding.
    cost = xp.maximum(candidates.log_bound(epsilon), needed)
    cost = xp.where(widths <= _MOST_WIDENING * plain_width, cost, np.inf)
    useful = tilted & (cost.min(axis=0) < 0)
    tilt = xp.where(useful, candidates.best(cost), 0.0)
    width = xp.maximum(plain_width, xp.where(useful, _at_least_cost(widths, cost), 0.0).max())
    return Plan(survey, low, width, tops, tilt, candidates, cumulants.variance.max(), log_budget)


def _candidate_tilts(cumulants: Cumulants, epsilon: Array, log_budget: Array) -> Tilts:
    """Return tilts around the gentlest that shows all of a direction beyond some loss to be nil."""

    def enough(tilt: Array, log_mgf: Array, mean: Array) -> Array:
        return log_mgf - tilt * xp.maximum(mean, epsilon) <= log_budget

    tilts = _LADDER[:, None] * cumulants.least_tilt(enough)[0]
    return Tilts(tilts, xlax.map(lambda tilt: cumulants.at(tilt)[0], tilts))


def _widths_against_wrapping(candidates: Tilts, epsilon: Array, log_budget: Array) -> Array:
    """Return the width that each tilt needs.

    Mass from above the window wraps to ``width`` lower, where undoing the tilt magnifies it by
    ``exp(tilt * width)``. Any steeper tilt bounds that mass, and outruns the magnification.
    """
    steeper_by = candidates.tilts - candidates.tilts[:, None]
    excess = candidates.log_bound(epsilon) - log_budget
    widths = excess / xp.where(steeper_by > 0, steeper_by, 1.0)
    return xp.where(steeper_by > 0, widths, np.inf).min(axis=1)
