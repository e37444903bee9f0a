"""Check the arguments that the tests share."""

import warnings
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics import (
    COUNT,
    PROBABILITY,
    Real,
    broadcastable,
    can_widen,
    is_traced,
    one_of,
    real,
)
from jaxcnd.noise import Noise, reach_of, require_noise

Alternative = Literal["two-sided", "less", "greater"]
ALTERNATIVES: tuple[Alternative, ...] = get_args(Alternative)
_LARGEST_SIZE = 2.0**24 - 64, 1e12
"""Float32 must still count a block of terms past the size. In float64 the time is the limit."""
_PMF_SLACK = 1e-5
"""How far from 1 a pmf may sum, as one made in float32 does."""
_IMPLAUSIBLE = 1e-12
"""Rare enough that a study of a billion replicates seldom sees a false warning."""
_REACH_ROUNDING = 1e-5


def check_test(noise: Noise, alternative: Alternative) -> None:
    require_noise(noise)
    one_of("alternative", alternative, ALTERNATIVES)


def largest_size(dtype: Any) -> float:
    return _LARGEST_SIZE[int(dtype == np.float64)]


def check_size(name: str, n: Real) -> Array:
    n = COUNT.check(name, n)
    if not is_traced(n) and np.any(np.asarray(n, np.float64) > largest_size(np.float64)):
        raise ValueError(f"{name} must be at most 1e12, got {np.max(n):g}.")
    return n


def valid_size(n: Array) -> Array:
    return COUNT.contains(n) & (n <= largest_size(n.dtype))


def check_groups(x: Real, n: Real, y: Real, m: Real) -> tuple[Array, Array, Array, Array]:
    x, n, y, m = real("noisy_x", x), check_size("n", n), real("noisy_y", y), check_size("m", m)
    broadcastable(x=x, n=n, y=y, m=m)
    return x, n, y, m


def check_pmf(name: str, pmf: Real, axes: int = 1) -> Array:
    """Check distributions that lie along the last ``axes`` axes."""
    pmf = PROBABILITY.check(name, pmf)
    if np.ndim(pmf) < max(axes, 1):
        raise ValueError(
            f"{name} must hold a probability for each outcome, got shape {np.shape(pmf)}."
        )
    if not is_traced(pmf):
        totals = np.asarray(pmf, np.float64).sum(axis=tuple(range(-axes, 0)))
        off = np.abs(totals - 1) > _PMF_SLACK
        if off.any():
            raise ValueError(f"{name} must sum to 1, got a sum of {totals[off].flat[0]:.7g}.")
    return pmf


def valid_pmf(pmf: Array) -> Array:
    return (pmf >= 0).all(axis=-1) & (abs(pmf.sum(axis=-1) - 1) <= 2 * _PMF_SLACK)


def warn_if_out_of_reach(noise: Noise, **groups: tuple[Array, Any]) -> None:
    """Warn of a concrete count that lies further outside [0, size] than the noise can carry it."""
    if not can_widen(noise, groups):
        return
    for name, group in groups.items():
        count, size = map(np.asarray, group)
        if not np.any((count < 0) | (count > size)):
            continue
        with jax.core.eval_context():
            reach = np.asarray(reach_of(noise, _IMPLAUSIBLE))
        # A count at the very edge of bounded noise may have been rounded past it.
        slack = 4 * jnp.finfo(count.dtype).eps * size + reach * (1 + _REACH_ROUNDING)
        if np.any((count < -slack) | (count > size + slack)):
            warnings.warn(
                f"{name} lies so far outside the range from 0 to its group's size that this noise "
                f"gets there with a chance under {_IMPLAUSIBLE:g}. Check that the count comes "
                "before the size, and that this is the noise that was added.",
                stacklevel=3,
            )
