"""Every public array function, as a function of a vector in (0, 1) with a result for each element.

test_meshes.py shards these, and benchmarks/accelerators.py compiles them for a GPU and a TPU.
"""

import functools

import dp_accounting
import jax
import jax.numpy as jnp
import numpy as np

import jaxcnd
from jaxcnd import CND, GaussianDP, Tulap, accounting, kernels, stats, training
from jaxcnd.numpyro import Privatized
from jaxcnd.stats import comparators
from tests import curves
from tests.events import unchecked

SMOOTH = jaxcnd.CustomTradeoff(curves.logistic, 0.7)
POLYGON = jaxcnd.PiecewiseLinear([0, 0.25, 1], [1, 0.25, 0])
NOISE, NULL, PHI = Tulap(1.0), np.array([0.25, 0.5, 0.25]), np.array([0.1, 0.2, 0.4])


@functools.cache
def tabulated(f):
    with jax.core.eval_context():
        return CND(f).tabulate()


@functools.cache
def run():
    return accounting.dp_sgd(1, 0.1, 10)


def coin(x):
    return jnp.stack([x, 1 - x], axis=-1)


def groups(x):
    return jnp.round(30 * x), 30, 12, 40


def readings(f, x):
    return f(x), f.power(x), f.delta_at(x), f.epsilon_at(x / 10)


def distribution(noise, x):
    return [getattr(noise, name)(x) for name in ("cdf", "logsf", "pdf", "quantile")]


def closure(shift):
    return jaxcnd.CustomTradeoff(lambda alpha: curves.logistic(alpha, shift)).fixed_point()


def fitted(shift):
    noise = CND(jaxcnd.CustomTradeoff(curves.logistic, shift)).tabulate()
    return noise.cdf(1.0) + noise.sample(jax.random.key(0))


def shifted(key, theta):
    return theta + NOISE.sample(key)


def laplace_cf(t):
    return 1 / (1 + t * t)


