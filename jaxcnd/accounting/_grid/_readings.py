"""Epsilon and delta of a composition, each on a grid planned for it.

Runs in NumPy or JAX.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcnd._jax import backend, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.accounting._composition._members import is_smooth
from jaxcnd.accounting._composition._rounds import Rounds
from jaxcnd.accounting._grid._basic import BasicComposition
from jaxcnd.accounting._grid._convolve import Composition, convolve
from jaxcnd.accounting._grid._derivatives import (
    Measure,
    differentiably,
    following_rate,
    value_alone,
)
from jaxcnd.accounting._grid._plan import (
    LARGE,
    SMALL,
    TOLERANCE,
    Plan,
    plan_for_delta,
    plan_for_epsilon,
)
from jaxcnd.accounting._grid._survey import SMALLEST_DELTA, Survey

_LARGEST_EPSILON = 1e18
"""Beyond any window, and small enough that its product with a tilt is finite."""
_LEAST_SHARE = 1e-9
"""Of a delta that infinite losses use up, the share that is planned for all the same."""


class _Question(NamedTuple):
    plan: Callable[[Survey, Array], Plan]
    read: Callable[[Composition, Array], tuple[Array, Array]]
    """Returns the answer, and the epsilon at which the masses gave it, or infinity."""
    has_answer: Callable[[Survey, Array], Array]


def _plan_for_what_is_left(survey: Survey, delta: Array) -> Plan:
    left = xp.maximum(delta - survey.certain_delta(), _LEAST_SHARE * delta)
    return plan_for_epsilon(survey, xp.maximum(left, SMALLEST_DELTA))


def _read_epsilon(composition: Composition, delta: Array) -> tuple[Array, Array]:
    epsilon = composition.epsilon_at(delta).max()
    on_window = epsilon <= composition.losses[:, -1].max()
    return epsilon, xp.where(on_window, epsilon, np.inf)


def _read_delta(composition: Composition, epsilon: Array) -> tuple[Array, Array]:
    both = composition.delta_at(xp.full(2, epsilon))
    return special.at_most(both.max(), 1.0), epsilon


_EPSILON = _Question(_plan_for_what_is_left, _read_epsilon, lambda s, d: d > s.certain_delta())
_DELTA = _Question(plan_for_delta, _read_delta, lambda _, epsilon: epsilon < _LARGEST_EPSILON)


def _too_coarse(composition: Composition, added_variance: Array, epsilon: Array) -> Array:
    """Whether the grid's blur is estimated to move ``epsilon`` by more than the tolerance."""
    at = xp.where(xp.isfinite(epsilon), epsilon, 0.0)
    decay = composition.decay(at)
    # Added variance v raises delta by the factor 1 + v (decay + decay^2) / 2.
    shift = added_variance * (1 + decay) / 2
    return ((shift > TOLERANCE * at) & (at > 0)) | xp.isinf(epsilon)


def _answer(
    question: _Question,
    measure: Measure,
    rounds: tuple[Rounds, ...],
    x: Array,
    atom: Array,
    stretch: Array,
) -> Any:
    """Answer on the small grid, and again on the large one if its error calls for that."""
    survey = Survey.of(xlax.stop_gradient(rounds))
    plan = question.plan(survey, xlax.stop_gradient(x))

    def on(points: int) -> tuple[Any, Array]:
        # A stretched grid measures the usual one's error, so it must be of the same size.
        grid, blur = plan.grid(points, atom, stretch), plan.grid(points, atom).added_variance()

        def read(rounds: tuple[Rounds, ...], x: Array, order: int) -> tuple[Array, Array]:
            laid, lags = following_rate(grid, rounds) if order == 2 else (grid, False)
            has_atoms = order == 1 and not all(is_smooth(r.members) for r in rounds)
            composition = convolve(rounds, laid, points, sliding=has_atoms)
            if order and not has_atoms:
                composition = composition._replace(corner_width=grid.step)
            value, epsilon = question.read(composition, x)
            return value, _too_coarse(*xlax.stop_gradient((composition, blur, epsilon))) | lags

        return measure(read, rounds, x)

    result, coarse = on(SMALL)
    return xlax.cond(coarse & question.has_answer(survey, x), lambda: on(LARGE)[0], lambda: result)


def _answer_if_needed(
    question: _Question, needed: Array, rounds: tuple[Rounds, ...], x: Array, *settings: Array
) -> Array:
    """Return the grid's answer, or on the host just ``x`` if that answer is not ``needed``."""
    if not backend.is_numpy():
        return differentiably(functools.partial(_answer, question), rounds, x, *settings)
    return _answer(question, value_alone, rounds, x, *settings) if needed else x


def epsilon_at(rounds: tuple[Rounds, ...], delta: Array, stretch: Array) -> Array:
    """Return epsilon at ``delta``, on a grid whose step is multiplied by ``stretch``."""
    basic, inner = BasicComposition.of(rounds), (delta > 0) & (delta < 1)
    epsilon = _answer_if_needed(
        _EPSILON, inner, rounds, xp.where(inner, delta, 0.5), basic.atom, stretch
    )
    epsilon = xp.where(inner, epsilon, xp.where(delta > 0, 0.0, np.inf))
    return special.at_most(epsilon, basic.epsilon_at(delta))


def delta_at(rounds: tuple[Rounds, ...], epsilon: Array) -> Array:
    basic, finite = BasicComposition.of(rounds), special.at_most(epsilon, _LARGEST_EPSILON)
    inner = epsilon < basic.epsilon
    delta = _answer_if_needed(_DELTA, inner, rounds, finite, basic.atom, xp.ones(()))
    bound = basic.delta_at(epsilon)
    return xp.where(inner, special.at_most(delta, bound), bound)
