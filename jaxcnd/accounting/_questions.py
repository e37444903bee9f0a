"""Put a question about a composition to the grid: in NumPy if small and concrete, else in JAX."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics import (
    PROBABILITY,
    Real,
    batch_shape,
    cast,
    differentiable_once,
    in_numpy,
    is_traced,
    jit,
    map_members,
    on_host,
    poison,
    to_host,
)
from jaxcnd.accounting import _grid
from jaxcnd.accounting._base import in_float64
from jaxcnd.accounting._fractional import blend_deltas, blend_epsilons, blend_profiles, interpolated
from jaxcnd.accounting._lines import Lines
from jaxcnd.accounting._rounds import FractionalRounds, Recipe, Rounds, all_valid
from jaxcnd.accounting._tangent_table import with_groups_tabulated

_MOST_ON_HOST = 128
"""Compiled code takes a third of the time for each round, which past this many soon pays."""


def ask(question: Callable[..., Any], recipe: Recipe, *args: Real) -> Any:
    """Return one of the questions below, answered in float64 for each member of a batch."""
    return in_float64(functools.partial(_for_each, question), recipe, *args)


def _suits_numpy(recipe: Recipe, *args: Array) -> bool:
    if is_traced(recipe, args) or any(isinstance(r, FractionalRounds) for r in recipe.rounds):
        return False
    transforms = math.prod(batch_shape(recipe, *args)) * sum(len(r.times) for r in recipe.rounds)
    return 0 < transforms <= _MOST_ON_HOST


def _for_each(question: Callable[..., Any], recipe: Recipe, *args: Array) -> Any:
    if not _suits_numpy(recipe, *args):
        return _for_each_traced(question, recipe, *args)
    recipe, args = to_host((recipe, args))
    shape = batch_shape(recipe, *args)
    answers = []
    for i, index in enumerate(np.ndindex(shape)):
        one = to_host(_member(recipe, shape, i)) if recipe._shape else recipe
        with in_numpy():
            answers.append(_put(question, one, *(np.broadcast_to(x, shape)[index] for x in args)))
    return jax.tree.map(lambda *x: jnp.asarray(np.reshape(x, shape + np.shape(x[0]))), *answers)


@functools.partial(jit, static_argnums=0)
def _for_each_traced(question: Callable[..., Any], recipe: Recipe, *args: Array) -> Any:
    return map_members(functools.partial(_put, question), *cast((recipe, *args), np.float64))


_member = jit(Recipe._member, static_argnums=1)


def _put(question: Callable[..., Any], recipe: Recipe, *args: Any) -> Any:
    valid = all_valid(recipe.rounds)
    valid = to_host(valid) if on_host() else valid
    return question(with_groups_tabulated(recipe.rounds), valid, *args)


def epsilon_at(rounds: tuple[Rounds, ...], valid: Array, delta: Array, stretch: Array) -> Array:
    on_grid = functools.partial(_grid.epsilon_at, delta=delta, stretch=stretch)
    epsilon = interpolated(on_grid, blend_epsilons, rounds, error=_grid.TOLERANCE)
    return poison(epsilon, valid & PROBABILITY.contains(delta))


def delta_at(rounds: tuple[Rounds, ...], valid: Array, epsilon: Array) -> Array:
    delta = interpolated(lambda r: _grid.delta_at(r, epsilon), blend_deltas, rounds)
    return poison(delta, valid & (epsilon >= 0))


def lines(
    rounds: tuple[Rounds, ...], valid: Array, deep: bool = False, direction: int | None = None
) -> Lines:
    profile = interpolated(lambda r: _grid.profile(r, deep, direction), blend_profiles, rounds)
    epsilon, delta = differentiable_once(profile, "A composition's curve")
    return Lines(epsilon[::-1], poison(delta[::-1], valid))


def deep_lines(rounds: tuple[Rounds, ...], valid: Array) -> Lines:
    return lines(rounds, valid, deep=True)


def deep_lines_each_way(rounds: tuple[Rounds, ...], valid: Array) -> list[Lines]:
    return [lines(rounds, valid, deep=True, direction=direction) for direction in range(2)]
