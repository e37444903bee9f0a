"""Streaming, sweeps, checkpoints and the paper's study. Name some of those to run only them."""

import subprocess
import sys
import tempfile
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from harness import at_least, at_most, heading, once, peak_megabytes, race, row
from inference import quad_pvalue
from scipy import stats

from jaxcnd import Tulap, montecarlo
from jaxcnd._math import bits
from jaxcnd._study.experiments import BOOTSTRAP_REPLICATES, Settings

KEY, CHUNK, EPSILON = jax.random.key(0), 1 << 20, 0.1


def streaming():
    draw = Tulap(1.0).sample
    plain = jax.jit(lambda key: jax.vmap(draw)(jax.random.split(key, CHUNK)).mean())
    index = jnp.arange(CHUNK, dtype="uint32")
    fused = jax.jit(lambda key: jax.vmap(draw)(bits.indexed_keys(key, 0 * index, index)).mean())
    chunks = 200

    def repeated(bare):
        return lambda: [bare(KEY) for _ in range(chunks)]

    rivals = lambda: montecarlo.mean(draw, KEY, 10**9), repeated(plain), repeated(fused)
    streamed, *bare_times, _ = race(*rivals, rounds=2)
    streamed /= 1e9
    heading(
        f"A billion streamed draws, at {1e9 * streamed:.2f} ns each",
        "against one bare chunk",
        "cost ratio",
        "target",
    )
    names = "with jax.random.split", "with jaxcnd's own key derivation"
    for name, bare in zip(names, bare_times, strict=True):
        ratio = streamed / (bare / chunks / CHUNK)
        row(name, ratio, at_most(ratio, 1.2))
    code = "from simulation import *; montecarlo.mean(Tulap(1.0).sample, KEY, {})"
    small, large = (peak_megabytes(code.format(count)) for count in (10**8, 10**9))
    print(
        f"\nPeak memory: {small:.0f} MB for 1e8 and {large:.0f} MB for 1e9 "
        f"({at_most(large, 1000)})."
    )


CELLS = """
import time, jax, numpy as np
from jaxcnd import Tulap, montecarlo, stats
key = jax.random.key(0)
def draw(key, epsilon):
    return Tulap(epsilon).sample(key) > 1
def test(key, epsilon):
    noise = Tulap(epsilon)
    return stats.binomial_test(20 + noise.sample(key), 30, 0.5, noise).pvalue < 0.05
started = time.perf_counter()
montecarlo.{call}
print(time.perf_counter() - started)
"""
SWEEP = "sweep({fn}, key, {replicates}, dict(epsilon=np.linspace(0.5, 1.5, {cells})))"


def first_call(call):
    command = [sys.executable, "-c", CELLS.format(call=call)]
    return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def sweeps():
    heading("1,000 cells of 10,000, in a fresh process", "fn", "s", "over one of 1e7", "target")
    for fn in "draw", "test":
        calls = (
            SWEEP.format(fn=fn, replicates=10**4, cells=1000),
            f"mean({fn}, key, 10**7, args=(1.0,))",
        )
        many, one = np.min([[*map(first_call, calls)] for _ in range(3)], axis=0)
        row(fn, many, many / one, at_most(many / one, 1.5))
    heading("Peak memory of 100,000 cells", "replicates", "MB", "target")
    for replicates in 1000, 10_000:
        call = SWEEP.format(fn="draw", replicates=replicates, cells=10**5)
        peak = peak_megabytes(CELLS.format(call=call))
        row(replicates, peak, at_most(peak, 1000))


