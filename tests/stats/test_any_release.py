"""Tests on releases with a sensitivity, with whole noise, and with a noise for each group."""

import jax
import numpy as np
import pytest
from scipy import stats as scipy_stats

from jaxcnd import ApproxDP, DiscreteCND, GaussianDP, GaussianNoise, Tulap, stats
from tests.stats import direct

ALTERNATIVES = ["two-sided", "less", "greater"]
OFFSETS = np.arange(-80, 81)
WHOLE = {
    "geometric": (DiscreteCND(ApproxDP(1.0)), lambda x: direct.tulap_cdf(x, 1.0)),
    "stretched": (DiscreteCND(ApproxDP(2.0), 2), lambda x: direct.tulap_cdf(x / 2, 2.0)),
    # At half-integers this CND has the normal cdf.
    "Gaussian": (DiscreteCND(GaussianDP(0.8)), lambda x: scipy_stats.norm.cdf(0.8 * x)),
}


def noisy_count(n, p, cdf):
    """Return every value of a count with whole noise, and its chance."""
    lower = -np.abs(OFFSETS)
    pmf = np.convolve(
        scipy_stats.binom.pmf(range(n + 1), n, p), cdf(lower + 0.5) - cdf(lower - 0.5)
    )
    return np.arange(pmf.size) + OFFSETS[0], pmf


def whole_pvalues(values, pmf, centre, alternative):
    score = {"less": -values, "greater": values, "two-sided": np.round(abs(values - centre), 9)}
    return (score[alternative] >= score[alternative][:, None]) @ pmf


@pytest.mark.slow
@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_a_sensitivity_scales_the_noise(alternative):
    def cdf(x):
        return direct.tulap_cdf(x / 2, 0.5)

    test = Tulap(0.5), alternative
    expected = direct.binomial_pvalue(17.3, 100, 0.1, cdf, alternative)
    null = scipy_stats.binom.pmf(range(101), 100, 0.1)
    assert stats.binomial_test(17.3, 100, 0.1, *test, sensitivity=2).pvalue == pytest.approx(
        expected
    )
    assert stats.exchangeable_test(17.3, null, *test, sensitivity=2).pvalue == pytest.approx(
        expected
    )
    ends = stats.binomial_interval(27.3, 100, test[0], 0.9, alternative, sensitivity=2)
    for end in (float(end) for end in ends if 0 < end < 1):
        assert direct.binomial_pvalue(27.3, 100, end, cdf, alternative) == pytest.approx(0.1)
    for plan in stats.binomial_power, stats.binomial_sample_size:
        rates = (0.3, 0.2 if alternative == "less" else 0.4)
        args = (100, *rates) if plan is stats.binomial_power else rates
        found = plan(*args, GaussianNoise(1.0), alternative=alternative, sensitivity=4)
        assert found == pytest.approx(
            float(plan(*args, GaussianNoise(0.25), alternative=alternative))
        )


@pytest.mark.slow
@pytest.mark.parametrize("alternative", ALTERNATIVES)
@pytest.mark.parametrize("noise, cdf", WHOLE.values(), ids=WHOLE)
def test_whole_noise_counts_ties_as_extreme(noise, cdf, alternative):
    for n, p in (30, 0.1), (100, 0.7), (7, 0.5):
        values, pmf = noisy_count(n, p, cdf)
        pvalues = whole_pvalues(values, pmf, n * p, alternative)
        seen = np.round(n * p + np.array([-4, -1, 0, 1, 3]))
        expected = pvalues[np.searchsorted(values, seen)]
        np.testing.assert_allclose(
            stats.binomial_test(seen, n, p, noise, alternative).pvalue, expected
        )
        null, truth = (scipy_stats.binom.pmf(range(n + 1), n, rate) for rate in (p, 0.35))
        found = stats.exchangeable_test(seen, null, noise, alternative).pvalue
        np.testing.assert_allclose(found, expected)
        power = pytest.approx(noisy_count(n, 0.35, cdf)[1] @ (pvalues <= 0.05), abs=1e-9)
        assert stats.binomial_power(n, p, 0.35, noise, 0.05, alternative) == power
        assert stats.exchangeable_power(null, truth, noise, 0.05, alternative) == power


@pytest.mark.slow
def test_a_whole_release_keeps_its_level_when_traced_in_float32(float32):
    values, pmf = noisy_count(100, 0.01, lambda x: direct.tulap_cdf(x, 5.0))
    test = jax.jit(lambda z: stats.binomial_test(z, 100, 0.01, DiscreteCND(ApproxDP(5.0))).pvalue)
    found = np.asarray(test(values))
    np.testing.assert_allclose(found, whole_pvalues(values, pmf, 1, "two-sided"), atol=1e-5)
    assert pmf @ (found <= 0.05) <= 0.05
    assert np.isnan(test(values + 0.5)).all()


