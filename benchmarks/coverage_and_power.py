"""Coverage and size for two proportions, and the power of the two-sided binomial tests."""

import jax
import numpy as np
from harness import heading, row
from scipy.stats import binom

from jaxcnd import Tulap, stats

REPLICATES = 10_000


def coverage():
    heading(
        f"Coverage of 95% intervals, {REPLICATES:,} replicates",
        "n, m",
        "rates",
        "epsilon",
        "coverage",
    )
    rng = np.random.default_rng(0)
    designs = [
        (30, 30, 0.5, 0.5, 0.1),
        (30, 40, 0.3, 0.6, 1.0),
        (10, 10, 0.05, 0.9, 3.0),
        (20, 200, 0.02, 0.02, 1.0),
        (11_037, 11_034, 0.0094, 0.0171, 1.0),
    ]
    for seed, (n, m, first, second, epsilon) in enumerate(designs):
        noise = Tulap(epsilon)
        counts = rng.binomial([[n], [m]], [[first], [second]], (2, REPLICATES))
        x, y = counts + noise.sample(jax.random.key(seed), counts.shape)
        low, high = stats.two_proportion_interval(x, n, y, m, noise)
        covered = np.mean((low <= first - second) & (first - second <= high))
        row(f"{n:,}, {m:,}", f"{first}, {second}", epsilon, float(covered))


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
    coverage()
    worst_size()
    two_sided_power()
