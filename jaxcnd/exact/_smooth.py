"""The sizes of Laplace, Gaussian and l-infinity noise, from comparisons of uniform numbers alone.

The methods are von Neumann's for the exponential and Karney's for the normal (arXiv 1303.6257).
Each step is taken together by all the draws that still need it.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxcnd.exact._uniforms import Bounds, Entropy, Uniforms, turns

Gate = Callable[[np.ndarray], np.ndarray]
"""Tosses a fresh coin for each of these places."""


@dataclasses.dataclass
class Sizes:
    """Positive numbers, by their whole and fractional parts."""

    whole: np.ndarray
    fraction: Uniforms

    def __len__(self) -> int:
        return self.whole.size

    def bounds(self, which: np.ndarray, depth: int) -> Bounds:
        bits = depth * self.fraction.entropy.width
        whole = self.whole[which].astype(object) << bits
        return Bounds(whole + self.fraction[which].ranks(depth), 1, bits)


def exponential(entropy: Entropy, count: int) -> Sizes:
    """Keep a fraction ``x`` with chance ``exp(-x)``, and count the tries, which fail with 1/e."""

    def propose(turn: int, count: int) -> tuple[Sizes, np.ndarray]:
        x = entropy.uniforms(count)
        return Sizes(np.full(count, turn), x), survive(entropy, count, x)

    return _first_kept(entropy, count, propose)


def half_normal(entropy: Entropy, count: int) -> Sizes:
    """Repeat a proposal until it is kept, which about half are."""
    return _first_kept(entropy, count, lambda _, count: propose_half_normal(entropy, count))


def _first_kept(
    entropy: Entropy, count: int, propose: Callable[[int, int], tuple[Sizes, np.ndarray]]
) -> Sizes:
    unset = Uniforms(entropy, np.zeros(count, np.int64), np.zeros(count, np.uint64))
    found, pending, tries = Sizes(np.zeros(count, np.int64), unset), np.arange(count), turns()
    while pending.size:
        sizes, is_kept = propose(next(tries), pending.size)
        found.whole[pending], found.fraction[pending] = sizes.whole, sizes.fraction
        pending = pending[~is_kept]
    return found


def propose_half_normal(entropy: Entropy, count: int) -> tuple[Sizes, np.ndarray]:
    """Propose ``k + x``, and keep it with density ``(1 - exp(-1/2)) exp(-(k + x)^2 / 2)``.

    The exponent is ``k / 2 + k (k - 1) / 2 + k x + x^2 / 2``. Its first term makes ``k``
    geometric, and each of the others is a test to survive.
    """
    k, x, is_kept = _geometric(entropy, count), entropy.uniforms(count), np.ones(count, bool)

    def require(times: np.ndarray, test: Gate) -> None:
        for turn in range(times.max()):
            if not (due := np.flatnonzero(is_kept & (times > turn))).size:
                return
            is_kept[due] = test(due)

    def with_chance_half_x(places: np.ndarray) -> np.ndarray:
        passes = entropy.coins(places.size)
        heads = places[passes]
        passes[passes] = entropy.uniforms(heads.size) < x[heads]
        return passes

    def square(due: np.ndarray) -> np.ndarray:
        return survive(entropy, due.size, x[due], lambda places: with_chance_half_x(due[places]))

    require(k * (k - 1) // 2, lambda due: survive(entropy, due.size))
    require(k, lambda due: survive(entropy, due.size, x[due]))
    require(np.ones(count, int), square)
    return Sizes(k, x), is_kept


def _geometric(entropy: Entropy, count: int) -> np.ndarray:
    """Return each ``k`` with a chance proportional to ``exp(-k / 2)``."""
    k, rising, tries = np.zeros(count, np.int64), np.arange(count), turns()
    while rising.size:
        k[rising] = next(tries)
        rising = rising[survive(entropy, rising.size, gate=lambda x: entropy.coins(x.size))]
    return k


def survive(
    entropy: Entropy, count: int, x: Uniforms | None = None, gate: Gate | None = None
) -> np.ndarray:
    """Return true with chance ``exp(-p x)``, if ``gate`` does with chance ``p``. None means 1.

    Uniform numbers fall from ``x``, each passing the gate, at least ``n`` times in a row with
    chance ``(p x)^n / n!``. The alternating sum of those is the chance that the run is even.
    """
    is_even, running, lengths = np.empty(count, bool), np.arange(count), turns()
    while running.size:
        is_even[running] = next(lengths) % 2 == 0
        if gate is not None:
            passes = gate(running)
            running, x = running[passes], x and x[passes]
        lower = entropy.uniforms(running.size)
        if x is not None:
            falls = lower < x
            running, lower = running[falls], lower[falls]
        x = lower
    return is_even


class CubeSizes:
    """One vector of l-infinity noise: uniform numbers, times a sum of one more exponentials."""

    def __init__(self, entropy: Entropy, count: int) -> None:
        self.terms, self.shares = exponential(entropy, count + 1), entropy.uniforms(count)

    def __len__(self) -> int:
        return len(self.terms) - 1

    def bounds(self, which: np.ndarray, depth: int) -> Bounds:
        count = len(self.terms)
        terms, _, bits = self.terms.bounds(np.arange(count), depth)
        radius, shares = terms.sum(), self.shares[which].ranks(depth)
        return Bounds(radius * shares, radius + count * (shares + 1), 2 * bits)
