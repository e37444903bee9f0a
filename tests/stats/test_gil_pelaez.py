import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats as scipy_stats

from jaxcnd import Tulap, stats
from tests.stats import direct


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cf", "peer"),
    [
        (lambda t, s: jnp.exp(3j * t - (s * t) ** 2 / 2), lambda s: scipy_stats.norm(3, s)),
        (lambda t, s: (1 - 1j * s * t) ** -2, lambda s: scipy_stats.gamma(2, 0, s)),
        (lambda t, s: jnp.exp(-s * jnp.abs(t)), lambda s: scipy_stats.cauchy(0, s)),
        (lambda t, s: jnp.sinc(s * t / jnp.pi), lambda s: scipy_stats.uniform(-s, 2 * s)),
    ],
)
def test_gil_pelaez_against_scipy(cf, peer):
    x, scale = np.array([-np.inf, -2.0, 0.3, 3.1, 9.0]), np.array([[0.5], [4.0]])
    result = stats.gil_pelaez(cf, x, scale, tolerance=1e-7)
    assert result.converged.all()
    assert np.all(np.abs(result.cdf - peer(scale).cdf(x)) <= result.error + 1e-9)


@pytest.mark.slow
def test_gil_pelaez_differentiates_through_a_closure():
    slope = jax.grad(lambda s: stats.gil_pelaez(lambda t: jnp.exp(-((s * t) ** 2) / 2), 1.0).cdf)(
        2.0
    )
    assert slope == pytest.approx(-scipy_stats.norm.pdf(0.5) / 4)


def noisy_count(t, n, epsilon, unit):
    return (0.5 + 0.5 * jnp.exp(1j * t * unit)) ** n * Tulap(epsilon).cf(t * unit)


@pytest.mark.slow
@pytest.mark.parametrize(
    "transform, precision",
    [(lambda fn: fn, 64), (jax.jit, 32)],
    ids=["eager", "traced"],
    indirect=["precision"],
)
def test_a_noisy_counts_cf_revives(transform, precision):
    n = np.array([400, 400, 400, 30, 10_000, 10_000, 1e6])
    x = n / 2 + np.array([-10, -10.25, -10.25, 2.25, 31.375, 31.375, 400.25])
    epsilon, unit = np.array([1, 1, 8, 3, 1, 5, 1.0]), np.array([1, 1, 2**-9, 1, 1, 2**-13, 1])
    exact = [
        direct.binomial_pvalue(z, size, 0.5, lambda v, e=e: direct.tulap_cdf(v, e), "less")
        for z, size, e in zip(x, n, epsilon, strict=True)
    ]
    assert exact[0] == pytest.approx(0.161136, abs=1e-6)
    result = transform(lambda *args: stats.gil_pelaez(noisy_count, *args))(
        x * unit, n, epsilon, unit
    )
    honest = np.abs(np.float64(result.cdf) - exact) <= np.float64(result.error) + 1e-10
    converged = np.asarray(result.converged)
    assert np.all(honest[converged])
    assert converged[3] if precision == 32 and transform is jax.jit else converged.all()
