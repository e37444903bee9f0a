"""Inputs that could fall off the fast path, each beside its nearest ordinary one."""

import itertools

import jax
import numpy as np
from harness import at_most, heading, race, row

from jaxcnd import Tulap, stats

KEY, NOISE = jax.random.key(0), Tulap(1.0)


def compare(name, target, awkward, ordinary, rounds=7):
    ours, theirs, compiling = race(awkward, ordinary, rounds=rounds)
    row(
        name,
        1e3 * ours,
        ours / theirs,
        at_most(ours / theirs, target) if target else "none",
        compiling,
    )


def released(count, n, rate_x, m, rate_y, noise):
    counts = np.random.default_rng(0).binomial([[n], [m]], [[rate_x], [rate_y]], (2, count))
    x, y = counts + np.asarray(noise.sample(KEY, (2, count)), float)
    return x, n, y, m, noise


def p_values(n, m, noise):
    data = released(20_000, n, 0.5, m, 0.5, noise)
    return lambda: stats.two_proportion_test(*data)


def intervals(*design):
    data = released(2000, *design)
    return lambda: stats.two_proportion_interval(*data)


def main():
    heading("Awkward shapes", "case", "ms", "ratio", "target", "compile s")
    draws = (lambda size=size: NOISE.sample(KEY, size) for size in (4_000_001, 4_000_000))
    compare("4,000,001 draws, over 4,000,000", 1.5, *draws, rounds=20)

    sizes = [30] * 31 + [10**6]
    compare(
        "intervals for 31 groups of 30 and one of 1e6, over a Python loop",
        1.5,
        lambda: stats.binomial_interval(np.multiply(sizes, 0.4), sizes, NOISE),
        lambda: [stats.binomial_interval(0.4 * n, n, NOISE) for n in sizes],
    )

    for epsilon, (n, m) in itertools.product((0.1, 1.0), ((30, 40), (29, 43))):
        noise = Tulap(epsilon)
        compare(
            f"p-values for groups of {n} and {m}, over equal groups, epsilon {epsilon:g}",
            4,
            p_values(n, m, noise),
            p_values(30, 30, noise),
            rounds=4,
        )

    with jax.enable_x64(True):
        noise = Tulap(3.0)
        compare(
            "2,000 float64 intervals for 5 and 500 at rates 0.99 and 0.01, over 30 and 40 at 0.5",
            None,
            intervals(5, 0.99, 500, 0.01, noise),
            intervals(30, 0.5, 40, 0.5, noise),
            rounds=1,
        )
    sizes = np.geomspace(10, 10_000, 120).round()
    compare(
        "unbiased intervals for 120 sizes from 10 to 10,000, over 120 of size 1,000",
        None,
        *(
            lambda n=n: stats.binomial_interval(0.4 * n, n, NOISE, method="unbiased")
            for n in (sizes, np.full(120, 1000.0))
        ),
        rounds=1,
    )


if __name__ == "__main__":
    main()
