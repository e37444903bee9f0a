"""What the search misses where a simulator jumps, on grids far finer than repro.py can afford."""

import jax
import numpy as np
from harness import heading, row
from repro import KEY, count, two_counts

from jaxcnd import stats

REPLICATES, NEEDED, POINTS = 200, 10, 500


def at_every_jump(key, observed, low, high):
    """Return the rates between which no simulation moves, and how many are no deeper there."""
    keys = jax.random.split(key, REPLICATES)
    uniforms = np.float64(jax.vmap(lambda k: jax.random.uniform(jax.random.split(k)[0], 100))(keys))
    noise = np.float64(jax.vmap(count, (0, None))(keys, 0.0))
    order = np.argsort(uniforms, axis=None)
    jumps, (first, last) = uniforms.flat[order], np.searchsorted(uniforms.flat[order], [low, high])
    rises = np.eye(REPLICATES)[order[first:last] // 100].cumsum(axis=0)
    releases = noise + np.sum(uniforms < jumps[first], axis=1) + rises
    means = (releases.sum(axis=1, keepdims=True) + observed) / (REPLICATES + 1)
    ranks = np.sum(abs(releases - means) >= abs(observed - means), axis=1)
    return jumps[first:last], jumps[first + 1 : last + 1], ranks


def on_fine_grid(key, observed, low, high):
    """Each count depends on its own rate alone, so the diagonal gives every release."""
    rates = np.linspace(low, high, POINTS)
    simulate = jax.vmap(jax.vmap(two_counts, (0, None)), (None, 0))
    releases = np.float64(simulate(jax.random.split(key, REPLICATES), rates))
    pools = np.concatenate([np.broadcast_to(observed, (POINTS, 1, 2)), releases], axis=1)
    pools -= pools.mean(axis=1, keepdims=True)
    first, second = np.moveaxis(pools / np.linalg.norm(pools, axis=1, keepdims=True), -1, 0)
    distances = (x**2 + second**2 - 2 * (second @ x)[:, None] * x * second for x in first)
    return rates, np.array([np.sum(d[:, 1:] >= d[:, :1], axis=1) for d in distances])


def releases(simulate, theta, cases):
    for key in jax.random.split(KEY, cases):
        yield key, np.float64(simulate(jax.random.fold_in(key, 1000), theta))


def one_count():
    ends, missed, low_pvalues = [], [], 0
    for case, (key, observed) in enumerate(releases(count, 0.2, 300)):
        low, high = map(float, stats.simulation_interval(key, observed, count, (0, 1)))
        starts, stops, ranks = at_every_jump(key, observed, low - 0.04, high + 0.04)
        starts, stops = starts[ranks >= NEEDED], stops[ranks >= NEEDED]
        ends += [(low - starts[0]) / (high - low), (stops[-1] - high) / (high - low)]
        inside = np.clip(stops, low, high) - np.clip(starts, low, high)
        missed.append(np.sum(stops - starts - inside) / (high - low))
        if case < 100:
            rank = stats.simulation_test(key, observed, count, (0.25, 1)).pvalue * (REPLICATES + 1)
            low_pvalues += round(rank) - 1 < at_every_jump(key, observed, 0.25, 0.5)[2].max()
    return ends, f"{np.mean(missed):.1g} of the width is missed; {low_pvalues} of 100 tests are low"


def two():
    ends = []
    for key, observed in releases(two_counts, np.array([0.3, 0.5]), 40):
        interval = stats.simulation_interval(key, observed, two_counts, ([0, 0], [1, 1]))
        low, high = np.float64(tuple(interval))
        width = high - low
        near = np.clip([low - width / 8, high + width / 8], 0, 1)
        rates, ranks = on_fine_grid(key, observed, *near)
        accepted = rates[np.argwhere(ranks >= NEEDED), [0, 1]]
        ends += [*(low - accepted.min(axis=0)) / width, *(accepted.max(axis=0) - high) / width]
    return ends, ""


if __name__ == "__main__":
    heading("Ends that fall short", "model", "ends", "short", "worst, over the width", "")
    for name, measure in ("one count", one_count), ("two counts", two):
        ends, remark = measure()
        row(name, len(ends), np.sum(np.array(ends) > 0), max(ends), remark)
