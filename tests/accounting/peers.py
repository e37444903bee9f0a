"""Independent answers: dp_accounting, and sums over the binomial."""

import functools

import numpy as np
from dp_accounting.pld import privacy_loss_distribution as pld
from scipy import optimize, special, stats


def sgd_pld(sigma, rate, steps, grid=1e-4):
    step = pld.from_gaussian_mechanism(
        sigma, sampling_prob=rate, value_discretization_interval=grid
    )
    return step.self_compose(int(steps)) if steps > 1 else step


def optimal_composition(epsilon, steps, delta, own_delta=0.0):
    """Kairouz, Oh and Viswanath's exact epsilon for repeated (epsilon, own_delta)-DP."""
    k = np.arange(steps + 1)
    loss, mass = epsilon * (2 * k - steps), stats.binom.pmf(k, steps, special.expit(epsilon))
    lost = -np.expm1(steps * np.log1p(-own_delta))

    def excess(e):
        return lost + (1 - lost) * (mass @ -np.expm1(np.minimum(e - loss, 0))) - delta

    return optimize.brentq(excess, 0, epsilon * steps, xtol=1e-13)


def pair_epsilon(p, q, delta):
    """Return the exact epsilon, in the worse order, between two distributions on few outcomes."""

    def excess(e):
        return max(np.maximum(a - np.exp(e) * b, 0).sum() for a, b in ((p, q), (q, p))) - delta

    return 0.0 if excess(0) <= 0 else optimize.brentq(excess, 0, 700, xtol=1e-14)


def product(*pairs):
    """Return the pair that independent runs give. Each is ``(p, q, times)`` on two outcomes."""
    sides = [
        [stats.binom.pmf(range(pair[2] + 1), pair[2], pair[side]) for pair in pairs]
        for side in range(2)
    ]
    return [functools.reduce(np.multiply.outer, side).ravel() for side in sides]


def jointly(*pairs):
    """Return the pair that independent runs give. Each is two pmfs."""
    return [functools.reduce(np.multiply.outer, side).ravel() for side in zip(*pairs, strict=True)]


def sampled_response(epsilon, rate=1.0):
    """Return the chances of "yes" with and without the record, for randomised response."""
    return rate * special.expit(epsilon) + (1 - rate) * special.expit(-epsilon), special.expit(
        -epsilon
    )


def assert_tight(ours, truth, below=1e-12):
    """Never under the truth, which is known to ``below``, and at most 0.1% over it."""
    excess = np.asarray(ours) / np.asarray(truth) - 1
    assert np.all((excess >= -below) & (excess <= 1e-3)), excess
