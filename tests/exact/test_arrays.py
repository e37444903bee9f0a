"""Releases of whole arrays: their noise, their guarantee under each norm, and their budget."""

import random
import secrets
from fractions import Fraction

import numpy as np
import pandas
import pytest
from scipy import stats

from jaxcnd import (
    CND,
    ApproxDP,
    DiscreteGaussian,
    DiscreteLaplace,
    GaussianDP,
    GaussianNoise,
    LaplaceDP,
    LaplaceNoise,
    LinfNoise,
    LogConcaveCND,
    Tulap,
    audit,
    release,
)
from jaxcnd.accounting import Budget, from_zcdp
from jaxcnd.exact import _log_concave, _smooth
from jaxcnd.exact._uniforms import rounded
from tests import curves
from tests.exact.test_smooth import Digits, ratio

slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    monkeypatch.setattr(secrets, "randbits", random.Random(0).getrandbits)


@pytest.mark.parametrize(
    "f, norm, law",
    [
        (ApproxDP(0.5), "l1", stats.laplace(7, 4)),
        (LaplaceDP(0.5), "l1", stats.laplace(7, 4)),
        (GaussianDP(0.5), "l2", stats.norm(7, 4)),
        (GaussianNoise(sigma=3), "l1", stats.norm(7, 6)),
    ],
)
def test_a_guarantee_under_a_norm_gets_its_smooth_noise(f, norm, law):
    assert stats.kstest(release(np.full(20_000, 7), f, 2, norm=norm), law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("width, sensitivity", [(0.4, 1), (1.3, 2), (7, 2**0.5)])
@pytest.mark.parametrize("kind, power", [(DiscreteLaplace, 1), (DiscreteGaussian, 2)])
def test_whole_noise_has_its_parameter_multiplied(kind, power, width, sensitivity):
    draws = release(np.full(20_000, 2**62), kind(width), sensitivity, norm="l1") - 2**62
    k, end = np.arange(-500, 501), np.ceil(2 * width * sensitivity)
    weights = np.exp(-(abs(k / (width * sensitivity)) ** power) / power)
    found, wanted = (
        np.bincount((np.clip(x, -end, end) + end).astype(int), w)
        for x, w in ((draws, None), (k, weights * draws.size / weights.sum()))
    )
    assert draws.dtype == np.int64 and stats.chisquare(found, wanted).pvalue > 1e-3


def test_each_cell_may_have_its_own_whole_noise():
    draws = release(np.zeros((3000, 2), int), DiscreteGaussian([1.5, 40.0]))
    np.testing.assert_allclose(draws.std(axis=0), [1.5, 40], rtol=0.05)


def test_linf_noise_has_a_gamma_norm_and_is_uniform_inside_it():
    draws = np.array([release([0, 0, 0], LinfNoise(0.5), 2, norm="linf") for _ in range(1000)])
    norms = abs(draws).max(axis=1, keepdims=True)
    assert stats.kstest(norms[:, 0], stats.gamma(3, scale=4).cdf).pvalue > 1e-3
    assert stats.kstest((draws / norms)[abs(draws) < norms], stats.uniform(-1, 2).cdf).pvalue > 1e-3


def test_the_bounds_on_linf_noise_hold_what_more_digits_show():
    sizes, every = _smooth.CubeSizes(Digits(random.Random(0).getrandbits, 2), 50), np.arange(50)
    low, gap, bits = sizes.bounds(every, 1)
    close, _, more_bits = sizes.bounds(every, 20)
    assert np.all((low <= close >> more_bits - bits) & (close >> more_bits - bits < low + gap))


def test_log_concave_noise_from_its_knots_with_few_bits_at_a_time():
    """The density rises with the mass up to 1/4, and is then flat."""
    knots = [tuple(ratio(k, 4).fractions()[0] for k in pair) for pair in [(0, 0), (1, 2), (2, 2)]]
    entropy = Digits(random.Random(0).getrandbits, 3)
    sizes = _log_concave.LogConcaveSizes(knots, entropy, 1500)
    x = abs(rounded(entropy, ratio(0), ratio(1000), sizes).astype(float)) / 1000
    assert stats.kstest(np.where(x < 0.5, 1 - x, np.exp(1 - 2 * x) / 2), "uniform").pvalue > 1e-3


@slow
def test_a_log_concave_release_is_its_noise_and_never_narrower():
    noise = LogConcaveCND(curves.logistic_family, 0.7)
    masses, densities = np.array(_log_concave.knots_of(noise), float).T
    u = np.geomspace(1e-6, 0.5, 5000)
    share = np.interp(u, masses, densities) / (0.7 * u * (1 - u))
    assert np.all((share < 1) & (share > 1 - 1e-4))
    draws = release(np.zeros(3000), noise, 2, norm="l1")
    assert stats.kstest(draws, stats.logistic(0, 2 / 0.7).cdf).pvalue > 1e-3


WORST_PAIRS = {
    "l1": (ApproxDP(1.0), [2, 0], 2, LaplaceDP, lambda x, m: abs(x).sum(1) - abs(x - m).sum(1)),
    "l1 whole": (DiscreteLaplace(1), [1, 1], 2, ApproxDP, lambda x, m: np.clip(x, 0, 1).sum(1)),
    "l2": (GaussianDP(1.0), [3, 4], 5, GaussianDP, lambda x, m: x @ m),
    "l2 whole": (DiscreteGaussian(1), [3, 4], 5, lambda mu: from_zcdp(mu**2 / 2), np.matmul),
    "linf": (LinfNoise(1), [2, 2], 2, LaplaceDP, lambda x, m: abs(x).max(1) - abs(x - m).max(1)),
}


@slow
@pytest.mark.parametrize("name", WORST_PAIRS)
def test_an_audit_of_the_worst_neighbours_finds_the_guarantee_and_no_better(name):
    (f, move, sensitivity, family, score), norm = WORST_PAIRS[name], name.split()[0]

    def outputs(value):
        if norm == "linf":
            return np.array([release(value, f, sensitivity, norm=norm) for _ in range(10_000)])
        return release(np.tile(value, (100_000, 1)), f, sensitivity, norm=norm)

    scores = (score(outputs(value), np.array(move)) for value in ([0, 0], move))
    curve = audit.empirical_tradeoff(*scores, confidence=0.999)
    stronger = 0.5 if name == "l2 whole" else 0.8
    assert not curve.verdict(family(1.0)).violated and curve.verdict(family(stronger)).violated


@pytest.mark.parametrize(
    "target, f, value, norm, spent",
    [
        (ApproxDP(1.0), ApproxDP(0.25), [1, 2], "l1", 0.25),
        (ApproxDP(1.0), Tulap(0.25), 1, None, 0.25),
        (ApproxDP(1.0), DiscreteLaplace(4), [1, 2], "l1", 0.25),
        (ApproxDP(1.0), LinfNoise(0.25), [1, 2, 3], "linf", 0.25),
        (ApproxDP(1.0), Tulap(0.25), [1, 2, 3], "linf", 0.75),
        (GaussianDP(1.0), GaussianNoise(sigma=4), [1, 2, 3, 4], "linf", 0.25),
        (from_zcdp(1.0), DiscreteGaussian(2), [1, 2], "l2", 1 / 8),
        (from_zcdp(1.0), DiscreteGaussian(2), [1, 2], "linf", 1 / 4),
    ],
)
def test_a_budget_pays_for_the_whole_array(target, f, value, norm, spent):
    release(value, f, 2, norm=norm, budget=(budget := Budget(target)))
    assert f"spent: {spent} of 1)" in repr(budget)


@pytest.mark.parametrize(
    "value, f, options, message",
    [
        ([31337, 1], ApproxDP(0.1), {}, "give the norm"),
        ([31337, 1], ApproxDP(2.0), {"norm": "l1"}, "nothing was spent"),
        ([31337, 1], ApproxDP(0.1), {"norm": "l2"}, "No noise is known"),
        ([31337, 1], ApproxDP(0.1, 1e-6), {"norm": "l1"}, "No noise is known"),
        ([31337, 1], GaussianDP(0.1), {"norm": "linf"}, "No noise is known"),
        ([31337, 1], Tulap(0.1), {"norm": "l1"}, "does not have its scalar guarantee"),
        ([31337, 1], CND(GaussianDP(0.1)), {"norm": "l2"}, "does not have its scalar guarantee"),
        ([31337, 1], LaplaceNoise(0.1), {"norm": "l2"}, "does not have its scalar guarantee"),
        ([31337, 1], DiscreteLaplace(9), {"norm": "l2"}, "does not have its scalar guarantee"),
        ([31337, 1], LinfNoise(0.1), {"norm": "l1"}, 'under norm="linf" only'),
        ([31337, 1], LinfNoise(0.1), {}, 'pass norm="linf"'),
        ([31337, 1], ApproxDP(0.1), {"norm": "L1"}, "norm must be one of"),
        ([31337, 1], ApproxDP(0.1), {"norm": "l1", "sensitivity": [1, 2]}, "one number"),
        ([31337, 1], LaplaceNoise([0.1, 0.2]), {"norm": "l1"}, "one number"),
        ([31337.5, 1], DiscreteLaplace(9), {"norm": "l1"}, "whole number"),
        ([31337, np.nan], ApproxDP(0.1), {"norm": "l1"}, "finite"),
    ],
)
def test_a_refusal_spends_and_draws_nothing_and_shows_no_value(
    value, f, options, message, monkeypatch
):
    monkeypatch.delattr(secrets, "randbits")
    with pytest.raises(ValueError, match=message) as error:
        release(value, f, budget=(budget := Budget(ApproxDP(1.0))), **options)
    assert budget.spent.epsilon == 0 and "31337" not in str(error.value)


def test_one_large_sensitivity_for_an_array_warns_that_it_is_for_each_element():
    with pytest.warns(UserWarning, match="each element apart"):
        assert release([1, 2], ApproxDP(1.0), 2).shape == (2,)
    assert release([1, 2], ApproxDP(1.0), [2, 2]).shape == release([1, 2], ApproxDP(1.0)).shape


def test_pandas_labels_are_kept_and_nothing_else():
    table = pandas.crosstab(pandas.Series([*"abb"], name="x"), pandas.Series([*"uuv"], name="y"))
    table.attrs["total"] = 3
    noisy = release(table, DiscreteLaplace(1e-3), norm="l1")
    pandas.testing.assert_frame_equal(noisy, table)
    pandas.testing.assert_series_equal(release(table["u"], DiscreteLaplace(1e-3)), table["u"])
    assert not noisy.attrs


def test_labels_that_would_leak_or_be_mismatched():
    counts = pandas.Series([*"abbbcc"]).value_counts()
    with pytest.warns(UserWarning, match="orders its labels by their true counts"):
        release(counts, ApproxDP(1.0), norm="l1")
    with pytest.raises(ValueError, match="same labels"):
        release(counts.sort_index(), ApproxDP(1.0), counts)


def test_no_number_is_rounded_on_the_way_in():
    mixed = pandas.DataFrame({"a": [2**60 + 1], "b": [1.0]})
    assert release(mixed, DiscreteLaplace(1e-3), norm="l1")["a"][0] == 2**60 + 1
    assert release(Fraction(np.int64(1234), 10), LaplaceNoise(1e9)) == pytest.approx(123.4)
