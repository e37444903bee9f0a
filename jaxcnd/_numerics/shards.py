"""Work on shards: under explicit meshes, and in maps, where one key would give each one draw."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

REPLICATES_AXIS = "jaxcnd_replicates"
"""The axis of ``montecarlo``, along which every value is whole and has a key of its own."""


def laid_out(fn: Callable[..., Any], layouts: Any, *args: Any) -> Any:
    """Return ``fn(*args)`` with these shardings, and let the compiler place all that is between.

    Under an explicit mesh JAX would refuse most sums and reshapes, and copy each new array whole.
    """
    meshes = (layout.mesh.abstract_mesh for layout in jax.tree.leaves(layouts))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return fn(*args)
    specs = jax.tree.map(lambda layout: layout.spec, layouts)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(fn, axes=mesh.explicit_axes, out_sharding=specs)(*args)


def layout_of(tree: Any, without_axes: int = 0) -> Any:
    """Return the sharding in each leaf's type, less that of some leading axes."""

    def layout(leaf: Array) -> Any:
        whole = jax.typeof(leaf).sharding
        return whole.update(spec=jax.P(*tuple(whole.spec)[without_axes:]))

    return jax.tree.map(layout, tree)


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
