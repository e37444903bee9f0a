"""Each kind of run in float64, beside dp_accounting's PLD accountant at its default grid."""

import json

import dp_accounting as peer
import jax
import numpy as np
from dp_accounting.pld import privacy_loss_distribution as pld
from first_answer import HERE, python
from harness import FLOAT64, afresh, at_least, at_most, heading, once, own_peak_megabytes, race, row
from scipy import stats

from jaxcnd import accounting

RATE, STEPS, DELTA, SIZE = 256 / 60000, 14_063, 1e-5, 60_000


def run(rate=RATE, steps=STEPS, **options):
    return lambda sigma: accounting.dp_sgd(sigma, rate, steps, **options).epsilon_at(DELTA)


def discrete_gaussian(sigma):
    arrays = np if isinstance(sigma, float) else jax.numpy
    first, second = (arrays.exp(-(((np.arange(-30, 32) - k) / sigma) ** 2) / 2) for k in (0, 1))
    f = accounting.from_pmfs(first / first.sum(), second / second.sum())
    return accounting.compose(f, times=10).epsilon_at(1e-6)


def peer_run(step, steps=STEPS, relation="ADD_OR_REMOVE_ONE"):
    accountant = peer.pld.PLDAccountant(peer.NeighboringRelation[relation])
    return accountant.compose(step, steps).get_epsilon(DELTA)


def sampled(sigma):
    return peer.PoissonSampledDpEvent(RATE, peer.GaussianDpEvent(sigma))


def grouped(sigma, size, rate):
    taken = np.arange(size + 1)
    chances = stats.binom.pmf(taken, size, rate)
    return peer.dp_event.MixtureOfGaussiansDpEvent(sigma, taken.tolist(), chances.tolist())


def cut_at(most):
    return (
        1.1,
        run(max_batch_size=most, dataset_size=SIZE),
        lambda s: peer_run(peer.TruncatedSubsampledGaussianDpEvent(SIZE, RATE, most, s)),
    )


CASES = {
    "plain": (1.1, run(), lambda s: peer_run(sampled(s))),
    "replace": (
        1.1,
        run(neighbours="replace"),
        lambda s: peer_run(sampled(s), STEPS, "REPLACE_ONE"),
    ),
    "group of 2": (1.1, run(group=2), lambda s: peer_run(grouped(s, 2, RATE))),
    "group of 8": (1.0, run(0.01, 1000, group=8), lambda s: peer_run(grouped(s, 8, 0.01), 1000)),
    "fixed-size batches": (1.1, run(sampling="fixed"), lambda s: peer_run(sampled(s / 2))),
    "cut at 320": cut_at(320),
    "cut at 288": cut_at(288),
    "discrete Gaussian": (
        2.0,
        discrete_gaussian,
        lambda s: (
            pld.from_discrete_gaussian_mechanism(s).self_compose(10).get_epsilon_for_delta(1e-6)
        ),
    ),
    # Only the peer's Renyi accountant takes this, and it gives one point where we give a curve.
    "zCDP": (
        0.015,
        lambda rho: accounting.from_zcdp(rho).epsilon_at(1e-7),
        lambda rho: peer.rdp.RdpAccountant().compose(peer.ZCDpEvent(rho)).get_epsilon(1e-7),
    ),
}


def measure(name):
    """Time one case, from the first call of a new process."""
    x, ours, theirs = CASES[name]
    first, answers = once(lambda: ours(x)), [float(ours(x))]
    fast, _ = race(lambda: ours(x))
    memory = own_peak_megabytes()
    programs = jax.jit(jax.grad(ours)), jax.jit(ours)
    gradient, value, compiling = race(*(afresh(fn, x) for fn in programs))
    memories = memory, own_peak_megabytes()
    # The peer takes most of a minute on a group.
    slow = once(lambda: answers.append(theirs(x)))
    slow = min(slow, once(lambda: theirs(x))) if slow < 5 else slow
    return answers[:2], first, fast, slow / fast, gradient / value, compiling, memories


def main():
    heading(
        "Epsilon",
        "case",
        "epsilon",
        "peer's",
        "ms",
        "times as fast",
        "first call s",
        "over plain's",
        "peak MB",
        "gradient / value",
        "its compile s",
        "peak MB with it",
    )
    plain = None
    for name in CASES:
        code = f"{FLOAT64}import json, mechanisms; print(json.dumps(mechanisms.measure({name!r})))"
        printed = python("-c", code, folder=HERE / "benchmarks")[1]
        answers, first, seconds, speed, gradient, compiling, memories = json.loads(printed)
        plain = plain or first
        row(
            name,
            *(f"{answer:.5f}" for answer in answers),
            1e3 * seconds,
            f"{speed:.3g}, {at_least(speed, 15 if name == 'cut at 320' else 10)}",
            first,
            f"{first / plain:.2f}, {at_most(first / plain, 2)}",
            f"{memories[0]:.0f}, {at_most(memories[0], 1000)}",
            f"{gradient:.2f}, {at_most(gradient, 3)}",
            compiling,
            f"{memories[1]:.0f}, {at_most(memories[1], 1000)}",
        )


if __name__ == "__main__":
    main()
