"""An empirical tradeoff curve with a simultaneous confidence band.

A small pilot, drawn at random from each sample, fixes a family of attacks. The rest of the samples
give each attack's two error rates as binomial counts, and exact bounds on all of them hold at once.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy

from jaxcnd._checks import LEVEL, Real, real
from jaxcnd._jax import precision
from jaxcnd._jax.pytrees import is_traced
from jaxcnd._math.hull import lower_hull
from jaxcnd.tradeoffs import Tradeoff, require_tradeoff

_MOST_PILOT, _ATTACKS_PER_RANKING = 100_000, 48
"""The pilot is lost to the estimate, and each attack widens the band, so both are kept small."""


class Verdict(NamedTuple):
    """The result of ``EmpiricalTradeoff.verdict``.

    Attributes:
        violated: Whether an attack did better than the claim allows.
        shortfall: The most by which the band's upper edge lies below the claim.
        alpha: The type I error at which it does so, or comes nearest.
        confidence: The band's confidence.
    """

    violated: bool
    shortfall: float
    alpha: float
    confidence: float

    def __str__(self) -> str:
        if not self.violated:
            return "No violation found. This does not prove privacy."
        return (
            f"Violation, at {100 * self.confidence:g}% confidence: at alpha = {self.alpha:.4g} an "
            f"attack's type II error is at least {self.shortfall:.3g} below the claim."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class EmpiricalTradeoff:
    """The result of ``empirical_tradeoff``: the errors of the best attacks that were tried.

    Attributes:
        alpha: Increasing type I errors.
        beta: The estimated type II error at each.
        lower: The lower edge of a confidence band for these attacks' true curve. The mechanism's
            own curve may be below it, since there may be better attacks.
        upper: The band's upper edge, which also bounds the mechanism's own curve.
        confidence: The least chance that the band holds at every ``alpha`` at once.
    """

    alpha: np.ndarray
    beta: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    confidence: float

    def verdict(self, f: Tradeoff) -> Verdict:
        """Say whether the band rules out that the mechanism is f-DP.

        Args:
            f: The claimed guarantee, not a batch of them.

        Returns:
            A verdict. Finding no violation does not prove privacy.

        Examples:
            >>> import numpy as np
            >>> draws = np.random.default_rng(0).normal(size=(2, 10_000))
            >>> curve = jaxcnd.audit.empirical_tradeoff(draws[0], draws[1] + 1)
            >>> [curve.verdict(jaxcnd.GaussianDP(mu)).violated for mu in (0.5, 1.0)]
            [True, False]
        """
        require_tradeoff("f", f)
        if f._shape:
            raise ValueError(f"f must be one guarantee, got a batch of shape {f._shape}.")
        # Either input may come first, so the mirror image is held against f too.
        alpha, beta = np.r_[self.alpha, self.upper], np.r_[self.upper, self.alpha]
        with precision.host_float64():
            claim = np.asarray(f(np.pad(alpha, (0, -alpha.size % 2048))))[: alpha.size]
        if np.isnan(claim).any():
            raise ValueError("f is NaN at some alpha, so it cannot be audited.")
        worst = np.argmax(claim - beta)
        shortfall = float(claim[worst] - beta[worst])
        return Verdict(shortfall > 1e-12, shortfall, float(alpha[worst]), self.confidence)


def empirical_tradeoff(first: Real, second: Real, confidence: float = 0.95) -> EmpiricalTradeoff:
    """Estimate how well a mechanism's outputs on two neighbouring inputs can be told apart.

    The attacks are thresholds in both directions, and sets of bins ranked by their likelihood
    ratio. A tenth of each sample, up to 100,000 outputs, chooses them, and the rest measures their
    errors. It runs on the host, and cannot be traced.

    Args:
        first: A vector of outputs on one input, from independent runs.
        second: The same for the other input. Its length may differ.
        confidence: The confidence of the band.

    Returns:
        The estimated tradeoff curve, with a band, and a ``verdict`` on any claim.

    Guarantee:
        With chance at least ``confidence``, the mechanism's curve is nowhere above ``upper``. So
        ``verdict`` rejects a true claim with chance at most ``1 - confidence``.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Definition 2.1, for the claim. The band
        is a union of Clopper-Pearson bounds.

    Examples:
        >>> import numpy as np
        >>> draws = np.random.default_rng(0).normal(size=(2, 10_000))
        >>> curve = jaxcnd.audit.empirical_tradeoff(draws[0], draws[1] + 1)
        >>> print(f"{np.interp(0.5, curve.alpha, curve.beta):.2f}")  # GaussianDP(1) has 0.16
        0.16
    """
    confidence = float(LEVEL.check("confidence", confidence))
    samples = [_sorted_sample("first", first), _sorted_sample("second", second)]
    pilots = [pilot for _, pilot in samples]
    edges = _edges(np.concatenate(pilots))
    seen = np.stack([_bin_counts(pilot, edges) for pilot in pilots])
    held_out = np.stack([_bin_counts(whole, edges) for whole, _ in samples]) - seen

    errors = np.hstack([_error_counts(order, seen, held_out) for order in _rankings(seen)])
    sizes = held_out.sum(axis=1, keepdims=True)
    chance = (1 - confidence) / (2 * errors.size)
    low, high = _least_rate(errors, sizes, chance), 1 - _least_rate(sizes - errors, sizes, chance)
    hulls = [_achievable(points) for points in (errors / sizes, low, high)]
    alpha = np.unique(np.concatenate([hull[0] for hull in hulls]))
    beta, lower, upper = (np.interp(alpha, *hull) for hull in hulls)
    return EmpiricalTradeoff(alpha, beta, lower, upper, confidence)


def _sorted_sample(name: str, values: Real) -> tuple[np.ndarray, np.ndarray]:
    """Return the whole sample and its pilot, both sorted."""
    if is_traced(values):
        raise TypeError("An audit runs on the host, so its samples cannot be traced.")
    sample = np.asarray(real(name, values))
    if sample.ndim != 1 or not sample.size:
        raise ValueError(f"{name} must be a non-empty vector of outputs, got shape {sample.shape}.")
    ordered = np.sort(sample.astype(np.promote_types(sample.dtype, np.float32), copy=False))
    if np.isnan(ordered[-1]):
        raise ValueError(f"{name} holds NaN. Replace it with a number that marks that outcome.")
    # Choosing ranks at random splits a sample fairly, whatever order it came in.
    rng = np.random.default_rng([len(name), sample.size])
    ranks = rng.choice(sample.size, min(sample.size // 10, _MOST_PILOT), replace=False)
    return ordered, ordered[np.sort(ranks)]


def _edges(pilot: np.ndarray) -> np.ndarray:
    """Return the pilot's quantiles, dense in the tails too. A value with real mass gets a bin."""
    if not pilot.size:
        return pilot
    even = np.linspace(0, 1, int(np.clip(pilot.size // 100, 8, 1024)))
    levels = np.r_[even, scipy.special.ndtr(np.linspace(-4.5, 4.5, 64))]
    return np.unique(np.sort(pilot)[(levels * (pilot.size - 1)).astype(int)])


def _bin_counts(ordered: np.ndarray, edges: np.ndarray) -> np.ndarray:
    # Matching the type keeps searchsorted from copying the sample.
    below = np.searchsorted(ordered, _round_down(edges, ordered.dtype), side="right")
    return np.diff(below, prepend=0, append=ordered.size)


def _round_down(edges: np.ndarray, dtype: np.dtype) -> np.ndarray:
    with np.errstate(over="ignore"):
        near = edges.astype(dtype)
    return np.where(near > edges, np.nextafter(near, dtype.type(-np.inf)), near)


def _rankings(seen: np.ndarray) -> list[np.ndarray]:
    """Return orders in which to add bins to the set that is taken for the second input."""
    bins = np.arange(seen.shape[1])
    rankings = [bins, bins[::-1]]
    for merged in 1, 16:
        first, second = (
            np.bincount(bins // merged, counts)[bins // merged] + 0.5 for counts in seen
        )
        rankings.append(np.argsort(first / second, kind="stable"))
    return rankings


def _error_counts(order: np.ndarray, seen: np.ndarray, held_out: np.ndarray) -> np.ndarray:
    """Return the held-out errors of both kinds, for a spread of stopping points along ``order``."""
    pilot = np.cumsum(seen[:, order], axis=1) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
    levels = scipy.special.ndtr(np.sinh(np.linspace(-2.1, 2.1, _ATTACKS_PER_RANKING - 1)))
    stops = np.r_[np.searchsorted(pilot.mean(axis=0), levels), np.argmax(pilot[1] - pilot[0])]
    flagged = np.cumsum(held_out[:, order], axis=1)[:, np.unique(stops.clip(max=order.size - 1))]
    return np.stack([flagged[0], held_out[1].sum() - flagged[1]])


def _least_rate(count: np.ndarray, size: np.ndarray, chance: float) -> np.ndarray:
    """Return the Clopper-Pearson lower bound."""
    return np.where(
        count > 0, scipy.special.betaincinv(np.maximum(count, 1), size - count + 1, chance), 0.0
    )


def _achievable(points: np.ndarray) -> np.ndarray:
    """Return the convex curve that mixing these attacks, and the two trivial ones, achieves."""
    return np.transpose(lower_hull([(0.0, 1.0), (1.0, 0.0), *zip(*points, strict=True)]))
