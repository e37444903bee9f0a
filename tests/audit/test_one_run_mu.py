import jax
import numpy as np
import pytest
from jax_privacy import auditing
from scipy import special

from jaxcnd import GaussianDP, audit


def run(seed, canaries, mu=1.0):
    rng = np.random.default_rng(seed)
    included = rng.random(canaries) < 0.5
    return rng.normal(mu * included), included


def test_it_is_the_best_of_its_tries_at_their_share_of_the_chance():
    scores, included = run(0, 32, mu=4)
    ranked = included[np.argsort(scores)]
    tries = [(4, 4), (8, 8), (16, 16), (8, 0), (16, 0), (0, 8), (0, 16)]
    epsilons = [
        auditing._epsilon_one_run_fdp(
            0, 32, low + high, int(np.sum(~ranked[:low]) + ranked[32 - high :].sum()), 0.05 / 7, 0.1
        )
        for low, high in tries
    ]
    bound = audit.one_run_mu(scores, included)
    assert bound > 0
    assert GaussianDP(bound).epsilon_at(0.1) == pytest.approx(max(epsilons), abs=1e-4)


def test_a_leak_in_one_tail_is_found():
    scores, included = run(0, 4000, mu=0)
    scores[:200] += 10 * included[:200]
    assert audit.one_run_mu(scores, included) > 0.4 < audit.one_run_mu(-scores, ~included)


def test_no_evidence_gives_zero():
    scores, included = run(0, 1000)
    assert audit.one_run_mu(-scores, included) == 0
    assert audit.one_run_mu([0.3], [1]) == audit.one_run_mu([0, 1, 2], [0, 1, 1]) == 0
    # Ties must not reveal the order that the canaries came in.
    for coins in np.sort(included), np.sort(included)[::-1]:
        assert audit.one_run_mu(np.zeros(1000), coins) == 0


def test_bad_input():
    for arguments, error, message in [
        (([], []), ValueError, "scores must be a non-empty vector"),
        (([np.nan, 1], [0, 1]), ValueError, "scores holds NaN"),
        ((["a", "b"], [0, 1]), TypeError, "scores must be a real number"),
        (([1, 2], [0, 1, 1]), ValueError, "one entry for each of the 2 scores"),
        (([1, 2], [-1, 1]), ValueError, "included must hold only True and False"),
        ((np.arange(200), np.arange(200) > 20), ValueError, "fair coins, but 179 of 200"),
        (([1, 2], [0, 1], 95), ValueError, "confidence must lie strictly between"),
        (([1, 2], [0, 1], [0.9, 0.95]), TypeError, "confidence must be a single number"),
    ]:
        with pytest.raises(error, match=message):
            audit.one_run_mu(*arguments)
    with pytest.raises(TypeError, match="included cannot be traced"):
        jax.jit(lambda coins: audit.one_run_mu([1, 2], coins))(np.ones(2))


@pytest.mark.slow
def test_it_beats_jax_privacy_on_average():
    gains = []
    for scores, included in (run(seed, 10_000) for seed in range(3)):
        peer = auditing.CanaryScoreAuditor(scores[included], scores[~included])
        ours = GaussianDP(audit.one_run_mu(scores, included)).epsilon_at(1e-5)
        gains.append(ours - peer.epsilon_one_run_fdp(0.05, 1e-5))
    assert np.mean(gains) > 0


@pytest.mark.slow
@pytest.mark.parametrize("canaries", [10, 300])
@pytest.mark.parametrize("mu", [0, 0.5])
def test_false_alarms(canaries, mu):
    rng, alarms = np.random.default_rng(0), []
    for _ in range(400):
        included = np.sort(rng.random(canaries) < 0.5)
        response = included ^ (rng.random(canaries) < special.ndtr(-mu / 2))
        attacks = rng.normal(mu * included), response
        alarms.append([audit.one_run_mu(scores, included) > mu for scores in attacks])
    assert np.all(np.mean(alarms, axis=0) <= 0.05)
