"""Choose a test's precision on the host, and narrow its result."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._jax import entry, precision
from jaxcnd._jax.pytrees import Node, batch_shape, is_traced
from jaxcnd.stats._shared._arguments import largest_size
from jaxcnd.stats._shared._result import TestResult

_ACCURATE_IN_FLOAT32 = 1e6
"""The largest group for which float32 has its documented tolerance."""


def rounded_result(exact: TestResult) -> TestResult:
    """Narrow a result, adding that rounding to its error."""
    rounding = np.abs(exact.pvalue.astype(np.float32) - exact.pvalue)
    return precision.rounded(exact._replace(error=precision.float32_above(exact.error + rounding)))


def rounded_outward(ends: tuple[np.ndarray, np.ndarray]) -> tuple[Array, Array]:
    return precision.rounded_down(ends[0]), precision.rounded_up(ends[1])


def precision_for(
    args: tuple[Any, ...],
    data: Sequence[Array],
    sizes: Sequence[Array | int] = (),
    numpy_up_to: int = 0,
) -> entry.Precision:
    """Widen a test's arguments, unless its ``data`` are a float32 batch and that is enough.

    A batch that NumPy can take is widened all the same, since float32 would have to be compiled.
    """
    largest = max((np.asarray(n).max(initial=0) for n in sizes if not is_traced(n)), default=0)
    if largest > largest_size(precision.common_float(args)) and not precision.is_local(args):
        raise ValueError(
            f"A group's size must be at most 1.6e7 when traced or sharded in float32, got "
            f'{largest:g}. Call jax.config.update("jax_enable_x64", True).'
        )
    is_batch = any(np.size(x) > entry.FEW for x in data)
    is_enough = is_batch and precision.is_narrow(*data) and largest <= _ACCURATE_IN_FLOAT32
    return "given" if is_enough and not _is_for_numpy(args, numpy_up_to) else "widened"


def _is_for_numpy(args: tuple[Any, ...], most: int) -> bool:
    can = precision.is_local(args) and all(a._runs_in_numpy for a in args if isinstance(a, Node))
    return can and math.prod(batch_shape(*args)) <= most


def eps_of(x: Array) -> float:
    """Return the relative spacing of the numbers that the caller gave, before any widening."""
    return float(jnp.finfo(getattr(x, "dtype", np.float64)).eps)


def fold_rate(p: Array, like: Array | None = None) -> tuple[Array, Array]:
    """Return ``p`` and 1, or ``1 - p`` and -1 where ``like``, by default ``p``, is above 1/2.

    Counting failures keeps a rate near 1 accurate, if it is done before rounding to float32.
    """
    like = p if like is None else like
    if isinstance(p, float) and isinstance(like, float):
        return (1 - p, -1.0) if like > 0.5 else (p, 1.0)
    arrays: Any = jnp if isinstance(p, jax.Array) or isinstance(like, jax.Array) else np
    folded = arrays.where(like > 0.5, 1 - p, p)
    return folded, arrays.where(like > 0.5, -arrays.ones_like(folded), 1)
