"""Run code that knows nothing of devices on arrays whose types have an explicit sharding."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxcnd._jax import internals
from jaxcnd._jax.pytrees import Shape


def laid_out(fn: Callable[..., Any], layouts: Any, *args: Any) -> Any:
    """Return ``fn(*args)`` with these shardings, and let the compiler place all that is between.

    Under an explicit mesh JAX would refuse most sums and reshapes, and copy each new array whole.
    """
    meshes = (layout.mesh.abstract_mesh for layout in jax.tree.leaves(layouts))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes or mesh.auto_axes), None)
    if mesh is None:
        return fn(*args)
    specs = jax.tree.map(lambda layout: layout.spec, layouts)
    with jax.sharding.use_abstract_mesh(mesh):
        if not mesh.explicit_axes:
            return fn(*args)
        return jax.sharding.auto_axes(fn, axes=mesh.explicit_axes, out_sharding=specs)(*args)


def on_current_mesh(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Let a function that was traced under this mesh be called inside ``laid_out``."""
    axes = jax.sharding.get_abstract_mesh().explicit_axes

    def restored(*args: Any) -> Any:
        if not set(axes) & set(jax.sharding.get_abstract_mesh().auto_axes):
            return fn(*args)
        return jax.sharding.explicit_axes(fn, axes=axes, in_sharding=jax.P())(*args)

    return restored


def is_on_mesh(x: Array) -> bool:
    """Whether the compiler may split ``x`` over devices, by its type or by the current mesh."""
    meshes = jax.typeof(x).sharding.mesh, jax.sharding.get_abstract_mesh()
    return any(m.shape[axis] > 1 for m in meshes for axis in (*m.auto_axes, *m.explicit_axes))


def layout_of(tree: Any, without_axes: int = 0) -> Any:
    """Return the sharding in each leaf's type, less that of some leading axes."""

    def layout(leaf: Array) -> Any:
        whole = jax.typeof(leaf).sharding
        return whole.update(spec=jax.P(*tuple(whole.spec)[without_axes:]))

    return jax.tree.map(layout, tree)


def laid_out_alike(fn: Callable[..., Any], *args: Any) -> Any:
    """Return ``fn(*args)``, with each result sharded as the arguments that broadcast to it are."""
    split = [x for x in jax.tree.leaves(args) if isinstance(x, Array) and _may_be_split(x)]
    if not split:
        return fn(*args)
    whole = layout_of(split[0]).update(spec=jax.P())

    def layout(result: Any) -> Any:
        return whole.update(spec=_broadcast_spec(split, result.shape))

    with _on_mesh_of(split[0]):
        results = jax.eval_shape(functools.partial(laid_out, fn, whole), *args)
        return laid_out(fn, jax.tree.map(layout, results), *args)


def _may_be_split(x: Array) -> bool:
    """``vmap`` hides its own axis from a tracer's type, and that may be the one that is split."""
    layout = layout_of(x)
    return bool(layout.mesh.explicit_axes) if isinstance(x, internals.Tracer) else any(layout.spec)


def without_mesh() -> Any:
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    try:
        return jax.set_mesh(None)
    except ValueError:
        # Under a named axis, only the types can be freed of it.
        return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def _on_mesh_of(x: Any) -> Any:
    return contextlib.nullcontext() if internals.under_trace() else jax.set_mesh(x.sharding.mesh)


def _broadcast_spec(arrays: list[Array], shape: Shape) -> Any:
    """Split each axis as the first array that has it does. A mesh axis can serve only once."""
    spec: list[Any] = [None] * len(shape)
    for x in (x for x in arrays if x.ndim <= len(shape)):
        for axis, names in enumerate(layout_of(x).spec, -x.ndim):
            is_free = set(jax.tree.leaves(names)).isdisjoint(jax.tree.leaves(spec))
            if is_free and spec[axis] is None and x.shape[axis] == shape[axis]:
                spec[axis] = names
    return jax.P(*spec)
