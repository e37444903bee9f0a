"""Inputs that could fall off the fast path, each beside its nearest ordinary one."""

import jax
import numpy as np
from harness import at_most, heading, race, row

from jaxcnd import Tulap, stats

KEY, NOISE = jax.random.key(0), Tulap(1.0)


def compare(name, target, awkward, ordinary, rounds=7):
    ours, theirs, compiling = race(awkward, ordinary, rounds=rounds)
    row(name, 1e3 * ours, ours / theirs, at_most(ours / theirs, target), compiling)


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

    noise = Tulap(0.1)
    x, y = 15 + np.asarray(noise.sample(KEY, (2, 20_000)), float)
    tests = (lambda m=m: stats.two_proportion_test(x, 30, y, m, noise) for m in (40, 30))
    compare("p-values for groups of 30 and 40, over equal groups", 4, *tests, rounds=2)


if __name__ == "__main__":
    main()