def test_an_interval_from_whole_noise_holds_what_the_test_accepts():
    noise, cdf = WHOLE["geometric"]
    rates = np.linspace(0.3, 0.9, 601)
    laws = ((*noisy_count(30, p, cdf), 30 * p) for p in rates)
    accepted = rates[[whole_pvalues(*law, "two-sided")[18 - OFFSETS[0]] > 0.05 for law in laws]]
    np.testing.assert_allclose(
        stats.binomial_interval(18, 30, noise), accepted[[0, -1]], atol=1.1e-3
    )


def difference_tail(x, n, y, m, cdf, shift=0.0):
    (a, first), (b, second) = (noisy_count(size, (x + y) / (n + m), cdf) for size in (n, m))
    return first @ (np.subtract.outer(a * m, b * n) <= x * m - y * n + shift * n * m) @ second


@pytest.mark.slow
@pytest.mark.parametrize("name", ["geometric", "stretched"])
def test_two_groups_with_whole_noise(name):
    noise, cdf = WHOLE[name]
    for x, y in (10, 19), (2, 27), (14, 13):
        result = stats.two_proportion_test(x, 30, y, 30, noise, "less")
        assert result.pvalue == pytest.approx(difference_tail(x, 30, y, 30, cdf), rel=4e-3)
        assert abs(result.pvalue - difference_tail(x, 30, y, 30, cdf)) <= result.error
        assert result.converged
    bound = stats.two_proportion_test(10, 30, 23, 41, noise, "less").pvalue
    assert difference_tail(10, 30, 23, 41, cdf) < bound < difference_tail(10, 30, 23, 41, cdf, 0.04)


@pytest.mark.parametrize("m", [30, 45])
def test_each_group_may_have_its_own_noise(m):
    found = stats.two_proportion_test(
        10.3, 30, 21.7, m, (GaussianNoise(2), GaussianNoise(0.3)), "less"
    )
    x, y = np.indices((31, m + 1))
    chances = scipy_stats.binom.pmf(x, 30, 32 / (30 + m)) * scipy_stats.binom.pmf(
        y, m, 32 / (30 + m)
    )
    gaps, sd = (10.3 - x) / 30 - (21.7 - y) / m, np.hypot(0.5 / 30, 1 / 0.3 / m)
    assert found.pvalue == pytest.approx(
        np.sum(chances * scipy_stats.norm.cdf(gaps / sd)), abs=1e-6
    )
    pair = GaussianNoise(4), GaussianNoise(0.6)
    scaled = stats.two_proportion_test(10.3, 30, 21.7, m, pair, "less", sensitivity=2)
    assert scaled.pvalue == pytest.approx(float(found.pvalue), abs=1e-6)


@pytest.mark.slow
def test_a_batched_noise_is_a_batch_and_not_a_pair():
    found = stats.two_proportion_test(10.3, 30, 19.7, 30, Tulap([0.1, 1.0]), "less").pvalue
    expected = [direct.less_pvalue(10.3, 30, 19.7, 30, direct.tulap_bins(e)) for e in (0.1, 1.0)]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda noise: stats.binomial_test(3.5, 9, 0.5, noise), "noisy_count must be a whole"),
        (
            lambda noise: stats.two_proportion_interval(3, 9, 0.5, 9, noise),
            "noisy_y must be a whole",
        ),
        (lambda noise: stats.binomial_test(3, 9, 0.5, noise, sensitivity=2), "its own sensitivity"),
        (lambda noise: stats.binomial_interval(3, 9, noise, method="unbiased"), "between counts"),
        (lambda noise: stats.two_proportion_test(3, 9, 3, 9, [noise] * 3), "one noise or a pair"),
        (lambda _: stats.binomial_power(9, 0.5, 0.6, Tulap(1), sensitivity=0), "must be positive"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(WHOLE["geometric"][0])


def test_no_noise_at_all_draws_a_warning_that_names_the_exact_test():
    with pytest.warns(UserWarning, match="ties count as a half"):
        stats.binomial_test(8, 10, 0.5, GaussianNoise(np.inf), "greater")
    found = stats.binomial_test(8, 10, 0.5, DiscreteCND(ApproxDP(np.inf)), "greater").pvalue
    assert found == pytest.approx(scipy_stats.binom.sf(7, 10, 0.5))
