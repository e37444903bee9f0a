"""Closed forms and kernels against the literal recursion in mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxcnd import (
    CND,
    ApproxDP,
    CustomTradeoff,
    GaussianDP,
    GaussianNoise,
    LaplaceDP,
    LaplaceNoise,
    Tulap,
    kernels,
)
from jaxcnd.noise import HistogramMgf, tail_of
from tests import curves, oracles

SCALES = [1e-4, 0.01, 0.5, 3.0, 50.0]
FAMILIES = {
    "approx": (ApproxDP, oracles.approx_dp),
    "gaussian": (GaussianDP, oracles.gaussian_dp),
    "laplace": (LaplaceDP, oracles.laplace_dp),
}


def stepped(name, scale, x):
    """The cdf after all steps at once, for the depths that the literal recursion cannot reach."""
    with mp.workdps(200):
        k, scale = int(mp.ceil(-mp.mpf(x) - 0.5)), mp.mpf(scale)
        u = oracles.cdf(FAMILIES[name][1](scale), mp.mpf(x) + k, 200)
        if name == "gaussian":
            return mp.ncdf(oracles.normal_quantile(u) - k * scale)
        if name == "laplace" and u > 0.5 and k:
            u = 1 / (4 * (1 - u))
        return u * mp.exp(-k * scale)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_shortcut_oracle_is_the_literal_recursion(name):
    for scale, x in [(0.5, -20.25), (3.0, -0.6), (50.0, -1.2), (0.01, -150.7)]:
        digits = 400 if scale > 10 else 60
        literal = oracles.cdf(
            FAMILIES[name][1](scale), x, digits + 500 * (name == "gaussian") * (scale > 10)
        )
        assert abs(stepped(name, scale, x) / literal - 1) < 1e-20


@pytest.mark.slow
@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("name", FAMILIES)
def test_named_families_to_the_end_of_the_format(name, scale, precision):
    dtype, depth, rtol = (np.float64, 300, 1e-10) if precision == 64 else (np.float32, 30, 1e-4)
    scale = float(dtype(scale))
    noise, u = CND(FAMILIES[name][0](scale)), np.logspace(-depth, -0.4, 12)
    x = np.r_[noise.quantile(u), -0.5, -0.51, -1.49].astype(dtype)
    exact = np.array([float(stepped(name, scale, float(v))) for v in x])
    kept = exact >= 10.0**-depth
    np.testing.assert_allclose(noise.cdf(x)[kept], exact[kept], rtol=rtol)
    np.testing.assert_allclose(noise.sf(-x)[kept], exact[kept], rtol=rtol)
    spacing = 8 * np.spacing(np.abs(x[:12]))
    for target, at, step in zip(u, x[:12].tolist(), spacing.tolist(), strict=True):
        assert stepped(name, scale, at - step) < target * (1 + rtol)
        assert stepped(name, scale, at + step) > target * (1 - rtol)
    beyond = (3 * x[:2] - 2.2).astype(dtype)
    logs = [float(mp.log(stepped(name, scale, float(v)))) for v in beyond]
    np.testing.assert_allclose(noise.logcdf(beyond), logs, rtol=rtol)
    np.testing.assert_allclose(noise.logsf(x)[kept], np.log1p(-exact[kept]), rtol=rtol)


@pytest.mark.parametrize(
    ("epsilon", "delta"),
    [
        (0.0, 1e-3),
        (1e-4, 1e-2),
        (0.1, 1e-12),
        (0.5, 1e-3),
        (1.0, 0.3),
        (5.0, 1e-200),
        (50.0, 1e-5),
        (2.0, 0.999),
        (1.0, 1.0),
    ],
)
def test_truncated_tulap(epsilon, delta):
    noise, oracle = Tulap(epsilon, delta), oracles.approx_dp(epsilon, delta)
    edge = float(oracles.quantile(oracle, 0, 260))
    assert noise.support()[0] == pytest.approx(edge, rel=1e-13)
    x = np.r_[edge * np.linspace(0, 0.99, 8), edge + 1e-6, edge + 1e-12, edge - 0.01]
    exact = [float(oracles.cdf(oracle, v, 260)) for v in x]
    np.testing.assert_allclose(noise.cdf(x)[:8], exact[:8], rtol=1e-10)
    # At the edge two terms of up to 1/2 cancel, each with a rounding error of its own.
    np.testing.assert_allclose(noise.cdf(x)[8:], exact[8:], rtol=0, atol=2.5e-16)
    np.testing.assert_allclose(noise.quantile(exact[:9]), x[:9], rtol=1e-11, atol=1e-14)


def test_published_values():
    assert CND(GaussianDP(0.5)).cdf(-2.3) == pytest.approx(0.12527767057524583, rel=1e-13)
    assert CND(GaussianDP(0.5)).cdf(-20.25) == pytest.approx(
        2.1612758762118995e-24, rel=1e-12, abs=0
    )
    assert Tulap(0.5, 1e-3).cdf(-4.7) == pytest.approx(0.045677377444136316, rel=1e-13)
    assert CND(LaplaceDP(1)).cdf(-1.7) == pytest.approx(0.08857967289163075, rel=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("family", [GaussianDP, LaplaceDP, ApproxDP, lambda e: ApproxDP(e, 1e-4)])
def test_closed_forms_agree_with_the_kernels(family):
    f = family(np.array([0.05, 1.0, 6.0]))
    u = np.r_[0, np.logspace(-250, -1, 9), 0.4, 0.5, 0.93][:, None]
    x = CND(f).quantile(u)
    np.testing.assert_allclose(kernels.quantile(f, u), x, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(kernels.cdf(f, x + 0.01), CND(f).cdf(x + 0.01), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("curve", "oracle", "extra"),
    [
        (curves.gaussian, oracles.gaussian_dp, ()),
        (curves.approx, oracles.approx_dp, (0.0,)),
        (curves.approx, oracles.approx_dp, (2.0**-10,)),
    ],
)
def test_a_bare_callable(curve, oracle, extra, precision):
    atol, u = (
        (1e-12 if precision == 64 else 1e-5),
        np.array([1e-13, 1e-9, 1e-5, 1e-3, 0.1, 0.45, 0.8]),
    )
    for scale in 0.1, 1.0, 5.0:
        noise, exact = CND(CustomTradeoff(curve, scale, *extra)), oracle(scale, *extra)
        x = noise.quantile(u)
        reached = [float(oracles.cdf(exact, float(v), 30)) for v in x]
        np.testing.assert_allclose(reached, u, rtol=0, atol=atol)
        np.testing.assert_allclose(noise.cdf(x), reached, rtol=0, atol=atol)
        # The chord makes the far tail heavier, never lighter.
        assert reached[0] <= u[0] * 1.01 or extra == (2.0**-10,)


def test_a_callable_with_its_power_keeps_relative_accuracy():
    noise = CND(CustomTradeoff(curves.logistic, 2.0, power=curves.logistic_power))
    x = np.array([-0.9, -7.3, -200.1, -400.2])
    exact = [oracles.cdf(oracles.logistic_dp(2.0), v, 400) for v in x]
    np.testing.assert_allclose(noise.cdf(x), [float(v) for v in exact], rtol=1e-10)
    np.testing.assert_allclose(noise.logcdf(x), [float(mp.log(v)) for v in exact], rtol=1e-10)


@pytest.mark.parametrize(
    ("noise", "peer"),
    [(GaussianNoise(0.4), stats.norm(0, 2.5)), (LaplaceNoise(0.4), stats.laplace(0, 2.5))],
)
def test_smooth_noises_against_scipy(noise, peer):
    x, u = np.array([-90.0, -3, 0, 0.2, 25]), np.array([0, 1e-200, 0.3, 0.9, 1])
    for method in "cdf", "sf", "logcdf", "logsf", "pdf", "logpdf":
        np.testing.assert_allclose(
            getattr(noise, method)(x), getattr(peer, method)(x), rtol=1e-11, atol=1e-290
        )
    np.testing.assert_allclose(noise.quantile(u), peer.ppf(u), rtol=1e-13)
    assert noise.variance() == pytest.approx(peer.var())
    assert noise.cf(0.7) == pytest.approx(
        2 * integrate.quad(peer.pdf, 0, np.inf, weight="cos", wvar=0.7)[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "oracle"),
    [
        (Tulap(1.0), oracles.approx_dp(1.0)),
        (Tulap(0.3, 0.02), oracles.approx_dp(0.3, 0.02)),
        (Tulap(0.0, 0.07), oracles.approx_dp(0.0, 0.07)),
        (CND(LaplaceDP(1.5)), oracles.laplace_dp(1.5)),
        (CND(CustomTradeoff(curves.logistic, 1.0)), oracles.logistic_dp(1.0)),
    ],
)
def test_density_variance_and_cf(noise, oracle):
    x = np.array([-3.3, -0.8, 0.1, 1.7])
    slopes = [float(mp.diff(lambda v: oracles.cdf(oracle, v), at, h=1e-15)) for at in x]
    np.testing.assert_allclose(noise.pdf(x), slopes, rtol=1e-11)

    edge = min(float(noise.support()[1]), 45.0)
    breaks = np.r_[np.arange(0, edge, 0.5), edge]
    nodes, weights = np.polynomial.legendre.leggauss(40)
    x = (breaks[:-1, None] + np.diff(breaks)[:, None] * (nodes + 1) / 2).ravel()
    mass = np.asarray(noise.pdf(x)) * (np.diff(breaks)[:, None] * weights).ravel()
    t = np.array([0, 1e-3, 0.9, 2 * np.pi, 7.0, -40.0])
    assert noise.variance() == pytest.approx(mass @ x**2, rel=1e-10)
    np.testing.assert_allclose(noise.cf(t), np.cos(t[:, None] * x) @ mass, atol=1e-9)


@pytest.mark.slow
def test_moments_of_a_batch_and_of_very_wide_noise():
    epsilon = np.array([1e-4, 1.0, 50.0])
    b = np.exp(-epsilon)
    np.testing.assert_allclose(Tulap(epsilon).variance(), 2 * b / np.expm1(-epsilon) ** 2 + 1 / 12)
    assert Tulap(0, 1e-9).variance() == pytest.approx(1e18 / 12)
    batch = CND(CustomTradeoff(curves.approx, np.array([0.5, 2.0]), 0.0))
    np.testing.assert_allclose(batch.variance(), Tulap([0.5, 2.0]).variance(), rtol=1e-10)


def test_the_transform_of_a_histogram(usual_promotion):
    @jax.jit
    def transform(tilt, t):
        scale, value = HistogramMgf(tail_of(GaussianNoise(1.0), tilt), tilt)(tilt, t)
        return jnp.exp(scale), value

    t = np.array([0.0, 0.7, 3.0])
    found = np.multiply(*jax.device_get(transform(jnp.float64(1.5), t)))
    np.testing.assert_allclose(found, np.exp((1.5 + 1j * t) ** 2 / 2), rtol=1e-8)
