"""Inference by simulation, on the models of docs/repro.md. Arguments choose among the parts."""

import ast
import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import jax
import numpy as np
import repro_peer
from harness import at_least, at_most, heading, peak_megabytes, race, row

from jaxcnd import Tulap, montecarlo, stats
from tests.stats import dense

KEY, WIDE, NO_SLOPE = (
    jax.random.key(0),
    ([-10, 0.01], [10, 10]),
    ([0, -2, 0.1, -2, 0.1], [0, 2, 3, 2, 3]),
)


def documented_models():
    page = (Path(__file__).parents[1] / "docs" / "repro.md").read_text()
    tree, names = ast.parse("\n".join(re.findall(r"```python\n(.*?)```", page, re.S))), {}
    tree.body = [
        x for x in tree.body if isinstance(x, ast.Import | ast.ImportFrom | ast.FunctionDef)
    ]
    exec(compile(tree, "repro.md", "exec"), names)
    return (names[name] for name in ("moments", "genotypes", "groups", "sums"))


moments, genotypes, groups, sums = documented_models()


def count(key, rate):
    data_key, noise_key = jax.random.split(key)
    return (jax.random.uniform(data_key, (100,)) < rate).sum() + Tulap(1.0).sample(noise_key)


def two_counts(key, rates):
    data_key, noise_key = jax.random.split(key)
    counts = (jax.random.uniform(data_key, (50, 2)) < rates).sum(axis=0)
    return counts + Tulap(1.0).sample(noise_key, 2)


def study(analyse, simulate, theta, repetitions):
    def one(key):
        release_key, key = jax.random.split(key)
        return analyse(key, simulate(release_key, theta))

    return montecarlo.mean(one, KEY, repetitions, chunk_size=1)


def coverage():
    heading(
        "1,000 intervals at 95%", "model", "coverage", "mean width", "over the authors'", "target"
    )
    for simulate, theta, bounds, theirs in [
        (count, np.array([0.2]), ([0], [1]), [0.166]),
        (moments, np.array([1.0, 1.0]), WIDE, [0.599, 0.756]),
    ]:

        def analyse(key, observed, simulate=simulate, theta=theta, bounds=bounds):
            low, high = stats.simulation_interval(key, observed, simulate, bounds)
            return (low <= theta) & (theta <= high), jax.numpy.nan_to_num(high - low)

        for covered, width, other in zip(
            *study(analyse, simulate, theta, 1000).mean, theirs, strict=True
        ):
            row(simulate.__name__, covered, width, width / other, at_most(width / other, 1.03))


def size():
    heading("Type I error at 0.05", "model", "repetitions", "rejected")
    for simulate, theta, null, repetitions in [
        (moments, np.array([1.0, 1.0]), ([1, 0.01], [1, 10]), 500),
        (genotypes, 0.3, (0, 1), 500),
        (groups, 0.3, (0, 1), 500),
        (sums, np.array([0, 0.2, 0.8, 0.1, 1.0]), NO_SLOPE, 100),
    ]:

        def rejects(key, observed, simulate=simulate, null=null):
            return stats.simulation_test(key, observed, simulate, null).pvalue <= 0.05

        row(
            simulate.__name__, repetitions, float(study(rejects, simulate, theta, repetitions).mean)
        )


def search(cases=20):
    heading(
        f"The search against a dense grid, worst of {cases} releases",
        "model",
        "points",
        "an end's shortfall, over the width",
        "its excess",
        "the p-value's shortfall",
        "releases with any",
    )
    for simulate, theta, bounds, null, points in [
        (count, np.array([0.2]), ([0], [1]), ([0.25], [1]), 20_000),
        (two_counts, np.array([0.3, 0.5]), ([0, 0], [1, 1]), ([0.4, 0.4], [0.6, 0.6]), 161),
        (moments, np.array([1.0, 1.0]), WIDE, ([1.15, 0.5], [1.6, 2]), 161),
    ]:
        ends, pvalues = [], []
        for key in jax.random.split(KEY, cases):
            args = key, simulate(jax.random.fold_in(key, 1000), theta), simulate
            low, high = interval = stats.simulation_interval(*args, bounds)
            near = np.clip([low - (high - low) / 5, high + (high - low) / 5], *bounds)
            thetas = dense.grid(*near, points)
            ends.append(dense.shortfalls(interval, thetas[dense.pvalues(*args, thetas) > 0.05]))
            best = dense.pvalues(*args, dense.grid(*null, points)).max()
            pvalues.append(float(best - stats.simulation_test(*args, null).pvalue))
        missed = np.sum(np.array(pvalues) > 1e-6)
        row(simulate.__name__, len(thetas), np.max(ends), -np.min(ends), max(pvalues), missed)


def speed():
    heading(
        "One interval for a mean and sd",
        "peer's draws",
        "ms",
        "times as fast",
        "target",
        "compile s",
    )
    observed, (low, high) = np.array([1.08, 0.75]), np.array(WIDE)

    def draws():
        rng = np.random.default_rng(0)
        return rng.normal(size=(200, 100)), rng.normal(size=(200, 2)) * [0.03, 0.09]

    def releases(theta, z, noise):
        x = np.clip(theta[0] + theta[1] * z, 0, 3)
        return np.stack([x.mean(axis=1), x.var(axis=1, ddof=1)], axis=1) + noise

    kept = draws()
    for name, source in ("made once", lambda: kept), ("made again from a seed", draws):

        def peer(source=source):
            return repro_peer.Search(
                lambda theta: releases(theta, *source()), observed, low, high, 10
            ).interval()

        ours, theirs, compiling = race(
            lambda: stats.simulation_interval(KEY, observed, moments, WIDE), peer, rounds=4
        )
        row(name, 1e3 * ours, theirs / ours, at_least(theirs / ours, 10), compiling)
    ours = stats.simulation_interval(KEY, observed, moments, WIDE)
    print(f"\nEnds, with other draws: ours {np.ravel(tuple(ours))}, the peer's {peer().ravel()}.")


def memory():
    peak = peak_megabytes("""
import jax, jaxcnd
def mean(key, theta):
    return jax.numpy.clip(theta + jax.random.normal(key, (100_000,)), 0, 3).mean()
found = jaxcnd.stats.simulation_interval(jax.random.key(0), 1.1, mean, (0, 3), replicates=1000)
found.low.block_until_ready()
""")
    print(f"\nR = 1,000 and n = 100,000 peak at {peak:.0f} MB ({at_most(peak, 1000)}).")


if __name__ == "__main__":
    for part in coverage, size, search, speed, memory:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
