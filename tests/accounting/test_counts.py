"""Counts of steps: nested, summed as a run goes on, and traced."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcnd import ApproxDP, GaussianDP, LaplaceDP
from jaxcnd.accounting import compose, dp_sgd, from_pmfs, from_renyi, from_zcdp, renyi, subsample
from tests.accounting.peers import optimal_composition, sgd_pld

PARTS = {
    "zcdp": lambda: (from_zcdp(0.005), ApproxDP(0, 5e-9)),
    "renyi": lambda: (from_renyi([2, 8, 32], [0.01, 0.04, 0.16]), LaplaceDP(0.05)),
    "gaussian": lambda: (GaussianDP(0.1), subsample(GaussianDP(1.0), 0.01)),
    "lopsided": lambda: (from_pmfs([0.8, 0.2], [0.85, 0.15]), from_zcdp(0.001)),
}


def test_nested_zcdp_adds_up():
    nested = compose(compose(*PARTS["zcdp"]()), times=20)
    # The leaks use a tenth of delta, and leave the rest to the summed rho.
    np.testing.assert_allclose(nested.epsilon_at(1e-6), from_zcdp(0.1).epsilon_at(9e-7), 1e-4)
    assert nested.epsilon_at(1e-6) == pytest.approx(2.152, abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", PARTS)
def test_nesting_changes_nothing(name, precision):
    a, b = PARTS[name]()
    ways = [
        compose(compose(a, b, times=2), times=3),
        compose(compose(a, times=6), compose(b, times=6)),
        compose(subsample(compose(a, b), 1), times=6),
        compose(compose(a, b), times=[1, 2, 3], schedule=True),
        compose(compose(a, b, times=np.array([1, 2])), times=2, schedule=True),
        functools.reduce(lambda total, _: compose(total, a, b), range(5), compose(a, b)),
    ]
    flat = compose(a, b, times=6).epsilon_at(1e-6)
    np.testing.assert_allclose([f.epsilon_at(1e-6) for f in ways], flat, rtol=1e-6)


def test_a_long_run_of_short_compositions_keeps_its_directions():
    step = subsample(GaussianDP(1.5), 1e-5)
    nested, flat = compose(compose(step, times=2), times=1e7), compose(step, times=2e7)
    assert nested.epsilon_at(1e-6) == flat.epsilon_at(1e-6)


@pytest.mark.slow
def test_the_slope_in_the_batch_size():
    def epsilon(size):
        return dp_sgd(1.1, size / 60000, 10 * 60000 / size).epsilon_at(1e-5)

    def peer(size):
        return sgd_pld(1.1, size / 60000, round(600000 / size)).get_epsilon_for_delta(1e-5)

    value, slope = jax.value_and_grad(epsilon)(500.0)
    assert value == pytest.approx(peer(500), rel=1e-3)
    assert slope == pytest.approx((peer(600000 / 1152) - peer(480)) / (600000 / 1152 - 480), 0.01)
    assert slope == pytest.approx(0.00161, rel=0.01)


@pytest.mark.slow
def test_a_fractional_count_lies_between_the_whole_ones():
    @jax.jit
    @jax.value_and_grad
    def epsilon(times):
        return compose(ApproxDP(0.1), times=times).epsilon_at(1e-6)

    low, high = (optimal_composition(0.1, times, 1e-6) for times in (40, 41))
    np.testing.assert_allclose(epsilon(40.0), [low, high - low], rtol=1e-3)
    np.testing.assert_allclose(epsilon(40.25), [0.75 * low + 0.25 * high, high - low], rtol=1e-3)
    assert all(np.isnan(epsilon(bad)[0]) for bad in (0.5, -1.0, np.nan, np.inf))


@pytest.mark.slow
def test_counts_just_short_of_an_infinite_epsilon():
    def epsilon(times):
        # The steps' own deltas use up the target at 1,000 of them.
        return compose(subsample(ApproxDP(1.0, 1e-6), 0.01), times=times).epsilon_at(1e-5)

    traced = jax.jit(jax.value_and_grad(epsilon))
    for whole, share in (995, 0.0), (995, 0.5), (990, 0.99):
        low, rise = epsilon(whole), epsilon(whole + 1) - epsilon(whole)
        np.testing.assert_allclose(traced(whole + share), [low + share * rise, rise], rtol=1e-4)


@pytest.mark.slow
def test_every_reading_takes_a_fractional_count():
    def readings(steps):
        run = dp_sgd(1.0, 0.05, steps)
        return jnp.stack([run.delta_at(1.0), run.power(0.05), renyi(run, 2.0)])

    low, high = readings(20), readings(21)
    value, slope = jax.jit(lambda steps: jax.jvp(readings, [steps], [1.0]))(20.5)
    assert np.all((low < value) & (value < high))
    np.testing.assert_allclose(slope, high - low, rtol=0.02)


@pytest.mark.slow
def test_each_of_several_counts_has_its_own_slope():
    def epsilon(counts):
        steps = subsample(GaussianDP(np.array([0.5, 1.0])), 0.01)
        return compose(steps, times=counts, schedule=True).epsilon_at(1e-5)

    whole = np.array([5000.0, 40.0])
    gaps = np.array([[100.0, 0.0], [0.0, 1.0]])
    slopes = np.array([(epsilon(whole + h) - epsilon(whole)) / h.max() for h in gaps])
    shares = np.array([0.25, 0.75])
    value, slope = jax.jit(jax.value_and_grad(epsilon))(whole + shares)
    np.testing.assert_allclose(value, epsilon(whole) + slopes @ shares, rtol=2e-5)
    np.testing.assert_allclose(slope, slopes, rtol=0.02)


def test_closed_forms_have_a_slope_in_the_count():
    mu = jax.value_and_grad(lambda times: compose(GaussianDP(0.5), times=times).mu)
    np.testing.assert_allclose(mu(6.25), [1.25, 0.1])
    mu = jax.value_and_grad(lambda steps: dp_sgd(2.0, 1, steps).mu)
    np.testing.assert_allclose([mu(6.25), mu(0.25)], [[1.25, 0.1], [0.25, 0.5]])
    assert np.isnan(mu(-1.0)[0])


@pytest.mark.parametrize(
    "build",
    [
        lambda n: ApproxDP(0.1, 1e-9).group(n),
        lambda n: dp_sgd(1.0, 0.01, 10, max_batch_size=n, dataset_size=100),
        lambda n: dp_sgd(1.0, 0.01, 10, max_batch_size=1, dataset_size=n),
    ],
)
def test_a_count_with_no_derivative_says_so(build):
    with pytest.raises(TypeError, match="no derivative in a count"):
        jax.grad(lambda n: build(n).epsilon_at(1e-5))(3.0)


def test_a_concrete_count_is_whole():
    with pytest.raises(ValueError, match="Only a traced count may be fractional"):
        dp_sgd(1.0, 0.01, 10.5)
