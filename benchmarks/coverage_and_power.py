"""Coverage and size for two proportions, and the power of the two-sided binomial tests."""

import itertools
import sys

import jax
import numpy as np
from harness import heading, row
from scipy.stats import binom

from jaxcnd import Tulap, stats

REPLICATES = 2000
SIZES = (3, 3), (10, 10), (30, 40), (5, 500), (20, 200), (1000, 1000)
RATES = np.array([0.001, 0.01, 0.05, 0.2, 0.5, 0.8, 0.99])


def noisy_counts(n, first, m, second, noise, replicates):
    counts = np.random.default_rng(0).binomial([[n], [m]], [[first], [second]], (2, replicates))
    return counts + np.asarray(noise.sample(jax.random.key(0), counts.shape))


def size_and_coverage():
    """The interval holds a difference when the test accepts it, so one figure serves both."""
    heading(
        f"Worst of {RATES.size**2} pairs of rates, two-sided at 0.05",
        "n, m",
        "epsilon",
        "size at equal rates",
        "coverage of the difference",
        "at rates",
    )
    first, second = np.meshgrid(RATES, RATES)
    for (n, m), epsilon in itertools.product(SIZES, (0.1, 1.0, 5.0)):
        design = n, first, m, second, Tulap(epsilon)
        size = np.asarray(stats.two_proportion_power(*design, difference=first - second))
        worst = f"{first.flat[size.argmax()]}, {second.flat[size.argmax()]}"
        row(f"{n}, {m}", epsilon, size.diagonal().max(), 1 - size.max(), worst)


def ratio_coverage():
    heading(
        f"95% intervals for the ratio, {REPLICATES:,} replicates", "design", "epsilon", "coverage"
    )
    for n, first, m, second, epsilon in [
        (3, 0.5, 3, 0.5, 2.0),
        (10, 0.2, 10, 0.8, 1.0),
        (30, 0.3, 40, 0.6, 0.3),
        (5, 0.5, 500, 0.05, 1.0),
        (200, 0.01, 20, 0.1, 3.0),
        (18_198, 0.0004, 18_325, 0.009, 1.0),
    ]:
        x, y = noisy_counts(n, first, m, second, Tulap(epsilon), REPLICATES)
        low, high = stats.two_proportion_interval(x, n, y, m, Tulap(epsilon), measure="ratio")
        covered = np.mean((low <= first / second) & (first / second <= high))
        row(f"{n:,} at {first}, {m:,} at {second}", epsilon, float(covered))


def worst_size(per_count=40):
    heading("Largest size of the two-sided test at level 0.05", "n = m", "epsilon", "size")
    for n, epsilon in (3, 2.0), (10, 1.0):
        noise, counts = Tulap(epsilon), np.arange(n + 1)
        edges = np.arange(-10 / epsilon - 0.5, n + 10 / epsilon + 0.5, 1 / per_count)
        x, y = np.meshgrid(*[edges[1:] - 0.5 / per_count] * 2)
        # Far from the boundary the normal approximation gives the same decision, and sooner.
        pvalue = np.array(stats.comparators.normal_test(x, n, y, n, noise).pvalue)
        near = (pvalue > 0.005) & (pvalue < 0.3)
        pvalue[near] = stats.two_proportion_test(x[near], n, y[near], n, noise).pvalue
        cells = binom.pmf(counts, n, np.linspace(0, 0.5, 51)[:, None]) @ np.diff(
            noise.cdf(edges - counts[:, None])
        )
        row(n, epsilon, float(np.max(np.sum(cells @ (pvalue <= 0.05) * cells, axis=1))))


def two_sided_power(n=30, p=0.2):
    noise, rates = Tulap(1.0), np.array([0.05, 0.15, 0.25, 0.4])
    heading(f"Exact power at n = {n}, p = {p}, epsilon 1", "test", *(f"rate {r}" for r in rates))
    truths, counts = binom.pmf(range(n + 1), n, rates[:, None]), np.arange(n + 1)
    grid = np.linspace(-10, n + 10, 50_001)
    accepted = grid[stats.binomial_test(grid, n, p, noise, method="unbiased").pvalue > 0.05]
    unbiased = noise.cdf(accepted[0] - counts) + noise.sf(accepted[-1] - counts)
    row("default", *stats.binomial_power(n, p, rates, noise).tolist())
    row("unbiased", *(truths @ unbiased).tolist())
    row("UMPU", *(truths @ stats.binomial_umpu(n, p, noise).phi).tolist())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in size_and_coverage, ratio_coverage, worst_size, two_sided_power:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
