import functools
import math

import jax
import mpmath as mp
import numpy as np
import pytest
from opendp.extras.numpy.canonical import BinomialCND
from scipy import optimize
from scipy import stats as scipy_stats

from jaxcnd import CND, ApproxDP, CustomTradeoff, GaussianNoise, Tulap, stats
from jaxcnd._math import pmf
from tests import curves
from tests.stats import direct

ALTERNATIVES = ["two-sided", "less", "greater"]


def tulap(epsilon):
    return functools.partial(direct.tulap_cdf, epsilon=epsilon)


@mp.workdps(50)
def test_pmf_at_a_billion_against_mpmath():
    n, p, counts = 10**9, 0.3, 3e8 + np.array([0.0, -9e4, 3e5])
    exact = [
        mp.binomial(n, int(k)) * mp.mpf(p) ** int(k) * (1 - mp.mpf(p)) ** int(n - k) for k in counts
    ]
    got = jax.jit(pmf.binomial_pmf)(counts, float(n), p)
    np.testing.assert_allclose(got, [float(v) for v in exact], rtol=1e-9)


@pytest.mark.parametrize("n", [1, 7, 1000, 10**6])
def test_pmf_by_ratios_against_scipy(n, precision):
    p = np.array([0, 1e-30, 2**-12, 0.25, 0.5, 1 - 2**-12, 1])
    counts = np.round(n * p)[:, None] + np.r_[0:32, -1:-33:-1]
    got = jax.jit(jax.vmap(pmf.binomial_pmf_outward, (0, None, 0)))(counts, float(n), p)
    exact = scipy_stats.binom.pmf(counts, n, p[:, None])
    np.testing.assert_allclose(got, exact, rtol=1e-5 if precision == 32 else 1e-12, atol=1e-36)


def test_binomial_quantile_against_scipy():
    rng = np.random.default_rng(0)
    u, n = rng.uniform(size=3000), rng.choice([1.0, 30, 5000], 3000)
    p = np.clip(rng.uniform(-0.1, 1.1, 3000), 0, 1)
    np.testing.assert_array_equal(
        jax.jit(pmf.binomial_quantile)(u, n, p), scipy_stats.binom.ppf(u, n, p)
    )


@pytest.mark.slow
@pytest.mark.parametrize("alternative", ALTERNATIVES)
@direct.far_counts
def test_pvalues_against_direct_summation(alternative, precision, batch_route):
    rng, dtype = np.random.default_rng(1), f"float{precision}"
    n = np.r_[1, 1, 10**6, 10**9 if precision == 64 else 10**6, 10 ** rng.uniform(0, 6, 56)].astype(
        int
    )
    p = np.r_[0, 1, 0.9999, 0.3, rng.beta(0.4, 0.4, 56)].astype(dtype)
    epsilon = (10 ** rng.uniform(-2, 1, 60)).astype(dtype)
    depth = rng.normal(size=60) * rng.choice([1, 9], 60)
    z = (n * p + depth * (np.sqrt(n * p * (1 - p)) + 1 / epsilon)).astype(dtype)
    cases = zip(z.tolist(), n.tolist(), p.tolist(), map(tulap, epsilon.tolist()), strict=True)
    exact = np.array([direct.binomial_pvalue(*case, alternative) for case in cases])
    tolerance = {"rtol": 1e-8, "atol": 1e-110} if precision == 64 else {"rtol": 0, "atol": 1e-4}
    np.testing.assert_allclose(
        stats.binomial_test(z, n, p, Tulap(epsilon), alternative).pvalue, exact, **tolerance
    )


def test_published_values_and_opendp():
    assert stats.binomial_test(18.4, 30, 0.5, Tulap(1), "greater").pvalue == pytest.approx(
        0.13176133154, abs=1e-11
    )
    assert stats.binomial_test(18.4, 30, 0.5, Tulap(1)).pvalue == pytest.approx(
        0.26352266308, abs=1e-11
    )
    peer = BinomialCND(12.3, 1.0, (0.7, 1e-3), 40)
    for alternative, tail in ("two-sided", None), ("greater", "right"):
        ours = stats.binomial_test(12.3, 40, 0.2, Tulap(0.7, 1e-3), alternative).pvalue
        assert ours == pytest.approx(peer.p_value(0.2, tail))
    far = stats.binomial_test(840.0, 1000, 0.5, Tulap(3), "greater").pvalue
    assert 0 < far < 1e-100
    assert far == pytest.approx(
        direct.binomial_pvalue(840, 1000, 0.5, tulap(3), "greater"), rel=1e-8, abs=0
    )


