"""Epsilon and delta of a composition, each on a grid planned for it, and their derivatives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics import branch, frozen, on_host, special, xp
from jaxcnd.accounting._grid._convolve import Composition, convolve
from jaxcnd.accounting._grid._outright import Outright
from jaxcnd.accounting._grid._plan import (
    LARGE,
    SMALL,
    TOLERANCE,
    Plan,
    plan_for_delta,
    plan_for_epsilon,
)
from jaxcnd.accounting._grid._survey import SMALLEST_DELTA, Survey
from jaxcnd.accounting._rounds import Rounds

_LARGEST_EPSILON = 1e18
"""Beyond any window, and small enough that its product with a tilt is finite."""
_LEAST_SHARE = 1e-9
"""Of a delta that infinite losses use up, the share that is planned for all the same."""
_INSIDE = 1e-6
"""How far below 1 a sampling rate of 1 is differentiated: enough to stand clear of rounding."""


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


def _floats(tree: Any) -> list[Array]:
    return [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating)]


def _answer(
    question: _Question,
    with_slopes: bool,
    rounds: tuple[Rounds, ...],
    x: Array,
    atom: Array,
    stretch: Array,
) -> Any:
    """Answer on the small grid, and again on the large one if its error calls for that."""
    survey = Survey.of(frozen(rounds))
    plan = question.plan(survey, frozen(x))

    def on(points: int) -> tuple[Any, Array]:
        # A stretched grid measures the usual one's error, so it must be of the same size.
        grid, blur = plan.grid(points, atom, stretch), plan.grid(points, atom).added_variance()

        def read(rounds: tuple[Rounds, ...], x: Array) -> tuple[Array, Array]:
            composition = convolve(rounds, grid, points, sliding=with_slopes)
            value, epsilon = question.read(composition, x)
            return value, _too_coarse(*frozen((composition, blur, epsilon)))

        if not with_slopes:
            return read(rounds, x)
        differentiated = jax.value_and_grad(read, (0, 1), has_aux=True, allow_int=True)
        (value, coarse), slopes = differentiated(rounds, x)
        return (value, _floats(slopes)), coarse

    result, coarse = on(SMALL)
    return branch(coarse & question.has_answer(survey, x), lambda: on(LARGE)[0], lambda: result)


def _one_at_a_time(question: _Question, with_slopes: bool) -> Callable[..., Any]:
    """A batch then neither multiplies the memory nor runs both grids."""
    return jax.custom_batching.sequential_vmap(functools.partial(_answer, question, with_slopes))


def _ask(
    question: _Question, needed: Array, rounds: tuple[Rounds, ...], x: Array, *settings: Array
) -> Array:
    """Return the grid's answer, or on the host just ``x`` if that answer is not ``needed``."""
    if not on_host():
        return _ask_traced(question, rounds, x, *settings)
    return _answer(question, False, rounds, x, *settings) if needed else x


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _ask_traced(
    question: _Question, rounds: tuple[Rounds, ...], x: Array, atom: Array, stretch: Array
) -> Array:
    return _one_at_a_time(question, False)(rounds, x, atom, stretch)


def _just_inside(rounds: tuple[Rounds, ...]) -> tuple[Rounds, ...]:
    """Lower each sampling rate of 1 by a hair, which shows the direction that is worse below it."""

    def lowered(path: Any, leaf: Array) -> Array:
        is_rate = path[-1] == jax.tree_util.GetAttrKey("rate") and bool(_floats(leaf))
        return jnp.where(leaf == 1, 1 - _INSIDE, leaf) if is_rate else leaf

    return jax.tree.map_with_path(lowered, rounds)


@_ask_traced.defjvp
def _ask_jvp(question: _Question, primals: Any, tangents: Any) -> tuple[Array, Array]:
    rounds, x, *settings = primals
    inside = _just_inside(rounds)
    # Differentiating inside each branch keeps the large grid's residuals out of the small one's.
    value, slopes = _one_at_a_time(question, True)(inside, x, *settings)

    def along(moves: Any) -> Any:
        return sum(jnp.sum(s * move) for s, move in zip(slopes, moves, strict=True))

    pairs = zip(_floats((rounds, x)), _floats((inside, x)), strict=True)
    way_back = [jnp.where(given == used, 0.0, given - used) for given, used in pairs]
    return value + jnp.nan_to_num(along(way_back)), along(_floats(tangents[:2]))


def epsilon_at(rounds: tuple[Rounds, ...], delta: Array, stretch: Array) -> Array:
    """Return epsilon at ``delta``, on a grid whose step is multiplied by ``stretch``."""
    outright, inner = Outright.of(rounds), (delta > 0) & (delta < 1)
    epsilon = _ask(_EPSILON, inner, rounds, xp.where(inner, delta, 0.5), outright.atom, stretch)
    epsilon = xp.where(inner, epsilon, xp.where(delta > 0, 0.0, np.inf))
    return special.at_most(epsilon, outright.epsilon_at(delta))


def delta_at(rounds: tuple[Rounds, ...], epsilon: Array) -> Array:
    outright, finite = Outright.of(rounds), special.at_most(epsilon, _LARGEST_EPSILON)
    inner = epsilon < outright.epsilon
    delta = _ask(_DELTA, inner, rounds, finite, outright.atom, xp.ones(()))
    bound = outright.delta_at(epsilon)
    return xp.where(inner, special.at_most(delta, bound), bound)
