"""Tables and published counts: speed, size and power. Name some parts to run only them."""

import itertools
import subprocess
import sys
import warnings

import jax
import numpy as np
import opendp.prelude as dp
from harness import at_least, at_most, heading, once, race, row
from scipy import optimize
from scipy import stats as scipy_stats

from jaxcnd import (
    ApproxDP,
    DiscreteGaussian,
    DiscreteLaplace,
    GaussianDP,
    LaplaceNoise,
    release,
    stats,
)

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
VOTES = np.array([[10, 38, 153, 106, 53, 119, 72], [3, 14, 95, 81, 37, 108, 55]])


def releases():
    dp.enable_features("contrib")
    heading("An exact release of 100,000 cells", "noise", "s", "over OpenDP", "target")
    counts = RNG.integers(0, 1000, 100_000)
    for name, f, norm, make, kind in [
        ("Laplace", ApproxDP(0.5), "l1", dp.m.make_laplace, float),
        ("Gaussian", GaussianDP(0.5), "l2", dp.m.make_gaussian, float),
        ("discrete Laplace", DiscreteLaplace(2.0), "l1", dp.m.make_laplace, int),
        ("discrete Gaussian", DiscreteGaussian(2.0), "l2", dp.m.make_gaussian, int),
    ]:
        domain = dp.vector_domain(dp.atom_domain(T=kind, nan=False if kind is float else None))
        peer = make(domain, getattr(dp, f"{norm}_distance")(T=kind), 2.0)
        values = counts.astype(kind)
        ours, theirs, _ = race(
            lambda f=f, x=values, norm=norm: release(x, f, norm=norm),
            lambda peer=peer, x=values.tolist(): peer(x),  # noqa: B008
            rounds=1,
        )
        row(name, ours, ours / theirs, at_most(ours / theirs, 1))


def scipy_interval(z, n, k=np.arange(-16, 17)):  # noqa: B008
    """Solve for equal tails, each a sum over the noise."""
    weights = np.exp(-(k**2) / 8) / np.exp(-(k**2) / 8).sum()
    tails = (
        lambda p: weights @ scipy_stats.binom.sf(z - k - 1, n, p) - 0.025,
        lambda p: weights @ scipy_stats.binom.cdf(z - k, n, p) - 0.025,
    )
    return [optimize.brentq(f, 0, 1) if f(0) * f(1) < 0 else np.nan for f in tails]


def intervals():
    noise, sizes = DiscreteGaussian(2.0), RNG.integers(50, 1000, 10_000)
    noisy = RNG.binomial(sizes, 0.08) + np.asarray(noise.sample(KEY, sizes.size), float)
    heading("10,000 discrete Gaussian intervals", "s", "first call, s", "times SciPy", "target")
    warnings.filterwarnings("ignore", ".*intervals are empty")
    ours, theirs, compiling = race(
        lambda: stats.binomial_interval(noisy, sizes, noise),
        lambda: [*map(scipy_interval, noisy[:200], sizes[:200])],
        rounds=1,
    )
    ratio = theirs / 200 * sizes.size / ours
    row(ours, ours + compiling, ratio, at_least(ratio, 10))


def pearson(tables):
    rows, columns = (np.maximum(tables.sum(axis, keepdims=True), 0.5) for axis in (-1, -2))
    expected = rows * columns / rows.sum(-2, keepdims=True)
    return ((tables - expected) ** 2 / expected).sum((-2, -1)), expected


def plain_test(table, n=944, replicates=999):
    """The Monte Carlo chi-square of Gaboardi, Lim, Rogers and Vadhan, for Laplace noise."""
    observed, expected = pearson(table)
    counts = RNG.multinomial(n, expected.ravel() / expected.sum(), replicates)
    simulated, _ = pearson((counts + RNG.laplace(0, 2, counts.shape)).reshape(-1, *table.shape))
    return (1 + np.sum(simulated >= observed)) / (1 + replicates)


def noisy_tables(shares, n, scale, count):
    counts = RNG.multinomial(n, np.ravel(shares) / np.sum(shares), count)
    return (counts + RNG.laplace(0, scale, counts.shape)).reshape(-1, *np.shape(shares))


