"""First and second derivatives of a reading, each taken on the grid that the reading chose.

Differentiating inside each grid's branch keeps the large one's residuals out of the small one's.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxcnd._jax.promotion import custom_jvp, usual_promotion
from jaxcnd.accounting._composition._members import is_smooth
from jaxcnd.accounting._composition._rounds import Rounds
from jaxcnd.accounting._grid._plan import Grid

Read = Callable[[tuple[Rounds, ...], Array, int], tuple[Array, Array]]
"""Gives a value, fit for derivatives of the given order, and whether the grid is too coarse."""
Measure = Callable[[Read, tuple[Rounds, ...], Array], tuple[Any, Array]]
Answer = Callable[..., Any]
"""Takes a ``Measure``, the rounds, the point that is asked about, and settings."""

_INSIDE = 1e-6
"""How far below 1 a sampling rate of 1 is differentiated: enough to stand clear of rounding."""
_NO_SECOND = (
    "Second derivatives of a composition are there for Gaussian noise, sampled or not. Other "
    "guarantees may have atoms of privacy loss, at which epsilon and delta have kinks."
)


def _floats(tree: Any) -> list[Array]:
    return [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating)]


def _is_rate(path: Any, leaf: Array) -> bool:
    return path[-1] == jax.tree_util.GetAttrKey("rate") and bool(_floats(leaf))


def following_rate(grid: Grid, rounds: tuple[Rounds, ...]) -> tuple[Grid, Any]:
    """Return the same grid, but one that stretches with the sampling rate, and whether it lags.

    Most of a sampled step's loss is in a spike near ``-rate``. As that crosses fixed nodes their
    blur ripples, too little to see in a value but as much as its second derivative. Unless all
    rounds have one rate, the grid stays put and must be fine.
    """
    found = [
        [leaf.ravel() for path, leaf in jax.tree.leaves_with_path(r) if _is_rate(path, leaf)]
        for r in rounds
    ]
    if not all(found) or not all(is_smooth(r.members) for r in rounds):
        return grid, any(found)
    rates = jnp.concatenate(list(itertools.chain(*found)))
    follows = (rates.min() == rates.max()) & (rates.min() > 0)
    rate = jnp.where(follows, rates.mean(), 1.0)
    return grid._replace(step=grid.step * (rate / lax.stop_gradient(rate))), ~follows


def value_alone(read: Read, rounds: tuple[Rounds, ...], x: Array) -> tuple[Array, Array]:
    return read(rounds, x, 0)


def _with_slopes(read: Read, rounds: tuple[Rounds, ...], x: Array, order: int = 1) -> Any:
    differentiated = jax.value_and_grad(read, (0, 1), has_aux=True, allow_int=True)
    (value, coarse), slopes = differentiated(rounds, x, order)
    return (value, _floats(slopes)), coarse


def _changes(moving: list[bool], read: Read, rounds: tuple[Rounds, ...], x: Array) -> Any:
    """Return the derivatives of the value and the slopes, a row for each number that moves."""
    leaves, structure = jax.tree.flatten((rounds, x))
    point, unravel = ravel_pytree([a for a, moves in zip(leaves, moving, strict=True) if moves])

    def at(point: Array) -> Any:
        moved = iter(unravel(point))
        filled = [next(moved) if moves else a for a, moves in zip(leaves, moving, strict=True)]
        rounds, x = jax.tree.unflatten(structure, filled)
        return _with_slopes(read, rounds, x, order=2)

    def along(direction: Array) -> Any:
        return jax.jvp(at, (point,), (direction,), has_aux=True)[1:]

    rows, coarse = lax.map(along, jnp.eye(point.size))
    return rows, coarse[0]


def _one_at_a_time(answer: Answer, measure: Measure) -> Callable[..., Any]:
    """A batch then neither multiplies the memory nor runs both grids."""
    return jax.custom_batching.sequential_vmap(
        usual_promotion()(functools.partial(answer, measure))
    )


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def differentiably(answer: Answer, *args: Any) -> Array:
    return _one_at_a_time(answer, value_alone)(*args)


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _value_and_slopes(answer: Answer, *args: Any) -> Any:
    return _one_at_a_time(answer, _with_slopes)(*args)


@functools.partial(custom_jvp, nondiff_argnums=(0, 1))
def _last_derivative(answer: Answer, measure: Measure, *args: Any) -> Any:
    return _one_at_a_time(answer, measure)(*args)


def _just_inside(rounds: tuple[Rounds, ...]) -> tuple[Rounds, ...]:
    """Lower each sampling rate of 1 by a hair, which shows the direction that is worse below it."""

    def lowered(path: Any, leaf: Array) -> Array:
        return jnp.where(leaf == 1, leaf - _INSIDE, leaf) if _is_rate(path, leaf) else leaf

    return jax.tree.map_with_path(lowered, rounds)


@differentiably.defjvp
def _first_derivative(answer: Answer, primals: Any, tangents: Any) -> tuple[Array, Array]:
    rounds, x, *settings = primals
    inside = _just_inside(rounds)
    value, slopes = _value_and_slopes(answer, inside, x, *settings)

    def along(moves: Any) -> Any:
        return sum(jnp.sum(s * move) for s, move in zip(slopes, moves, strict=True))

    pairs = zip(_floats((rounds, x)), _floats((inside, x)), strict=True)
    way_back = [jnp.where(given == used, 0.0, given - used) for given, used in pairs]
    return value + lax.stop_gradient(jnp.nan_to_num(along(way_back))), along(_floats(tangents[:2]))


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and bool(_floats(tangent))


@functools.partial(_value_and_slopes.defjvp, symbolic_zeros=True)
def _second_derivative(answer: Answer, primals: Any, tangents: Any) -> tuple[Any, Any]:
    smooth = [is_smooth(r.members) for r in primals[0]]
    moved = [any(map(_moves, jax.tree.leaves(r.members))) for r in tangents[0]]
    if not any(smooth) or any(m and not s for m, s in zip(moved, smooth, strict=True)):
        raise TypeError(_NO_SECOND)
    leaves = jax.tree.leaves(tangents[:2])
    measure = functools.partial(_changes, [*map(_moves, leaves)])
    direction = jnp.concatenate([jnp.ravel(tangent) for tangent in leaves if _moves(tangent)])
    rows = _last_derivative(answer, measure, *primals)
    changes = jax.tree.map(lambda row: jnp.tensordot(direction, row, 1), rows)
    return _value_and_slopes(answer, *primals), changes


@_last_derivative.defjvp
def _third_derivative(answer: Answer, measure: Measure, primals: Any, tangents: Any) -> Any:
    raise TypeError("A composition's epsilon and delta have two derivatives, and no third.")
