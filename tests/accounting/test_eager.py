"""Outside ``jit`` a derivative is found in NumPy, with or without ``jax_enable_x64``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.stats import binom, norm

from jaxcnd import ApproxDP, GaussianDP, LaplaceDP
from jaxcnd.accounting import calibrate, compose, dp_sgd, from_pmfs, from_zcdp, renyi, subsample

SLOW = pytest.mark.slow


def gaussians(mu, times=16):
    """Sampling at a rate of 1 sends Gaussian steps to the grid, though they have a closed form."""
    return compose(subsample(GaussianDP(mu), 1.0), times=times)


def exact_delta(mu, epsilon):
    return norm.cdf(mu / 2 - epsilon / mu) - np.exp(epsilon) * norm.cdf(-mu / 2 - epsilon / mu)


def exact_epsilon(mu, delta=1e-5):
    return optimize.brentq(lambda e: exact_delta(mu, e) - delta, 0, 50, xtol=1e-14)


def slope(fn, x, h=1e-5):
    return (fn(x + h) - fn(x - h)) / (2 * h)


def test_the_slopes_of_epsilon_and_delta(precision):
    value, found = jax.value_and_grad(lambda mu: gaussians(mu).epsilon_at(1e-5))(0.25)
    assert value.dtype == found.dtype == f"float{precision}"
    assert exact_epsilon(1.0) <= value <= exact_epsilon(1.0) * 1.001
    np.testing.assert_allclose(found, 4 * slope(exact_epsilon, 1.0), rtol=1e-4)
    found = jax.grad(lambda mu, e: gaussians(mu).delta_at(e), (0, 1))(0.25, 2.0)
    exact = 4 * slope(lambda m: exact_delta(m, 2), 1.0), slope(lambda e: exact_delta(1, e), 2.0)
    np.testing.assert_allclose(found, exact, rtol=1e-4)


def test_the_grid_is_not_compiled(monkeypatch):
    monkeypatch.setattr(jnp.fft, "rfft", None)
    assert jax.grad(lambda mu: gaussians(mu, 17).epsilon_at(1e-5))(0.25) > 0


@pytest.mark.slow
def test_the_slope_of_a_calibrated_parameter(precision):
    def mu(delta, target):
        return calibrate(lambda mu: gaussians(mu).epsilon_at(delta), target, (0.1, 0.5))

    target = exact_epsilon(1.0)
    root, found = jax.value_and_grad(mu, (0, 1))(1e-5, target)
    assert 0.25 * (1 - 1e-3) < root <= 0.25
    in_mu, in_delta = (
        4 * slope(exact_epsilon, 1.0),
        slope(lambda d: exact_epsilon(1, d), 1e-5, 1e-9),
    )
    np.testing.assert_allclose(found, [-in_delta / in_mu, 1 / in_mu], rtol=1e-3)


def test_bounds_that_miss_give_nan_under_grad():
    assert np.isnan(jax.value_and_grad(lambda t: calibrate(jnp.exp, t, (0, 1)))(9.0)).all()


@SLOW
def test_the_slope_at_atoms(precision):
    def exact(epsilon):
        ups = np.arange(11)
        gains = np.maximum(-np.expm1(1.1 - (2 * ups - 10) * epsilon), 0)
        return binom.pmf(ups, 10, 1 / (1 + np.exp(-epsilon))) @ gains

    found = jax.grad(lambda e: compose(ApproxDP(e), times=10).delta_at(1.1))(0.3)
    np.testing.assert_allclose(found, slope(exact, 0.3), rtol=1e-4)


PMF = np.arange(1.0, 6) / 15
RUNS = {
    "a batch": lambda s: dp_sgd(s * jnp.array([1.0, 2.0]), 0.01, 1000).epsilon_at(1e-5) ** 2,
    "a schedule": lambda s: compose(
        subsample(GaussianDP(s * jnp.array([0.5, 1.0])), 0.01), times=[300, 200], schedule=True
    ).epsilon_at(1e-5),
    "a fractional count": lambda s: dp_sgd(1.0, 0.01 * s, 1000 / s).epsilon_at(1e-5),
    "cut batches": lambda s: dp_sgd(
        1.0, 0.01 * s, 100, max_batch_size=160, dataset_size=10_000
    ).delta_at(1.0),
    "many parameters": lambda s: compose(
        from_pmfs(PMF, jax.nn.softmax(s * PMF)), times=20
    ).epsilon_at(1e-3),
    "a group": lambda s: compose(ApproxDP(0.1 * s).group(2), LaplaceDP(0.5), times=9).delta_at(2),
    "pure DP": lambda s: compose(ApproxDP(s), times=3).epsilon_at(0.0),
    "a Renyi divergence": lambda s: renyi(dp_sgd(s, 0.01, 100), 4),
}


@SLOW
@pytest.mark.parametrize("name", RUNS)
def test_each_precision_and_mode_agrees_with_the_compiled_derivative(name, usual_promotion):
    compiled = jax.jit(jax.jacrev(RUNS[name]))(1.1)
    assert np.all(np.abs(compiled) > 1e-9)
    np.testing.assert_allclose(jax.jacrev(RUNS[name])(1.1), compiled, rtol=1e-6)
    np.testing.assert_allclose(jax.jacfwd(RUNS[name])(1.1), compiled, rtol=1e-6)
    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jacfwd(RUNS[name])(1.1), compiled, rtol=1e-3)


@SLOW
def test_second_derivatives_need_no_float64_either(float32):
    def epsilon(sigma):
        return dp_sgd(sigma, 0.004, 14_000).epsilon_at(1e-5)

    differences = slope(lambda sigma: slope(epsilon, sigma, 0.02), 1.1, 0.02)
    np.testing.assert_allclose(jax.hessian(epsilon)(1.1), differences, rtol=0.02)


def test_a_jacobian_too_large_for_a_float32_program_is_refused(float32):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jax.grad(lambda mu: subsample(GaussianDP(mu), 0.1).delta_at(1.0).sum())(jnp.ones(9999))


@pytest.mark.parametrize("fn", [lambda x: gaussians(x)(0.1), lambda x: from_zcdp(x).delta_at(1)])
def test_lines_are_not_rounded_to_float32(fn, float32):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jax.grad(fn)(0.25)


def square_root(a, target):
    return calibrate(lambda x: a * x**2, target, (0.01, 100.0))


def test_forward_mode_through_calibrate(precision):
    np.testing.assert_allclose(jax.jacfwd(square_root)(2.0, 8.0), -0.5, rtol=1e-5)


@SLOW
def test_a_mixed_second_derivative_of_a_calibrated_parameter():
    for inner, outer in (0, 1), (1, 0):
        found = jax.grad(jax.grad(square_root, inner), outer)(2.0, 8.0)
        np.testing.assert_allclose(found, -1 / 32, rtol=1e-8)


@SLOW
def test_a_calibrated_count_may_be_fractional_under_grad(precision):
    def steps(mu):
        def epsilon(times):
            return gaussians(mu, times).epsilon_at(1e-5)

        return calibrate(epsilon, exact_epsilon(1.0), (10.0, 1e3))

    np.testing.assert_allclose(jax.value_and_grad(steps)(0.09), [0.09**-2, -2 * 0.09**-3], 1e-2)


@SLOW
def test_a_float32_gradient_does_not_overspend(float32):
    def epsilon(sigma):
        return dp_sgd(sigma, 0.01, 1000).epsilon_at(1e-5)

    for target in 1.0, 1.5, 2.5, 3.0:
        sigma, _ = jax.value_and_grad(lambda t: calibrate(epsilon, t, (0.5, 10.0)))(target)
        assert target * (1 - 1e-4) < epsilon(float(sigma)) <= target
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jax.grad(lambda a: square_root(a, 1e-43))(2.0)


@SLOW
def test_a_calibrated_function_may_return_a_list(usual_promotion):
    def second(a):
        return calibrate(lambda x: [x[0], a * x[1]], 2.0, (np.zeros(2), 9.0))[1]

    np.testing.assert_allclose(jax.grad(second)(2.0), -0.5)
