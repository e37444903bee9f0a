import jax
import numpy as np
import opendp.prelude as dp
import pytest
from scipy import stats

from jaxcnd import CND, ApproxDP, GaussianDP, GaussianNoise, LaplaceDP, LaplaceNoise, Tulap, audit
from tests import curves


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise", [Tulap(1.0, 0.01), CND(GaussianDP(1.0)), LaplaceNoise(0.5)], ids=repr
)
def test_false_alarms_stay_under_the_stated_rate(noise):
    draws = np.asarray(noise.sample(jax.random.key(0), (60, 2, 5000)))
    alarms = [
        audit.empirical_tradeoff(a, b + 1, 0.8).verdict(noise.tradeoff).violated for a, b in draws
    ]
    assert np.mean(alarms) <= 0.2


def test_opendp_passes():
    dp.enable_features("contrib")
    space = dp.atom_domain(T=float, nan=False), dp.absolute_distance(T=float)
    mechanism = dp.m.make_canonical_noise(*space, d_in=1.0, d_out=(2.0, 1e-3))
    # OpenDP cannot be seeded, so the false-alarm rate is made negligible instead.
    curve = audit.empirical_tradeoff(
        *([mechanism(x) for _ in range(3000)] for x in (0.0, 1.0)), 1 - 1e-9
    )
    assert not curve.verdict(ApproxDP(2.0, 1e-3)).violated and curve.verdict(ApproxDP(0.3)).violated


@pytest.mark.parametrize("epsilon", [0.1, 1.0])
def test_noise_scaled_by_nine_tenths_is_caught(epsilon):
    first, second = 0.9 * np.asarray(Tulap(epsilon).sample(jax.random.key(0), (2, 1_000_000)))
    verdict = audit.empirical_tradeoff(first, second + 1).verdict(ApproxDP(epsilon))
    assert verdict.violated and "Violation, at 95% confidence" in str(verdict)


def test_discrete_laplace_is_caught_at_a_fractional_shift_only():
    first, second = np.subtract(
        *np.random.default_rng(0).geometric(1 - np.exp(-1), (2, 2, 1_000_000))
    )
    assert audit.empirical_tradeoff(first, second + 0.1).verdict(ApproxDP(1.0)).shortfall > 0.9
    assert "does not prove privacy" in str(
        audit.empirical_tradeoff(first, second + 1).verdict(ApproxDP(1.0))
    )


def test_the_band_holds_the_true_curve_even_for_sorted_samples():
    first, second = np.sort(np.random.default_rng(0).normal(size=(2, 200_000)))
    curve = audit.empirical_tradeoff(first, second - 1)
    truth = stats.norm.cdf(stats.norm.isf(curve.alpha) - 1)
    assert np.all(truth <= curve.upper) and np.all(curve.lower <= truth + 2e-3)
    assert np.abs(curve.beta - truth).max() < 0.01 and np.max(curve.upper - curve.lower) < 0.03


def test_tiny_and_bad_samples():
    assert not audit.empirical_tradeoff([0.0], [5.0]).verdict(ApproxDP(0.1)).violated
    with pytest.raises(ValueError, match="first must be a non-empty vector"):
        audit.empirical_tradeoff([], [1.0])
    with pytest.raises(ValueError, match="second holds NaN"):
        audit.empirical_tradeoff([1.0], [np.nan, 1.0])


def two_humps(x):
    return (stats.norm.cdf(x, -2, 0.5) + stats.norm.cdf(x, 2, 0.5)) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distribution", "f", "failed"),
    [
        (Tulap(0.5, 1e-3), ApproxDP(0.5, 1e-3), set()),
        (GaussianNoise(2.0), GaussianDP(2.0), set()),
        (CND(curves.random_polygon(0)), curves.random_polygon(0), set()),
        (stats.laplace(0, 1), LaplaceDP(1.0), set()),
        (stats.laplace(0, 10), ApproxDP(0.1), {"tight"}),
        (stats.norm(0.3, 1), GaussianDP(1.0), {"symmetric"}),
        (stats.norm(0, 0.9), GaussianDP(1.0), {"private", "tight"}),
        (two_humps, GaussianDP(3.0), {"tight", "threshold"}),
        (stats.dlaplace(1.0), ApproxDP(1.0), {"private", "symmetric"}),
    ],
)
def test_the_check_names_the_conditions_that_fail(distribution, f, failed):
    report = audit.check_cnd(distribution, f)
    assert {name for name, condition in vars(report).items() if not condition.ok} == failed
    assert report.ok == (not failed)
