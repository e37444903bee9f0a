import dp_accounting
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.scipy.special import ndtr, ndtri
from scipy import optimize, stats

from jaxcnd import (
    CND,
    ApproxDP,
    CustomTradeoff,
    GaussianDP,
    LaplaceDP,
    Tradeoff,
    Tulap,
    check_tradeoff,
)
from jaxcnd.accounting import (
    advantage,
    calibrate,
    compose,
    from_profile,
    from_zcdp,
    gaussian_mu,
    renyi,
    subsample,
)
from tests import curves
from tests.accounting.peers import sgd_pld


@pytest.mark.slow
def test_a_subsampled_curve_is_the_hull_of_both_directions():
    f, alpha = subsample(GaussianDP(1.5), 0.2), np.linspace(0, 1, 21)
    epsilon = np.linspace(0, 8, 1601)
    delta = sgd_pld(1 / 1.5, 0.2, 1, 5e-3).get_delta_for_epsilon(epsilon)
    np.testing.assert_allclose(f.delta_at(epsilon), delta, atol=1e-9)
    np.testing.assert_allclose(f.epsilon_at(delta[:900]), epsilon[:900], atol=1e-5)
    hull = ApproxDP(epsilon[:, None], delta[:, None])(alpha).max(axis=0)
    np.testing.assert_allclose(f(alpha), hull, atol=2e-6)
    np.testing.assert_allclose(from_profile(epsilon, delta)(alpha), hull, atol=1e-12)
    noise = CND(f)
    np.testing.assert_allclose(
        noise.cdf(noise.quantile(1 - alpha[1:-1]) - 1), hull[1:-1], atol=2e-6
    )


@pytest.mark.slow
def test_a_profile_brings_in_another_accountants_result():
    peer = sgd_pld(1.0, 0.02, 200)
    f = from_profile(np.linspace(0, 4, 201), peer.get_delta_for_epsilon)
    assert check_tradeoff(f).ok
    assert 0 <= f.epsilon_at(1e-5) - peer.get_epsilon_for_delta(1e-5) < 1e-3
    twice = peer.self_compose(2).get_epsilon_for_delta(1e-5)
    assert compose(f, times=2).epsilon_at(1e-5) == pytest.approx(twice, rel=1e-3)


def test_a_profile_may_be_unsorted_and_redundant():
    f, alpha = from_profile([2.0, 1.0, 3.0, 1.5], [0.5, 0.01, 0.01, 0.2]), np.linspace(0, 1, 21)
    np.testing.assert_allclose(f(alpha), ApproxDP(1.0, 0.01)(alpha), atol=1e-15)


def test_advantage():
    assert advantage(GaussianDP(1.0)) == pytest.approx(2 * stats.norm.cdf(0.5) - 1)


@pytest.mark.slow
def test_gaussian_mu():
    def exact_mu(epsilon):
        return -2 * stats.norm.ppf(1 / (1 + np.exp(epsilon)))

    fit, alpha = gaussian_mu(ApproxDP(1.0, [0.0, 1e-3]), slack=0.0), np.linspace(0, 1, 100_001)
    np.testing.assert_allclose(fit.mu, [exact_mu(1.0), np.inf], rtol=1e-9)
    assert fit.gap[0] == pytest.approx(
        float(np.max(ApproxDP(1.0)(alpha) - GaussianDP(exact_mu(1.0))(alpha)))
    )
    slope = jax.jit(jax.grad(lambda e: gaussian_mu(ApproxDP(e)).mu))(1.0)
    assert slope == pytest.approx((exact_mu(1.0001) - exact_mu(0.9999)) / 2e-4, rel=1e-5)
    assert gaussian_mu(GaussianDP(50.0)) == (50, 0)


@pytest.mark.slow
def test_gaussian_mu_finds_the_right_corner_and_distrusts_an_endless_rise():
    k = np.arange(10, 45)
    power, alpha = (stats.binom.sf(k, 50, 1 / (1 + np.exp(sign * 0.2))) for sign in (-1, 1))
    exact = np.max(stats.norm.ppf(power - 1e-8) - stats.norm.ppf(alpha))
    assert 0 <= gaussian_mu(compose(ApproxDP(0.2), times=50)).mu - exact < 1e-4
    assert gaussian_mu(subsample(GaussianDP(1.0), 0.01), slack=0.0).mu >= 1