FIRST_CALL = f"""
import time
started = time.perf_counter()
import jax
imported = time.perf_counter() - started
import jaxcnd
key, started = jax.random.key(0), time.perf_counter()
jaxcnd.stats.independence_test(key, {VOTES.tolist()}, jaxcnd.LaplaceNoise(scale=2))
print(time.perf_counter() - started, imported)
"""


def speed():
    tables, noise = noisy_tables(VOTES, 944, 2, 1000), LaplaceNoise(scale=2)
    heading("1,000 tables of 2 by 7", "data", "ms each", "first call, s", "over NumPy", "target")
    for given in tables, tables.astype(np.float32):
        ours, theirs, compiling = race(
            lambda x=given: stats.independence_test(KEY, x, noise),
            lambda: [*map(plain_test, tables)],
            rounds=1,
        )
        row(given.dtype, ours, ours + compiling, ours / theirs, at_most(ours / theirs, 1))
    command = [sys.executable, "-c", FIRST_CALL]
    runs = [subprocess.check_output(command, text=True).split() for _ in range(3)]
    first, importing = np.array(runs, float).min(axis=0)
    heading("One table, in a fresh process", "s", "over importing JAX", "target")
    row(first, first / importing, at_most(first / importing, 2))


def rejected(result):
    return float(np.mean(np.asarray(result.pvalue) <= 0.05 + 1e-6))


def power():
    heading("The election study, from 5,000 releases", "test", "size", "power", "target")
    null = scipy_stats.contingency.expected_freq(VOTES)
    tables = [noisy_tables(x, 944, 2, 5000).astype(np.float32) for x in (null, VOTES)]
    for n in None, 944:
        found = [
            rejected(stats.independence_test(KEY, x, LaplaceNoise(scale=2), n=n)) for x in tables
        ]
        row(f"n={n}", *found, at_least(found[1], 0.53))


def size(count=10_000, replicates=39):
    """Few replicates change a Monte Carlo test's power, and hardly its size."""
    even, lopsided = np.ones(4), np.array([90.0, 7, 2, 1])
    shapes = {
        "2 by 2": np.ones((2, 2)),
        "2 by 2, lopsided": np.outer([19, 1], [19, 1]),
        "4 by 4": np.outer(even, even),
        "4 by 4, lopsided": np.outer(lopsided, lopsided),
    }
    found = {}
    for n, scale in itertools.product([10, 40, 200, 5000], [0.1, 2.0, 30.0]):
        options = {"noise": LaplaceNoise(scale=scale), "replicates": replicates}
        for (name, shares), total in itertools.product(shapes.items(), [None, n]):
            tables = noisy_tables(shares, n, scale, count).astype(np.float32)
            result = stats.independence_test(KEY, tables, n=total, **options)
            test = "independence" + ", public n" * bool(total)
            found.setdefault(test, []).append((rejected(result), name, n, scale))
        for name, shares in ("even", even), ("lopsided", lopsided):
            counts, p = noisy_tables(shares, n, scale, count), shares / shares.sum()
            for total in None, n:
                result = stats.goodness_of_fit_test(KEY, counts, p, n=total, **options)
                test = "fit" + ", public n" * bool(total)
                found.setdefault(test, []).append((rejected(result), name, n, scale))
            for rate in 0.5, 0.02:
                sizes = np.ceil(n * p).astype(int)
                counts = RNG.binomial(sizes, rate, (count, 4)) + RNG.laplace(0, scale, (count, 4))
                result = stats.proportions_test(KEY, counts, sizes, **options)
                case = f"{name}, rate {rate}", n, scale
                found.setdefault("equal rates", []).append((rejected(result), *case))
    heading(f"Size at 0.05, from {count:,} tables", "test", "least", "median", "worst", "where")
    for test, rows in found.items():
        rows.sort()
        row(test, rows[0][0], rows[len(rows) // 2][0], rows[-1][0], rows[-3:])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (releases, intervals, speed, power, size)}
    for name in sys.argv[1:] or parts:
        print(f"({once(parts[name]):.0f} s)")
