"""Run NumPy from inside a compiled float64 program, if that is for this process's CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxcnd._jax import backend, internals, meshes
from jaxcnd._jax.promotion import usual_promotion
from jaxcnd._jax.pytrees import Shape

_MOST_NUMBERS = 1024
"""JAX hands a callback a large argument on a thread that the callback may itself be holding up."""


def can_pass(*args: Any) -> bool:
    """Whether these are a few float64 numbers, with no mesh in sight."""
    leaves = jax.tree.leaves(args)
    layouts = jax.sharding.get_abstract_mesh(), *(x.mesh for x in meshes.layout_of(leaves))
    is_float64 = all(x.dtype == np.float64 for x in leaves)
    is_small = sum(x.size for x in leaves) <= _MOST_NUMBERS
    return is_float64 and is_small and all(mesh.empty for mesh in layouts)


def where_allowed(
    with_callback: Callable[..., Any] | None, plain: Callable[..., Any], *args: Any
) -> Any:
    """Return what both functions do. ``plain`` is traced only if the program turns out to need it.

    That is so if it is exported, or is not for a single CPU. The result has no derivative.
    """
    if with_callback is None:
        return plain(*args)
    leaves, structure = jax.tree.flatten(args)

    def flat(fn: Callable[..., Any], *leaves: Any) -> Any:
        # Lowering may come after the caller's settings have ended.
        with jax.enable_x64(True), usual_promotion():
            return fn(*jax.tree.unflatten(structure, leaves))

    return internals.by_target(
        functools.partial(flat, with_callback), functools.partial(flat, plain), *leaves
    )


def call_numpy(fn: Callable[..., Any], like: Any, *args: Any) -> Any:
    """Return ``fn(*args)``, whose float64 results have the shapes of ``like``.

    ``fn`` must not compute with JAX, which could wait for itself.
    """

    # Numbers cross as pairs of words, since the callback's thread may have float64 turned off.
    def on_words(*words: Any) -> Any:
        with backend.in_numpy():
            results = fn(*jax.tree.map(lambda x: np.asarray(x).view(float)[..., 0], words))
        return jax.tree.map(lambda x: np.asarray(x, float)[..., None].view(np.uint32), results)

    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((*x.shape, 2), np.uint32), like)
    words = jax.tree.map(lambda x: lax.bitcast_convert_type(x, np.uint32), args)
    results = jax.pure_callback(on_words, shapes, *words)
    return jax.tree.map(lambda x: lax.bitcast_convert_type(x, np.float64), results)


def remembered(count: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like ``functools.lru_cache``, for a function of pytrees of float64 NumPy arrays."""

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        @functools.lru_cache(count)
        def of_bytes(structure: Any, *leaves: tuple[bytes, Shape]) -> Any:
            arrays = [np.frombuffer(data).reshape(shape) for data, shape in leaves]
            return fn(*jax.tree.unflatten(structure, arrays))

        def of_arrays(*args: Any) -> Any:
            leaves, structure = jax.tree.flatten(args)
            return of_bytes(structure, *((x.tobytes(), x.shape) for x in leaves))

        return of_arrays

    return decorate
