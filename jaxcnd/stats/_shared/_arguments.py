"""Check the arguments that the tests share, and hold the noises of two groups.

Runs in NumPy or JAX.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import numpy as np
from jax import Array

from jaxcnd._checks import COUNT, Domain, Pmf, Real, broadcastable, one_of, real
from jaxcnd._jax import derivatives, internals, precision, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.pytrees import Node, is_traced
from jaxcnd.noise import Noise, Tail, WholeNoise, as_added, is_whole, reach_of, require_noise

Alternative = Literal["two-sided", "less", "greater"]
ALTERNATIVES: tuple[Alternative, ...] = get_args(Alternative)
SIDES = {"two-sided": (-1, 1), "less": (-1,), "greater": (1,)}
"""The signs of the departures that each alternative looks for."""
CountNoise = Noise | WholeNoise
GroupNoise = CountNoise | tuple[CountNoise, CountNoise] | list[CountNoise]
DIFFERENCE = Domain("lie strictly between -1 and 1", lambda x: (x > -1) & (x < 1))
_SIZE_OR_ZERO = Domain(f"{COUNT.requirement} or 0", lambda x: COUNT.contains(x) | (x == 0))
_LARGEST_SIZE = 2.0**24 - 64, 1e12
"""Float32 must still count a block of terms past the size. In float64 the time is the limit."""
PMF = Pmf(slack=1e-5)
"""A long pmf that was made in float32 sums this near to 1."""
_IMPLAUSIBLE = 1e-12
"""Rare enough that a study of a billion replicates seldom sees a false warning."""
_REACH_ROUNDING = 1e-5


class PerGroup(Node):
    """A noise, or something made from one, for each of two groups.

    Groups that share a noise have a single entry in ``each``, so that it is prepared only once.
    """

    each: tuple[Any, ...]

    def __init__(self, *each: Any) -> None:
        self.each = each

    @property
    def _runs_in_numpy(self) -> bool:
        return all(one._runs_in_numpy for one in self.each)

    @property
    def both(self) -> tuple[Any, Any]:
        return self.each[0], self.each[-1]

    def map(self, fn: Callable[[Any], Any]) -> "PerGroup":
        return PerGroup(*map(fn, self.each))

    def vmap(self, fn: Callable[..., Any], *args: Array, elementwise: bool = False) -> Array:
        """Stack ``fn`` of each group's entry and of that group's row of each of ``args``.

        An ``elementwise`` function takes both rows of a shared entry in one call, which is quicker.
        """
        if args and len(self.each) == 1:
            shared = functools.partial(fn, self.each[0])
            return (shared if elementwise else xlax.vmap(shared))(*args)
        values = [fn(one, *(arg[g] for arg in args)) for g, one in enumerate(self.each)]
        return xp.stack(xp.broadcast_arrays(values[0], values[-1]))


def check_test(noise: Noise, alternative: Alternative) -> None:
    require_noise(noise)
    one_of("alternative", alternative, ALTERNATIVES)


def check_noise(noise: CountNoise, sensitivity: Real, alternative: Alternative) -> Noise:
    """Return the noise as it was added to a count."""
    one_of("alternative", alternative, ALTERNATIVES)
    return as_added(noise, sensitivity)


def check_group_noise(noise: GroupNoise, sensitivity: Real, alternative: Alternative) -> PerGroup:
    given = noise if isinstance(noise, tuple | list) else [noise]
    if given is noise and len(given) != 2:
        raise ValueError(f"noise must be one noise or a pair, got {len(given)} of them.")
    noises = PerGroup(*(check_noise(one, sensitivity, alternative) for one in given))
    broadcastable(first_noise=noises.both[0], second_noise=noises.both[1])
    return noises


def valid_count(tail: Tail, count: Array) -> Array:
    return tail.valid() & (count == xp.round(count) if tail.is_whole else ~xp.isnan(count))


def no_grad_if_whole(noise: Noise, count: Array) -> Array:
    """With whole noise the cuts jump between one count or size and the next, so it has no slope."""
    if not is_whole(noise):
        return count
    return derivatives.not_differentiable(count, "A test with whole noise")


def largest_size(dtype: Any) -> float:
    return _LARGEST_SIZE[int(dtype == np.float64)]


def check_size(name: str, n: Real, *, may_be_zero: bool = False) -> Array:
    n = (_SIZE_OR_ZERO if may_be_zero else COUNT).check(name, n)
    if not is_traced(n) and (np.asarray(n, np.float64) > largest_size(np.float64)).any():
        raise ValueError(f"{name} must be at most 1e12, got {np.max(n):g}.")
    return n


def valid_size(n: Array) -> Array:
    return COUNT.contains(n) & (n <= largest_size(n.dtype))


def check_groups(
    x: Real, n: Real, y: Real, m: Real, *, may_be_zero: bool = False
) -> tuple[Array, Array, Array, Array]:
    size = functools.partial(check_size, may_be_zero=may_be_zero)
    x, n, y, m = real("noisy_x", x), size("n", n), real("noisy_y", y), size("m", m)
    broadcastable(x=x, n=n, y=y, m=m)
    return x, n, y, m


def stand_in_if_empty(count: Array, n: Array) -> tuple[Array, Array]:
    """Give a group of no records one, so that a result can be found before it is replaced."""
    return xp.where(n == 0, 0 * count, count), xp.where(n == 0, 1.0, n)


def check_whole(name: str, count: Array, noise: Noise) -> None:
    if is_whole(noise) and not is_traced(count) and np.any(np.modf(count)[0] ** 2 > 0):
        raise ValueError(
            f"{name} must be a whole number, as whole noise gives. For a release without "
            "whole=True, the noise is CND(f)."
        )


def warn_if_empty(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the ends of intervals, and say how many of the concrete ones are a single point."""
    if precision.is_local(low, high) and (count := np.sum(np.asarray(low) == np.asarray(high))):
        warnings.warn(
            f"{count:,} of {np.size(low):,} intervals are empty, because the noisy data are too "
            "extreme for any value in range. Both ends are then the nearest one, and low == high "
            "finds them. Do not report those as certain.",
            stacklevel=3,
        )
    return low, high


def plausible_reach(noise: Noise) -> np.ndarray:
    """A count at the very edge of bounded noise may have been rounded past it."""
    with internals.eval_context():
        return np.asarray(reach_of(noise, _IMPLAUSIBLE)) * (1 + _REACH_ROUNDING)


def check_counts(noises: Sequence[Noise], **groups: tuple[Array, Any]) -> None:
    """Refuse a concrete count that its noise cannot give, and warn of one that it hardly can."""
    for noise, (name, group) in zip(noises, groups.items(), strict=True):
        check_whole(name, group[0], noise)
        if not precision.is_local(group):
            continue
        count, size = map(np.asarray, group)
        if not ((count < 0) | (count > size)).any() or not precision.is_local(noise):
            continue
        slack = 4 * xp.finfo(count.dtype).eps * size + plausible_reach(noise)
        if np.any((count < -slack) | (count > size + slack)):
            warnings.warn(
                f"{name} lies so far outside the range from 0 to its group's size that this noise "
                f"gets there with a chance under {_IMPLAUSIBLE:g}. Check that the count comes "
                "before the size, and that this is the noise that was added.",
                stacklevel=3,
            )
