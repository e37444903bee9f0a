"""DP-SGD accounting in float64, beside dp_accounting's PLD accountant at its default grid."""

import dp_accounting as peer
import jax
from harness import FLOAT64, afresh, at_least, at_most, heading, peak_megabytes, race, row

from jaxcnd import GaussianDP, accounting

RATE, STEPS, DELTA, BOUNDS = 256 / 60000, 14_063, 1e-5, (0.5, 5.0)


def epsilon(sigma, rate=RATE, steps=STEPS):
    return accounting.compose(
        accounting.subsample(GaussianDP(1 / sigma), rate), times=steps
    ).epsilon_at(DELTA)


def event(sigma):
    return peer.SelfComposedDpEvent(
        peer.PoissonSampledDpEvent(RATE, peer.GaussianDpEvent(sigma)), STEPS
    )


def peer_calibration():
    bracket = peer.ExplicitBracketInterval(*BOUNDS)
    return peer.calibrate_dp_mechanism(peer.pld.PLDAccountant, event, 3.0, DELTA, bracket)


def main():
    heading("sigma 1.1, rate 256/60000, 14,063 steps", "task", "ms", "ratio", "target", "compile s")
    ours, theirs, compiling = race(
        lambda: epsilon(1.1),
        lambda: peer.pld.PLDAccountant().compose(event(1.1)).get_epsilon(DELTA),
    )
    row("epsilon, times as fast", 1e3 * ours, theirs / ours, at_least(theirs / ours, 10), compiling)
    ours, theirs, compiling = race(
        lambda: accounting.calibrate(epsilon, 3.0, BOUNDS), peer_calibration, rounds=2
    )
    row(
        "calibration, times as fast",
        1e3 * ours,
        theirs / ours,
        at_least(theirs / ours, 10),
        compiling,
    )
    gradient, value = jax.jit(jax.grad(epsilon, (0, 1))), jax.jit(epsilon)
    slow, fast, compiling = race(afresh(gradient, 1.1, RATE), afresh(value, 1.1, RATE))
    row(
        "gradient, times the value's cost",
        1e3 * slow,
        slow / fast,
        at_most(slow / fast, 3),
        compiling,
    )

    heading("Peak memory above JAX's own", "task", "MB", "target")
    start = FLOAT64 + "from accountant import *; jax.jit(lambda x: x + 1)(1.0)\n"
    base = peak_megabytes(start)
    tasks = {
        "epsilon": "float(epsilon(1.1))",
        "gradient": "float(jax.jit(jax.grad(epsilon))(1.1))",
        "ten million steps": "float(epsilon(1.0, 1e-4, 10**7))",
        "calibrating to epsilon 0.01": "accounting.calibrate(epsilon, 0.01, (0.5, 1000))",
    }
    for name, code in tasks.items():
        extra = peak_megabytes(start + code) - base
        row(name, extra, at_most(extra, 500))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
