"""Lower bounds from attack scores, beside JAX Privacy's. With `alarms`, their false alarms."""

import sys
import time

import numpy as np
from harness import at_least, at_most, heading, row
from jax_privacy.auditing import CanaryScoreAuditor
from scipy import special

from jaxcnd import GaussianDP, audit

SCORES, DELTA, CHANCE = 5000, 1e-5, 0.05
SEEDS, RUNS = 50, 1000
"""Samples behind each mean bound, and behind each rate of false alarms."""


def as_epsilon(mu):
    return float(GaussianDP(mu).epsilon_at(DELTA))


def one_run(out, held_in):
    return audit.one_run_mu(np.r_[out, held_in], np.arange(out.size + held_in.size) >= out.size)


BOUNDS = {
    # Ours, the peer's method, and the figure to reach.
    "through Gaussian DP": (
        lambda *pair: as_epsilon(audit.empirical_tradeoff(*pair).mu_bound()),
        CanaryScoreAuditor.epsilon_from_gdp,
        3.92,
    ),
    "for any curve": (
        lambda *pair: audit.empirical_tradeoff(*pair).epsilon_bound(DELTA),
        CanaryScoreAuditor.epsilon_clopper_pearson,
        1.77,
    ),
    "from one run, through Gaussian DP": (
        lambda *pair: as_epsilon(one_run(*pair)),
        CanaryScoreAuditor.epsilon_one_run_fdp,
        2.16,
    ),
}


def measured(bound):
    """Return the mean bound and the mean seconds."""
    pairs = [np.random.default_rng(s).normal([[0], [1]], size=(2, SCORES)) for s in range(SEEDS)]
    started = time.perf_counter()
    return np.mean([bound(*pair) for pair in pairs]), (time.perf_counter() - started) / SEEDS


def bounds():
    title = f"Epsilon at {DELTA:g}, truly {as_epsilon(1):.2f}, as a mean of {SEEDS} seeds"
    heading(title, "bound", "ours", "JAX Privacy's", "target", "s", "its s", "target")
    for name, (ours, method, target) in BOUNDS.items():
        mean, seconds = measured(ours)
        theirs, its_seconds = measured(
            lambda out, held_in, method=method: method(
                CanaryScoreAuditor(held_in, out), CHANCE, DELTA
            )
        )
        enough = at_least(mean, max(target, round(theirs, 2)))
        row(name, mean, theirs, enough, seconds, its_seconds, at_most(seconds, 1))


FLIP = special.expit(-1)
MECHANISMS = {
    # Outputs for a vector of bits, the true mu, and a delta with its true epsilon.
    "no leak": (lambda rng, x: rng.normal(0 * x), 0, 0, 0),
    "Gaussian": (lambda rng, x: rng.normal(x), 1, float(GaussianDP(1.0).delta_at(0.5)), 0.5),
    "Laplace": (lambda rng, x: rng.laplace(x), -2 * special.ndtri(np.exp(-0.5) / 2), 0, 1),
    "randomised response": (
        lambda rng, x: x ^ (rng.random(x.size) < FLIP),
        -2 * special.ndtri(FLIP),
        0,
        1,
    ),
}
SIZES = (10, 10), (50, 2000), (5000, 5000)


def alarms():
    columns = "either bound, %", "JAX Privacy's Gaussian bound, %", "one run, %", "target"
    heading(f"False alarms in {RUNS:,} runs", "mechanism", "sizes", *columns)
    for name, mechanism in MECHANISMS.items():
        for sizes in SIZES:
            rng = np.random.default_rng(0)
            runs = [false_alarms(rng, sizes, *mechanism) for _ in range(RUNS)]
            ours, theirs, single = 100 * np.mean(runs, axis=0)
            row(name, sizes, ours, theirs, single, at_most(max(ours, single), 5))


def false_alarms(rng, sizes, draw, mu, delta, epsilon):
    first, second = (draw(rng, np.full(size, bit)) for bit, size in enumerate(sizes))
    curve = audit.empirical_tradeoff(first, second)
    coins = rng.integers(0, 2, sum(sizes))
    return (
        curve.mu_bound() > mu or curve.epsilon_bound(delta) > epsilon,
        CanaryScoreAuditor(second, first).epsilon_from_gdp(CHANCE, DELTA) > as_epsilon(mu),
        audit.one_run_mu(draw(rng, coins), coins) > mu,
    )


if __name__ == "__main__":
    alarms() if sys.argv[1:] == ["alarms"] else bounds()
