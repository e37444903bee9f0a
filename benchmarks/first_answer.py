"""One question from a fresh process, compiling included.

Give the folder of another checkout to time its first library calls beside ours. The target for
single calls is for commit d5da3e2, which compiled every call, and that for batches is for 159ba56.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import at_most, heading, row

HERE, ROUNDS = Path(__file__).parents[1], 3
PEER = """
import dp_accounting as d
step = d.PoissonSampledDpEvent(256 / 60000, d.GaussianDpEvent(1.1))
print(d.pld.PLDAccountant().compose(step, 14063).get_epsilon(1e-5))
"""
COMMANDS = {
    "`jaxcnd account`, over a dp_accounting script": (
        "account --sigma 1.1{} --rate 256/60000 --steps 14063",
        PEER,
        (2, 1.25),
    ),
    "`jaxcnd test` for two groups, over importing JAX": (
        "test 1{} 100 25 120 --epsilon 1",
        "import jax",
        (4.5, 2.5),
    ),
}
CALLS = {
    "epsilon_at": "compose(subsample(GaussianDP(0.9), 0.004), times=14063).epsilon_at(1e-5)",
    "binomial_test": "stats.binomial_test(18.4, 30, 0.5, Tulap(1.0)).pvalue",
    "two_proportion_test": "stats.two_proportion_test(10.3, 30, 19.7, 40, Tulap(1.0)).pvalue",
    "the recursion": "kernels.quantile(GaussianDP(1.0), 0.01)",
    "the recursion, for a callable": (
        "CND(CustomTradeoff(lambda a: (1 - a) / (1 + 1.5 * a))).quantile(0.01)"
    ),
}
BATCH_SETUP = """
import time, jax, numpy as np
from jaxcnd import GaussianNoise, Tulap
from jaxcnd.stats import binomial_interval, two_proportion_test as test
rng = np.random.default_rng(0)
def counts(n, rate=0.3):
    return rng.binomial(n, rate, {size}) + rng.laplace(size={size})
n, m = rng.integers(50, 500, (2, {size}))
epsilon = rng.uniform(0.5, 2, {size})
for _ in range(2):
    started = time.perf_counter()
    jax.block_until_ready({call})
    print(time.perf_counter() - started)
"""
BATCHES = {
    "two-proportion p-values": ("test(counts(100), 100, counts(120), 120, Tulap(1.0))", 9, 1000),
    "of equal groups": ("test(counts(100), 100, counts(100), 100, Tulap(1.0))", 1000),
    "nearly all under 1e-4": ("test(counts(100), 100, counts(120, 0.7), 120, Tulap(1.0))", 1000),
    "each with its own sizes": ("test(counts(n), n, counts(m), m, GaussianNoise(0.5))", 1000),
    "each with its own epsilon": ("test(counts(100), 100, counts(120), 120, Tulap(epsilon))", 1000),
    "binomial intervals, n = 1,000": ("binomial_interval(counts(1000), 1000, Tulap(1.0))", 1000),
}
MOST_OF_RELEASE = 0.25


def python(*words, folder=HERE, **environment):
    """Return how long a new interpreter takes, and what it prints."""
    # An installed package has its bytecode, as the peers do.
    environment["PYTHONDONTWRITEBYTECODE"] = ""
    started = time.perf_counter()
    result = subprocess.run(
        [sys.executable, *words],
        env=os.environ | environment,
        cwd=folder,
        capture_output=True,
        text=True,
        check=True,
    )
    return time.perf_counter() - started, result.stdout


def commands():
    heading("Whole processes", "command", "cache", "s", "ratio", "target")
    for name, (line, peer, targets) in COMMANDS.items():
        times = []
        for _ in range(ROUNDS):
            with tempfile.TemporaryDirectory() as cache:
                runs = (["-m", "jaxcnd", *line.format(digit).split()] for digit in (0, 3))
                ours = [python(*words, XDG_CACHE_HOME=cache)[0] for words in runs]
            times.append([*ours, python("-c", peer)[0]])
        *ours, theirs = map(min, zip(*times, strict=True))
        for state, seconds, target in zip(("empty", "warm"), ours, targets, strict=True):
            row(name, state, seconds, seconds / theirs, at_most(seconds / theirs, target))


def first_calls(other):
    heading("First library calls, with no cache", "call", "s", "over the other checkout", "target")
    for name, call in CALLS.items():
        code = "import time; from jaxcnd import *; from jaxcnd.accounting import *\n"
        code += (
            f"started = time.perf_counter(); float({call}); print(time.perf_counter() - started)"
        )
        folders = [HERE, other] if other else [HERE]
        times = [[float(python("-c", code, folder=f)[1]) for f in folders] for _ in range(ROUNDS)]
        ours, *theirs = map(min, zip(*times, strict=True))
        row(
            name, ours, *((ours / theirs[0], at_most(ours / theirs[0], 0.5)) if other else ("", ""))
        )


def first_and_second(call, size, folder):
    code = BATCH_SETUP.format(call=call, size=size)
    return [*map(float, python("-c", code, folder=folder)[1].split())]


def first_batches(other):
    ratios = "over the other checkout", "target", "second call, over the other's"
    heading("First batches, with no cache", "batch", "size", "s", *ratios)
    for name, (call, *sizes) in BATCHES.items():
        for size in sizes:
            first, second = min(first_and_second(call, size, HERE) for _ in range(2))
            if other is None:
                row(name, size, first, "", "", "")
                continue
            their_first, their_second = first_and_second(call, size, other)
            ratio = first / their_first
            row(name, size, first, ratio, at_most(ratio, MOST_OF_RELEASE), second / their_second)


if __name__ == "__main__":
    other = sys.argv[1] if len(sys.argv) > 1 else None
    commands()
    first_calls(other)
    first_batches(other)
