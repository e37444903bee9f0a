"""Smooth curves, tabulated as polynomials. The oracle is each shift family's closed form."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxcnd import CND, CustomTradeoff, GaussianDP, GaussianNoise, Tulap
from tests import curves

U = np.r_[np.random.default_rng(0).uniform(size=20_000), np.logspace(-19, -1, 500)]
NORMAL, LOGISTIC = (special.ndtr, special.ndtri), (special.expit, special.logit)
FAMILIES = {
    "bare gaussian": (lambda mu: CustomTradeoff(curves.gaussian, mu), NORMAL),
    "logistic": (
        lambda shift: CustomTradeoff(curves.logistic, shift, power=curves.logistic_power),
        LOGISTIC,
    ),
}


def exact_cdf(standard, shift, x):
    (cdf, quantile), cell = standard, np.round(x)
    return cdf(quantile(0.5 + (1 - 2 * cdf(-shift / 2)) * (x - cell)) + cell * shift)


def exact_quantile(standard, shift, u):
    cdf, quantile = standard
    cell = np.round(quantile(u) / shift)
    return cell + (cdf(quantile(u) - cell * shift) - 0.5) / (1 - 2 * cdf(-shift / 2))


def error_of(x, standard, shift, u):
    return np.abs(exact_cdf(standard, shift, np.asarray(x, float)) - u).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_a_smooth_curve_needs_no_lookup_and_keeps_its_error(name, precision):
    (family, standard), u = FAMILIES[name], U.astype(f"float{precision}")
    for shift in 1e-3, 0.3, 4.0:
        noise = CND(family(shift)).tabulate()
        assert error_of(noise.quantile(u), standard, shift, u) <= noise.error + 1e-13
        assert noise.error <= (1e-6 if precision == 32 else 1e-9)
    program = jax.jit(lambda noise, key: noise.sample(key, 64)).lower(noise, jax.random.key(0))
    assert "gather" not in program.as_text() and "while" not in program.as_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, precision", [("bare gaussian", 32), ("logistic", 64)], indirect=["precision"]
)
def test_a_traced_fit_holds_across_a_schedule(name, precision):
    (family, standard), u = FAMILIES[name], U[::20].astype(f"float{precision}")

    def read(shift):
        noise = CND(family(shift)).tabulate()
        return noise.quantile(u), noise.error

    shifts = np.geomspace(0.02, 6, 200).astype(u.dtype)
    for shift, x, error in zip(shifts, *jax.jit(jax.vmap(read))(shifts), strict=True):
        assert error_of(x, standard, float(shift), u) <= error + 1e-13
        assert error <= (2e-5 if precision == 32 else 1e-9)


@pytest.mark.slow
def test_derivatives_in_the_curve(float32):
    (family, standard), u = FAMILIES["logistic"], np.float32([1e-4, 0.01, 0.2, 0.45, 0.9])
    slopes = jax.jit(jax.jacrev(lambda shift: CND(family(shift)).tabulate().quantile(u)))
    for shift in 0.05, 0.5, 3.0:
        above, below = (exact_quantile(standard, shift + h, u.astype(float)) for h in (1e-7, -1e-7))
        np.testing.assert_allclose(slopes(shift), (above - below) / 2e-7, rtol=1e-4)


@pytest.mark.slow
def test_derivatives_of_a_fit_that_reaches_masses_whose_squares_underflow(float32):
    def mean_square(mu):
        f = CustomTradeoff(curves.gaussian, mu, power=curves.gaussian_power)
        return jnp.mean(CND(f).tabulate().sample(key, 1000) ** 2)

    key, slope = jax.random.key(0), jax.jit(jax.grad(mean_square))
    u = special.ndtr(np.asarray(GaussianNoise(1.0).sample(key, 1000), float))
    for mu in 0.05, 0.5, 3.0:
        above, below = (np.mean(exact_quantile(NORMAL, mu + h, u) ** 2) for h in (1e-7, -1e-7))
        assert slope(mu) == pytest.approx((above - below) / 2e-7, rel=1e-4)


@pytest.mark.slow
def test_a_traced_fit_that_misses_gives_nan(float32):
    @jax.jit
    def draw(epsilon, delta, smooth, tolerance):
        def curve(alpha):
            return jnp.where(smooth, curves.logistic(alpha, epsilon), kinked(alpha))

        def kinked(alpha):
            return curves.approx(alpha, epsilon, delta)

        noise = CND(CustomTradeoff(curve)).tabulate(tolerance)
        return jnp.stack([noise.sample(jax.random.key(0)), noise.cdf(0.1), noise.error])

    assert np.isfinite(draw(1.0, 0.0, True, 1e-5)).all()
    for missed in (
        (1.0, 0.0, False, 1e-5),
        (1.0, 0.01, False, 1e-5),
        (1.0, 0.0, True, 1e-9),
        (-1.0, 0.0, True, 1e-5),
        (1.0, 0.0, True, 2.0),
    ):
        assert np.isnan(draw(*missed)).all(), missed


@pytest.mark.slow
def test_every_method_and_the_far_tail():
    family, standard = FAMILIES["logistic"]
    noise = pickle.loads(pickle.dumps(CND(family(0.7)).tabulate()))
    x = np.array([-300.2, -90.3, -11.2, -1.5001, -0.7, -0.2, 0.0])
    np.testing.assert_allclose(noise.logcdf(x), np.log(exact_cdf(standard, 0.7, x)), atol=2e-2)
    np.testing.assert_allclose(noise.cdf(x[1:]), exact_cdf(standard, 0.7, x[1:]), rtol=1e-6)
    density = (exact_cdf(standard, 0.7, x + 1e-6) - exact_cdf(standard, 0.7, x - 1e-6)) / 2e-6
    np.testing.assert_allclose(noise.pdf(x[1:]), density[1:], rtol=1e-5)
    np.testing.assert_allclose(jax.vmap(jax.grad(noise.cdf))(x[1:]), density[1:], rtol=1e-5)
    assert noise.support() == (-np.inf, np.inf) and noise.quantile(0.5) == 0


@pytest.mark.slow
def test_no_attack_beats_the_guarantee_even_past_the_fit():
    noise, x = CND(CustomTradeoff(curves.gaussian, 1.0)).tabulate(), np.linspace(-30, 0, 3001)
    allowed = np.log(special.ndtr(special.ndtri(noise.cdf(x)) + 1))
    assert np.max(noise.logcdf(x + 1) - allowed) < 1e-3


@pytest.mark.slow
def test_a_key_gives_the_draws_of_the_exact_noise(precision):
    key = jax.random.key(5)
    for exact in CND(GaussianDP(0.4)), Tulap(0.4):
        draws = exact.tabulate().sample(key, 5000)
        np.testing.assert_allclose(draws, exact.sample(key, 5000), atol=3e-5)
