"""Margins, ratios and the Berger-Boos test, against direct sums and statsmodels."""

import numpy as np
import pytest
from scipy import optimize
from scipy import stats as scipy_stats
from statsmodels.stats.proportion import confint_proportions_2indep

from jaxcnd import ApproxDP, DiscreteCND, GaussianNoise, Tulap, stats
from tests.stats import direct

NOISE, BINS = Tulap(1.0), direct.tulap_bins(1.0)


@pytest.mark.parametrize("x, y, margin", [(20.3, 31.6, -0.2), (3.1, 2.2, 0.1), (29.5, 39.0, -0.1)])
def test_a_margin(x, y, margin):
    second = np.clip((x + y - 30 * margin) / 70, max(-margin, 0), min(1 - margin, 1))
    expected = direct.difference_cdf(x / 30 - y / 40, 30, 40, (second + margin, second), BINS)
    found = stats.two_proportion_test(x, 30, y, 40, NOISE, "greater", difference=margin).pvalue
    assert found == pytest.approx(1 - expected, abs=1e-6)


def test_the_test_of_a_margin_agrees_with_the_interval():
    for end in stats.two_proportion_interval(20.3, 30, 21.6, 40, NOISE, 0.9):
        found = stats.two_proportion_test(20.3, 30, 21.6, 40, NOISE, difference=end).pvalue
        assert found == pytest.approx(0.1, abs=1e-5)
    with pytest.raises(ValueError, match="difference must lie strictly between -1 and 1"):
        stats.two_proportion_test(20.3, 30, 21.6, 40, NOISE, difference=-1)


def ratio_tail(ratio, x, n, y, m, sd):
    """Return the chance of a smaller ``X/n - ratio Y/m``, with normal noise."""
    second = min((x + y) / (n * ratio + m), 1, 1 / ratio)
    a, b = np.indices((n + 1, m + 1))
    chances = scipy_stats.binom.pmf(a, n, min(ratio * second, 1)) * scipy_stats.binom.pmf(
        b, m, second
    )
    gaps = (x - a) / n - ratio * (y - b) / m
    return np.sum(chances * scipy_stats.norm.cdf(gaps / np.hypot(sd / n, sd * ratio / m)))


@pytest.mark.parametrize("data", [(8.4, 60, 31.2, 50), (57.0, 60, 4.6, 50), (61.0, 60, 48.0, 50)])
def test_a_ratios_ends_have_their_tails(data):
    ends = stats.two_proportion_interval(*data, GaussianNoise(0.8), measure="ratio")
    tails = [ratio_tail(float(end), *data, 1.25) for end in ends]
    np.testing.assert_allclose(tails, [0.975, 0.025], atol=1e-5)


def test_a_count_that_noise_could_explain_leaves_an_end_open():
    def interval(x, y, alternative="two-sided"):
        ends = stats.two_proportion_interval(
            x, 60, y, 50, NOISE, 0.95, alternative, measure="ratio"
        )
        return tuple(map(float, ends))

    low, high = interval(20, 1.5)
    assert 1 < low < high == np.inf
    assert interval(1.5, 20)[0] == 0 and interval(-4, -4) == (0, np.inf) == interval(0.5, -6)
    assert interval(20, 20, "less")[0] == 0 and interval(20, 20, "greater")[1] == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("measure, compare", [("difference", "diff"), ("ratio", "ratio")])
def test_with_little_noise_they_are_the_score_intervals(measure, compare, float32):
    for data, tolerance in ((410, 1000, 690, 1500), 0.003), ((8, 18_198, 162, 18_325), 0.08):
        score = confint_proportions_2indep(*data, "score", compare, correction=False)
        found = stats.two_proportion_interval(*data, Tulap(10.0), measure=measure)
        np.testing.assert_allclose(found, score, atol=tolerance * (score[1] - score[0]))


