"""Tabulate sums of independent noises, on the host.

Each noise is rounded to a grid, and the pmfs are convolved term by term. Unlike an FFT, that keeps
the relative accuracy of the tails.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcnd._jax import backend, entry, pytrees
from jaxcnd.noise._as_added import as_added, is_whole, reach, tail_of
from jaxcnd.noise._base import Noise
from jaxcnd.noise._tails._steps import Rows, StepsTail

_DEPTH = 1e-45
"""Where a tail is cut. This leaves a p-value of 1e-30 all of its digits."""
_STEPS_IN_QUARTILE, _QUARTILE = 64, 0.25
"""Rounding to such a grid adds under 2e-5 to a continuous noise's variance."""
_LONGEST_PMF, _MOST_ENTRIES = 1 << 18, 1 << 24
"""A convolution of this length takes some seconds, and such a table is 130 MB."""


def convolved(noises: Sequence[Any], times: np.ndarray) -> StepsTail:
    """Return the tail of ``times`` draws of each noise, for each member of a batch."""
    parts = [as_added(noise, 1.0) for noise in noises]
    shape = pytrees.batch_shape(times, *parts)
    powers: dict[bytes, _Powers] = {}
    rows: dict[tuple[bytes, int], tuple[int, int, float]] = {}
    tables, members, filled = [], [], 0
    for index, count in enumerate(map(int, np.broadcast_to(times, shape).flat)):
        with backend.in_numpy():
            own = [part._member(shape, np.asarray(index)) for part in parts]  # type: ignore[arg-type]
        name = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(own))
        if name not in powers:
            powers[name] = _Powers(own)
        if (name, count) not in rows:
            tables.append(_lower_tail(powers[name].of(count)))
            rows[name, count] = filled, (filled := filled + tables[-1].size) - 1, powers[name].step
            if filled > _MOST_ENTRIES:
                raise ValueError("This batch has too many different sums. Split it into parts.")
        members.append(rows[name, count])
    # Few sizes of table mean few compiled programs.
    masses = np.concatenate([*tables, np.zeros((1 << filled.bit_length()) - filled)])
    first, last, step = np.reshape(members, (-1, 3)).T.reshape(3, *shape)
    return StepsTail(Rows(masses), first.astype(np.int32), last.astype(np.int32), step)  # type: ignore[arg-type]


class _Powers:
    """The pmf of one draw of each noise, on multiples of ``step``, and those of several."""

    def __init__(self, parts: list[Noise]) -> None:
        quartiles = [_read(reach, part, _QUARTILE) for part in parts if not is_whole(part)]
        wanted = max(quartiles, default=0.0) / _STEPS_IN_QUARTILE or 1.0
        if any(map(is_whole, parts)):
            wanted = min(wanted, 1.0)
        self.step = 2.0 ** math.floor(math.log2(wanted))
        self.known = {1: np.ones(1)}
        for part in parts:
            self.known[1] = _convolve(self.known[1], self._pmf(part))

    def _pmf(self, part: Noise) -> np.ndarray:
        count = _require_short(2 * (_read(reach, part, _DEPTH) + 1) / self.step) // 2 + 1
        edges = (np.arange(count) + 0.5) * self.step
        # The cdf of whole noise is its own only halfway between whole numbers.
        beyond = _read(_mass, part, -np.floor(edges) - 0.5 if is_whole(part) else -edges)
        side = np.maximum(-np.diff(beyond, append=0.0), 0.0)
        return np.r_[side[::-1], 1 - 2 * beyond[0], side]

    def of(self, times: int) -> np.ndarray:
        if times not in self.known:
            one = self.known[1]
            variance = times * one @ (np.arange(one.size) - one.size // 2) ** 2
            _require_short(2 * math.sqrt(-2 * math.log(_DEPTH) * variance))
            # A batch often has every count up to some limit, and one more draw is the least work.
            split = 1 if times - 1 in self.known else times // 2
            self.known[times] = _convolve(self.of(split), self.of(times - split))
        return self.known[times]


def _convolve(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    _require_short(first.size + second.size)
    pmf = np.convolve(first, second)
    cut = np.searchsorted(np.cumsum(pmf), _DEPTH)
    kept = pmf[cut : pmf.size - cut]
    return kept / kept.sum()


def _lower_tail(pmf: np.ndarray) -> np.ndarray:
    return np.r_[np.cumsum(pmf[: pmf.size // 2 + 1])[::-1], 0.0]


def _require_short(length: float) -> int:
    if not length <= _LONGEST_PMF:
        raise ValueError(
            f"This sum is too wide to tabulate in {_LONGEST_PMF:,} steps. Wide whole noise is "
            "close to its continuous kind, and a sum of very many cells to a GaussianNoise."
        )
    return int(length)


def _read(fn: Any, noise: Noise, x: Any) -> Any:
    return np.asarray(entry.run(fn, noise, x, precision="float64", numpy_up_to=np.inf))[()]


def _mass(noise: Noise, x: Array) -> Array:
    return tail_of(noise, x).mass(x)
