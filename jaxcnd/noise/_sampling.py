"""What every ``sample`` method does: check a shape and a type, and compile the draw in place."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcnd._checks import prng_key
from jaxcnd._jax import meshes, platforms
from jaxcnd._jax.promotion import jit
from jaxcnd._jax.pytrees import Node, Shape

Draw = Callable[..., Any]
"""Takes a noise, a key, ``shape`` and ``dtype``, under a trace."""


@platforms.local_platform()
def sampled(
    draw: Draw,
    noise: Node,
    key: Array,
    shape: int | Sequence[int],
    dtype: DTypeLike | None,
    sharding: jax.sharding.Sharding | None,
) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"dtype must be a floating-point type, got {dtype}.")
    return _sampler(draw, sharding)(noise, prng_key(key), _as_shape(shape), dtype)


def require_room_for(noise: Node, shape: Shape) -> None:
    own = noise._shape
    clashes = (n not in (1, m) for n, m in zip(own[::-1], shape[::-1], strict=False))
    if len(own) > len(shape) or any(clashes):
        raise ValueError(
            f"shape must be one that the parameters' shape {own} broadcasts to, got {shape}."
        )


def _as_shape(shape: Any) -> Shape:
    try:
        given = shape if np.iterable(shape) else [shape]
        sizes = tuple(map(_as_size, given))
    except TypeError:
        raise TypeError(f"shape must be a tuple of whole numbers, got {shape!r}.") from None
    if any(isinstance(size, int) and size < 0 for size in sizes):
        raise ValueError(f"shape must have no negative sizes, got {sizes}.")
    return sizes


def _as_size(size: Any) -> Any:
    return size if jax.export.is_symbolic_dim(size) else operator.index(size)


@functools.lru_cache(maxsize=64)
def _sampler(draw: Draw, sharding: jax.sharding.Sharding | None) -> Draw:
    def placed(noise: Node, key: Array, shape: Shape, dtype: Any) -> Any:
        drawn = functools.partial(draw, shape=shape, dtype=dtype)
        if isinstance(sharding, jax.NamedSharding):
            return meshes.laid_out(drawn, sharding, noise, key)
        return meshes.laid_out_alike(drawn, noise, key)

    return jit(placed, static_argnums=(2, 3), out_shardings=sharding)