CURVES = {
    "named curves": lambda x: [
        (readings(f, x), f.fixed_point(), f.group(2)(0.1))
        for f in (GaussianDP(x), jaxcnd.ApproxDP(x, 0.01), jaxcnd.LaplaceDP(x))
    ],
    "a polygon": lambda x: (readings(POLYGON, x), POLYGON.symmetrize()(x)),
    "a callable": lambda x: readings(SMOOTH, x),
    "a closure": lambda x: jnp.vectorize(closure)(x),
    "check_tradeoff": lambda x: jaxcnd.check_tradeoff(jaxcnd.CustomTradeoff(curves.logistic, x)).ok,
    "a run's curve": lambda x: run()(x),
}
NOISES = {
    "closed forms": lambda x: [
        distribution(noise, x)
        for noise in (Tulap(x), CND(GaussianDP(x)), jaxcnd.GaussianNoise(x), jaxcnd.LaplaceNoise(x))
    ],
    "moments": lambda x: (Tulap(x).variance(), Tulap(x, 0.1).support(), CND(GaussianDP(1.0)).cf(x)),
    "kernels": lambda x: (kernels.cdf(POLYGON, -4 * x), kernels.quantile(SMOOTH, x)),
    "polynomials": lambda x: distribution(tabulated(SMOOTH), x),
    "a traced fit": lambda x: jnp.vectorize(fitted)(x),
    "a table": lambda x: distribution(tabulated(POLYGON), x),
    "LogConcaveCND": lambda x: jaxcnd.LogConcaveCND(curves.logistic_family, x).cdf(1.0),
    "LinfNoise": lambda x: jaxcnd.LinfNoise(1.0).logpdf(coin(x)),
    "Privatized": lambda x: Privatized(x, NOISE, 2.0).log_prob(1.2),
    "whole noise": lambda x: [
        (noise.pmf(1.0), noise.quantile(x), noise.variance(), noise.tradeoff(0.1))
        for noise in (jaxcnd.DiscreteGaussian(4 * x), jaxcnd.DiscreteLaplace(x))
    ],
    "sum_of": lambda x: jaxcnd.sum_of(jaxcnd.DiscreteGaussian(2.0), times=3).quantile(x),
    "DiscreteCND": lambda x: [
        getattr(jaxcnd.DiscreteCND(GaussianDP(x), 2), name)(1.0) for name in ("pmf", "cdf", "sf")
    ],
}
TESTS = {
    "binomial_test": lambda x: stats.binomial_test(30 * x, 30, 0.5, NOISE).pvalue,
    "binomial_interval": lambda x: stats.binomial_interval(30 * x, 30, NOISE, 0.9, "less")[1],
    "binomial_power": lambda x: stats.binomial_power(30, 0.5, x, NOISE),
    "binomial_sample_size": lambda x: stats.binomial_sample_size(0.2, 0.5 + x / 3, NOISE),
    "binomial_umpu": lambda x: stats.binomial_umpu(5, x, NOISE).phi,
    "two_proportion_test": lambda x: stats.two_proportion_test(*groups(x), NOISE).pvalue,
    "two_proportion_interval": lambda x: stats.two_proportion_interval(*groups(x), NOISE),
    "two_proportion_interval, a ratio": lambda x: stats.two_proportion_interval(
        *groups(x), jaxcnd.DiscreteCND(NOISE.tradeoff), measure="ratio"
    )[0],
    "two_proportion_power": lambda x: stats.two_proportion_power(30, x, 40, 0.5, NOISE),
    "two_proportion_sample_size": lambda x: stats.two_proportion_sample_size(
        0.2, 0.5 + x / 3, NOISE
    ),
    "plan_test_of_tests": lambda x: stats.plan_test_of_tests(
        lambda _, level: level**0.5, 3, Tulap(x)
    ),
    "exchangeable_test": lambda x: stats.exchangeable_test(2 * x, NULL, NOISE).pvalue,
    "exchangeable_rule, exchangeable_power": lambda x: (
        stats.exchangeable_rule(coin(x), NOISE),
        stats.exchangeable_power(coin(x), [0.5, 0.5], NOISE),
    ),
    "is_private": lambda x: stats.is_private(PHI, jaxcnd.ApproxDP(x)),
    "free_pvalue": lambda x: stats.free_pvalue(x, PHI, NULL, NOISE),
    "gil_pelaez": lambda x: stats.gil_pelaez(laplace_cf, x).cdf,
    "z_test, normal_test": lambda x: (
        comparators.z_test(*groups(x)).pvalue,
        comparators.normal_test(*groups(x), NOISE).pvalue,
    ),
}
ACCOUNTING = {
    "dp_sgd": lambda x: accounting.dp_sgd(1 + x, 0.1, 10).epsilon_at(1e-3),
    "compose": lambda x: accounting.compose(GaussianDP(x), times=4).delta_at(1.0),
    "subsample, advantage": lambda x: accounting.advantage(
        accounting.subsample(GaussianDP(x), 0.1)
    ),
    "allocate": lambda x: accounting.allocate(GaussianDP(x), 3).epsilon_at(1e-3),
    "disjoint": lambda x: accounting.disjoint(GaussianDP(x), jaxcnd.LaplaceDP(0.5)).delta_at(0.1),
    "implies": lambda x: accounting.implies(GaussianDP(x), jaxcnd.ApproxDP(1.0, 0.01)),
    "from_pmfs": lambda x: accounting.from_pmfs(coin(x), [0.5, 0.5]).delta_at(0.1),
    "from_profile": lambda x: accounting.from_profile([0.5, 1.0], [0.1, 0.01])(x),
    "from_zcdp": lambda x: accounting.from_zcdp(x).epsilon_at(1e-3),
    "from_renyi": lambda x: accounting.from_renyi([2, 4], jnp.stack([x, 2 * x], -1)).delta_at(1.0),
    "from_event": lambda x: accounting.from_event(
        unchecked(dp_accounting.GaussianDpEvent, 1 + x)
    ).delta_at(1),
    "epsilon_error": lambda x: accounting.epsilon_error(accounting.dp_sgd(1 + x, 0.1, 10), 1e-3),
    "training.guarantee": lambda x: training.guarantee(jaxcnd.GaussianNoise(x), 1.0, 4).delta_at(1),
    "renyi": lambda x: accounting.renyi(jaxcnd.LaplaceDP(x), 2),
    "gaussian_mu": lambda x: accounting.gaussian_mu(jaxcnd.LaplaceDP(x)).mu,
    "calibrate": lambda x: accounting.calibrate(lambda mu: GaussianDP(mu)(0.02), x, (0.01, 9)),
}
"""Under a trace these need float64."""
KEYED = {
    "sample": lambda key, x: (Tulap(x).sample(key), jaxcnd.DiscreteCND(GaussianDP(x)).sample(key)),
    "LinfNoise.sample": lambda key, x: jaxcnd.LinfNoise(x).sample(key, (len(x), 9))[:, 0],
    "simulation_test": lambda key, x: jnp.vectorize(
        lambda z: stats.simulation_test(key, z, shifted, (2, 3), replicates=19).pvalue
    )(x),
    "simulation_interval": lambda key, x: jnp.vectorize(
        lambda z: stats.simulation_interval(key, z, shifted, (-9, 9), replicates=19).low
    )(x),
    "goodness_of_fit_test": lambda key, x: (
        stats.goodness_of_fit_test(key, 9 * coin(x), [0.5, 0.5], NOISE, n=9, replicates=19).pvalue
    ),
    "independence_test": lambda key, x: (
        stats.independence_test(key, 9 * coin(coin(x)), NOISE, replicates=19).pvalue
    ),
    "proportions_test": lambda key, x: (
        stats.proportions_test(key, 9 * coin(x), 9, NOISE, replicates=19).pvalue
    ),
    "privatize": lambda key, x: jaxcnd.privatize(key, x, NOISE),
    "free_statistic": lambda key, x: stats.free_statistic(key, x, NOISE),
    "nonprivate_umpu_test": lambda key, x: comparators.nonprivate_umpu_test(key, *groups(x)).pvalue,
    "semiprivate_test": lambda key, x: comparators.semiprivate_test(key, *groups(x), NOISE).pvalue,
    "plugin_test": lambda key, x: comparators.plugin_test(key, *groups(x), NOISE).pvalue,
    "bootstrap_test": lambda key, x: (
        comparators.bootstrap_test(key, *groups(x), NOISE, replicates=19).pvalue
    ),
}
