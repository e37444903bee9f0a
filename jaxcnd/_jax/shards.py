"""Gather shards, and tell apart those of ``shard_map`` and ``pmap``, where one key is one draw."""

import operator
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax import internals

REPLICATES_AXIS = "jaxcnd_replicates"
"""The axis of ``montecarlo``, along which every value is whole and has a key of its own."""


def gathered(x: Any) -> Any:
    """Return a concrete value as it is, or in NumPy if other processes hold some of its shards.

    Every process then sees the same value, so that none raises an error while the others go on.
    """
    if not isinstance(x, Array) or x.is_fully_addressable or x.is_fully_replicated:
        return x
    from jax.experimental import multihost_utils

    with internals.eval_context():
        return multihost_utils.process_allgather(x, tiled=True)


def mapped_axes() -> list[Hashable]:
    """Return the enclosing mapped axes that an array could be split over."""
    mesh = jax.sharding.get_abstract_mesh()
    return [axis for axis in mesh.manual_axes if mesh.shape[axis] > 1 and axis != REPLICATES_AXIS]


def declared_axes(x: Any) -> list[Hashable]:
    """Return the mapped axes over which the type of ``x`` says that it varies."""
    return [axis for axis in mapped_axes() if axis in jax.typeof(x).manual_axis_type.varying]


def untracked_axes() -> list[Hashable]:
    """Return the mapped axes about which types say nothing: in ``pmap``, or with checks off."""
    return [axis for axis in mapped_axes() if axis not in declared_axes(lax.axis_index(axis))]


def varies(x: Any, axis: Hashable) -> bool | Array:
    """Return whether ``x`` varies over ``axis``: by its type if that tells, or else by value."""
    if axis not in untracked_axes():
        return axis in declared_axes(x)
    checksum = _checksum(lax.stop_gradient(jnp.asarray(x)))
    differs = lax.pmax(checksum, axis) != lax.pmin(checksum, axis)
    return lax.pmax(differs.astype(np.int32), tuple(untracked_axes())) > 0


def _checksum(x: Array) -> Array:
    words = lax.bitcast_convert_type(x.astype(np.promote_types(x.dtype, np.float32)), np.uint32)
    # Odd weights let no single word's change cancel. The shift keeps two sign bits from doing so.
    weights = 2 * jnp.arange(words.size, dtype=np.uint32) + 1
    return jnp.sum((words ^ (words >> 16)).ravel() * weights, dtype=np.uint32)


def key_for_shard(key: Array, axis: Hashable, wanted: bool | Array = True) -> Array:
    """Return a different key on each shard along ``axis`` if ``wanted``, and otherwise ``key``."""
    if wanted is False:
        return key
    own = jax.random.fold_in(key, lax.axis_index(axis))
    return own if wanted is True else lax.select(wanted, own, key)


def key_for_shards_of(key: Array, value: Array) -> Array:
    """Spread a key over the axes along which it is shared and ``value`` is declared to vary."""
    for axis in declared_axes(value):
        key = key_for_shard(key, axis, axis not in declared_axes(key))
    return key


def _varying_as(tree: Any, types: list[Any]) -> Any:
    """Let each leaf vary over the axes that its type in ``types`` does, too."""

    def widened(leaf: Any, like: Any) -> Any:
        more = like.manual_axis_type.varying - jax.typeof(leaf).manual_axis_type.varying
        return lax.pcast(leaf, tuple(more), to="varying") if more else leaf

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, map(widened, leaves, types))


def varying_everywhere(tree: Any) -> Any:
    """Let each leaf vary over every mapped axis that types keep track of."""
    indices = [jax.typeof(lax.axis_index(axis)) for axis in mapped_axes()]
    for like in indices:
        tree = _varying_as(tree, [like] * len(jax.tree.leaves(tree)))
    return tree


def _is_mapped() -> bool:
    return any(axis != REPLICATES_AXIS for axis in jax.sharding.get_abstract_mesh().manual_axes)


def carried(step: Callable[..., Any], state: Any, *first: Any) -> tuple[Callable[..., Any], Any]:
    """Return a loop's ``step(*first, state)`` and state, with types that agree in ``shard_map``."""
    if not _is_mapped():
        return step, state
    # Each pass adds an axis to some leaf, or is the last.
    settled = False
    while not settled:
        before, state = state, _varying_as(state, jax.make_jaxpr(step)(*first, state).out_avals)
        settled = all(map(operator.is_, jax.tree.leaves(before), jax.tree.leaves(state)))
    types = [*map(jax.typeof, jax.tree.leaves(state))]
    return lambda *args: _varying_as(step(*args), types), state


def matched(first: Callable[[], Any], second: Callable[[], Any]) -> tuple[Callable[[], Any], ...]:
    """Return two branches whose results vary over the same axes in ``shard_map``."""
    if not _is_mapped():
        return first, second
    types = [jax.make_jaxpr(fn)().out_avals for fn in (first, second)]
    return lambda: _varying_as(first(), types[1]), lambda: _varying_as(second(), types[0])
