"""Log-concave canonical noise, against SciPy's distributions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr, ndtri
from scipy import stats as scipy_stats

from jaxcnd import (
    ApproxDP,
    CustomTradeoff,
    GaussianDP,
    GaussianNoise,
    LaplaceDP,
    LogConcaveCND,
    Tulap,
    audit,
    stats,
    training,
)
from tests import curves
from tests.stats import direct

KEY, U = jax.random.key(0), np.array([1e-12, 1e-5, 0.01, 0.3, 0.5, 0.9])
FAMILIES = {
    "Gaussian": (lambda t, mu: GaussianDP(t * mu), scipy_stats.norm(0, 1 / 0.4)),
    "Laplace": (lambda t, epsilon: LaplaceDP(t * epsilon), scipy_stats.laplace(0, 1 / 0.4)),
    "uniform": (lambda t, delta: ApproxDP(0, t * delta), scipy_stats.uniform(-1.25, 2.5)),
    "logistic": (curves.logistic_family, scipy_stats.logistic(0, 1 / 0.4)),
    "uniform, as a callable": (
        lambda t, delta: CustomTradeoff(curves.approx, 0.0, t * delta),
        scipy_stats.uniform(-1.25, 2.5),
    ),
}


def uniforms(shape):
    """Every noise turns a key into the same uniform numbers."""
    return scipy_stats.norm.cdf(np.float64(GaussianNoise(1.0).sample(KEY, shape)))


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_the_distribution_is_scipys_and_is_canonical(name):
    family, exact = FAMILIES[name]
    noise, x = LogConcaveCND(family, 0.4), exact.ppf(U)
    np.testing.assert_allclose(noise.cdf(x), U, atol=1e-12)
    np.testing.assert_allclose(noise.quantile(U[1:]), x[1:], atol=1e-9)
    np.testing.assert_allclose(noise.pdf(x[1:]), exact.pdf(x[1:]), rtol=1e-9)
    assert noise.variance() == pytest.approx(exact.var(), rel=1e-9)
    np.testing.assert_allclose(exact.cdf(noise.sample(KEY, 2000)), uniforms(2000), atol=1e-9)
    assert audit.check_cnd(noise, noise.tradeoff).ok


@pytest.mark.slow
def test_float32_draws_at_every_scale_and_in_a_batch(float32):
    epsilon = np.float32([1e-3, 0.7, 20])
    noise = LogConcaveCND(curves.logistic_family, epsilon)
    found = scipy_stats.logistic.cdf(np.float64(noise.sample(KEY, (5000, 3))) * epsilon)
    np.testing.assert_allclose(found, uniforms((5000, 3)), atol=2e-6)
    np.testing.assert_allclose(noise.variance(), np.pi**2 / (3 * epsilon**2), rtol=1e-5)


@pytest.mark.slow
def test_the_far_tail_is_never_too_light():
    def family(t):
        return CustomTradeoff(lambda a, t: ndtr(-ndtri(a) - t), t)

    x = np.array([-7.0, -8.0, -50.0])
    excess = LogConcaveCND(family).logcdf(x) - scipy_stats.norm.logcdf(x)
    assert abs(excess[0]) < 1e-9 and 0 < excess[1] < excess[2] < np.inf


@pytest.mark.slow
def test_the_characteristic_function():
    t = np.array([0.01, 0.3, 2])
    found = LogConcaveCND(curves.logistic_family, 1.0).cf(t)
    np.testing.assert_allclose(found, np.pi * t / np.sinh(np.pi * t), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Gaussian", "logistic"])
def test_derivatives_in_the_parameters(name):
    family, exact = FAMILIES[name]

    def read(epsilon):
        noise = LogConcaveCND(family, epsilon)
        return jnp.stack([noise.sample(KEY), noise.variance(), noise.cdf(-1.0)])

    draw = exact.ppf(uniforms(()))
    expected = np.r_[-draw, -2 * exact.var(), -exact.pdf(-1.0)] / 0.4
    np.testing.assert_allclose(jax.jit(jax.jacrev(read))(0.4), expected, rtol=1e-7)


@pytest.mark.slow
def test_a_rebuilt_noise_follows_its_leaves_and_a_pickle_keeps_them():
    noise = pickle.loads(pickle.dumps(LogConcaveCND(curves.logistic_family, 0.2)))
    doubled = jax.tree.map(lambda x: 2 * x, noise)
    np.testing.assert_allclose(doubled.sample(KEY, 2000), noise.sample(KEY, 2000) / 2, atol=1e-9)
    assert doubled.tradeoff.fixed_point() == pytest.approx(1 / (1 + np.exp(0.2)))


@pytest.mark.slow
def test_it_serves_tests_and_training_under_an_l1_bound():
    noise, exact = LogConcaveCND(curves.logistic_family, 0.4), FAMILIES["logistic"][1]
    expected = direct.binomial_pvalue(18.4, 30, 0.5, exact.cdf, "two-sided")
    assert stats.binomial_test(18.4, 30, 0.5, noise).pvalue == pytest.approx(expected)
    transform, zeros = training.privatizer(KEY, noise, 2.0, "l1"), np.zeros(5000)
    added = transform.update(zeros, transform.init(zeros))[0]
    assert scipy_stats.kstest(added / 2, exact.cdf).pvalue > 0.01
    assert training.guarantee(noise, norm="l1")(0.1) == pytest.approx(curves.logistic(0.1, 0.4))
    with pytest.raises(ValueError, match="scalar guarantee"):
        training.guarantee(noise, norm="l2")


@pytest.mark.slow
def test_it_serves_the_test_of_two_groups():
    noise, exact = LogConcaveCND(curves.logistic_family, 0.4), FAMILIES["logistic"][1]
    expected = direct.less_pvalue(10.3, 30, 19.7, 30, direct.noise_bins(exact.cdf, 100, 256))
    found = stats.two_proportion_test(10.3, 30, 19.7, 30, noise, "less").pvalue
    assert found == pytest.approx(expected, abs=1e-6)


def tulap_shifts(t):
    """These chain, and are convex at whole shifts only."""
    noise = Tulap(1.0)
    return CustomTradeoff(lambda a, t: noise.cdf(noise.quantile(1 - a) - t), t)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, error, message",
    [
        (lambda t: ApproxDP(t), ValueError, "Pure epsilon-DP has no log-concave CND"),
        (lambda t: GaussianDP(jnp.sqrt(t)), ValueError, r"must chain.* at s = .*, t = .*, alpha"),
        (lambda t: GaussianDP(1.0 + t), ValueError, "must chain"),
        (lambda t: GaussianDP(0 * t), ValueError, "trivial"),
        (tulap_shifts, ValueError, "tradeoff function at every t"),
        (lambda t: t, TypeError, "must be a Tradeoff"),
        (GaussianDP(1.0), TypeError, "function of t"),
    ],
)
def test_a_bad_family_is_refused(family, error, message):
    with pytest.raises(error, match=message):
        LogConcaveCND(family)


@pytest.mark.slow
def test_under_a_trace_a_bad_family_gives_nan_and_a_closure_is_refused():
    def draw(power):
        return LogConcaveCND(lambda t, power: GaussianDP(t**power), power).sample(KEY)

    assert np.isnan(jax.vmap(draw)(jnp.array([1.0, 1.01, 2.0]))).tolist() == [False, True, True]
    with pytest.raises(TypeError, match="Pass that in params"):
        jax.grad(lambda mu: LogConcaveCND(lambda t: GaussianDP(t * mu)).variance())(1.0)
