"""The power of the test of two proportions, beside simulating that test.

Give the folder of release 0.1.0 to time its first gradient beside ours.
"""

import sys

import gradients
import jax
import numpy as np
from coverage_and_power import noisy_counts
from harness import FLOAT64, at_least, at_most, heading, peak_megabytes, race, row

from jaxcnd import Tulap, stats

DESIGNS = [
    (400, 0.5, 400, 0.6, 0.1, "less"),
    (3, 0.1, 3, 0.8, 2.0, "two-sided"),
    (8, 0.6, 300, 0.2, 1.0, "greater"),
    (2000, 0.001, 2000, 0.004, 5.0, "two-sided"),
]
SETUP = """
import time, jax, jaxcnd
jax.config.update("jax_enable_x64", {x64})
def power(epsilon):
    return jaxcnd.stats.two_proportion_power(400, 0.5, 400, 0.6, jaxcnd.Tulap(epsilon))
"""


def simulated(n, first, m, second, epsilon, alternative, replicates):
    x, y = noisy_counts(n, first, m, second, Tulap(epsilon), replicates)
    return np.mean(
        stats.two_proportion_test(x, n, y, m, Tulap(epsilon), alternative).pvalue <= 0.05
    )


def computed(n, first, m, second, epsilon, alternative):
    return stats.two_proportion_power(n, first, m, second, Tulap(epsilon), 0.05, alternative)


def first_gradient(release=None):
    heading("The first gradient in epsilon", "x64", "s", "MB", "over the release", "target")
    for x64 in True, False:
        job = SETUP.format(x64=x64), "jax.grad(power)(0.1)"
        ours, megabytes = gradients.first(*job)
        if release is None:
            row(x64, ours, megabytes, "", "")
            continue
        ratio = ours / gradients.first(*job, release, rounds=1)[0]
        row(x64, ours, megabytes, ratio, at_most(ratio, gradients.MOST_OF_RELEASE))


def main():
    heading(
        "One power",
        "design",
        "ms",
        "first call's extra s",
        "times as fast as 100,000 replicates",
        "target",
        "off a million replicates by",
        "target",
    )
    for design in DESIGNS:
        ours, peer, first = race(
            lambda d=design: computed(*d), lambda d=design: simulated(*d, 10**5), rounds=2
        )
        miss = abs(float(computed(*design) - simulated(*design, 10**6)))
        speed = peer / ours, at_least(peer / ours, 20)
        row(design, 1e3 * ours, first, *speed, miss, at_most(miss, 0.003))
    call = "jaxcnd.stats.two_proportion_power(1e9, 0.5, 1e9, 0.50005, jaxcnd.Tulap(0.1))"
    peak = peak_megabytes(f"{FLOAT64}{call}; jax.jit(lambda: {call})().block_until_ready()")
    print(
        f"\nPeak memory at n = 1e9, in NumPy and compiled: {peak:.0f} MB ({at_most(peak, 1000)})."
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
    first_gradient(*sys.argv[1:])
