import jax
import numpy as np
import pytest
from scipy import special as reference

from jaxcnd._jax import backend
from jaxcnd._math import special, vectorised

RNG = np.random.default_rng(0)


def test_arctan2_against_the_c_library(precision):
    y, x = (RNG.normal(size=(2, 5000)) * 10.0 ** RNG.integers(-9, 2, (2, 5000))).astype(
        f"float{precision}"
    )
    y[:3], x[:3] = 0, [0, 1, -1]
    exact = np.arctan2(y.astype(float), x)
    np.testing.assert_allclose(
        jax.jit(vectorised.arctan2)(y, x), exact, rtol=3 * np.finfo(x.dtype).eps
    )
    assert jax.grad(vectorised.arctan2)(0.0, 2.0) == 0.5


def test_log1p_against_the_c_library():
    x = np.r_[-RNG.random(3000), -np.logspace(-300, -1, 300), np.logspace(-16, 9, 300) - 1, 0]
    np.testing.assert_allclose(jax.jit(vectorised.log1p)(x), np.log1p(x), rtol=7e-16)


@pytest.mark.parametrize("name", ["log", "log1p", "expm1"])
def test_logs_and_exponentials_over_their_whole_range(name, precision):
    info = np.finfo(f"float{precision}")
    reach, powers = -np.log(info.tiny), RNG.uniform(-0.99, 1, 3000)
    x = {
        "log": np.r_[np.exp(reach * powers), RNG.uniform(0.5, 2, 3000), info.tiny, 1, info.max],
        "log1p": np.r_[np.exp(reach * powers), RNG.uniform(-1, 2, 3000), 0],
        "expm1": np.r_[reach * powers, RNG.normal(size=3000), 1e-30, 0, reach, -reach],
    }[name].astype(info.dtype)
    ours, exact = getattr(vectorised, name), getattr(np, name)(x.astype(np.longdouble))
    np.testing.assert_allclose(jax.jit(ours)(x), exact, rtol=3 * info.eps)
    slope = {"log": 2, "log1p": 2 / 3, "expm1": np.exp(0.5)}[name]
    assert jax.jit(jax.grad(ours))(0.5) == pytest.approx(slope)


def test_the_normal_quantile_against_scipy(precision):
    info = np.finfo(f"float{precision}")
    small = info.tiny ** RNG.random(3000), np.exp(-30 * RNG.random(3000))
    edges = 0, -0.0, info.tiny, 0.5 - info.eps, 0.5, 1 - info.epsneg, 1, -1e-9, 2, np.inf, np.nan
    p = np.concatenate([*small, RNG.random(3000), edges]).astype(info.dtype)
    # In float64 the reference's own rounding takes up to three of these units.
    np.testing.assert_allclose(special.ndtri(p), reference.ndtri(p.astype(float)), 5 * info.eps)


def test_the_hosts_special_functions_against_scipy():
    p, x = np.array([0, 1e-300, 0.3, 1 - 1e-9, 1, 2]), np.array([0, 0.3, 50, 700, 710, 1e12])
    with backend.in_numpy():
        scores, bessel = special.ndtri(p), special.i0e(x)
    np.testing.assert_allclose(scores, reference.ndtri(p), rtol=1e-14)
    assert np.all(np.abs(bessel / reference.i0e(x) - 1 - 1e-4) <= 1e-4 + 1e-14)
