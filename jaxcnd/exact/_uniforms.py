"""Arrays of random real numbers, whose digits are drawn only when something depends on them."""

import secrets
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from jaxcnd.exact._polygon import NOT_RANDOM
from jaxcnd.exact._ratios import Ratios

_MOST_TURNS = 1 << 14
"""Fair bits keep any one number in a loop for this long with a chance below 2^-8000."""


def turns() -> Iterator[int]:
    """Count a loop's turns, and raise an error if it does not leave in time."""
    yield from range(_MOST_TURNS)
    raise RuntimeError(NOT_RANDOM)


class Entropy:
    """The system's random bits, as digits of ``width`` bits. Tests use narrower ones."""

    width = 64

    def __init__(self) -> None:
        self._issued = 0
        self._later_digits: dict[int, list[int]] = {}

    def digits(self, count: int) -> np.ndarray:
        return np.frombuffer(secrets.randbits(64 * count).to_bytes(8 * count), np.uint64)

    def coins(self, count: int) -> np.ndarray:
        return self.digits(count) & 1 == 1

    def uniforms(self, count: int) -> "Uniforms":
        self._issued += count
        return Uniforms(self, np.arange(self._issued - count, self._issued), self.digits(count))

    def later_digits(self, serial: int, count: int) -> list[int]:
        """Return a number's digits after its first, which are the same whenever they are read."""
        known = self._later_digits.setdefault(serial, [])
        if len(known) < count:
            known += self.digits(count - len(known)).tolist()
        return known[:count]


class Uniforms:
    """Uniform numbers in (0, 1), each with a serial number and a first digit."""

    def __init__(self, entropy: Entropy, serials: np.ndarray, leading: np.ndarray) -> None:
        self.entropy, self.serials, self.leading = entropy, serials, leading

    def __getitem__(self, index: np.ndarray | list[int]) -> "Uniforms":
        return Uniforms(self.entropy, self.serials[index], self.leading[index])

    def __setitem__(self, index: np.ndarray, other: "Uniforms") -> None:
        self.serials[index], self.leading[index] = other.serials, other.leading

    def __lt__(self, other: "Uniforms") -> np.ndarray:
        is_less = self.leading < other.leading
        for i in np.flatnonzero(self.leading == other.leading).tolist():
            pairs = ([x[[i]].ranks(depth + 2)[0] for x in (self, other)] for depth in turns())
            is_less[i] = next(ours < theirs for ours, theirs in pairs if ours != theirs)
        return is_less

    def ranks(self, depth: int) -> np.ndarray:
        """Return the integer that the first ``depth`` digits of each number spell."""
        ranks = self.leading.astype(object)
        for i, serial in enumerate(self.serials.tolist() if depth > 1 else ()):
            for digit in self.entropy.later_digits(serial, depth - 1):
                ranks[i] = ranks[i] << self.entropy.width | digit
        return ranks


class Bounds(NamedTuple):
    """Each number lies strictly between ``low / 2^bits`` and ``(low + gap) / 2^bits``."""

    low: np.ndarray
    gap: np.ndarray | int
    bits: int


class Reals(Protocol):
    def __len__(self) -> int: ...

    def bounds(self, which: np.ndarray, depth: int) -> Bounds:
        """Bound these numbers, from ``depth`` digits of the uniform numbers behind them."""


def floors(offset: Ratios, scale: Ratios, reals: Reals) -> np.ndarray:
    """Return the floor of ``offset + scale * x`` for each number, given a positive ``scale``."""
    found, pending = np.empty(len(reals), object), np.arange(len(reals))
    depths = turns()
    while pending.size:
        (a, b), (c, d) = offset.take(pending), scale.take(pending)
        low, gap, bits = reals.bounds(pending, 1 + next(depths))
        slope, unit = b * c, b * (d << bits)
        lowest = a * (d << bits) + slope * low
        found[pending] = whole = lowest // unit
        pending = pending[(whole + 1) * unit < lowest + slope * gap]
    return found


def rounded(entropy: Entropy, centre: Ratios, scale: Ratios, sizes: Reals) -> np.ndarray:
    """Return ``round(centre + scale * x)``, where each ``x`` is a size with a fair sign."""
    # Rounding is symmetric but for ties, which have no chance.
    signs = np.where(entropy.coins(len(sizes)), 1, -1).astype(object)
    offset = Ratios(2 * signs * centre.numerator + centre.denominator, 2 * centre.denominator)
    return signs * floors(offset, scale, sizes)
