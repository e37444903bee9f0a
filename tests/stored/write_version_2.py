"""Store what the second format added, beside all that the first had.

version_2.pickle.xz comes from commit 159ba56 and must never be rewritten. It was made there with:
python -m tests.stored.write_version_2 tests/stored/version_2.pickle.xz
"""

import lzma
import pickle
import sys

import dp_accounting as dp
import jax
import jax.numpy as jnp
import numpy as np

import jaxcnd
from jaxcnd import accounting, audit, montecarlo, stats, training
from jaxcnd.numpyro import Privatized
from tests import curves
from tests.stored import write

KEY = write.KEY


def guarantees():
    run = accounting.dp_sgd(1.0, 0.05, 20)
    flattened = accounting.dp_sgd(2.0, 0.05, 20)
    jax.tree.leaves(flattened)
    mixture = dp.dp_event.MixtureOfGaussiansDpEvent(2.0, [0.0, 1.0, 2.0], [0.5, 0.3, 0.2])
    return write.guarantees() | {
        "replaced": accounting.dp_sgd(1.0, 0.05, 20, neighbours="replace"),
        "run of a group": accounting.dp_sgd(2.0, 0.05, 20, group=2),
        "cut batches": accounting.dp_sgd(1.0, 0.05, 20, max_batch_size=60, dataset_size=1000),
        "mixture": accounting.from_event(mixture),
        "flattened run": flattened,
        "group of a run": run.group(2),
        "sampled run": accounting.subsample(run, 0.5),
        "curve of a run": jaxcnd.CND(run).tradeoff,
        "schedule": accounting.compose(jaxcnd.LaplaceDP([0.5, 1.0]), schedule=True),
        "pmfs": accounting.from_pmfs([0.5, 0.3, 0.2], [0.2, 0.3, 0.5]),
        "zcdp": accounting.from_zcdp(0.5),
        "renyi": accounting.from_renyi([2, 8], [0.5, 2.0]),
    }


def noises():
    return write.noises() | {
        "log-concave": jaxcnd.LogConcaveCND(curves.logistic_family, 0.7),
        "polynomials": jaxcnd.CND(jaxcnd.CustomTradeoff(curves.logistic, 1.0)).tabulate(),
        "polygon's table": jaxcnd.CND(jaxcnd.PiecewiseLinear([0, 0.3, 1], [1, 0.3, 0])).tabulate(),
        "of a run": jaxcnd.CND(accounting.dp_sgd(1.0, 0.5, 20)),
    }


def shifted(key, theta):
    return theta + jaxcnd.Tulap(1.0).sample(key)


def results():
    noise, f = jaxcnd.Tulap(1.0), jaxcnd.GaussianDP(1.0)
    return [
        *write.results(),
        stats.plan_test_of_tests(lambda _, level: level**0.5, 3, noise),
        stats.simulation_test(KEY, 1.0, shifted, (2, 3), replicates=19),
        stats.simulation_interval(KEY, 1.0, shifted, (-9, 9), replicates=39),
        montecarlo.mean(noise.sample, KEY, 100),
        montecarlo.histogram(noise.sample, KEY, 100, [-1.0, 0.0, 1.0]),
        audit.one_run(70, 100, 1000, f),
        audit.empirical_tradeoff(np.arange(9.0), np.arange(9.0) + 2).verdict(f),
    ]


def others():
    """Return each of the remaining kinds of object, and how to read it."""
    accountant = accounting.PrivacyAccountant().compose(dp.GaussianDpEvent(2.0), 4)
    curve = audit.empirical_tradeoff(np.arange(9.0), np.arange(9.0) + 2)
    report = audit.check_cnd(jaxcnd.Tulap(1.0), jaxcnd.ApproxDP(1.0))
    return {
        "vector noise": (jaxcnd.LinfNoise(1.0), lambda x: x.sample(KEY, (3,))),
        "accountant": (accountant, lambda x: x.compose(dp.GaussianDpEvent(1.0)).get_epsilon(1e-5)),
        "empirical curve": (curve, lambda x: np.hstack(x.verdict(jaxcnd.GaussianDP(1.0)))),
        "noise report": (report, bool),
        "distribution": (Privatized(1.0, jaxcnd.Tulap(1.0), 2.0), lambda x: x.log_prob(0.3)),
    }


def next_call(state):
    """Return the update after ``state``, of an aggregator that takes two calls a step."""
    aggregator = training.aggregator(KEY, jaxcnd.GaussianNoise(1.0), 1.0, 4, accumulate=2)
    params, grads = jnp.zeros(3, "float32"), jnp.arange(6, dtype="float32").reshape(2, 3)
    return aggregator.update(grads, aggregator.init(params) if state is None else state)


def leaves(tree):
    return list(map(np.asarray, jax.tree.leaves(tree)))


def main(path):
    jax.config.update("jax_enable_x64", True)
    state = next_call(None)[1]
    stored = {
        # Each is pickled before it is read, since reading a composition stores its curve.
        "guarantees": {
            name: (pickle.dumps(f), write.read_guarantee(f), f.neighbours)
            for name, f in guarantees().items()
        },
        "noises": {name: (pickle.dumps(n), write.read_noise(n)) for name, n in noises().items()},
        "results": [(pickle.dumps(result), leaves(result)) for result in results()],
        "others": {k: (pickle.dumps(x), np.asarray(read(x))) for k, (x, read) in others().items()},
        "state": (pickle.dumps(state), leaves(next_call(state))),
    }
    with lzma.open(path, "xb") as file:
        pickle.dump(stored, file)


if __name__ == "__main__":
    main(sys.argv[1])
