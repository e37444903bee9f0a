"""Put a question about a composition to the grid: in NumPy, unless it is traced or compiling pays.

Runs in NumPy or JAX.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxcnd._checks import PROBABILITY, Real
from jaxcnd._jax import backend, derivatives, entry, precision, pytrees
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.promotion import jit
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.accounting import _grid
from jaxcnd.accounting._allocation import with_allocations_tabulated
from jaxcnd.accounting._composition._batches import epsilons_by_sweeps, may_have_sweeps
from jaxcnd.accounting._composition._blocks import is_elementwise
from jaxcnd.accounting._composition._fractional import (
    blend_deltas,
    blend_epsilons,
    blend_profiles,
    interpolated,
    runs_needed,
)
from jaxcnd.accounting._composition._members import all_valid, with_groups_tabulated
from jaxcnd.accounting._composition._rounds import Recipe, Rounds
from jaxcnd.accounting._curves._lines import Lines

_MOST_IN_NUMPY = 1024
"""Compiled code takes a third of the time for each transform, which past this many pays for it."""
_MOST_EAGERLY = 128
"""Each composition that is differentiated without ``jit`` has JAX's overhead to pay as well."""


def run_on_grid(question: Callable[..., Any], recipe: Recipe, *args: Real) -> Any:
    """Return one of the questions below, answered in float64 for each member of a batch."""
    runs = runs_needed(recipe.rounds)
    transforms = runs * sum(len(r.times) for r in recipe.rounds)
    is_number = question in (epsilon_at, delta_at)
    most = _MOST_IN_NUMPY // transforms if is_number or runs == 1 else 0
    # NumPy reads Gaussian steps faster than compiled code does, and a schedule of them as one.
    is_gaussian = runs == 1 and all(is_elementwise(r.members) for r in recipe.rounds)
    if is_traced(recipe) and not is_number:
        # Lines would not survive being rounded to float32.
        precision.require_float64()
    return entry.run(
        _answer,
        recipe,
        *args,
        precision="float64",
        numpy_up_to=math.inf if is_gaussian and is_number else max(most, is_gaussian),
        eager_up_to=min(most, _MOST_EAGERLY // runs) * is_number,
        question=question,
    )


def _answer(recipe: Recipe, *args: Array, question: Callable[..., Any]) -> Any:
    def one(recipe: Recipe, *args: Array) -> Any:
        valid = all_valid(recipe.rounds)
        return question(
            with_allocations_tabulated(with_groups_tabulated(recipe.rounds)), valid, *args
        )

    if backend.is_numpy() and question is epsilon_at and may_have_sweeps(recipe):
        return epsilons_by_sweeps(one, recipe, *args)
    if backend.has_values() or question not in (epsilon_at, delta_at):
        return pytrees.map_members(one, recipe, *args)
    # With jit, the branches for a CPU and for an accelerator share one trace.
    return pytrees.map_members(jit(one), recipe, *args, on_accelerator=_grid.TOGETHER)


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
    epsilon, delta = derivatives.differentiable_once(profile, "A composition's curve")
    return Lines(epsilon[::-1], poison(delta[::-1], valid))


def deep_lines(rounds: tuple[Rounds, ...], valid: Array) -> Lines:
    return lines(rounds, valid, deep=True)


def deep_lines_by_direction(rounds: tuple[Rounds, ...], valid: Array) -> list[Lines]:
    return [lines(rounds, valid, deep=True, direction=direction) for direction in range(2)]


def distance(a: Array, b: Array) -> Array:
    """Return how far apart two answers are. Two infinities are no distance apart."""
    return xp.where(a == b, 0.0, xp.abs(a - b))
