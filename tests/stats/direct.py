"""p-values by direct summation, in NumPy and SciPy."""

import numpy as np
import pytest
from scipy import stats

far_counts = pytest.mark.filterwarnings("ignore:noisy_.* lies so far outside")
"""For tests of the far tails, which reach them with counts that no release would give."""


def tulap_cdf(x, epsilon):
    b, k = np.exp(-epsilon), np.round(np.abs(x))
    tail = np.exp(-epsilon * k) * (b + (k - np.abs(x) + 0.5) * (1 - b)) / (1 + b)
    return np.where(x <= 0, tail, 1 - tail)


def binomial_window(n, p, sigmas=40):
    reach = sigmas * np.sqrt(n * p * (1 - p)) + 300
    counts = np.arange(max(0, int(n * p - reach)), min(n, int(n * p + reach)) + 1)
    return counts, stats.binom.pmf(counts, n, p)


def binomial_pvalue(z, n, p, cdf, alternative):
    counts, pmf = binomial_window(n, p)
    if alternative == "two-sided":
        distance = abs(z - n * p)
        return pmf @ (cdf(counts - n * p - distance) + cdf(n * p - distance - counts))
    return pmf @ cdf(z - counts if alternative == "less" else counts - z)


def noise_bins(cdf, reach, per_cell=1):
    """Return the noise's mass in equal bins, with one row for each unit cell."""
    half = np.diff(
        cdf(np.arange(2 * per_cell * reach + per_cell + 1) / (2 * per_cell) - reach - 0.5)
    )
    return np.r_[half, half[::-1]].reshape(2 * reach + 1, per_cell, 2).sum(axis=2)


def difference_cdf(t, n, m, rates, bins):
    """Return ``P((X + N) / n - (Y + N') / m <= t)``, for noise that is uniform within ``bins``."""

    def noisy_count(size, rate):
        counts, pmf = binomial_window(size, rate, 16)
        mass = np.stack([np.convolve(pmf, column) for column in bins.T], axis=1).ravel()
        edges = counts[0] - len(bins) / 2 + np.arange(mass.size + 1) / bins.shape[1]
        return edges / size, mass

    (x_edges, x_mass), (y_edges, y_mass) = noisy_count(n, rates[0]), noisy_count(m, rates[1])
    width = 1 / (m * bins.shape[1])
    above = np.r_[np.cumsum(y_mass[::-1])[::-1], 0]
    area = np.r_[np.cumsum((above[1:] + y_mass / 2)[::-1])[::-1], 0] * width
    # The integral of Y's survival function from each cut upward is piecewise quadratic.
    cuts = x_edges - t
    j = np.clip(np.searchsorted(y_edges, cuts) - 1, 0, y_mass.size - 1)
    back = np.clip(y_edges[j + 1] - cuts, 0, width)
    integral = area[j + 1] + back * above[j + 1] + y_mass[j] * back**2 / (2 * width)
    integral += np.maximum(y_edges[0] - cuts, 0)
    return x_mass @ -np.diff(integral) * n * bins.shape[1]


def less_pvalue(x, n, y, m, bins):
    rate = np.clip((x + y) / (n + m), 0, 1)
    return difference_cdf(x / n - y / m, n, m, (rate, rate), bins)


def tulap_bins(epsilon):
    return noise_bins(lambda x: tulap_cdf(x, epsilon), int(90 / epsilon) + 2)
