"""``auc``, ``mu_bound`` and ``epsilon_bound``."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest
from jax_privacy.auditing import CanaryScoreAuditor
from scipy import special, stats

from jaxcnd import ApproxDP, GaussianDP, audit
from jaxcnd.audit import _bounds


def gaussian(seed, size=5000, mu=1.0):
    return np.random.default_rng(seed).normal([[0], [mu]], size=(2, size))


@pytest.mark.parametrize("decimals", [0, 3, 12])
def test_auc_is_the_mann_whitney_statistic(decimals):
    first, second = gaussian(0, 9000).round(decimals)
    for a, b in (first[:700].astype("float32"), second), (second, first[:3]), ([0], [np.inf]):
        pairs = stats.mannwhitneyu(np.float64(b), np.float64(a), method="asymptotic").statistic
        assert audit.empirical_tradeoff(a, b).auc == pytest.approx(pairs / len(a) / len(b), 1e-12)


def test_a_region_covers_the_true_rates_by_exact_summation():
    sizes, chance = (12, 7), 0.2
    counts = np.indices(np.add(sizes, 1)).reshape(2, -1)
    attacks = np.stack(np.broadcast_arrays(*counts, *sizes, 1.0))
    corners = _bounds.corners(attacks, 1 - chance)
    misses = []
    for rates in np.random.default_rng(0).random((300, 2, 1)):
        covered = (corners >= rates[..., None]).all(axis=0).any(axis=1)
        misses.append(stats.binom.pmf(counts, np.c_[list(sizes)], rates).prod(axis=0) @ ~covered)
    assert chance / 3 < max(misses) <= chance


def test_the_radius_and_the_shares_spend_just_the_chance_of_error():
    lengths = np.hypot(*np.random.default_rng(0).normal(size=(2, 400_000)).clip(0))
    assert np.mean(lengths > _bounds._radius(0.05)) == pytest.approx(0.05, abs=1e-3)
    assert audit.empirical_tradeoff(*gaussian(0, 300))._attacks[4].sum() == pytest.approx(1)


def test_thresholds_count_a_tie_as_an_error():
    first, second = np.sort(gaussian(1, 16).round())
    ranks = 1, 2, 4, 8
    errors = [np.sum(second <= first[-k]) for k in ranks]
    errors += [np.sum(second >= first[k - 1]) for k in ranks]
    assert _bounds._thresholds(first, second)[:2].tolist() == [[0, 1, 3, 7] * 2, errors]


def test_the_bounds_are_near_the_truth_whichever_sample_is_higher():
    first, second = gaussian(0)
    for pair in (first, second), (second, first), (-first, -second):
        curve = audit.empirical_tradeoff(*pair)
        assert 0.88 < curve.mu_bound() < 1 and 1.5 < curve.epsilon_bound(1e-5) < 4.38


def test_a_leak_that_no_threshold_finds():
    first, second = np.random.default_rng(0).integers(0, 4, (2, 20_000)) * 2
    curve = audit.empirical_tradeoff(first, second + 1)
    assert curve.mu_bound() > 5 and curve.epsilon_bound(0.5) > 5


@pytest.mark.parametrize("pair", [([0], [1]), ([1] * 500, [1] * 30), ([np.inf] * 40,) * 2])
def test_no_evidence_gives_zero(pair):
    curve = audit.empirical_tradeoff(*pair)
    assert (curve.mu_bound(), curve.epsilon_bound(0)) == (0, 0)


def test_delta_broadcasts_and_is_checked():
    curve = audit.empirical_tradeoff(*gaussian(0, 200, mu=3))
    bounds = curve.epsilon_bound([[0, 0.1], [0.5, 1]])
    assert bounds.shape == (2, 2) and np.all(np.diff(bounds.ravel()) < 0) and bounds[1, 1] == 0
    assert bounds[0, 1] == curve.epsilon_bound(0.1)
    for delta in -0.1, 2, np.nan:
        with pytest.raises(ValueError, match="delta must lie in"):
            curve.epsilon_bound(delta)
    with pytest.raises(TypeError, match="delta must be a real number"):
        curve.epsilon_bound(None)
    with pytest.raises(TypeError, match="delta cannot be traced"):
        jax.jit(curve.epsilon_bound)(0.1)


def test_a_curve_of_five_fields_reads_its_band():
    curve = audit.empirical_tradeoff(*gaussian(0))
    copy = pickle.loads(pickle.dumps(curve))
    assert (copy.auc, copy.mu_bound()) == (curve.auc, curve.mu_bound())
    bare = audit.EmpiricalTradeoff(*dataclasses.astuple(curve))
    # This is all that an older pickle holds.
    assert list(vars(bare)) == ["alpha", "beta", "lower", "upper", "confidence"]
    assert bare.auc == pytest.approx(curve.auc, abs=0.01)
    for family, bound in (GaussianDP, bare.mu_bound()), (ApproxDP, bare.epsilon_bound(0)):
        assert bare.verdict(family(bound - 1e-4)).violated
        assert not bare.verdict(family(bound + 1e-4)).violated


@pytest.mark.slow
def test_the_bounds_beat_jax_privacy_on_average():
    gains = []
    for first, second in map(gaussian, range(20)):
        curve, peer = audit.empirical_tradeoff(first, second), CanaryScoreAuditor(second, first)
        through_mu = GaussianDP(curve.mu_bound()).epsilon_at(1e-5)
        theirs = peer.epsilon_from_gdp(0.05, 1e-5), peer.epsilon_clopper_pearson(0.05, 1e-5)
        gains.append(np.subtract((through_mu, curve.epsilon_bound(1e-5)), theirs))
    assert np.all(np.mean(gains, axis=0) > 0.03)


FLIP = special.expit(-1)
MECHANISMS = {
    # Each draws outputs on the input x, and has this true mu, delta and epsilon.
    "no leak": (lambda rng, x, n: rng.poisson(3, n), 0, 0, 0),
    "Gaussian": (lambda rng, x, n: rng.normal(x, 1, n), 1, 2 * special.ndtr(0.5) - 1, 0),
    "Laplace": (lambda rng, x, n: rng.laplace(x, 1, n), -2 * special.ndtri(np.exp(-0.5) / 2), 0, 1),
    "two values": (lambda rng, x, n: x ^ (rng.random(n) < FLIP), -2 * special.ndtri(FLIP), 0, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MECHANISMS)
def test_false_alarms_of_both_bounds_together(name):
    # A low confidence lets few runs show a fault.
    (draw, mu, delta, epsilon), rng = MECHANISMS[name], np.random.default_rng(0)
    for m, n in (8, 8), (30, 1000):
        curves = [
            audit.empirical_tradeoff(draw(rng, 0, m), draw(rng, 1, n), 0.6) for _ in range(30)
        ]
        assert (
            np.mean([c.mu_bound() > mu or c.epsilon_bound(delta) > epsilon for c in curves]) < 0.4
        )
