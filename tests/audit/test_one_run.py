import numpy as np
import pytest
from scipy import special, stats

from jaxcnd import ApproxDP, CustomTradeoff, GaussianDP, PiecewiseLinear, accounting, audit
from tests import curves


def least_rejected(guesses, canaries, f, confidence=0.95):
    violated = audit.one_run(np.arange(guesses + 1), guesses, canaries, f, confidence).violated
    assert np.all(np.diff(violated.astype(int)) >= 0)
    return guesses + 1 - violated.sum()


@pytest.mark.slow
def test_the_published_case(float32):
    for family in GaussianDP, lambda mu: CustomTradeoff(curves.gaussian, mu):
        verdict = audit.one_run(1429, 1500, 100_000, family(np.array([0.7817, 0.782])))
        assert verdict.violated.tolist() == [True, False]


@pytest.mark.parametrize("epsilon", [0.0, 0.5, 2.0])
def test_false_alarms_against_randomised_response_which_is_the_worst_case(epsilon):
    least = least_rejected(200, 200, ApproxDP(epsilon))
    assert 0.005 < stats.binom.sf(least - 1, 200, special.expit(epsilon)) <= 0.05


@pytest.mark.slow
def test_false_alarms_and_power_against_gaussian_noise():
    rng, (runs, canaries, guesses) = np.random.default_rng(0), (4000, 1000, 100)
    coins = rng.choice([-0.5, 0.5], (runs, canaries))
    outputs = coins + rng.normal(size=coins.shape)
    surest = np.argsort(-np.abs(outputs), axis=1)[:, :guesses]
    correct = np.take_along_axis(outputs * coins > 0, surest, 1).sum(axis=1)
    assert np.mean(correct >= least_rejected(guesses, canaries, GaussianDP(1.0))) <= 0.05
    assert np.mean(correct >= least_rejected(guesses, canaries, GaussianDP(0.4))) > 0.9


@pytest.mark.slow
def test_any_guarantee_can_be_audited():
    assert audit.one_run(900, 1000, 10_000, accounting.dp_sgd(2, 0.01, 1000)).violated is True
    one_order = PiecewiseLinear([0, 0.1, 1], [1, 0.5, 0])
    other = PiecewiseLinear([0, 0.5, 1], [1, 0.1, 0])
    assert least_rejected(100, 100, one_order) == least_rejected(100, 100, other) > 70
    assert not audit.one_run(100, 100, 100, ApproxDP(0, 1)).violated
    assert "does not prove" in str(audit.one_run(0, 0, 10, ApproxDP(1)))


def test_bad_counts():
    for counts, message in [
        ((11, 10, 100), "correct must be at most guesses"),
        ((5, 10, 9), "guesses must be at most canaries"),
        ((0.5, 10, 100), "correct must be a whole number"),
    ]:
        with pytest.raises(ValueError, match=message):
            audit.one_run(*counts, GaussianDP(1))