@pytest.mark.slow
def test_any_noise_and_its_gradient():
    def pvalue(epsilon):
        noise = CND(CustomTradeoff(curves.approx, epsilon, 0.0))
        return stats.binomial_test(18.4, 30, 0.5, noise, "greater").pvalue

    exact = [
        direct.binomial_pvalue(18.4, 30, 0.5, tulap(e), "greater") for e in (1, 1 - 1e-5, 1 + 1e-5)
    ]
    np.testing.assert_allclose(
        jax.jit(jax.value_and_grad(pvalue))(1.0), [exact[0], (exact[2] - exact[1]) / 2e-5]
    )


@pytest.mark.slow
def test_two_sided_intervals_hold_every_accepted_rate(batch_route):
    z = np.array([18.4, 0.3, -5.0, 35.0, 0.7, -0.4, 1.2, 3.1, 8.9])
    n = np.array([30, 100, 10, 10, 1, 20, 12, 25, 10])
    epsilon = np.array([1, 1, 1, 1, 0.5, 3, 6, 6, 6])
    with pytest.warns(UserWarning, match="2 of 9 intervals are empty"):
        low, high = stats.binomial_interval(z, n, Tulap(epsilon))
    np.testing.assert_allclose(
        [low[:4], high[:4]], [[0.415826, 0, 0, 1], [0.785524, 0.055406, 0, 1]], atol=1e-6
    )
    rates = np.linspace(0, 1, 1001)
    for i in range(4, 9):
        accepted = [
            p
            for p in rates
            if direct.binomial_pvalue(z[i], n[i], p, tulap(epsilon[i]), "two-sided") > 0.05
        ]
        assert low[i] <= accepted[0] <= low[i] + 1e-3 and high[i] - 1e-3 <= accepted[-1] <= high[i]


@pytest.mark.parametrize("alternative", ["less", "greater"])
@pytest.mark.usefixtures("usual_promotion")
def test_one_sided_bounds(alternative, precision):
    ends = stats.binomial_interval(57.4, 200_745, GaussianNoise(0.5), 0.9, alternative)
    bound, other = ends[::-1] if alternative == "less" else ends
    pvalue = direct.binomial_pvalue(
        57.4, 200_745, float(bound), scipy_stats.norm(0, 2).cdf, alternative
    )
    assert pvalue == pytest.approx(0.1, rel=1e-9 if precision == 64 else 1e-4)
    assert other == (alternative == "greater")


def unbiased_pvalue(z, n, p, cdf):
    counts, weights = direct.binomial_window(n, p)

    def drift(cut):
        return (weights * (counts - n * p)) @ (cdf(counts - z) + cdf(cut - counts))

    partner = optimize.brentq(drift, -30, n * p - 0.5)
    return weights @ (cdf(counts - z) + cdf(partner - counts))


@direct.far_counts
def test_the_unbiased_method_and_its_interval():
    pvalue = stats.binomial_test([9.4, 200.0], 30, 0.15, Tulap(1.0, 0.0), method="unbiased").pvalue
    assert (
        pvalue[0] == pytest.approx(unbiased_pvalue(9.4, 30, 0.15, tulap(1.0))) and pvalue[1] < 1e-60
    )
    low, high = stats.binomial_interval(9.4, 30, Tulap(1.0), method="unbiased")
    assert unbiased_pvalue(9.4, 30, float(low), tulap(1.0)) == pytest.approx(0.05)
    assert unbiased_pvalue(20.6, 30, 1 - float(high), tulap(1.0)) == pytest.approx(0.05)


@pytest.mark.slow
def test_a_batch_of_very_different_sizes():
    n = np.r_[np.full(5, 30), 10**6]
    z = 0.3 * n + np.arange(6)
    low, _ = stats.binomial_interval(z, n, Tulap(1.0), 0.9, "greater")
    cases = zip(z, n, low.tolist(), strict=True)
    exact = [direct.binomial_pvalue(*case, tulap(1.0), "greater") for case in cases]
    np.testing.assert_allclose(exact, 0.1, rtol=1e-7)
    np.testing.assert_allclose(stats.binomial_power(n, 0.3, 0.3, Tulap(1.0)), 0.05, rtol=1e-7)


