"""Each kind of run in float64, beside dp_accounting's PLD accountant at its default grid."""

import dp_accounting as peer
import jax
import numpy as np
from dp_accounting.pld import privacy_loss_distribution as pld
from first_answer import HERE, python
from harness import FLOAT64, at_least, at_most, heading, peak_megabytes, race, row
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


def in_a_new_process(name):
    """Return the first call's time, and the peak memory."""
    start = FLOAT64 + f"import harness, mechanisms; x, fn, _ = mechanisms.CASES[{name!r}]\n"
    call = start + "print(harness.once(lambda: fn(x)))"
    return min(
        float(python("-c", call, folder=HERE / "benchmarks")[1]) for _ in range(2)
    ), peak_megabytes(call)


def main():
    heading(
        "Epsilon",
        "case",
        "epsilon",
        "peer's",
        "ms",
        "times as fast",
        "target",
        "first call s",
        "over plain's",
        "peak MB",
        "gradient / value",
        "its compile s",
    )
    plain = None
    for name, (x, ours, theirs) in CASES.items():
        first, megabytes = in_a_new_process(name)
        plain, answers = plain or first, {}
        fast, slow, _ = race(
            lambda x=x, fn=ours, out=answers: out.update(ours=float(fn(x))),
            lambda x=x, fn=theirs, out=answers: out.update(theirs=fn(x)),
            rounds=2,
        )
        programs = jax.jit(jax.grad(ours)), jax.jit(ours)
        gradient, value, compiling = race(*(lambda x=x, fn=fn: fn(x) for fn in programs), rounds=4)
        row(
            name,
            *(f"{answer:.5f}" for answer in answers.values()),
            1e3 * fast,
            slow / fast,
            at_least(slow / fast, 10),
            first,
            f"{first / plain:.2f}, {at_most(first / plain, 2)}",
            f"{megabytes:.0f}, {at_most(megabytes, 1000)}",
            f"{gradient / value:.2f}, {at_most(gradient / value, 3)}",
            compiling,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
