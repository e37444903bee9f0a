"""Noise for vectors: its distribution, and the best attack on it."""

import jax
import marginals
import numpy as np
import optax
import pytest
from scipy import integrate
from scipy import stats as scipy_stats

from jaxcnd import (
    ApproxDP,
    LaplaceDP,
    LinfNoise,
    LogConcaveCND,
    privatize,
    stats,
    training,
)
from jaxcnd._math import gamma
from tests import curves

KEY, ALPHA = jax.random.key(0), np.array([0.02, 0.1, 0.25, 0.5, 0.8])


def attack(draws, shift, log_density):
    """Return the likelihood-ratio test's type II errors, and their standard error."""
    rng, ratios = np.random.default_rng(0), []
    for x in np.float64(draws[::2]), np.float64(draws[1::2]) + shift:
        # Ties are broken at random.
        ratio = np.round(log_density(x - shift) - log_density(x), 6)
        ratios.append(ratio + 1e-7 * rng.random(len(x)))
    cuts = np.quantile(ratios[0], 1 - ALPHA)
    return np.mean(ratios[1][:, None] <= cuts, axis=0), len(x) ** -0.5


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 10, 1000])
@pytest.mark.parametrize("norm", ["linf", "l1"])
def test_the_best_attack_meets_the_curve_at_the_worst_shift_only(norm, d, float32):
    rng = np.random.default_rng(d)
    if norm == "linf":
        noise, worst, order = LinfNoise(1.0), rng.choice([-1, 1], d), np.inf
        log_density, claim = lambda x: -np.abs(x).max(axis=1), LaplaceDP(1.0)(ALPHA)
    else:
        noise, worst, order = LogConcaveCND(curves.logistic_family, 1.0), np.eye(d)[0], 1
        log_density = lambda x: -(x + 2 * np.logaddexp(0, -x)).sum(axis=1)  # noqa: E731
        claim = curves.logistic(ALPHA, 1.0)
    draws = noise.sample(KEY, (min(200_000, 10**7 // d), d))
    errors, sd = attack(draws, worst, log_density)
    np.testing.assert_allclose(errors, claim, atol=3 * sd)
    for shift in rng.normal(size=(2, d)):
        errors, sd = attack(draws, shift / np.linalg.norm(shift, order), log_density)
        assert np.all(errors > claim - 3 * sd) and np.mean(errors - claim) > 0


@pytest.mark.slow
@pytest.mark.parametrize("d", [1, 7, 8, 100])
def test_the_norm_is_gamma_and_a_coordinate_has_its_variance(d, precision):
    draws = np.float64(LinfNoise(0.5).sample(KEY, (40_000, d)))
    assert scipy_stats.kstest(np.abs(draws).max(axis=1), "gamma", (d, 0, 2)).pvalue > 0.001
    assert draws.var() == pytest.approx((d + 1) * (d + 2) / (3 * 0.25), rel=0.03)


def test_the_radius_of_a_billion_coordinates_in_float32(float32):
    radii = np.float64(gamma.whole_gamma(KEY, 10**9, (50_000,), np.float32))
    assert scipy_stats.kstest(radii, scipy_stats.norm(1e9, 1e9**0.5).cdf).pvalue > 0.001


def test_the_density_is_normalised_and_broadcasts():
    x = np.linspace(-30, 30, 1201)
    density = np.exp(LinfNoise(0.8).logpdf(np.stack(np.meshgrid(x, x), axis=-1)))
    assert integrate.trapezoid(integrate.trapezoid(density, x), x) == pytest.approx(1, abs=1e-3)
    found = LinfNoise([1.0, 2.0]).logpdf([-3.0])
    np.testing.assert_allclose(found, scipy_stats.laplace.logpdf(-3, 0, [1, 0.5]))
    assert np.isnan(LinfNoise(1.0).logpdf([0, np.nan]))


@pytest.mark.slow
def test_draws_scale_with_epsilon_and_a_bad_traced_one_gives_nan():
    draws = LinfNoise(1.0).sample(KEY, (2, 20))
    np.testing.assert_allclose(LinfNoise([2, np.inf]).sample(KEY, (2, 20)), draws * np.c_[[0.5, 0]])
    slope = jax.jacrev(lambda epsilon: LinfNoise(epsilon).sample(KEY, (2, 20)))(1.0)
    np.testing.assert_allclose(slope, -draws)
    assert np.isnan(jax.jit(lambda epsilon: LinfNoise(epsilon).sample(KEY, 3))(-1.0)).all()


@pytest.mark.slow
def test_training_has_one_radius_for_the_whole_tree(float32):
    zeros = {"w": np.zeros((3, 4), np.float32), "b": np.zeros(3, np.float32)}
    transform = training.privatizer(KEY, LinfNoise(0.5), 3.0, "linf")

    def step(state, _):
        added, state = transform.update(zeros, state)
        return state, optax.tree.norm(added, "inf")

    norms = jax.lax.scan(step, transform.init(zeros), length=5000)[1]
    assert scipy_stats.kstest(norms, "gamma", (15, 0, 6)).pvalue > 0.001
    assert training.guarantee(LinfNoise(0.5), norm="linf")(0.3) == LaplaceDP(0.5)(0.3)
    least = training.least_noise(ApproxDP(2.0), 1.0, 4, LinfNoise, norm="linf")
    assert least.epsilon == pytest.approx(0.5, rel=1e-3)


def in_a_group():
    transform = training.privatizer(KEY, LinfNoise(1.0), 1.0, "linf")
    optax.masked(transform, [True, False]).init([np.zeros(2), np.zeros(2)])


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: stats.binomial_test(1, 5, 0.5, LinfNoise(1)), TypeError, "whole vector"),
        (lambda: privatize(KEY, [1, 2], LinfNoise(1)), TypeError, "whole vector"),
        (lambda: training.privatizer(KEY, LinfNoise(1), 1), ValueError, 'norm="linf" only'),
        (lambda: training.guarantee(LinfNoise(1), norm="l1"), ValueError, 'norm="linf" only'),
        (in_a_group, ValueError, "one radius"),
        (lambda: LinfNoise(0), ValueError, "above 0"),
        (lambda: LinfNoise(1).sample(KEY, ()), ValueError, "last axis"),
        (lambda: LinfNoise([1, 2]).sample(KEY, 2), ValueError, "broadcasts"),
        (lambda: LinfNoise(1).logpdf(0.0), ValueError, "last axis"),
    ],
)
def test_bad_uses(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.slow
def test_the_example_has_the_errors_that_the_variances_give(float32):
    found = [errors[0] for errors in marginals.main().values()]
    variances = np.r_[2 * 64**2, 2 * 64**2, 65 * 66 / 3]
    np.testing.assert_allclose(found, 100 * np.sqrt(variances) / 1797, rtol=0.02)
