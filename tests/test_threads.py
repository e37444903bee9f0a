"""Several threads get the answer that one gets."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from jaxcnd import CND, ApproxDP, GaussianDP, Tradeoff, accounting

THREADS = 4


def at_once(fn):
    """Return ``fn()`` from each thread, all of which start together in this one's precision."""
    start, x64 = threading.Barrier(THREADS, timeout=60), jax.config.jax_enable_x64

    def run(_):
        with jax.enable_x64(x64):
            start.wait()
            return fn()

    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(run, range(THREADS)))


def slow(read):
    return pytest.param(read, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "read",
    [
        lambda f: f.power(0.05),
        lambda f: f.epsilon_at(1e-5),
        lambda f: len(jax.tree.leaves(f)),
        slow(lambda f: accounting.compose(f, ApproxDP(0.1)).delta_at(1.0)),
        slow(lambda f: accounting.subsample(f, 0.5).epsilon_at(1e-5)),
        slow(lambda f: CND(f).cdf(0.3)),
    ],
)
def test_threads_share_a_fresh_run(read, float32):
    shared = accounting.dp_sgd(1.0, 0.05, 50)
    np.testing.assert_array_equal(
        at_once(lambda: read(shared)), [read(accounting.dp_sgd(1.0, 0.05, 50))] * THREADS
    )


def test_threads_make_the_first_instances_of_a_class():
    for _ in range(50):
        fresh = type("Fresh", (GaussianDP,), {})
        leaves = at_once(lambda fresh=fresh: jax.tree.leaves(fresh(1.0)))
        assert not any(isinstance(leaf, Tradeoff) for (leaf,) in leaves)
