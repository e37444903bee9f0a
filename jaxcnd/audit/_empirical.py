"""An empirical tradeoff curve with a simultaneous confidence band.

A small pilot, drawn at random from each sample, fixes a family of attacks. The rest of the samples
give each attack's two error rates as binomial counts, and exact bounds on all of them hold at once.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxcnd._checks import PROBABILITY, Real
from jaxcnd._jax import precision
from jaxcnd._jax.pytrees import is_traced
from jaxcnd._math.hull import lower_hull
from jaxcnd.audit._arguments import single_confidence, vector
from jaxcnd.audit._bounds import corners, least_epsilon, least_mu, least_rate, tally
from jaxcnd.tradeoffs import Tradeoff, require_tradeoff

_MOST_PILOT, _ATTACKS_PER_RANKING = 100_000, 48
"""The pilot is lost to the estimate, and each attack widens the band, so both are kept small."""
_BLOCK = 1 << 12
"""Outputs that are ranked at a time, so that the search stays in the cache."""
_USUAL_RATE = 1e-4
"""Where a log plot starts if the samples' sizes are not known."""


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

    # What empirical_tradeoff keeps of the samples. These are not fields, so a curve that is built
    # from its five fields, or comes from an older pickle, lacks them and reads its arrays instead.
    _attacks = None
    _auc = None

    @property
    def auc(self) -> float:
        """The area under the scores' ROC curve: the share of pairs in which ``second`` is higher.

        A tie counts as half. It is an estimate, not a bound, and 0.5 does not mean that nothing
        leaks. A curve built from its fields has no scores, and gives the area under ``1 - beta``.
        """
        return float(1 - np.trapezoid(self.beta, self.alpha)) if self._auc is None else self._auc

    def mu_bound(self) -> float:
        """Return a lower confidence bound on the mechanism's mu, in Gaussian DP.

        Returns:
            The bound, which is 0 if the samples show nothing. It does not prove privacy.

        Guarantee:
            With chance at least ``confidence``, the mechanism is not ``GaussianDP(mu)`` for any
            smaller ``mu``. The outputs need not be normal. But converting the bound with
            ``GaussianDP(bound).epsilon_at(delta)`` bounds epsilon only if the mechanism's curve is
            Gaussian. This bound holds jointly with ``epsilon_bound`` at every delta. ``verdict``
            has its own chance of error, and may pass a claim that this bound rules out.

        References:
            Dong, Roth and Su, arXiv 1905.02383, for the claim. The bound joins two Clopper-Pearson
            tests for each attack, with a Bonferroni correction over the attacks.

        Examples:
            >>> import numpy as np
            >>> draws = np.random.default_rng(0).normal(size=(2, 10_000))
            >>> curve = jaxcnd.audit.empirical_tradeoff(draws[0], draws[1] + 1)
            >>> print(f"{curve.mu_bound():.2f}")  # The true mu is 1.
            0.96
        """
        return least_mu(self._corners())

    def epsilon_bound(self, delta: Real) -> Any:
        """Return a lower confidence bound on the mechanism's epsilon, whatever its curve's shape.

        Args:
            delta: A number from 0 to 1, or an array of them. It cannot be traced.

        Returns:
            The bound, as a float or an array like ``delta``. It does not prove privacy.

        Guarantee:
            With chance at least ``confidence``, the mechanism is not (epsilon, delta)-DP for any
            smaller epsilon. That holds jointly for every delta and with ``mu_bound``, so delta may
            be chosen afterwards. ``verdict`` has its own chance of error.

        References:
            Awan and Vadhan, Annals of Statistics 51(2), 2023, Definition 2.2, for the curve of
            (epsilon, delta)-DP. The method is that of ``mu_bound``.

        Examples:
            >>> import numpy as np
            >>> draws = np.random.default_rng(0).laplace(size=(2, 10_000))
            >>> curve = jaxcnd.audit.empirical_tradeoff(draws[0], draws[1] + 1)
            >>> print(f"{curve.epsilon_bound(0):.2f}")  # The true epsilon is 1.
            0.96
        """
        if is_traced(delta):
            raise TypeError("An audit runs on the host, so delta cannot be traced.")
        deltas, rates = np.asarray(PROBABILITY.check("delta", delta), float), self._corners()
        bounds = [least_epsilon(rates, each) for each in deltas.flat]
        return np.reshape(bounds, deltas.shape) if deltas.ndim else bounds[0]

    @property
    def _finest_rate(self) -> float:
        """The least error rate that the larger sample can show."""
        return _USUAL_RATE if self._attacks is None else 1 / self._attacks[2:4].max()

    def _corners(self) -> np.ndarray:
        if self._attacks is None:
            return np.array([self.alpha, self.upper], float)[..., None]
        return corners(self._attacks, self.confidence)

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
        The estimated tradeoff curve, with a band. It has a ``verdict`` on any claim, an ``auc``,
        and the lower bounds ``mu_bound()`` and ``epsilon_bound(delta)``.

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
    confidence = single_confidence(confidence)
    samples = [_sorted_sample("first", first), _sorted_sample("second", second)]
    wholes, pilots = zip(*samples, strict=True)
    edges = _edges(np.concatenate(pilots))
    seen = np.stack([_bin_counts(pilot, edges) for pilot in pilots])
    held_out = np.stack([_bin_counts(whole, edges) for whole in wholes]) - seen

    errors = np.hstack([_error_counts(order, seen, held_out) for order in _rankings(seen)])
    sizes = held_out.sum(axis=1, keepdims=True)
    chance = (1 - confidence) / (2 * errors.size)
    low, high = least_rate(errors, sizes, chance), 1 - least_rate(sizes - errors, sizes, chance)
    hulls = [_achievable(points) for points in (errors / sizes, low, high)]
    alpha = np.unique(np.concatenate([hull[0] for hull in hulls]))
    beta, lower, upper = (np.interp(alpha, *hull) for hull in hulls)
    curve = EmpiricalTradeoff(alpha, beta, lower, upper, confidence)
    object.__setattr__(curve, "_attacks", tally(wholes[0], wholes[1], errors, sizes))
    object.__setattr__(curve, "_auc", _share_higher(wholes[0], wholes[1]))
    return curve


