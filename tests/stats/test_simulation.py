"""Tests and intervals by simulation, against dense grids and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcnd import Tulap, montecarlo, stats
from tests.stats import dense

pytestmark = pytest.mark.usefixtures("float32", "usual_promotion")
KEY = jax.random.key(0)


def count(key, rate):
    data_key, noise_key = jax.random.split(key)
    return jax.random.bernoulli(data_key, rate, (100,)).sum() + Tulap(1.0).sample(noise_key)


def curved(key, theta):
    """Two islands, at opposite signs of the first parameter, with noise that grows."""
    z = jax.random.normal(key, (2,))
    return jnp.stack([theta[0] ** 2 + 0.1 * z[0], theta[1] * (1 + 0.1 * z[1]) + theta[0]])


@pytest.mark.slow
def test_one_parameter_that_jumps_against_a_dense_grid():
    rates = dense.grid(0.0, 1.0, 4001)
    for seed, observed in enumerate([21.3, 1.2, 63.0]):
        key = jax.random.key(seed)
        pvalues = dense.pvalues(key, observed, count, rates)
        interval = stats.simulation_interval(key, observed, count, (0, 1))
        np.testing.assert_allclose(
            dense.shortfalls(interval, rates[pvalues > 0.05]), -0.004, atol=0.004
        )
        assert interval.at_edge == (observed < 2) and not interval.empty
    for null in (0, 0.55), (0.58, 0.58):
        found = stats.simulation_test(key, observed, count, null)
        assert (
            found.pvalue >= pvalues[(rates >= null[0]) & (rates <= null[1])].max(initial=0) - 1e-6
        )
        assert found.pvalue == pytest.approx(
            dense.pvalues(key, observed, count, found.theta[None])[0]
        )


@pytest.mark.slow
def test_a_sliver_beyond_the_other_accepted_values_is_found():
    key, rates = jax.random.key(3), dense.grid(0.135, 0.145, 1001)
    accepted = rates[dense.pvalues(key, 21.3, count, rates) > 0.05]
    assert np.diff(accepted).max() > 0.003
    assert stats.simulation_interval(key, 21.3, count, (0, 1)).low <= accepted[0]


@pytest.mark.slow
def test_a_box_that_stands_in_for_no_bounds_loses_nothing():
    def clamped(key, theta):
        return jnp.clip(theta + 0.1 * jax.random.normal(key, (10,)), 0, 3).mean()

    narrow, *wider = (
        tuple(stats.simulation_interval(KEY, 1.03, clamped, (-b, b))) for b in (2.0, 1e3, 1e6)
    )
    np.testing.assert_allclose(wider, [narrow] * 2, atol=2e-4)


@pytest.mark.slow
def test_two_parameters_and_two_islands_against_a_dense_grid():
    observed, bounds = np.array([1.0, 3.0]), ([-10, -10], [10, 10])
    thetas = dense.grid([-1.2, 1], [1.2, 6], 201)
    accepted = thetas[dense.pvalues(KEY, observed, curved, thetas) > 0.05]
    interval = stats.simulation_interval(KEY, observed, curved, bounds)
    np.testing.assert_allclose(dense.shortfalls(interval, accepted), -0.007, atol=0.007)


@pytest.mark.slow
def test_five_parameters_in_a_box_a_thousand_times_too_wide():
    mixing = np.random.default_rng(0).normal(size=(5, 5))

    def mixed(key, theta):
        return mixing @ theta + 0.01 * jax.random.normal(key, (5,))

    def inside(release, pool, theta):
        return -jnp.sum((release - mixing @ theta) ** 2)

    # This statistic is free of theta in every simulation, so the region is an ellipsoid.
    noise = jax.vmap(mixed, (0, None))(jax.random.split(KEY, 200), np.zeros(5))
    radius = np.sort(np.linalg.norm(noise, axis=1))[-10]
    reach = radius * np.linalg.norm(np.linalg.inv(mixing), axis=1)
    bounds = np.full(5, -50), np.full(5, 70)
    low, high = stats.simulation_interval(KEY, np.zeros(5), mixed, bounds, depth=inside)
    np.testing.assert_allclose([-low / reach, high / reach], 1.004, atol=0.004)


def awkward(key, theta):
    """A constant, a copy, and NaN for one key in twenty."""
    z, u = theta + jax.random.normal(key), jax.random.uniform(jax.random.fold_in(key, 1))
    return jnp.stack([z, 7.1, 0.3 * z + 1]) * jnp.where(u < 0.05, jnp.nan, 1.0)


@pytest.mark.slow
def test_constant_and_dependent_coordinates_are_ignored_and_nan_counts_as_extreme():
    z = np.float64(jax.vmap(awkward, (0, None))(jax.random.split(KEY, 200), 0.0)[:, 0])

    def pvalue(observed):
        return stats.simulation_test(KEY, observed, awkward, (0, 0)).pvalue

    gaps = np.abs(np.r_[1.5, z] - np.nanmean(np.r_[1.5, z]))
    assert pvalue([1.5, 7.1, 1.45]) == pytest.approx(np.mean(~(gaps < gaps[0])))
    assert pvalue([0.0, 7.2, 1.0]) == pytest.approx((1 + np.isnan(z).sum()) / 201)


@pytest.mark.slow
def test_an_empty_interval_says_so_and_bad_traced_bounds_give_nan():
    def interval(high):
        return stats.simulation_interval(KEY, 21.3, count, (0.5, high))

    found = jax.vmap(interval)(np.array([1.0, 0.4, np.inf]))
    assert np.isnan(tuple(found)).all() and found.empty.tolist() == [True, False, False]


@pytest.mark.slow
def test_a_coverage_study_is_one_call():
    def study(key):
        release_key, key = jax.random.split(key)
        low, high = stats.simulation_interval(key, count(release_key, 0.2), count, (0, 1))
        return (low <= 0.2) & (high >= 0.2), high - low

    (covered, width), _ = montecarlo.mean(study, KEY, 100)
    assert covered >= 0.9 and width == pytest.approx(0.166, rel=0.04)


@pytest.mark.parametrize(
    "change, error, message",
    [
        ({"observed": [1.0, 2.0]}, ValueError, r"shape of simulate's release, \(\)"),
        ({"observed": np.nan}, ValueError, "observed must be finite"),
        ({"bounds": (1, 0)}, ValueError, "low <= high"),
        ({"bounds": (0, np.inf)}, ValueError, "bounds must be finite"),
        ({"bounds": (0, 1, 2)}, ValueError, "a pair"),
        ({"bounds": (np.zeros(21), 1)}, ValueError, "1 to 20 parameters"),
        ({"replicates": 18}, ValueError, "Use at least 19"),
        ({"replicates": 8, "confidence": 0.9}, ValueError, "Use at least 9"),
        ({"simulate": lambda key, rate: np.sqrt(rate)}, TypeError, "JAX can trace"),
        ({"simulate": lambda key, rate: rate + np.random.normal()}, ValueError, "on its key"),
        ({"depth": lambda release, pool, theta: pool}, ValueError, "one number"),
    ],
)
def test_bad_input(change, error, message):
    arguments = {"key": KEY, "observed": 21.3, "simulate": count, "bounds": (0, 1)}
    with pytest.raises(error, match=message):
        stats.simulation_interval(**arguments | change)
