import jax
import numpy as np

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


def test_the_hosts_special_functions_against_scipy():
    from scipy import special as reference

    p, x = np.array([0, 1e-300, 0.3, 1 - 1e-9, 1, 2]), np.array([0, 0.3, 50, 700, 710, 1e12])
    with backend.in_numpy():
        scores, bessel = special.ndtri(p), special.i0e(x)
    np.testing.assert_allclose(scores, reference.ndtri(p), rtol=1e-14)
    assert np.all(np.abs(bessel / reference.i0e(x) - 1 - 1e-4) <= 1e-4 + 1e-14)