def _sorted_sample(name: str, values: Real) -> tuple[np.ndarray, np.ndarray]:
    """Return the whole sample and its pilot, both sorted."""
    ordered = np.sort(vector(name, values, "outputs"))
    # Choosing ranks at random splits a sample fairly, whatever order it came in.
    rng = np.random.default_rng([len(name), ordered.size])
    ranks = rng.choice(ordered.size, min(ordered.size // 10, _MOST_PILOT), replace=False)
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


def _share_higher(first: np.ndarray, second: np.ndarray) -> float:
    """Return the share of pairs from two sorted samples that rise, with ties as half."""
    # Otherwise each search would convert the whole of the narrower sample.
    first = first.astype(np.promote_types(first.dtype, second.dtype), copy=False)
    halves = 0
    for block in np.split(second, range(_BLOCK, second.size, _BLOCK)):
        start, stop = first.searchsorted(block[0]), first.searchsorted(block[-1], side="right")
        near = first[start:stop]
        below = near.searchsorted(block)
        has_ties = near.size and np.any(near.take(below, mode="clip") == block)
        not_above = near.searchsorted(block, side="right") if has_ties else below
        halves += 2 * int(start) * block.size + int(below.sum() + not_above.sum())
    return halves / (2 * first.size * second.size)


def _achievable(points: np.ndarray) -> np.ndarray:
    """Return the convex curve that mixing these attacks, and the two trivial ones, achieves."""
    return np.transpose(lower_hull([(0.0, 1.0), (1.0, 0.0), *zip(*points, strict=True)]))
