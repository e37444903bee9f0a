"""Lower bounds on mu and epsilon, from a confidence region for each attack's two error rates.

An attack's errors on one sample give an exact one-sided p-value for its true error rate there. As
normal scores, its two p-values are stochastically no larger than independent standard normals, so
their positive parts lie in a quarter disc with known chance. A disc is tighter than the band's box,
whose corner supposes the worst luck in both samples at once.

A claim is ruled out if one attack's whole region lies below it. No region depends on the claim, so
all bounds hold together.
"""

from __future__ import annotations

import numpy as np
import scipy

_RANK_SHARE = 0.8
"""The part of the chance of error that goes to thresholds at fixed ranks, which usually do best.
The rest goes to the pilot's attacks, which find ties and leaks that no threshold does."""
_STAIRS = 32
"""Steps of the staircase that encloses a quarter circle. It overshoots the radius by 2.4%."""


def tally(
    first: np.ndarray, second: np.ndarray, errors: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Return the attacks to bound, given the sorted samples and the pilot's held-out errors.

    Each attack is a column: two error counts, the two sample sizes, and its share of the chance
    of error. Both kinds of claim are symmetric, so either sample may come first in a column.
    """
    ranked = np.hstack([_thresholds(first, second), _thresholds(second, first)])
    chosen = np.vstack([errors, np.broadcast_to(sizes, errors.shape)])
    groups = (ranked, _RANK_SHARE), (chosen, 1 - _RANK_SHARE)
    return np.hstack(
        [np.vstack([group, np.full(len(group.T), share / len(group.T))]) for group, share in groups]
    )


def _thresholds(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return counts and sizes for thresholds at fixed ranks from each end of ``own``.

    These need no pilot. The mass beyond the k-th value from an end is at most the k-th of as many
    uniforms, even with ties, and that has the Clopper-Pearson law for k - 1 errors. Given ``own``,
    the errors on ``other`` are binomial.
    """
    # The ranks halve from the median to the extreme. Closer ones would cost more than they found.
    ranks = np.unique(np.ceil(own.size / 2.0 ** np.arange(1, own.size.bit_length() + 1)))
    beyond = ranks.astype(int) - 1
    not_above = np.searchsorted(other, own[::-1][beyond], side="right")
    not_below = other.size - np.searchsorted(other, own[beyond], side="left")
    counts = np.tile(beyond, 2), np.r_[not_above, not_below]
    return np.stack(np.broadcast_arrays(*counts, own.size, other.size))


def corners(attacks: np.ndarray, confidence: float) -> np.ndarray:
    """Return pairs of error rates, of shape (2, attacks, stairs).

    With chance ``confidence``, every attack's true rates are both at most those of some stair.
    """
    errors, sizes = attacks[:2, :, None], attacks[2:4, :, None]
    shares, which = np.unique(attacks[4], return_inverse=True)
    radii = np.array([_radius(share * (1 - confidence)) for share in shares])[which]
    rising = np.sin(np.linspace(0, np.pi / 2, _STAIRS + 1)[1:])
    scores = radii[:, None] * np.stack([rising, rising[::-1]])[:, None]
    return 1 - least_rate(sizes - errors, sizes, scipy.special.ndtr(-scores))


def _radius(chance: float) -> float:
    """Return the length that two standard normals' positive parts exceed with this chance."""

    def excess(radius: float) -> float:
        # Half the time just one is positive, and a quarter of the time both are.
        return scipy.special.ndtr(-radius) + np.exp(-(radius**2) / 2) / 4 - chance

    return scipy.optimize.brentq(excess, 0, np.sqrt(-2 * np.log(chance)))


def least_rate(count: np.ndarray, size: np.ndarray, chance: float | np.ndarray) -> np.ndarray:
    """Return the Clopper-Pearson lower bound."""
    return np.where(
        count > 0, scipy.special.betaincinv(np.maximum(count, 1), size - count + 1, chance), 0.0
    )


def least_mu(rates: np.ndarray) -> float:
    """Return the least mu whose curve passes through or under some corner of every attack."""
    informative = rates.sum(axis=0) < 1
    mu = -scipy.special.ndtri(np.where(informative, rates, 0.5)).sum(axis=0)
    return max(0.0, float(mu.min(axis=1).max()))


def least_epsilon(rates: np.ndarray, delta: float) -> float:
    """Return the same for the epsilon of (epsilon, delta)-DP."""
    # The steeper of the claim's two lines is the one that binds at the smaller rate.
    smaller, gain = rates.min(axis=0), 1 - delta - rates.max(axis=0)
    with np.errstate(divide="ignore"):
        ratio = np.divide(gain, smaller, out=np.ones_like(gain), where=gain > smaller)
    return float(np.log(ratio.min(axis=1).max()))
