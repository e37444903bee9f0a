"""Exact Laplace and Gaussian noise, from comparisons of uniform numbers alone.

A uniform number's digits are drawn only when a comparison or the final rounding needs them. The
methods are von Neumann's for the exponential and Karney's for the normal (arXiv 1303.6257).
"""

import dataclasses
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

from jaxcnd.exact._polygon import NOT_RANDOM, rounding_line

_MOST_TURNS = 1 << 14
"""Fair bits keep a loop here going for this long with a chance below 2^-8000."""


class Entropy(NamedTuple):
    """A source of fair bits, and how many of them a uniform number takes at a time."""

    random_bits: Callable[[int], int]
    chunk: int

    def coin(self) -> bool:
        return self.random_bits(1) == 1


class Uniform:
    """A uniform number, known so far to lie in the open interval ``(rank, rank + 1) / 2^bits``."""

    def __init__(self, entropy: Entropy) -> None:
        self.entropy, self.rank, self.bits = entropy, 0, 0

    def _refine(self) -> None:
        random_bits, chunk = self.entropy
        self.rank, self.bits = self.rank << chunk | random_bits(chunk), self.bits + chunk

    def __lt__(self, other: "Uniform") -> bool:
        for _ in range(_MOST_TURNS):
            if self.bits == other.bits and self.rank != other.rank:
                return self.rank < other.rank
            (self if self.bits <= other.bits else other)._refine()
        raise RuntimeError(NOT_RANDOM)

    def floor(self, start: int, slope: int, unit: int) -> int:
        """Return the floor of ``(start + slope * self) / unit``."""
        for _ in range(_MOST_TURNS + slope.bit_length()):
            end, cell = (start << self.bits) + slope * self.rank, unit << self.bits
            low, high = sorted((end, end + slope))
            if (low // cell + 1) * cell >= high:
                return low // cell
            self._refine()
        raise RuntimeError(NOT_RANDOM)


Size = tuple[int, Uniform]
"""A positive number's whole part, and its fractional part."""


@dataclasses.dataclass(frozen=True)
class Smooth:
    """Noise with a fair sign, whose absolute value is a draw of ``size`` over ``shift``."""

    size: Callable[[Entropy], Size]
    shift: Fraction

    def draw(
        self, centre: Fraction, scale: Fraction, random_bits: Callable[[int], int], chunk: int = 64
    ) -> int:
        """Return ``round(centre + scale * N)``, taking ``chunk`` bits at a time until settled."""
        entropy = Entropy(random_bits, chunk)
        start, slope, unit = rounding_line(centre, scale / self.shift, entropy.coin())
        whole, fraction = self.size(entropy)
        return fraction.floor(start + slope * whole, slope, unit)


def exponential(entropy: Entropy) -> Size:
    """Keep a fraction ``x`` with chance ``exp(-x)``, and count the tries, which fail with 1/e."""
    for whole in range(_MOST_TURNS):
        if survives(entropy, x := Uniform(entropy)):
            return whole, x
    raise RuntimeError(NOT_RANDOM)


def half_normal(entropy: Entropy) -> Size:
    """Repeat a proposal until it is kept, which about half are."""
    for _ in range(_MOST_TURNS):
        if size := propose_half_normal(entropy):
            return size
    raise RuntimeError(NOT_RANDOM)


def propose_half_normal(entropy: Entropy) -> Size | None:
    """Give ``k + x`` with density ``(1 - exp(-1/2)) exp(-(k + x)^2 / 2)``, or else None.

    The exponent is ``k / 2 + k (k - 1) / 2 + k x + x^2 / 2``. Its first term makes ``k``
    geometric, and each of the others is a test to survive.
    """
    k, x = _geometric(entropy), Uniform(entropy)
    is_kept = (
        all(survives(entropy, None) for _ in range(k * (k - 1) // 2))
        and all(survives(entropy, x) for _ in range(k))
        and survives(entropy, x, lambda: entropy.coin() and Uniform(entropy) < x)
    )
    return (k, x) if is_kept else None


def _geometric(entropy: Entropy) -> int:
    """Return ``k`` with a chance proportional to ``exp(-k / 2)``."""
    for k in range(_MOST_TURNS):
        if not survives(entropy, None, entropy.coin):
            return k
    raise RuntimeError(NOT_RANDOM)


def survives(entropy: Entropy, x: Uniform | None, gate: Callable[[], bool] = lambda: True) -> bool:
    """Return true with chance ``exp(-p x)``, if ``gate`` does with chance ``p``. None means 1.

    Uniform numbers fall from ``x``, each passing the gate, at least ``n`` times in a row with
    chance ``(p x)^n / n!``. The alternating sum of those is the chance that the run is even.
    """
    for length in range(_MOST_TURNS):
        lower = Uniform(entropy)
        if not (gate() and (x is None or lower < x)):
            return length % 2 == 0
        x = lower
    raise RuntimeError(NOT_RANDOM)
