"""What every sampler does: check a shape and a type, compile the draw, and watch its rounding."""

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
from jaxcnd._jax import internals, meshes, platforms
from jaxcnd._jax.promotion import jit
from jaxcnd._jax.pytrees import Node, Shape, is_traced
from jaxcnd._math import special

Draw = Callable[..., Any]
"""Takes a noise, a key, ``shape`` and ``dtype``, under a trace."""
_ROUNDING_STEPS = 16
"""A difference that must stay visible has to span this many rounding steps."""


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
    sampler = _sampler(draw, sharding, platforms.runs_now_on_cpu())
    return sampler(noise, prng_key(key), _as_shape(shape), dtype)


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
def _sampler(draw: Draw, sharding: jax.sharding.Sharding | None, runs_now_on_cpu: bool) -> Draw:
    def placed(noise: Node, key: Array, shape: Shape, dtype: Any) -> Any:
        drawn = functools.partial(draw, shape=shape, dtype=dtype)
        if isinstance(sharding, jax.NamedSharding):
            return meshes.laid_out(drawn, sharding, noise, key)
        return meshes.laid_out_alike(drawn, noise, key)

    # Only an outermost call takes options for the compiler.
    options = internals.WIDE_VECTORS if runs_now_on_cpu else None
    return jit(placed, static_argnums=(2, 3), out_shardings=sharding, compiler_options=options)


def is_too_coarse(like: Array, size: Array, detail: Array | float) -> Array:
    """Whether numbers of this size, in the type of ``like``, lose a difference of ``detail``."""
    return _ROUNDING_STEPS * special.eps(like) * size > detail


def refuse_coarse(is_coarse: Array, problem: str, dtype: Any) -> None:
    """Raise if the flag is concrete and set. A traced one has already made its result NaN."""
    if not is_traced(is_coarse) and is_coarse:
        wider = "" if dtype == np.float64 else "float64 (jax_enable_x64) or "
        raise ValueError(f"{problem} Use {wider}jaxcnd.release.")
