"""Choose a test's precision on the host, and narrow its result."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics import (
    FEW,
    call_widened,
    can_widen,
    common_float,
    is_narrow,
    is_traced,
    rounded,
    rounded_down,
    rounded_up,
)
from jaxcnd.stats._shared._arguments import largest_size
from jaxcnd.stats._shared._result import TestResult

_ACCURATE_IN_FLOAT32 = 1e6
"""The largest group for which float32 has its documented tolerance."""


def rounded_result(exact: TestResult) -> TestResult:
    """Narrow a result, adding that rounding to its error."""
    rounding = np.abs(exact.pvalue.astype(np.float32) - exact.pvalue)
    return rounded(exact)._replace(error=rounded_up(exact.error + rounding))


def rounded_outward(ends: tuple[np.ndarray, np.ndarray]) -> tuple[Array, Array]:
    return rounded_down(ends[0]), rounded_up(ends[1])


def analyse(
    fn: Callable[..., Any],
    *args: Any,
    data: Sequence[Array],
    sizes: Sequence[Array | int] = (),
    narrow: Callable[[Any], Any] = rounded,
) -> Any:
    """Call ``fn`` in float64, unless ``data`` is a float32 batch and that is enough."""
    largest = max((np.max(np.asarray(n), initial=0) for n in sizes if not is_traced(n)), default=0)
    if largest > largest_size(common_float(args)) and not can_widen(args):
        raise ValueError(
            f"A group's size must be at most 1.6e7 when traced or sharded in float32, got "
            f'{largest:g}. Call jax.config.update("jax_enable_x64", True).'
        )
    is_batch = any(np.size(x) > FEW for x in data)
    enough = is_batch and is_narrow(*data) and largest <= _ACCURATE_IN_FLOAT32
    return call_widened(fn, *args, unless=enough, narrow=narrow)


def rounding_of(x: Array) -> float:
    """Return the relative spacing of the numbers that the caller gave, before any widening."""
    return float(jnp.finfo(getattr(x, "dtype", np.float64)).eps)


def fold_rate(p: Array, like: Array | None = None) -> tuple[Array, Array]:
    """Return ``p`` and 1, or ``1 - p`` and -1 where ``like``, by default ``p``, is above 1/2.

    Counting failures keeps a rate near 1 accurate, if it is done before rounding to float32.
    """
    like = p if like is None else like
    if isinstance(p, float) and isinstance(like, float):
        return (1 - p, -1.0) if like > 0.5 else (p, 1.0)
    xp: Any = jnp if isinstance(p, jax.Array) or isinstance(like, jax.Array) else np
    folded = xp.where(like > 0.5, 1 - p, p)
    return folded, xp.where(like > 0.5, -xp.ones_like(folded), 1)


def analyse_groups(
    fn: Callable[..., Any],
    x: Array,
    n: Array,
    y: Array,
    m: Array,
    *rest: Any,
    narrow: Callable[[Any], Any] = rounded_result,
) -> Any:
    return analyse(fn, x, n, y, m, *rest, data=[x, y], sizes=[n, m], narrow=narrow)
