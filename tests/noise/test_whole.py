"""Discrete Gaussian and Laplace noise, and sums of noises, against direct sums."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcnd
from jaxcnd import (
    ApproxDP,
    DiscreteCND,
    DiscreteGaussian,
    DiscreteLaplace,
    GaussianNoise,
    LaplaceNoise,
    Tulap,
    accounting,
    sum_of,
)
from jaxcnd._jax import backend
from jaxcnd._math.discrete_normal import DiscreteNormal

slow = pytest.mark.slow
KEY, K = jax.random.key(0), np.arange(-300.0, 301)


def pmf_of(width, power, k=K):
    weights = np.exp(-(abs(k / width) ** power) / power)
    return weights / weights.sum()


def summed(*pmfs):
    return functools.reduce(functools.partial(np.convolve, mode="same"), pmfs)


@pytest.mark.parametrize("sigma", [0.05, 0.3, 1, 2.9, 3.2, 5, 18, 40, 1000])
def test_the_discrete_normal_far_into_its_tail(sigma):
    k = np.arange(np.ceil(45 * sigma) + 2)
    pmf = pmf_of(sigma, 2, np.r_[-k[:0:-1], k])[k.size - 1 :]
    beyond = np.cumsum(pmf[::-1].astype(np.longdouble))[::-1][1:].astype(float)
    k, beyond = k[:-1][beyond > 1e-250], beyond[beyond > 1e-250]
    with backend.in_numpy():
        law = DiscreteNormal(np.asarray(float(sigma)))
        np.testing.assert_allclose(law.beyond(k), beyond, rtol=2e-12)
        np.testing.assert_allclose(law.log_below(-k), np.log(beyond), rtol=2e-12)
        for share in 1e-3, 0.499:
            found = law.locate(beyond + share * pmf[: k.size])
            np.testing.assert_allclose(found, [k, share + 0 * k], atol=1e-8)


NOISES = {
    "gaussian": (DiscreteGaussian(3.5), pmf_of(3.5, 2)),
    "narrow gaussian": (DiscreteGaussian(0.3), pmf_of(0.3, 2)),
    "laplace": (DiscreteLaplace(2.0), pmf_of(2, 1)),
    "canonical": (DiscreteCND(ApproxDP(0.5)), pmf_of(2, 1)),
    "sum": (
        sum_of(DiscreteGaussian(2), DiscreteLaplace(0.7), times=3),
        summed(*[pmf_of(2, 2), pmf_of(0.7, 1)] * 3),
    ),
}


@pytest.mark.parametrize("name", NOISES)
@slow
def test_a_distribution_against_its_pmf(name):
    noise, pmf = NOISES[name]
    k, cdf = K[pmf > 1e-25], np.cumsum(pmf)[pmf > 1e-25]
    np.testing.assert_allclose(noise.pmf(k), pmf[pmf > 1e-25], rtol=1e-10)
    np.testing.assert_allclose(noise.cdf(k), cdf, rtol=1e-10)
    assert noise.variance() == pytest.approx(pmf @ K**2, rel=1e-10)
    own, is_clear = np.asarray(noise.cdf(k)), cdf < 1 - 1e-9
    assert np.all(np.asarray(noise.quantile(own))[is_clear] == k[is_clear])
    assert np.all(np.asarray(noise.quantile(np.minimum(own * (1 + 1e-11), 1)) > k)[is_clear])


@slow
@pytest.mark.parametrize("name", ["gaussian", "narrow gaussian", "laplace", "sum"])
def test_draws_in_float32(name, float32):
    noise, pmf = NOISES[name]
    draws = np.asarray(noise.sample(KEY, 400_000))
    found, is_common = np.bincount(draws.astype(int) + 300, minlength=K.size), pmf > 2e-5
    wanted = pmf[is_common] * found[is_common].sum() / pmf[is_common].sum()
    assert stats.chisquare(found[is_common], wanted).pvalue > 1e-3


@slow
def test_the_variance_and_ends_of_wide_and_of_bounded_noise():
    b = np.exp(-1 / np.array([100, 1e4, 1e7]))
    found = DiscreteLaplace([100, 1e4, 1e7]).variance()
    np.testing.assert_allclose(found, 2 * b / (1 - b) ** 2, rtol=1e-7)
    uniform = DiscreteCND(ApproxDP(0.0, 0.2))
    assert uniform.quantile([0, 1]).tolist() == [-2, 2] and uniform.variance() == pytest.approx(2)
    assert DiscreteGaussian(2).quantile([0, 1]).tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize("sigma, shift", [(2, 1), (0.4, 1), (5, 3)])
@slow
def test_the_curve_of_a_discrete_gaussian_is_that_of_its_best_tests(sigma, shift):
    f, first = DiscreteGaussian(sigma).tradeoff.group(shift), pmf_of(sigma, 2)
    second, alpha = np.roll(first, -shift), np.r_[1e-30, 1e-8, np.linspace(0.001, 0.999, 50)]
    power = np.interp(alpha, np.cumsum(first), np.cumsum(second))
    np.testing.assert_allclose(f.power(alpha), power, rtol=1e-9)
    np.testing.assert_allclose(f(alpha), 1 - power, atol=1e-12)
    epsilon = np.linspace(0, 5, 31)
    delta = np.maximum(second - np.exp(epsilon[:, None]) * first, 0).sum(axis=1)
    np.testing.assert_allclose(f.delta_at(epsilon), delta, rtol=1e-9)
    np.testing.assert_allclose(f.epsilon_at(delta), epsilon, atol=1e-7)
    assert jaxcnd.check_tradeoff(f).ok


def test_discrete_gaussians_compose_as_their_sum_does():
    total, run = (
        summed(*[pmf_of(4, 2)] * 9),
        accounting.compose(DiscreteGaussian(4).tradeoff, times=9),
    )
    delta = total @ np.maximum(-np.expm1(2.0 - (2 * K + 9) / 32), 0)
    assert delta <= run.delta_at(2.0) <= 1.01 * delta
    (budget := accounting.Budget(accounting.from_zcdp(1.0))).spend(run)
    assert "spent: 0.28125 of" in repr(budget)


@slow
def test_slopes_in_sigma_and_bad_traced_parameters():
    def readings(sigma):
        noise = DiscreteGaussian(sigma)
        pvalue = jaxcnd.stats.binomial_test(40, 500, 0.05, noise).pvalue
        return jnp.stack([noise.pmf(3), noise.variance(), noise.tradeoff.epsilon_at(1e-6), pvalue])

    slopes = jax.jit(jax.jacrev(readings))
    for sigma in 0.7, 6.1:
        chord = (readings(sigma + 1e-6) - readings(sigma - 1e-6)) / 2e-6
        np.testing.assert_allclose(slopes(sigma), chord, rtol=1e-5)
    for kind in DiscreteGaussian, DiscreteLaplace:
        assert np.isnan(jax.jit(lambda x, k=kind: k(x).sample(KEY))(jnp.array([0.0, -1]))).all()


@slow
def test_renyi_divergences_past_where_delta_underflows():
    f, orders = DiscreteGaussian(0.5).tradeoff, np.array([2, 32, 200])
    np.testing.assert_allclose(accounting.renyi(f, orders), 2 * orders, rtol=2e-4)
    k = np.arange(65)
    exact = special.logsumexp(stats.binom.logpmf(k, 64, 0.01) + 2 * k * (k - 1)) / 63
    assert exact * (1 - 1e-4) <= accounting.renyi(accounting.subsample(f, 0.01), 64) <= exact * 1.01


@slow
def test_quantiles_where_a_cell_holds_nearly_all_or_nearly_nothing(float32):
    assert DiscreteGaussian(0.1).quantile(1e-18) == DiscreteLaplace(0.02).quantile(1e-18) == 0
    assert DiscreteGaussian(1e6).quantile(np.float32(0.5)) == 0


def test_a_batch_of_sums_shares_its_tables():
    sigma, times = np.array([[1.0], [2.0]]), np.tile([1, 4, 9], 1000)
    noise = sum_of(DiscreteGaussian(sigma), times=times)
    found = jaxcnd.stats.binomial_test(2, 1, 0.0, noise, "greater").pvalue
    tails = [[summed(*[pmf_of(s, 2)] * t)[K >= 2].sum() for t in times[:3]] for s in sigma[:, 0]]
    np.testing.assert_allclose(found, np.tile(tails, 1000), rtol=1e-10)
    assert max(np.size(leaf) for leaf in jax.tree.leaves(noise)) == 6000


@slow
def test_continuous_sums_against_closed_forms():
    x = np.linspace(0, 23, 200)
    two = sum_of(LaplaceNoise(scale=1), times=2)
    np.testing.assert_allclose(two.sf(x), np.exp(-x) * (2 + x) / 4, rtol=1e-4)
    assert two.variance() == 4 and two.cf(0.7) == pytest.approx(1.49**-2, rel=1e-4)
    mixed = sum_of(GaussianNoise(sigma=3.5), DiscreteLaplace(0.5))
    exact = special.ndtr((K - x[:, None]) / 3.5) @ pmf_of(0.5, 1)
    np.testing.assert_allclose(mixed.sf(x), exact, rtol=1e-3)
    triangles = stats.triang(0.5, -1, 2).sf(x[:, None] - K) @ summed(*[pmf_of(1, 1)] * 2)
    np.testing.assert_allclose(sum_of(Tulap(1.0), Tulap(1.0)).sf(x), triangles, rtol=1e-4)


def test_gaussians_add_up_to_a_gaussian():
    assert sum_of(GaussianNoise(sigma=3), GaussianNoise(sigma=4), times=4).sigma == pytest.approx(
        10
    )


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: DiscreteGaussian(0), "sigma must be positive"),
        (lambda: DiscreteLaplace(np.inf), "scale must be positive"),
        (sum_of, "at least one"),
        (lambda: sum_of(ApproxDP(1.0)), "must be a Noise"),
        (lambda: sum_of(Tulap(1.0), times=0.5), "times must be a positive whole"),
        (lambda: sum_of(DiscreteGaussian(1e6), times=2), "too wide"),
        (lambda: sum_of(DiscreteGaussian(2), times=1e9), "too wide"),
        (lambda: jax.jit(lambda s: sum_of(DiscreteGaussian(s)))(1.0), "cannot be traced"),
        (lambda: NOISES["sum"][0].tradeoff, "no tradeoff"),
        (lambda: jaxcnd.release(1, NOISES["sum"][0]), "f must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        call()


class Logistic(jaxcnd.Noise):
    def __init__(self, centre):
        self.centre = centre

    def cdf(self, x):
        return jax.nn.sigmoid(x - self.centre)


class Complete(Logistic):
    def quantile(self, u):
        return jax.scipy.special.logit(u) + self.centre

    def logpdf(self, x):
        return jax.scipy.stats.logistic.logpdf(x, self.centre)


def test_a_subclass_is_told_what_it_lacks_and_then_works():
    with pytest.raises(NotImplementedError, match="Logistic must define quantile, logpdf"):
        jaxcnd.stats.binomial_test(18.4, 30, 0.5, Logistic(0.0))
    found = jaxcnd.stats.binomial_test(18.4, 30, 0.5, Complete(np.array([0, 0.1])), "less").pvalue
    exact = stats.binom.pmf(K, 30, 0.5) @ special.expit(18.4 - K)
    np.testing.assert_allclose(found, [exact, np.nan], rtol=1e-8)
