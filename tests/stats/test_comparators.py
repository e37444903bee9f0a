import jax
import numpy as np
import pytest
from scipy import stats as scipy_stats

from jaxcnd import LaplaceNoise, Tulap
from jaxcnd.stats import comparators
from tests.stats import direct

KEY = jax.random.key(0)


def test_normal_approximations():
    chi_square = scipy_stats.chi2_contingency([[10, 20], [22, 18]], correction=False).pvalue
    np.testing.assert_allclose(comparators.z_test([10, 0], 30, [22, 0], 40).pvalue, [chi_square, 1])
    variance = 32 / 70 * 38 / 70 * (1 / 30 + 1 / 40) + 8 / 30**2 + 8 / 40**2
    expected = scipy_stats.norm.cdf((10.5 / 30 - 21.5 / 40) / np.sqrt(variance))
    assert comparators.normal_test(
        10.5, 30, 21.5, 40, LaplaceNoise(0.5), "less"
    ).pvalue == pytest.approx(expected)
    with pytest.raises(ValueError, match="x must be a whole number"):
        comparators.z_test(31, 30, 2, 40)


@pytest.mark.slow
def test_the_nonprivate_pvalue_is_uniform_between_fishers_bounds():
    pvalue = comparators.nonprivate_umpu_test(KEY, np.full(3000, 10), 30, 22, 40, "less").pvalue
    high, low = (
        scipy_stats.fisher_exact([[x, 30 - x], [32 - x, 8 + x]], "less").pvalue for x in (10, 9)
    )
    assert scipy_stats.kstest(pvalue, scipy_stats.uniform(low, high - low).cdf).pvalue > 1e-3


def conditional_pvalue(difference, total, epsilon):
    h = np.arange(41)[:, None]
    return np.sum(
        scipy_stats.hypergeom.pmf(h, 70, total, 40)
        * direct.tulap_cdf(2 * h - total - difference, epsilon),
        axis=0,
    )


@pytest.mark.slow
@pytest.mark.parametrize("test", [comparators.semiprivate_test, comparators.plugin_test])
def test_conditional_tests_against_their_formulas(test):
    first, second = np.asarray(Tulap(0.2).sample(jax.random.key(5), (2, 3000)))
    total = np.clip(np.round(9 + second), 0, 70) if test is comparators.plugin_test else 9
    pvalue = test(KEY, np.full(3000, 2), 30, 7, 40, Tulap(0.2), "less").pvalue
    assert scipy_stats.ks_2samp(pvalue, conditional_pvalue(5 + first, total, 0.2)).pvalue > 1e-3


@pytest.mark.slow
def test_the_bootstrap_against_a_numpy_version():
    rng, size = np.random.default_rng(0), 200_000
    u, noise = rng.uniform(size=(2, size)), rng.laplace(0, 2, (2, size))
    first = (scipy_stats.binom.ppf(u, [[30], [40]], 62 / 70) + noise).sum(axis=0) / 70
    second = (
        scipy_stats.binom.ppf(
            u[1], 40, np.clip(2 * 62 / 70 - np.clip(first, 0, 1), 1e-12, 1 - 1e-12)
        )
        + noise[1]
    )
    result = comparators.bootstrap_test(
        KEY, 24.0, 30, 38.0, 40, LaplaceNoise(0.5), "less", replicates=size
    )
    assert result.pvalue == pytest.approx(np.mean(second >= 38), abs=0.004)
