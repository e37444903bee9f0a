"""The first derivative of a run's epsilon, from a fresh process with no cache.

Give the folder of release 0.1.0 to time its derivatives beside ours.
"""

import sys

from first_answer import HERE, python
from harness import at_most, heading, row

SETUP = """
import time, jax
from jaxcnd.accounting import calibrate, dp_sgd
jax.config.update("jax_enable_x64", {x64})
def epsilon(sigma, rate=256 / 60000):
    return dp_sgd(sigma, rate, 14063).epsilon_at(1e-5)
def sigma(rate):
    return calibrate(lambda sigma: epsilon(sigma, rate), 2.38, (0.5, 5))
"""
PEER_SETUP = """
import time, dp_accounting as d
def epsilon(sigma):
    step = d.PoissonSampledDpEvent(256 / 60000, d.GaussianDpEvent(sigma))
    return d.pld.PLDAccountant().compose(step, 14063).get_epsilon(1e-5)
"""
TIMED = """
started = time.perf_counter()
float({call})
seconds = time.perf_counter() - started
import sys; sys.path.append("{folder}"); import harness
print(seconds, harness.own_peak_megabytes())
"""
AGAINST_PEER = {
    "`grad`": ("jax.grad(epsilon)(1.1)", True, 2),
    "`grad`, without `jax_enable_x64`": ("jax.grad(epsilon)(1.1)", False, 2),
    "`jit` of `grad`": ("jax.jit(jax.grad(epsilon))(1.1)", True, 4),
}
AGAINST_RELEASE = {
    "`grad` of `calibrate`": "jax.grad(sigma)(256 / 60000)",
    "`hessian`": "jax.hessian(epsilon)(1.1)",
}
MOST_MEGABYTES, MOST_OF_RELEASE = 550, 0.33


def first(setup, call, folder=HERE, rounds=2):
    """Return the least seconds and peak megabytes of fresh processes."""
    code = setup + TIMED.format(call=call, folder=HERE / "benchmarks")
    runs = [map(float, python("-c", code, folder=folder)[1].split()) for _ in range(rounds)]
    return [min(column) for column in zip(*runs, strict=True)]


def main(release=None):
    heading("Over two of dp_accounting's values", "first", "s", "ratio", "target", "MB", "target")
    for name, (call, x64, most) in AGAINST_PEER.items():
        theirs, _ = first(PEER_SETUP, "epsilon(1.11) - epsilon(1.09)")
        ours, megabytes = first(SETUP.format(x64=x64), call)
        ratio = ours / theirs
        row(name, ours, ratio, at_most(ratio, most), megabytes, at_most(megabytes, MOST_MEGABYTES))

    heading("Over the release", "first", "s", "ratio", "target")
    for name, call in AGAINST_RELEASE.items():
        ours, _ = first(SETUP.format(x64=True), call, rounds=1)
        if release is None:
            row(name, ours, "", "")
            continue
        ratio = ours / first(SETUP.format(x64=True), call, release, rounds=1)[0]
        row(name, ours, ratio, at_most(ratio, MOST_OF_RELEASE))


if __name__ == "__main__":
    main(*sys.argv[1:])