@pytest.mark.slow
def test_the_umpu_rule():
    phi = np.asarray(stats.binomial_umpu(8, 0.3, Tulap(1.0)).phi)
    published = [0.1725, 0.0635, 0.0234, 0.0168, 0.0455, 0.1238, 0.3365, 0.7559, 0.9102]
    np.testing.assert_allclose(phi, published, atol=6e-5)
    null = scipy_stats.binom.pmf(range(9), 8, 0.3)
    # Size and a flat power curve together say that the size is exact under this second law too.
    laws = np.stack([null, null * np.arange(9) / 2.4])
    np.testing.assert_allclose(laws @ phi, 0.05, rtol=1e-10)
    for rate in 0.1, 0.6:
        truth = scipy_stats.binom.pmf(range(9), 8, rate)
        best = stats.most_powerful_rule(laws, truth, ApproxDP(1.0), exact_size=True)
        assert truth @ phi == pytest.approx(truth @ best, rel=1e-7)


def direct_power(n, epsilon, alternative):
    size = functools.partial(
        direct.binomial_pvalue, n=n, p=0.3, cdf=tulap(epsilon), alternative=alternative
    )
    cut = optimize.brentq(lambda z: size(z) - 0.05, 0.3 * n, n + 50, xtol=1e-13)
    power = direct.binomial_pvalue(cut, n, 0.4, tulap(epsilon), "greater")
    return power + (alternative == "two-sided") * direct.binomial_pvalue(
        0.6 * n - cut, n, 0.4, tulap(epsilon), "less"
    )


@pytest.mark.slow
@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_sample_size(alternative):
    n = int(stats.binomial_sample_size(0.3, 0.4, Tulap(0.5), alternative=alternative))
    assert direct_power(n - 1, 0.5, alternative) < 0.8 <= direct_power(n, 0.5, alternative)


@pytest.mark.slow
def test_power_and_its_gradient():
    power = jax.jit(jax.value_and_grad(lambda e: stats.binomial_power(100, 0.3, 0.4, Tulap(e))))(
        0.5
    )
    exact = [direct_power(100, e, "two-sided") for e in (0.5, 0.5 - 1e-5, 0.5 + 1e-5)]
    np.testing.assert_allclose(power, [exact[0], (exact[2] - exact[1]) / 2e-5], rtol=1e-6)


@direct.far_counts
def test_extreme_empty_and_traced_bad_input():
    result = stats.binomial_test([-np.inf, 1e30, np.nan], 10, 0.5, Tulap(1), "greater")
    np.testing.assert_allclose(result.pvalue, [1, 0, np.nan])
    assert stats.binomial_test([], 10, 0.5, Tulap(1)).pvalue.shape == (0,)
    traced = jax.vmap(lambda n, p: stats.binomial_test(1.0, n, p, Tulap(1)).pvalue)
    assert np.isnan(traced(np.array([2.5, -3, np.inf, 5]), np.array([0.5, 0.5, 0.5, 1.2]))).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: stats.binomial_test(1, 2.5, 0.5, Tulap(1)),
            "n must be a positive whole number or 0, got 2.5",
        ),
        (lambda: stats.binomial_test(1, -1, 0.5, Tulap(1)), "n must be a positive whole"),
        (lambda: stats.binomial_test(1, 1e13, 0.5, Tulap(1)), "n must be at most"),
        (lambda: stats.binomial_test(1, 5, 0.5, Tulap(1), "bigger"), "alternative must be one of"),
        (lambda: stats.binomial_interval(1, 5, Tulap(1), 95), "confidence must lie strictly"),
        (
            lambda: stats.binomial_sample_size(0.4, 0.3, Tulap(0.5), alternative="greater"),
            "No n up to",
        ),
        (
            lambda: stats.exchangeable_test(1, [0.5, 0.4], Tulap(1)),
            "null_pmf must sum to 1, got a sum of 0.9",
        ),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("p, count, inward", [(0.0, 0, 1), (1.0, 30, -1)])
@pytest.mark.slow
def test_the_slope_at_a_rate_of_zero_or_one(p, count, inward):
    z = count + 1.3 * inward
    found = jax.grad(lambda p: stats.binomial_test(z, 30, p, Tulap(1.0), "less").pvalue)(p)
    here, beside = direct.tulap_cdf(z - np.array([count, count + inward]), 1.0)
    assert found == pytest.approx(30 * inward * (beside - here))


@pytest.mark.parametrize("sigma", [1e2, 1e3, 1e4])
def test_the_unbiased_method_under_wide_noise(sigma):
    # At a rate of zero the power is flat if the cuts are symmetric about 1/2.
    noise = GaussianNoise(sigma=sigma)
    for z in 0.0, 0.3, -2.0:
        found = stats.binomial_test(z, 30, 0.0, noise, method="unbiased").pvalue
        exact = math.erfc(-z / sigma / 2**0.5) / 2 + math.erfc((1 - z) / sigma / 2**0.5) / 2
        assert found == pytest.approx(exact, abs=1e-7)
