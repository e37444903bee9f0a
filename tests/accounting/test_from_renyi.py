import dp_accounting as dp
import jax
import numpy as np
import pytest
from scipy import optimize

from jaxcnd import CND, GaussianDP, LaplaceDP
from jaxcnd.accounting import compose, from_event, from_renyi, from_zcdp, renyi
from tests.accounting.peers import assert_tight


def canonne_kamath_steinke(rho, delta):
    """Their conversion is the best one where delta is small."""

    def epsilon(log_excess):
        order = 1 + np.exp(log_excess)
        return rho * order + np.log1p(-1 / order) - np.log(delta * order) / (order - 1)

    return optimize.minimize_scalar(epsilon, bounds=(-12, 25), method="bounded").fun


def best_power(alpha, orders, divergences):
    """The most biased coin that is within every bound of a coin with bias alpha, both ways."""

    def excess(p):
        moments = [
            np.logaddexp(
                orders * np.log(a / b) + np.log(b),
                orders * np.log((1 - a) / (1 - b)) + np.log1p(-b),
            )
            for a, b in ((p, alpha), (alpha, p))
        ]
        return np.max(np.maximum(*moments) / (orders - 1) - divergences)

    return optimize.brentq(excess, alpha, 1 - 1e-15, xtol=1e-300)


def test_the_published_range(float32):
    assert 0.7997 < from_zcdp(0.015).epsilon_at(1e-7) < 0.8547


def test_small_deltas_at_every_scale():
    rho, delta = np.array([1e-6, 0.015, 1, 100, 1e5]), np.array([[1e-12], [1e-100]])
    exact = np.vectorize(canonne_kamath_steinke)(rho, delta)
    assert_tight(from_zcdp(rho).epsilon_at(delta), exact, below=1e-6)


@pytest.mark.parametrize("rho", [0.001, 0.5])
@pytest.mark.slow
def test_the_whole_curve_is_the_best_one(rho):
    alpha, few = np.array([1e-9, 1e-3, 0.05, 0.2, 0.45, 0.8]), np.array([8, 1.5, 64, 2.0])
    dense = 1 + np.geomspace(1e-6, 1e4, 4000)
    for f, orders in (from_zcdp(rho), dense), (from_renyi(few, rho * few), few):
        exact = [best_power(a, orders, rho * orders) for a in alpha]
        assert_tight(f.power(alpha) - alpha, exact - alpha, below=1e-5)
        assert np.all(f(alpha) <= GaussianDP(np.sqrt(2 * rho))(alpha))


@pytest.mark.slow
def test_bounds_add_up():
    f = compose(from_zcdp(0.01), from_zcdp(0.02), times=10)
    steps = compose(from_zcdp([0.1, 0.1]), times=[1, 2], schedule=True)
    for ours in f, steps:
        assert ours.epsilon_at(1e-6) == pytest.approx(from_zcdp(0.3).epsilon_at(1e-6))
    assert renyi(f, 5) == pytest.approx(1.5)
    listed = compose(from_renyi([2, 4], [0.1, 0.2]), times=3)
    np.testing.assert_allclose(renyi(listed, [1.5, 3, 5]), [0.3, 0.6, np.inf])
    mixed = compose(f, LaplaceDP(0.1)).epsilon_at(1e-6)
    assert 0 < mixed - f.epsilon_at(1e-6) < 0.1


def test_the_edges():
    np.testing.assert_array_equal(from_zcdp([0, np.inf]).delta_at(1), [0, 1])
    assert from_renyi([2, np.inf], [np.inf, 1]).epsilon_at(1e-200) == pytest.approx(1, rel=1e-6)


@pytest.mark.slow
def test_its_noise_is_narrower_than_the_gaussian_mechanisms(float32):
    f = from_zcdp(0.5)
    assert 2 * CND(f).cdf(0.5) - 1 == pytest.approx(f.delta_at(0), rel=1e-5)
    assert CND(f).variance() < 1


@pytest.mark.slow
def test_derivatives():
    def epsilon(rho):
        return from_zcdp(rho).epsilon_at(1e-7)

    both = jax.jit(jax.value_and_grad(epsilon))
    above, below = (canonne_kamath_steinke(0.015 + h, 1e-7) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(both(0.015), [epsilon(0.015), (above - below) / 2e-5], rtol=2e-3)
    assert np.isnan(both(-0.015)[0])
    listed = jax.grad(lambda bounds: from_renyi([2, 32], bounds).epsilon_at(1e-7))
    np.testing.assert_allclose(jax.jit(listed)(np.array([0.03, 0.48])), [0, 1], atol=2e-3)
    with pytest.raises(TypeError, match="no second derivative"):
        jax.eval_shape(jax.hessian(epsilon), 0.015)


def test_bad_bounds():
    for call, message in [
        (lambda: from_renyi([1, 2], [0.1, 0.2]), "orders must be above 1"),
        (lambda: from_renyi([2, 3], [0.1]), "as long as"),
        (lambda: from_renyi([], []), "as long as"),
        (lambda: from_renyi([2], [np.nan]), "divergences must be at least 0"),
        (lambda: from_zcdp(-1), "rho must be at least 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_only_an_infinite_order_gives_pure_dp():
    assert from_zcdp(1e-14).epsilon_at(0) == from_renyi([1e9], [1.0]).epsilon_at(0) == np.inf


@pytest.mark.parametrize("epsilon", [1e-6, 1.0, 1000.0])
def test_a_bound_at_every_order_is_pure_dp(epsilon):
    flat = from_event(dp.dp_event.ZCDpEvent(0.0, epsilon))
    for f in flat, from_renyi([2, np.inf], [epsilon, epsilon]):
        assert f.epsilon_at(0) == epsilon and f.delta_at(epsilon) == 0
        assert compose(f, LaplaceDP(1.0), times=2).epsilon_at(0) == 2 * epsilon + 2
