"""First and second derivatives of a reading, each taken on the grid that the reading chose.

Slopes come from ``_adjoint``. Second derivatives come from JAX, inside each grid's branch, which
keeps the large grid's residuals out of the small one's.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxcnd._jax import derivatives, eager, entry, pytrees
from jaxcnd._jax.promotion import custom_jvp
from jaxcnd.accounting._composition._members import is_smooth
from jaxcnd.accounting._composition._profiles import Moving
from jaxcnd.accounting._composition._rounds import Rounds
from jaxcnd.accounting._grid import _callback
from jaxcnd.accounting._grid._adjoint import gradients
from jaxcnd.accounting._grid._on_grid import (
    OnGrid,
    is_rate,
    just_inside,
    moving_members,
    slopes_from_inside,
    with_moving_members,
)
from jaxcnd.accounting._grid._plan import Grid
from jaxcnd.accounting._grid._routes import evaluate

Measure = Callable[[OnGrid, tuple[Rounds, ...], Array], tuple[Any, Array]]
"""Gives a value or its derivatives, and whether the grid is too coarse for them."""
Answer = Callable[..., Any]
"""Takes a ``Measure``, the rounds, the point that is asked about, and settings."""

_NO_SECOND = (
    "Second derivatives of a composition are there for Gaussian noise, sampled or not. An "
    "allocation's table, and any guarantee with atoms of privacy loss, put kinks in epsilon."
)


def following_rate(grid: Grid, rounds: tuple[Rounds, ...]) -> tuple[Grid, Any]:
    """Return the same grid, but one that stretches with the sampling rate, and whether it lags.

    Most of a sampled step's loss is in a spike near ``-rate``. As that crosses fixed nodes their
    blur ripples, too little to see in a value but as much as its second derivative. Unless all
    rounds have one rate, the grid stays put and must be fine.
    """
    found = [
        [leaf.ravel() for path, leaf in jax.tree.leaves_with_path(r) if is_rate(path, leaf)]
        for r in rounds
    ]
    if not all(found) or not all(is_smooth(r.members) for r in rounds):
        return grid, any(found)
    rates = jnp.concatenate(list(itertools.chain(*found)))
    follows = (rates.min() == rates.max()) & (rates.min() > 0)
    rate = jnp.where(follows, rates.mean(), 1.0)
    return grid._replace(step=grid.step * (rate / lax.stop_gradient(rate))), ~follows


def _changes(
    on_grid: OnGrid,
    rounds: tuple[Rounds, ...],
    x: Array,
    first: tuple[Moving, ...],
    second: tuple[bool, ...],
) -> Any:
    """Return how the value and the ``first`` slopes change with each number in ``second``."""
    leaves, structure = jax.tree.flatten((just_inside(rounds), x))
    point, unravel = ravel_pytree([a for a, moves in zip(leaves, second, strict=True) if moves])

    def value(rounds: tuple[Rounds, ...], leaves: list[list[Array]], x: Array) -> Any:
        rounds = with_moving_members(rounds, first, leaves)
        grid, lags = following_rate(on_grid.grid, rounds)
        value, coarse = pytrees.replace(on_grid, grid=grid).value(rounds, x, smooth=True)
        return value, coarse | lags

    def at(point: Array) -> Any:
        moved = iter(unravel(point))
        filled = [next(moved) if moves else a for a, moves in zip(leaves, second, strict=True)]
        rounds, x = jax.tree.unflatten(structure, filled)
        differentiated = jax.value_and_grad(value, (1, 2), has_aux=True)
        (answer, coarse), slopes = differentiated(rounds, moving_members(rounds, first), x)
        return (answer, jax.tree.leaves(slopes)), coarse

    def along(direction: Array) -> Any:
        return jax.jvp(at, (point,), (direction,), has_aux=True)[1:]

    rows, coarse = lax.map(along, jnp.eye(point.size))
    return rows, coarse[0]


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def differentiably(answer: Answer, *args: Any) -> Array:
    with_callback = functools.partial(_callback.value, answer)
    return evaluate(functools.partial(answer, OnGrid.value), *args, with_callback=with_callback)


@functools.partial(custom_jvp, nondiff_argnums=(0, 1))
def _value_and_slopes(answer: Answer, moving: tuple[Moving, ...], *args: Any) -> Any:
    def plain(moving: tuple[Moving, ...], *args: Any) -> Any:
        in_members = functools.partial(gradients, moving)
        return answer(functools.partial(OnGrid.value_and_slopes, in_members=in_members), *args)

    with_callback = functools.partial(_callback.value_and_slopes, answer)
    return evaluate(
        functools.partial(slopes_from_inside, plain, moving),
        *args,
        with_callback=functools.partial(slopes_from_inside, with_callback, moving),
    )


@functools.partial(custom_jvp, nondiff_argnums=(0, 1))
def _last_derivative(answer: Answer, measure: Measure, *args: Any) -> Any:
    return evaluate(functools.partial(answer, measure), *args)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and bool(pytrees.float_leaves(tangent))


@functools.partial(differentiably.defjvp, symbolic_zeros=True)
def _first_derivative(answer: Answer, primals: Any, tangents: Any) -> tuple[Array, Array]:
    moving = tuple((*map(_moves, pytrees.float_leaves(r.members)),) for r in tangents[0])
    both = functools.partial(_value_and_slopes, answer, moving)
    value, slopes = eager.value_and_slopes(both, functools.partial(differentiably, answer), primals)
    in_x = tangents[1] if _moves(tangents[1]) else np.zeros(())
    moves = jax.tree.leaves([moving_members(tangents[0], moving), in_x])
    return value, derivatives.jacobian_product(slopes, moves)


@functools.partial(_value_and_slopes.defjvp, symbolic_zeros=True)
def _second_derivative(
    answer: Answer, moving: tuple[Moving, ...], primals: Any, tangents: Any
) -> tuple[Any, Any]:
    smooth = [is_smooth(r.members) for r in primals[0]]
    moved = [any(map(_moves, jax.tree.leaves(r.members))) for r in tangents[0]]
    if not any(smooth) or any(m and not s for m, s in zip(moved, smooth, strict=True)):
        raise TypeError(_NO_SECOND)
    leaves = jax.tree.leaves(tangents[:2])
    measure = functools.partial(
        entry.run, _changes, light=True, first=moving, second=(*map(_moves, leaves),)
    )
    direction = jnp.concatenate([jnp.ravel(tangent) for tangent in leaves if _moves(tangent)])
    rows = _last_derivative(answer, measure, *primals)
    changes = jax.tree.map(lambda row: jnp.tensordot(direction, row, 1), rows)
    return _value_and_slopes(answer, moving, *primals), changes


@_last_derivative.defjvp
def _third_derivative(answer: Answer, measure: Measure, primals: Any, tangents: Any) -> Any:
    raise TypeError("A composition's epsilon and delta have two derivatives, and no third.")
