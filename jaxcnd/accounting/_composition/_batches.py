"""Cut a large batch of Gaussian runs into sweeps, which share grids. This is for NumPy alone."""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcnd._jax import pytrees
from jaxcnd.accounting import _grid
from jaxcnd.accounting._composition._blocks import is_elementwise
from jaxcnd.accounting._composition._members import all_valid
from jaxcnd.accounting._composition._rounds import Recipe

_SHORTEST = 32
"""A shorter sweep would save little, so its runs get the very answers that they get alone."""


def may_have_sweeps(recipe: Recipe) -> bool:
    """Whether the recipe is a large batch of runs that each repeat one Gaussian step."""
    run, *others = recipe.rounds
    is_one_step = not others and len(run.times) == 1 and not run.is_fractional
    return is_one_step and is_elementwise(run.members) and math.prod(run._shape) >= _SHORTEST


def epsilons_by_sweeps(one: Callable[..., Any], recipe: Recipe, delta: Any, stretch: Any) -> Any:
    """Map ``one``, which finds an epsilon, over the batch, but take each long sweep whole.

    Along a sweep delta stays the same, and neither the count nor any parameter falls.
    """
    shape = pytrees.batch_shape(recipe, delta)
    leaves, structure = jax.tree.flatten(recipe.rounds[0])
    columns = [np.broadcast_to(x, shape).ravel() for x in (delta, *(x[0] for x in leaves))]
    rows, places = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    deltas, runs = rows[:, 0], jax.tree.unflatten(structure, rows.T[1:])
    # Where basic composition gives an answer, the grid's may not be the best.
    needs_grid = np.isinf(runs.members._steepest_line().epsilon) & (deltas > 0) & (deltas < 1)
    rises = np.all(rows[1:] >= rows[:-1], axis=1) & (deltas[1:] == deltas[:-1])
    starts = 1 + np.flatnonzero(~(rises & needs_grid[1:] & needs_grid[:-1]))

    def part(indices: Any) -> Any:
        return jax.tree.map(operator.itemgetter(indices), runs)

    epsilons: list[Any] = []
    for sweep in np.split(np.arange(len(rows)), starts):
        if sweep.size >= _SHORTEST and all_valid((part(sweep),)):
            epsilons.extend(_grid.sweep_epsilons(part(sweep), deltas[sweep[0]], stretch))
        else:
            epsilons.extend(one(Recipe(part([i])), deltas[i], stretch) for i in sweep)
    return np.array(epsilons)[places].reshape(shape)