def checkpoints():
    def draw(key, epsilon):
        return Tulap(epsilon).sample(key) > 1

    def run(cells, checkpointed):
        with tempfile.TemporaryDirectory() as folder:
            grid, path = {"epsilon": np.linspace(0.5, 1.5, cells)}, f"{folder}/run"
            montecarlo.sweep(draw, KEY, 10**9 // cells, grid, checkpoint=checkpointed and path)

    heading("A billion replicates with a checkpoint", "cells", "s", "over none", "target")
    for cells in 1000, 100_000:
        saved, plain, _ = race(partial(run, cells, True), partial(run, cells, None), rounds=1)
        row(cells, saved, saved / plain, at_most(saved / plain, 1.05))


def one_replicate(rng, n, m, rates, with_bounds):
    """The same tests as the study runs, one replicate at a time."""

    def tulap(epsilon, size=None):
        p = -np.expm1(-epsilon)
        return rng.geometric(p, size) - rng.geometric(p, size) + rng.uniform(-0.5, 0.5, size)

    def conditional(total, difference, epsilon):
        h = np.arange(max(0, total - n), min(m, total) + 1)
        gap, b = 2 * h - total - difference, np.exp(-epsilon)
        k = np.round(np.abs(gap))
        tail = b**k * (b + (k - np.abs(gap) + 0.5) * (1 - b)) / (1 + b)
        return stats.hypergeom.pmf(h, n + m, total, m) @ np.where(gap < 0, tail, 1 - tail)

    def normal(x, y, extra):
        rate = np.clip((x + y) / (n + m), 0, 1)
        return stats.norm.sf(
            (y / m - x / n) / np.sqrt(rate * (1 - rate) * (1 / n + 1 / m) + extra + 1e-300)
        )

    x, y = rng.binomial([n, m], rates)
    noisy_x, noisy_y = float(x + tulap(EPSILON)), float(y + tulap(EPSILON))
    estimate = np.clip((noisy_x + noisy_y) / (n + m), 0, 1)
    u, added = (
        rng.uniform(size=(2, BOOTSTRAP_REPLICATES)),
        tulap(EPSILON, (2, BOOTSTRAP_REPLICATES)),
    )
    first = np.clip((stats.binom.ppf(u, [[n], [m]], estimate) + added).sum(axis=0) / (n + m), 0, 1)
    second = stats.binom.ppf(u[1], m, np.clip(2 * estimate - first, 0, 1)) + added[1]
    pvalues = [
        normal(x, y, 0),
        normal(*(rng.laplace([x, y], 1 / EPSILON)), 2 / EPSILON**2 * (n**-2 + m**-2)),
        conditional(
            int(np.clip(round(x + y + tulap(EPSILON / 2)), 0, n + m)),
            y - x + tulap(EPSILON / 2),
            EPSILON / 2,
        ),
        np.mean(second >= noisy_y),
        quad_pvalue(noisy_x, n, noisy_y, m, EPSILON),
    ]
    bounds = [700, EPSILON, EPSILON / np.sqrt(2), EPSILON / 2] if with_bounds else []
    return pvalues + [conditional(x + y, y - x + tulap(e), e) for e in bounds]


def study():
    s, rng, subset = Settings(), np.random.default_rng(0), 40
    cells = [(*s.null_sizes, (r, r), False, s.replicates[0]) for r in s.null_rates]
    cells += [(*s.cdf_sizes, (s.cdf_rate,) * 2, False, s.replicates[1])]
    cells += [(n, n, s.rates, True, s.replicates[2]) for n in s.sizes]
    loop = sum(
        once(lambda c=cell: [one_replicate(rng, *c) for _ in range(subset)]) / subset * count
        for *cell, count in cells
    )
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "jaxcnd", "study", "--paper-only", "--output", folder],
            check=True,
            stdout=subprocess.DEVNULL,
        )
        ours = time.perf_counter() - started
    heading("The paper's study, compiling included", "measure", "value", "target")
    row("seconds", ours, at_most(ours, 120))
    row(
        f"times as fast as the loop ({loop:.0f} s, from {subset} replicates a setting)",
        loop / ours,
        at_least(loop / ours, 50),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (streaming, sweeps, checkpoints, study)}
    for name in sys.argv[1:] or parts:
        parts[name]()
