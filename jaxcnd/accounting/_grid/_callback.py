"""Under ``jit`` on a CPU, answer from NumPy through a callback.

The grid takes seconds to compile, and then runs no faster than NumPy does. So all that is compiled
is the derivative of each member's profile.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax import callbacks, pytrees, xlax
from jaxcnd.accounting._composition._profiles import (
    CHUNK,
    Moving,
    chunks,
    moving_leaves,
    profile_vjp,
)
from jaxcnd.accounting._composition._rounds import Rounds
from jaxcnd.accounting._grid._adjoint import Row, Weigh
from jaxcnd.accounting._grid._on_grid import OnGrid
from jaxcnd.tradeoffs import Profile

_MOST_ROUNDS = 8
"""Each round's weights wait on the host for their turn, and may take 12 MB."""
_KEPT = 4
"""Answers whose weights are kept, so that a few threads can fetch theirs at the same time."""
_NUMBER, _CHUNK = np.zeros(()), (np.zeros(CHUNK), np.zeros((2, CHUNK)))


def suits(rounds: tuple[Rounds, ...], *rest: Array) -> bool:
    is_few = sum(r.times.size for r in rounds) <= _MOST_ROUNDS
    is_for_numpy = all(r.members._runs_in_numpy for r in rounds)
    # A user's subclass may compute a parameter with JAX.
    is_ours = not pytrees.holds_user_curve(jax.tree.structure(rounds))
    return is_few and is_for_numpy and is_ours and callbacks.can_pass(rounds, rest)


def value(answer: Callable[..., Any], rounds: tuple[Rounds, ...], x: Array, *rest: Array) -> Array:
    return callbacks.call_numpy(functools.partial(answer, OnGrid.value), _NUMBER, rounds, x, *rest)


def value_and_slopes(
    answer: Callable[..., Any], moving: tuple[Moving, ...], rounds: tuple[Rounds, ...], *rest: Array
) -> Any:
    """Return the value, the gradient in each kind of member, and the slope in the point.

    A round has from a few weights to millions, so they are fetched a chunk at a time.
    """

    @callbacks.remembered(_KEPT)
    def weighed(*args: Any) -> Any:
        return answer(functools.partial(OnGrid.value_and_slopes, in_members=_weigh_each), *args)

    def summary(*args: Any) -> Any:
        value, kinds, in_x = weighed(*args)
        return value, [np.array([len(losses) for losses, _ in kind]) for kind in kinds], in_x

    def chunk(kind: int, index: Array, start: Array, *args: Any) -> tuple[Any, Any]:
        _, kinds, _ = weighed(*args)
        losses, weights = (x[..., int(start) :][..., :CHUNK] for x in kinds[kind][int(index)])
        return chunks(losses, "edge")[0], chunks(weights, "constant")[0]

    def gradient(kind: int, row: tuple[Profile, Array, Array]) -> list[Array]:
        (f, index, count), fetch = row, functools.partial(chunk, kind)

        def add(i: Array, total: list[Array]) -> list[Array]:
            start = i * float(CHUNK)
            losses, weights = callbacks.call_numpy(fetch, _CHUNK, index, start, rounds, *rest)
            part = profile_vjp(f, losses, jnp.array(False), weights, moving[kind])
            return jax.tree.map(jnp.add, total, part)

        zeros = [*map(jnp.zeros_like, moving_leaves(f, moving[kind]))]
        return lax.fori_loop(0, jnp.ceil(count / CHUNK).astype(int), add, zeros)

    like = _NUMBER, [r.times for r in rounds], _NUMBER
    value, counts, in_x = callbacks.call_numpy(summary, like, rounds, *rest)
    in_members = [
        lax.map(functools.partial(gradient, kind), (r.members, np.arange(float(n.size)), n))
        for kind, (r, n) in enumerate(zip(rounds, counts, strict=True))
    ]
    return value, in_members, in_x


def _weigh_each(weigh: Weigh, kinds: list[Row]) -> list[list[tuple[Array, Array]]]:
    return [[weigh(row) for row in xlax.rows(rows)] for rows in kinds]
