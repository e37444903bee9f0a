import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxcnd import (
    CND,
    ApproxDP,
    CustomTradeoff,
    GaussianDP,
    GaussianNoise,
    LaplaceDP,
    LaplaceNoise,
    PiecewiseLinear,
    Tulap,
    kernels,
)
from tests import curves, oracles

ROUTES = {
    "tulap": (lambda s: CND(ApproxDP(s, 1e-3)), lambda s: oracles.approx_dp(s, 1e-3)),
    "tulap in delta": (lambda s: Tulap(0.5, s / 100), lambda s: oracles.approx_dp(0.5, s / 100)),
    "gaussian": (lambda s: CND(GaussianDP(s)), oracles.gaussian_dp),
    "laplace": (lambda s: CND(LaplaceDP(s)), oracles.laplace_dp),
    "loop": (lambda s: CND(CustomTradeoff(curves.logistic, s)), oracles.logistic_dp),
}


def differences(fn, point):
    orders = (1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)
    values = [float(mp.diff(fn, point, order, h=mp.mpf(10) ** -10)) for order in orders]
    return values[:2], np.reshape(values[2:], (2, 2))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "at"), [("cdf", -2.3), ("quantile", 0.97)])
@pytest.mark.parametrize(("build", "oracle"), ROUTES.values(), ids=ROUTES)
def test_gradient_and_hessian(build, oracle, method, at):
    def fn(point):
        return getattr(build(point[0]), method)(point[1])

    gradient, hessian = differences(lambda s, x: getattr(oracles, method)(oracle(s), x), (0.7, at))
    got_gradient, push = jax.jit(
        lambda p: jax.vmap(lambda v: jax.jvp(jax.grad(fn), (p,), (v,)), out_axes=(None, 0))(
            jnp.eye(2)
        )
    )(jnp.array([0.7, at]))
    np.testing.assert_allclose(got_gradient, gradient, rtol=1e-8)
    np.testing.assert_allclose(push, hessian, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_forward_mode_through_the_kernel_and_a_closure():
    expected = float(mp.diff(lambda s: oracles.cdf(oracles.logistic_dp(s), -2.3), 0.7, h=1e-10))

    def closed_over(shift):
        return kernels.cdf(CustomTradeoff(lambda a: curves.logistic(a, shift)), -2.3)

    assert jax.jvp(closed_over, (0.7,), (1.0,))[1] == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_hessian_of_a_curve_with_infinite_slope_at_zero():
    def quantile(mu):
        return kernels.quantile(CustomTradeoff(curves.gaussian, mu), 0.01)

    exact = mp.diff(lambda mu: oracles.quantile(oracles.gaussian_dp(mu), 0.01), 0.5, 2, h=1e-10)
    assert jax.jit(jax.hessian(quantile))(0.5) == pytest.approx(float(exact), rel=1e-8)


@pytest.mark.parametrize(
    ("build", "oracle"),
    [
        (lambda s: CustomTradeoff(curves.logistic, s), oracles.logistic_dp),
        (lambda s: CustomTradeoff(curves.approx, s, 0.1), lambda s: oracles.approx_dp(s, 0.1)),
    ],
)
def test_fixed_point_is_differentiated_implicitly(build, oracle):
    slope = jax.grad(lambda s: build(s).fixed_point())
    expected = [float(mp.diff(lambda s: oracle(s).fixed_point(), 0.7, n)) for n in (1, 2)]
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(slope))(0.7), expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tulap", "gaussian", "loop"])
def test_samples_have_pathwise_derivatives(name):
    build, oracle = ROUTES[name]
    draws, slopes = jax.jvp(lambda s: build(s).sample(jax.random.key(1), 4), (0.7,), (1.0,))
    for x, slope in zip(draws.tolist(), slopes, strict=True):
        u = oracles.cdf(oracle(0.7), x)
        expected = mp.diff(lambda s, u=u: oracles.quantile(oracle(s), u), 0.7, h=1e-10)
        assert slope == pytest.approx(float(expected), rel=1e-7)


@pytest.mark.slow
def test_gradient_in_the_knots():
    def cdf(c):
        return CND(PiecewiseLinear(jnp.array([0, c, 1]), jnp.array([1, c, 0]))).cdf(-2.3)

    exact = mp.diff(lambda c: oracles.cdf(oracles.approx_dp(mp.log(1 / c - 1)), -2.3), 0.3, h=1e-10)
    assert jax.jit(jax.grad(cdf))(0.3) == pytest.approx(float(exact), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        Tulap,
        lambda s: Tulap(s, 1e-3),
        lambda s: Tulap(0 * s, s / 100),
        lambda s: CND(GaussianDP(s)),
        lambda s: CND(LaplaceDP(s)),
        GaussianNoise,
        LaplaceNoise,
        lambda s: CND(CustomTradeoff(curves.logistic, s)),
    ],
)
def test_no_nan_gradient_at_a_valid_point(build, float32):
    x = jnp.array([-np.inf, -1e30, -300, -7.5, -0.5, 0, 0.5, 1, 40, 1e30, np.inf])
    u = jnp.array([1e-30, 1e-9, 0.2, 0.5, 0.999])

    def total(scale, x, u):
        noise = build(scale)
        return noise.cdf(x).sum() + noise.pdf(x[2:-2]).sum() + noise.quantile(u).sum()

    gradient = jax.jit(jax.grad(total, (0, 1, 2)))
    for scale in 0.01, 1.0, 12.0:
        assert not any(np.isnan(part).any() for part in gradient(scale, x, u)), scale
