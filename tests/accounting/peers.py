"""Independent answers: dp_accounting, and sums over the binomial."""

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


def assert_tight(ours, truth, below=1e-12):
    """Never under the truth, which is known to ``below``, and at most 0.1% over it."""
    excess = np.asarray(ours) / np.asarray(truth) - 1
    assert np.all((excess >= -below) & (excess <= 1e-3)), excess
