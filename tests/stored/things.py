"""One of each kind that JSON stores. Run this module to write the fixture for a new format."""

import json
import lzma
from pathlib import Path

import dp_accounting as dp
import jax
import numpy as np

import jaxcnd
from jaxcnd import CND, ApproxDP, GaussianDP, LaplaceDP, PiecewiseLinear
from jaxcnd import accounting as acc

FIXTURE = Path(__file__).with_name("json_version_1.xz")
LOPSIDED = PiecewiseLinear([0, 0.2, 1], [1, 0.4, 0])
PAIR = acc.from_pmfs([0.6, 0.3, 0.1], [0.2, 0.3, 0.5])


def run(**options):
    return acc.dp_sgd(2.0, 0.1, 30, **options)


def budget(target, *spends):
    budget = acc.Budget(target)
    for f in spends:
        budget.spend(f)
    return budget


QUICK = {
    "pair": lambda: ApproxDP(0.1, 1e-7),
    "no privacy": lambda: ApproxDP([np.inf, 1.0]),
    "float32": lambda: GaussianDP(np.array([[0.1], [0.3]], np.float32)),
    "run": run,
    "full batches": lambda: acc.dp_sgd(3.0, 1, 4, group=2),
    "epochs": lambda: acc.dp_sgd(2.0, 3 / 10, 10, sampling="allocation"),
    "tulap": lambda: jaxcnd.Tulap(0.7, 1e-6),
    "budget": lambda: budget(ApproxDP(3.0, 1e-5), acc.dp_sgd(7.0, 1, 2), acc.from_zcdp(0.01)),
}
THINGS = QUICK | {
    "laplace": lambda: LaplaceDP(1 / 3),
    "polygon": lambda: LOPSIDED,
    "symmetrized": LOPSIDED.symmetrize,
    "group": lambda: ApproxDP(0.2, 1e-6).group(3),
    "group of a run": lambda: run().group(2),
    "replace": lambda: run(neighbours="replace"),
    "households": lambda: run(group=3),
    "fixed": lambda: run(sampling="fixed", neighbours="replace"),
    "cut": lambda: run(max_batch_size=12, dataset_size=100),
    "batch of runs": lambda: acc.dp_sgd([1.0, 2.0], 0.1, [[10], [20]]),
    "schedule": lambda: acc.compose(acc.dp_sgd(np.linspace(1, 2, 12), 0.1, 1), schedule=True),
    "mixed": lambda: acc.compose(run(), LOPSIDED, GaussianDP(0.1), acc.from_zcdp(0.01), times=2),
    "too many to count": lambda: acc.compose(acc.compose(LaplaceDP(1e-5), times=1e5), times=1e5),
    "pmfs": lambda: PAIR,
    "sampled pmfs": lambda: acc.subsample(PAIR, 0.2),
    "sampled run": lambda: acc.subsample(run(), 0.5),
    "sampled by direction": lambda: acc.subsample(acc.compose(PAIR, times=2), 0.5),
    "allocated run": lambda: acc.allocate(acc.compose(PAIR, times=2), 5),
    "disjoint": lambda: acc.disjoint(run(), ApproxDP(1.0), GaussianDP(0.2)),
    "profile": lambda: acc.from_profile([0.5, 1.0, 2.0], [0.1, 0.01, 0.0]),
    "zcdp": lambda: acc.from_event(dp.dp_event.ZCDpEvent(0.1, 0.2)),
    "renyi": lambda: acc.from_renyi([2, 8, np.inf], [0.1, 0.4, 3.0]),
    "shifts": lambda: acc.from_event(
        dp.dp_event.MixtureOfGaussiansDpEvent(2.0, [0, 1, 2], [0.5, 0.3, 0.2])
    ),
    "gaussian noise": lambda: jaxcnd.GaussianNoise(sigma=1.1),
    "laplace noise": lambda: jaxcnd.LaplaceNoise(scale=3.0),
    "linf noise": lambda: jaxcnd.LinfNoise(0.5),
    "noise for a run": lambda: CND(run()),
    "whole noise": lambda: jaxcnd.DiscreteCND(GaussianDP(0.5), 2),
    "discrete gaussian": lambda: jaxcnd.DiscreteGaussian(2.0),
    "discrete gaussian's curve": lambda: jaxcnd.DiscreteGaussian(2.0).tradeoff.group(2),
    "discrete laplace": lambda: jaxcnd.DiscreteLaplace(3.0),
    "sum": lambda: jaxcnd.sum_of(jaxcnd.DiscreteGaussian(2.0), jaxcnd.Tulap(4.0), times=2),
    "sums": lambda: jaxcnd.sum_of(jaxcnd.DiscreteLaplace(3.0), times=[1, 2, 7]),
    "series": lambda: CND(GaussianDP(0.5)).tabulate(),
    "table": lambda: CND(LOPSIDED.symmetrize()).tabulate(1e-4),
    "plan": lambda: jaxcnd.training.plan(ApproxDP(3.0, 1e-5), 240, 20, 2, bands=3),
    "plan in epochs": lambda: jaxcnd.training.plan(
        ApproxDP(3.0, 1e-5), 240, 20, 2, sampling="allocation", bands=2
    ),
    "pure budget": lambda: budget(ApproxDP(1.0), LaplaceDP(0.25)),
    "budget with a run": lambda: budget(ApproxDP(3.0, 1e-5), run()),
}


def readings(thing):
    """Return some numbers that depend on all that the thing holds."""
    if isinstance(thing, acc.Budget):
        return [x for f in (thing.target, thing.spent, thing.remaining) for x in readings(f)]
    if isinstance(thing, jaxcnd.training.Plan):
        # A resumed run needs the same batches, and the same name in its state.
        key = jaxcnd.secure_key(bytes(32))
        (name,) = thing.privatizer(key, 1.0).init(np.zeros(1)).noise
        indices, _ = next(thing.batches(key, start=13))
        return [*readings(thing.guarantee()), thing.rmse, *name.encode(), *indices.tolist()]
    if isinstance(thing, jaxcnd.Tradeoff):
        return np.ravel([thing.epsilon_at(1e-4), thing.delta_at(0.3)]).tolist()
    guarantee = readings(thing.tradeoff) if hasattr(thing, "tradeoff") else []
    return [*guarantee, *thing.sample(jax.random.key(0), 3).tolist()]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    built = {name: build() for name, build in THINGS.items()}
    stored = {name: (jaxcnd.to_json(thing), readings(thing)) for name, thing in built.items()}
    with lzma.open(FIXTURE, "xt") as file:
        json.dump(stored, file)
