"""Epsilon and delta of a composition, each on a grid planned for it.

Runs in NumPy or JAX.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcnd._jax import backend, eager, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.accounting._composition._members import is_smooth
from jaxcnd.accounting._composition._rounds import Rounds
from jaxcnd.accounting._grid._basic import BasicComposition
from jaxcnd.accounting._grid._convolve import Composition
from jaxcnd.accounting._grid._derivatives import (
    Measure,
    differentiably,
)
from jaxcnd.accounting._grid._on_grid import OnGrid, Reading, read_delta, read_epsilon
from jaxcnd.accounting._grid._plan import (
    LARGE,
    SMALL,
    Plan,
    plan_for_delta,
    plan_for_epsilon,
)
from jaxcnd.accounting._grid._survey import SMALLEST_DELTA, Survey

_LARGEST_EPSILON = 1e18
"""Beyond any window, and small enough that its product with a tilt is finite."""
_NO_ATOM: Any = np.zeros(())
_LEAST_SHARE = 1e-9
"""Of a delta that infinite losses use up, the share that is planned for all the same."""


class _Question(NamedTuple):
    plan: Callable[[Survey, Array], Plan]
    read: Callable[[Composition, Array], Reading]
    has_answer: Callable[[Survey, Array], Array]


def _plan_for_what_is_left(survey: Survey, delta: Array) -> Plan:
    left = xp.maximum(delta - survey.certain_delta(), _LEAST_SHARE * delta)
    return plan_for_epsilon(survey, xp.maximum(left, SMALLEST_DELTA))


_EPSILON = _Question(_plan_for_what_is_left, read_epsilon, lambda s, d: d > s.certain_delta())
_DELTA = _Question(plan_for_delta, read_delta, lambda _, epsilon: epsilon < _LARGEST_EPSILON)


def _answer(
    question: _Question,
    measure: Measure,
    rounds: tuple[Rounds, ...],
    x: Array,
    atom: Array,
    stretch: Array,
) -> Any:
    """Answer on the small grid, and again on a larger one if its error calls for that."""
    survey = Survey.of(xlax.stop_gradient(rounds))
    plan = question.plan(survey, xlax.stop_gradient(x))

    def on(points: int) -> OnGrid:
        # A stretched grid measures the usual one's error, so it must be of the same size.
        grid, blur = plan.grid(points, atom, stretch), plan.grid(points, atom).added_variance()
        return OnGrid(question.read, points, grid, blur)

    # Under vmap a cond would run the large grid for every element.
    @xlax.sequential_vmap
    def refined(result: Any, is_needed: Array, *on_large: Any) -> Any:
        return xlax.cond(is_needed, lambda: measure(*on_large)[0], lambda: result)

    (result, coarse), has_answer = measure(on(SMALL), rounds, x), question.has_answer(survey, x)
    # At an atom the error falls only as fast as the step, so nothing less than large will do.
    may_try_less = backend.is_numpy() and all(is_smooth(r.members) for r in rounds)
    if may_try_less and coarse and has_answer and (points := plan.size_between(atom)):
        result, coarse = measure(on(points), rounds, x)
    return refined(result, coarse & has_answer, on(LARGE), rounds, x)


def _answer_if_needed(
    question: _Question, needed: Any, rounds: tuple[Rounds, ...], x: Array, *settings: Any
) -> Array:
    """Return the grid's answer, or on the host just ``x`` if that answer is not ``needed``."""
    if not backend.is_numpy():
        return differentiably(functools.partial(_answer, question), rounds, x, *settings)
    return _answer(question, OnGrid.value, rounds, x, *settings) if needed else x


_basic = xlax.jit(BasicComposition.of)


def _has_no_basic_bound(rounds: tuple[Rounds, ...]) -> bool:
    """Whether the losses are known to be unbounded, which spares ``grad`` five small programs."""
    if not backend.has_values() or not all(is_smooth(r.members) for r in rounds):
        return False
    with backend.in_numpy():
        return bool(_basic(backend.to_numpy(eager.values(rounds))).epsilon == np.inf)


def epsilon_at(rounds: tuple[Rounds, ...], delta: Array, stretch: Array) -> Array:
    """Return epsilon at ``delta``, on a grid whose step is multiplied by ``stretch``."""
    if _has_no_basic_bound(rounds) and 0 < float(eager.values(delta)) < 1:
        return _answer_if_needed(_EPSILON, np.True_, rounds, delta, _NO_ATOM, stretch)
    basic, inner = _basic(rounds), (delta > 0) & (delta < 1)
    safe = xp.where(inner, delta, 0.5)
    on_grid = _answer_if_needed(_EPSILON, inner, rounds, safe, basic.atom, stretch)
    return _least_epsilon(basic, delta, inner, on_grid)


@xlax.jit
def _least_epsilon(basic: BasicComposition, delta: Array, inner: Array, on_grid: Array) -> Array:
    epsilon = xp.where(inner, on_grid, xp.where(delta > 0, 0.0, np.inf))
    return special.at_most(epsilon, basic.epsilon_at(delta))


def epsilon_and_grid(
    rounds: tuple[Rounds, ...], delta: Array, stretch: Any
) -> tuple[Array, OnGrid]:
    """Return a grid's epsilon for rounds with no atoms, and that grid. This is for NumPy alone."""

    def measure(on_grid: OnGrid, *question: Any) -> tuple[Any, Array]:
        epsilon, coarse = on_grid.value(*question)
        return (epsilon, on_grid), coarse

    return _answer(_EPSILON, measure, rounds, delta, _NO_ATOM, stretch)


def delta_at(rounds: tuple[Rounds, ...], epsilon: Array) -> Array:
    if _has_no_basic_bound(rounds) and float(eager.values(epsilon)) < _LARGEST_EPSILON:
        return _answer_if_needed(_DELTA, np.True_, rounds, epsilon, _NO_ATOM, np.ones(()))
    basic, finite = _basic(rounds), special.at_most(epsilon, _LARGEST_EPSILON)
    inner = epsilon < basic.epsilon
    on_grid = _answer_if_needed(_DELTA, inner, rounds, finite, basic.atom, xp.ones(()))
    return _least_delta(basic, epsilon, inner, on_grid)


@xlax.jit
def _least_delta(basic: BasicComposition, epsilon: Array, inner: Array, on_grid: Array) -> Array:
    bound = basic.delta_at(epsilon)
    return xp.where(inner, special.at_most(on_grid, bound), bound)