def test_berger_boos_uses_the_exact_interval():
    bins = direct.tulap_bins(10.0)
    both = np.convolve(bins.ravel(), bins.ravel())

    def total_cdf(rate):
        pmf = np.convolve(scipy_stats.binom.pmf(range(221), 220, rate), both)
        centres = np.arange(pmf.size) - both.size // 2
        return pmf @ scipy_stats.triang.cdf(2.1 - centres, 0.5, -1, 2)

    high = optimize.brentq(lambda rate: total_cdf(rate) - 5e-5, 0.01, 0.2)
    worst = direct.difference_cdf(-1.2 / 20 - 3.3 / 200, 20, 200, (high, high), bins)
    found = stats.two_proportion_test(-1.2, 20, 3.3, 200, Tulap(10.0), method="berger-boos").pvalue
    assert 2 * worst + 1e-4 <= found < 2 * worst + 1e-3 < 0.16


@pytest.mark.slow
@pytest.mark.parametrize("margin, whole", [(-0.15, False), (0.0, True)])
def test_berger_boos_with_a_margin_or_whole_noise(margin, whole):
    n, x, y, gamma, counts = 20, 16, 11, 0.01, np.arange(21)
    pmf = np.diff(direct.tulap_cdf(np.arange(-30.5, 31), 1.0))

    def tail(sign, side, rate):
        """Return the chance that ``X + sign Y`` is at or past the observed, on this side."""
        first, second = (scipy_stats.binom.pmf(counts, n, r) for r in (rate + margin, rate))
        gaps = side * (counts[:, None] + sign * counts - x - sign * y)
        beyond = np.convolve(pmf, pmf).cumsum()[gaps + 60]
        return first @ (beyond if whole else scipy_stats.norm.cdf(gaps / 2**0.5)) @ second

    ends = [
        optimize.brentq(lambda rate, side=side: tail(1, side, rate) - gamma / 2, 0.2, 0.999)
        for side in (1, -1)
    ]
    worst = max(tail(-1, 1, rate) for rate in np.linspace(*ends, 200))
    noise = DiscreteCND(ApproxDP(1.0)) if whole else GaussianNoise(1.0)
    options = {"method": "berger-boos", "gamma": gamma, "difference": margin}
    found = stats.two_proportion_test(x, n, y, n, noise, "greater", **options).pvalue
    assert found == pytest.approx(worst + gamma, abs=1e-5)


@pytest.mark.parametrize("m", [30, 40])
@pytest.mark.parametrize("x, y", [(-2.6, -4.4), (-0.0, -0.0)])
def test_an_estimated_rate_of_zero_of_either_sign(x, y, m):
    result = stats.two_proportion_test(x, 30, y, m, NOISE, "less")
    assert abs(result.pvalue - direct.less_pvalue(x, 30, y, m, BINS)) <= result.error < 1e-6


def test_a_tiny_group_beside_a_huge_one_stays_within_what_the_rates_allow(float32):
    data = 2.3, 3, 100058.5, 10**7
    least, most = scipy_stats.binomtest(100058, 10**7).proportion_ci(0.95)
    low, high = map(float, stats.two_proportion_interval(*data, NOISE))
    assert -most - 1e-4 < low < -most and 1 - least < high < 1 - least + 1e-4
    low, high = map(float, stats.two_proportion_interval(*data, NOISE, measure="ratio"))
    assert low == 0 and 1 / least < high < 1.01 / least


@pytest.mark.slow
@pytest.mark.parametrize("y, m", [(100.5, 10**7), (100058.5, 10**7), (5.5, 10**9), (50.5, 10**5)])
def test_lopsided_groups_ends_have_their_tails(y, m):
    x, n = 15.3, 30
    ends = np.array(stats.two_proportion_interval(x, n, y, m, NOISE))
    for end, chance in zip(ends, (0.975, 0.025), strict=True):
        # The second count's noise moves the statistic by too little to matter.
        second = max((x + y - n * end) / (n + m), 0)
        counts, pmf = direct.binomial_window(m, second, 9)
        cuts = x + n * (counts[:, None] - y) / m - np.arange(n + 1)
        first = scipy_stats.binom.pmf(range(n + 1), n, second + end)
        assert pmf @ direct.tulap_cdf(cuts, 1.0) @ first == pytest.approx(chance, abs=1e-5)
    swapped = stats.two_proportion_interval(y, m, x, n, NOISE)
    np.testing.assert_allclose(swapped, -ends[::-1], atol=2e-6)
