"""Random allocation, beside the PLD_accounting package. Each figure is from a fresh process.

The peer is not in the test extra: `pip install "PLD_accounting[performance]"`, which brings Numba.
"""

from first_answer import HERE, python
from harness import at_least, at_most, heading, row

OURS = """
import jax
from jaxcnd.accounting import dp_sgd
def epsilon(sigma):
    return dp_sgd(sigma, 1 / {steps}, {steps} * {epochs}, sampling="allocation").epsilon_at({delta})
"""
PEER = """
import PLD_accounting as peer
assert peer.has_numba()
def epsilon(sigma):
    params = peer.PrivacyParams(sigma=sigma, num_steps={steps}, num_epochs={epochs}, delta={delta})
    config = peer.AllocationSchemeConfig(max_grid_mult={points})
    return peer.gaussian_allocation_epsilon_configurable(params=params, config=config)
"""
TIMED = """
import sys, time
def timed(sigma):
    started = time.perf_counter()
    return float({call}(sigma)), time.perf_counter() - started
value, first = timed({sigma})
warm = min(timed({sigma} * (1 + 1e-9 * i))[1] for i in range(1, {rounds} + 1))
sys.path.append("{folder}"); import harness
print(value, first, warm, harness.own_peak_megabytes())
"""
UNCAPPED, CAPPED = -1, 12_000
"""The peer's grid is capped where its default takes over a minute."""
ROWS = [
    (1.0, 1000, 1, 1e-6, UNCAPPED),
    (1.1, 234, 60, 1e-5, CAPPED),
    (2.0, 100, 10, 1e-5, CAPPED),
    (0.7, 10_000, 1, 1e-6, CAPPED),
    (0.5, 1000, 1, 1e-6, CAPPED),
]


def measured(setup, sigma, call="epsilon", rounds=3, **run):
    """Return the value, the first call's seconds, a later call's, and the peak megabytes."""
    timed = TIMED.format(sigma=sigma, call=call, rounds=rounds, folder=HERE / "benchmarks")
    return [*map(float, python("-c", setup.format(**run) + timed)[1].split())]


def main():
    columns = "epsilon", "the peer's", "ms", "times as fast", "target", "first s", "times", "target"
    heading("Beside PLD_accounting", "sigma, steps, epochs, delta", *columns)
    for sigma, steps, epochs, delta, points in ROWS:
        run = {"steps": steps, "epochs": epochs, "delta": delta, "points": points}
        ours, first, warm, _ = measured(OURS, sigma, **run)
        theirs, its_first, its_warm, _ = measured(PEER, sigma, rounds=1, **run)
        row(
            f"{sigma:g}, {steps:,}, {epochs}, {delta:g}",
            *(f"{ours:.5g}", f"{theirs:.5g}" + ("" if ours < theirs else ": MISSED")),
            *(1e3 * warm, its_warm / warm, at_least(its_warm / warm, 10)),
            *(first, its_first / first, at_least(its_first / first, 2)),
        )

    heading("One epoch at sigma 1", "steps", "ms", "gradient ms", "its first s", "MB", "target")
    for steps in 10, 1000, 10**5, 10**7:
        run = {"steps": steps, "epochs": 1, "delta": 1e-6}
        warm = measured(OURS, 1.0, **run)[2]
        _, first, slope, megabytes = measured(OURS, 1.0, "jax.grad(epsilon)", **run)
        row(f"{steps:,}", 1e3 * warm, 1e3 * slope, first, megabytes, at_most(megabytes, 1000))


if __name__ == "__main__":
    main()
