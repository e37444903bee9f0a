"""A member's profile at the grid's losses, and its derivative.

The derivative is always compiled, and so is a profile that is not written for NumPy.

Runs in NumPy or JAX.
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcnd._jax import backend, entry, pytrees, xlax
from jaxcnd._jax.backend import xp
from jaxcnd.tradeoffs import Profile

T = TypeVar("T")
Moving = tuple[bool, ...]
"""Whether each float leaf of a pytree is being differentiated."""

CHUNK = 4096
"""One shape serves the survey and both grids, and a call's overhead is small beside its work."""
_MOST_FOR_FORWARD_MODE = 6
"""Forward mode compiles in a quarter of the time, but takes a pass for each number."""


def profile_at(f: Profile, losses: Array, either_order: Any = np.False_) -> Array:
    """Return delta in each direction, or with ``either_order`` the worse of them in both."""
    if backend.is_numpy() and f._runs_in_numpy:
        return _profile(f, losses, either_order)
    return _at_each_loss(_profile, f, losses, either_order)


def profile_vjp(
    f: Profile, losses: Array, either_order: Array, weights: Array, moving: Moving
) -> list[Array]:
    """Return the gradient of a weighted sum of ``profile_at``, in each float leaf that moves."""
    leaves = moving_leaves(f, moving)
    ends = np.cumsum([0, *(x.size for x in leaves)])
    if not leaves:
        return []
    if not 0 < ends[-1] <= _MOST_FOR_FORWARD_MODE:
        return [*itertools.compress(_by_reverse_mode(f, losses, either_order, weights), moving)]

    def as_leaves(numbers: Array) -> list[Array]:
        return [
            numbers[end - x.size : end].reshape(x.shape)
            for x, end in zip(leaves, ends[1:], strict=True)
        ]

    def slope(direction: Array) -> Array:
        moves = as_leaves(direction)
        changes = _at_each_loss(_profile_jvp, f, losses, either_order, moves, moving=moving)
        return (weights * changes).sum(where=weights != 0)

    return as_leaves(xlax.map(slope, np.eye(ends[-1])))


def moving_leaves(tree: Any, moving: Moving) -> list[Array]:
    return [*itertools.compress(pytrees.float_leaves(tree), moving)]


def with_moving_leaves(tree: T, moving: Moving, leaves: list[Array]) -> T:
    new, pairs = iter(leaves), zip(pytrees.float_leaves(tree), moving, strict=True)
    return pytrees.with_float_leaves(tree, [next(new) if moves else x for x, moves in pairs])


def _by_reverse_mode(f: Profile, losses: Array, either_order: Array, weights: Array) -> list[Array]:
    if not backend.is_numpy():
        return _gradient(f, losses, either_order, weights)
    pairs = zip(chunks(losses, "edge"), chunks(weights, "constant"), strict=True)
    # As two rows, the weights are small enough to be compiled quickly.
    parts = [entry.run(_gradient, f, x, either_order, [*w], light=True) for x, w in pairs]
    return [np.sum(leaf, axis=0) for leaf in zip(*backend.to_numpy(parts), strict=True)]


def _at_each_loss(
    fn: Callable[..., Array], f: Profile, losses: Array, *rest: Any, **static: Any
) -> Any:
    if not backend.is_numpy():
        return entry.run(fn, f, losses, *rest, light=True, **static)
    parts = [
        entry.run(fn, f, chunk, *rest, light=True, **static) for chunk in chunks(losses, "edge")
    ]
    return np.hstack(backend.to_numpy(parts))[:, : losses.size]


def chunks(x: Array, mode: Any) -> list[np.ndarray]:
    padded = np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % CHUNK)], mode)
    return np.split(padded, padded.shape[-1] // CHUNK, axis=-1)


def _profile(f: Profile, losses: Array, either_order: Array) -> Array:
    delta = xp.stack(f._profile(losses))
    # A NaN fails every comparison and could pass for no loss, so it is read as the worst answer.
    delta = xp.where(xp.isnan(delta), 1.0, delta)
    return delta if f._is_proven else xp.where(either_order, delta.max(axis=0), delta)


def _profile_jvp(
    f: Profile, losses: Array, either_order: Array, moves: list[Array], moving: Moving
) -> Array:
    def at(leaves: list[Array]) -> Array:
        moved = with_moving_leaves(f, moving, leaves)
        # With no guard to read them, the values are not compiled. They take longer than the slopes.
        if f._runs_in_numpy:
            return xp.stack(moved._profile(losses))
        return _profile(moved, losses, either_order)

    return jax.jvp(at, (moving_leaves(f, moving),), (moves,))[1]


def _gradient(f: Profile, losses: Array, either_order: Array, weights: Any) -> list[Array]:
    def weighted(f: Profile) -> Array:
        return xp.sum(xp.asarray(weights) * _profile(f, losses, either_order))

    return pytrees.float_leaves(jax.grad(weighted, allow_int=True)(f))
