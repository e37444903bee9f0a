"""Store one of everything that users can keep, with the values that it gave.

The files beside this one come from commit d5da3e2 and must never be rewritten. For a later format,
check that commit out and run: python -m tests.stored.write tests/stored/version_N.pickle.xz
"""

import lzma
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcnd
from jaxcnd import accounting, stats, training
from tests import curves

KEY = jax.random.key(0)


class Logistic(jaxcnd.Tradeoff):
    def __init__(self, shift):
        self.shift = shift

    def __call__(self, alpha):
        return curves.logistic(alpha, self.shift)


def guarantees():
    lopsided = jaxcnd.PiecewiseLinear([0, 0.4, 1], [1, 0.2, 0])
    step = accounting.subsample(jaxcnd.GaussianDP(1.0), 0.01)
    used = accounting.compose(jaxcnd.ApproxDP(0.0, 0.1), times=2)
    used(0.5)
    return {
        "approx": jaxcnd.ApproxDP([1.0, 2.0], 1e-3),
        "gaussian": jaxcnd.GaussianDP(jnp.array(0.5)),
        "laplace": jaxcnd.LaplaceDP(1.5),
        "piecewise": lopsided,
        "custom": jaxcnd.CustomTradeoff(curves.logistic, 1.0, power=curves.logistic_power),
        "subclass": Logistic(0.5),
        "group": jaxcnd.ApproxDP(0.5).group(3),
        "symmetrized": lopsided.symmetrize(),
        "subsampled": step,
        "profile": accounting.from_profile([0.5, 1.0], [0.05, 0.0]),
        "composed gaussian": accounting.compose(jaxcnd.GaussianDP(0.5), times=4),
        "composed": accounting.compose(step, jaxcnd.LaplaceDP(0.1), times=100),
        "composed, with its curve": used,
        "run": training.guarantee(jaxcnd.GaussianNoise(1.0), 0.01, 100),
    }


def noises():
    return {
        "tulap": jaxcnd.Tulap(1.0, 1e-3),
        "canonical": jaxcnd.CND(jaxcnd.GaussianDP(1.0)),
        "recursive": jaxcnd.CND(jaxcnd.CustomTradeoff(curves.logistic, 1.0)),
        "gaussian": jaxcnd.GaussianNoise(0.5),
        "laplace": jaxcnd.LaplaceNoise(0.5),
        "discrete": jaxcnd.DiscreteCND(jaxcnd.ApproxDP(1.0), 2),
        "table": jaxcnd.CND(jaxcnd.ApproxDP(2.0, 1e-3)).tabulate(),
    }


def results():
    noise = jaxcnd.Tulap(1.0)
    return [
        stats.binomial_test(18.4, 30, 0.5, noise),
        stats.binomial_umpu(4, 0.3, noise),
        stats.gil_pelaez(lambda t: 1 / (1 + t * t), 1.0),
        accounting.gaussian_mu(jaxcnd.GaussianDP(1.0)),
        jaxcnd.check_tradeoff(jaxcnd.GaussianDP(1.0)),
    ]


def read_guarantee(f):
    return np.stack([f(0.1), f.epsilon_at(0.2)])


def read_noise(noise):
    return np.r_[noise.cdf(-1.3), noise.sample(KEY, 3)]


def next_step(state):
    """Return the float32 noise of the step after ``state``, and the state after that."""
    privatizer = training.privatizer(KEY, jaxcnd.GaussianNoise(1.0), 1.0)
    zeros = {"a": jnp.zeros(3, "float32"), "b": jnp.zeros(2, "float32")}
    return privatizer.update(zeros, privatizer.init(zeros) if state is None else state)


def main(path):
    jax.config.update("jax_enable_x64", True)
    state = next_step(next_step(None)[1])[1]
    stored = {
        # Each is pickled before it is read, since reading a composition stores its curve.
        "guarantees": {k: (pickle.dumps(f), read_guarantee(f)) for k, f in guarantees().items()},
        "noises": {k: (pickle.dumps(n), read_noise(n)) for k, n in noises().items()},
        "results": [
            (pickle.dumps(r), list(map(np.asarray, jax.tree.leaves(r)))) for r in results()
        ],
        "state": (pickle.dumps(state), list(map(np.asarray, jax.tree.leaves(next_step(state))))),
    }
    with lzma.open(path, "xb") as file:
        pickle.dump(stored, file)


if __name__ == "__main__":
    # A pickle must name this module, and not __main__.
    from tests.stored import write

    write.main(sys.argv[1])
