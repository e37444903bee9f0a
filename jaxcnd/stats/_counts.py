"""What happens on the host around a compiled test: its precision, and a look at the counts."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics.checks import Real
from jaxcnd._numerics.precision import (
    call_widened,
    can_widen,
    common_float,
    is_narrow,
    rounded,
    rounded_down,
    rounded_up,
)
from jaxcnd._numerics.tree import is_traced
from jaxcnd.noise import Noise
from jaxcnd.noise._base import reach_of
from jaxcnd.stats._common import TestResult, largest_size

_ACCURATE_IN_FLOAT32 = 1e6
"""The largest group for which float32 has its documented tolerance."""
_IMPLAUSIBLE = 1e-12
"""Rare enough that a study of a billion replicates seldom sees a false warning."""


def rounded_result(exact: TestResult) -> TestResult:
    """Narrow a result, adding that rounding to its error."""
    rounding = np.abs(exact.pvalue.astype(np.float32) - exact.pvalue)
    return rounded(exact)._replace(error=rounded_up(exact.error + rounding))


def rounded_outward(ends: tuple[np.ndarray, np.ndarray]) -> tuple[Array, Array]:
    return rounded_down(ends[0]), rounded_up(ends[1])


def analyse(
    fn: Callable[..., Any],
    *args: Any,
    data: Sequence[Real],
    sizes: Sequence[Real] = (),
    narrow: Callable[[Any], Any] = rounded,
) -> Any:
    """Call ``fn`` in float64, unless ``data`` is float32 and that is enough."""
    largest = max((np.max(np.asarray(n), initial=0) for n in sizes if not is_traced(n)), default=0)
    if largest > largest_size(common_float(args)) and not can_widen(args):
        raise ValueError(
            f"A group's size must be at most 1.6e7 when traced or sharded in float32, got "
            f'{largest:g}. Call jax.config.update("jax_enable_x64", True).'
        )
    enough = is_narrow(*data) and largest <= _ACCURATE_IN_FLOAT32
    return call_widened(fn, *args, unless=enough, narrow=narrow)


def warn_if_out_of_reach(noise: Noise, **groups: tuple[Real, Real]) -> None:
    """Warn of a concrete count that lies further outside [0, size] than the noise can carry it."""
    if not can_widen(noise, groups):
        return
    for name, (count, size) in groups.items():
        count, size = np.asarray(count), np.asarray(size)
        if not np.any((count < 0) | (count > size)):
            continue
        with jax.core.eval_context():
            reach = np.asarray(reach_of(noise, _IMPLAUSIBLE))
        # A count at the very edge of bounded noise may have been rounded past it.
        slack = 4 * jnp.finfo(count.dtype).eps * size + reach * (1 + 1e-5)
        if np.any((count < -slack) | (count > size + slack)):
            warnings.warn(
                f"{name} lies so far outside the range from 0 to its group's size that this noise "
                f"gets there with a chance under {_IMPLAUSIBLE:g}. Check that the count comes "
                "before the size, and that this is the noise that was added.",
                stacklevel=3,
            )


def fold_rate(p: Real, like: Real | None = None) -> tuple[Real, Real]:
    """Return ``p`` and 1, or ``1 - p`` and -1 where ``like``, by default ``p``, is above 1/2.

    Counting failures keeps a rate near 1 accurate, if it is done before rounding to float32.
    """
    like = p if like is None else like
    if isinstance(p, float) and isinstance(like, float):
        return (1 - p, -1.0) if like > 0.5 else (p, 1.0)
    xp: Any = jnp if isinstance(p, jax.Array) or isinstance(like, jax.Array) else np
    folded = xp.where(like > 0.5, 1 - p, p)
    return folded, xp.where(like > 0.5, -xp.ones_like(folded), 1)