@pytest.mark.slow
def test_renyi_against_closed_forms_and_the_peer():
    order = np.array([1.5, 2.0, 10.0, 256.0])
    np.testing.assert_allclose(
        renyi(GaussianDP(0.7), np.r_[1, order]), np.r_[1, order] * 0.245, rtol=1e-6
    )
    laplace = np.log(
        order / (2 * order - 1) * np.exp(order - 1) + (order - 1) / (2 * order - 1) * np.exp(-order)
    )
    np.testing.assert_allclose(renyi(LaplaceDP(1.0), order), laplace / (order - 1), rtol=1e-4)
    assert renyi(ApproxDP(1.0, 1e-9), 2) == np.inf

    peer = dp_accounting.rdp.RdpAccountant(order[1:].tolist())
    peer.compose(dp_accounting.PoissonSampledDpEvent(0.01, dp_accounting.GaussianDpEvent(1.1)), 500)
    np.testing.assert_allclose(
        renyi(compose(subsample(GaussianDP(1 / 1.1), 0.01), times=500), order[1:]),
        peer.rdp,
        rtol=1e-6,
    )


def hand_written_gaussian(mu):
    return CustomTradeoff(curves.gaussian, mu, power=lambda a, mu: ndtr(ndtri(a) + mu))


@pytest.mark.slow
def test_a_floor_that_is_rounded_down_still_has_its_line():
    class RoundedDown(Tradeoff):
        def __call__(self, alpha):
            return curves.gaussian(alpha, 1.0)

        def power(self, alpha):
            return ndtr(ndtri(alpha) + 1)

        def _delta_at(self, epsilon):
            return super()._delta_at(epsilon) * (1 - 1e-12)

    epsilon, delta = jax.jit(RoundedDown()._steepest_line)()
    assert 30 < epsilon < 33
    with mpmath.workdps(50):
        e = mpmath.mpf(float(epsilon))
        truth = mpmath.ncdf(0.5 - e) - mpmath.exp(e) * mpmath.ncdf(-0.5 - e)
    assert float(delta / float(truth)) == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
def test_renyi_of_a_curve_with_its_own_power():
    # At order 40 the integrand peaks at an alpha that float64 cannot hold.
    f = hand_written_gaussian(1.0)
    np.testing.assert_allclose(renyi(f, [1, 2, 40]), [0.5, 1, np.inf], rtol=1e-6)
    sampled = renyi(subsample(f, 1e-14), [2, 100])
    np.testing.assert_allclose(sampled, [1e-28 * np.expm1(1), np.inf], rtol=0.01)


@pytest.mark.slow
def test_renyi_of_a_sample_of_lines():
    # A rate of 1 hides from compose that these are Gaussians.
    run = compose(subsample(GaussianDP(0.5), 1.0), times=4)
    exact = np.log1p(0.01 * np.expm1(1))
    assert renyi(subsample(run, 0.1), 2) == pytest.approx(exact, rel=2e-3)
    # The curve of a bound is weaker than that of any one mechanism which has it.
    assert exact < renyi(subsample(from_zcdp(0.5), 0.1), 2) < 0.1
    # This tail rises only past the last of the lines.
    rare = compose(subsample(GaussianDP(1.0), 1e-14))
    np.testing.assert_allclose(renyi(subsample(rare, 0.5), 100), 50 + np.log(1e-14) / 0.99, 1e-4)
    assert renyi(subsample(from_zcdp(0.5), 0.01), 32) == 16


@pytest.mark.slow
def test_calibrate_rising_and_falling_targets():
    mu = calibrate(lambda mu: GaussianDP(mu).power(0.01), [0.05, 0.5], (0.0, 10.0))
    np.testing.assert_allclose(mu, stats.norm.ppf([0.05, 0.5]) - stats.norm.ppf(0.01))
    assert np.all(GaussianDP(mu).power(0.01) <= np.array([0.05, 0.5]))
    epsilon = calibrate(lambda e: Tulap(e).variance(), 9.0, (0.01, 10))
    assert epsilon == pytest.approx(
        optimize.brentq(lambda e: 0.5 / np.sinh(e / 2) ** 2 + 1 / 12 - 9, 0.01, 10)
    )


@pytest.mark.slow
def test_calibrate_has_an_implicit_derivative():
    def mu(level, power):
        return calibrate(lambda mu: GaussianDP(mu).power(level), power, (0.01, 10.0))

    density = stats.norm.pdf(stats.norm.ppf([0.01, 0.3]))
    np.testing.assert_allclose(jax.jit(jax.grad(mu, (0, 1)))(0.01, 0.3), [-1, 1] / density)
    assert np.isnan(jax.vmap(mu, (None, 0))(0.01, jnp.array([0.3, 0.001]))).tolist() == [
        False,
        True,
    ]
