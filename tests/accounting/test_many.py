"""Long schedules, long ledgers and many step counts, each of which has a quicker way in NumPy."""

import functools
import pickle
import tracemalloc

import dp_accounting as dp
import jax
import numpy as np
import pytest
from scipy import optimize
from scipy.stats import norm

from jaxcnd import GaussianDP, LaplaceDP
from jaxcnd.accounting import (
    PrivacyAccountant,
    calibrate,
    compose,
    dp_sgd,
    epsilon_error,
    from_event,
    subsample,
)
from jaxcnd.accounting._composition._composed import Composed
from jaxcnd.accounting._grid import _pools
from tests.accounting.peers import assert_tight, sgd_pld
from tests.events import unchecked

SLOW = pytest.mark.slow
RANDOM = np.random.default_rng(0).uniform(size=(2, 40))


def gaussians(mu, times, schedule=False):
    """Sampling at a rate of 1 sends Gaussian steps to the grid, though they have a closed form."""
    return compose(subsample(GaussianDP(mu), 1.0), times=times, schedule=schedule)


def exact_delta(mu, epsilon):
    return norm.cdf(mu / 2 - epsilon / mu) - np.exp(epsilon + norm.logcdf(-mu / 2 - epsilon / mu))


@np.vectorize
def exact_epsilon(mu, delta):
    return optimize.brentq(lambda e: exact_delta(mu, e) - delta, 0, mu * (mu + 40), xtol=1e-14)


SCHEDULES = {
    "smooth": (np.linspace(0.02, 0.06, 300), np.ones(300)),
    "scattered": (10 ** (-3 * RANDOM[0]), np.round(10 ** (2 * RANDOM[1]))),
    "two stand out": (np.r_[np.full(10, 1e-4), 0.01, 0.0115], np.ones(12)),
    "some are idle": (np.r_[np.zeros(33), 0.3, 0.5], np.ones(35)),
    "large losses": (np.linspace(3, 4, 9), np.full(9, 10.0)),
}


@pytest.mark.parametrize("delta", [1e-5, pytest.param(1e-40, marks=SLOW)])
@pytest.mark.parametrize("name", SCHEDULES)
def test_a_long_schedule_against_the_closed_form(name, delta):
    mu, times = SCHEDULES[name]
    f, total = gaussians(mu, times, schedule=True), np.sqrt(times @ mu**2)
    epsilon = exact_epsilon(total, delta)
    assert_tight(f.epsilon_at(delta), epsilon)
    assert delta <= f.delta_at(epsilon) <= exact_delta(total, epsilon * (1 - 1e-3))


def test_a_schedule_counts_its_steps_that_have_no_noise():
    mu = np.r_[np.linspace(0.5, 1, 10), np.inf]
    f = compose(subsample(GaussianDP(mu), 1e-3), times=2, schedule=True)
    assert f.epsilon_at(1e-3) == np.inf
    assert_tight(f.delta_at(30.0), 1 - 0.999**2)


@SLOW
def test_the_curve_of_a_long_schedule():
    mu, alpha = np.linspace(0.1, 0.3, 20), np.array([1e-6, 0.01, 0.3])
    exact = norm.cdf(norm.ppf(alpha) + np.linalg.norm(mu))
    assert_tight(gaussians(mu, 1, schedule=True).power(alpha), exact)


@SLOW
@pytest.mark.parametrize("others", [[], [LaplaceDP(0.0)]], ids=["alone", "with atoms"])
def test_the_slopes_of_a_long_schedule(others):
    mu = np.linspace(0.1, 0.3, 10)
    total = np.linalg.norm(mu)
    slope = np.diff(exact_epsilon(total + np.array([-1e-5, 1e-5]), 1e-5)) / 2e-5
    found = jax.grad(lambda mu: compose(gaussians(mu, 1, True), *others).epsilon_at(1e-5))(mu)
    np.testing.assert_allclose(found, slope * mu / total, rtol=1e-3)


def step(sigma, rate=0.02):
    return unchecked(dp.PoissonSampledDpEvent, rate, unchecked(dp.GaussianDpEvent, sigma))


@SLOW
@pytest.mark.parametrize("relation", ["ADD_OR_REMOVE_ONE", "REPLACE_ONE"])
def test_a_long_ledger_against_the_peer(relation):
    relation = dp.NeighboringRelation[relation]
    ours, peer = PrivacyAccountant(relation), dp.pld.PLDAccountant(relation, 5e-4)
    steps = [step(2 + i / 5, 0.1 - i / 200) for i in range(10)]
    for i, event in enumerate([dp.GaussianDpEvent(10.0), *steps, step(20.0, 1.0), step(1.0, 0.0)]):
        for accountant in ours, peer:
            accountant.compose(event, 1 + i)
    assert_tight(ours.get_epsilon(1e-6), peer.get_epsilon(1e-6), below=1e-4)


def test_one_bad_step_in_a_long_ledger_is_refused():
    for bad in step(-1.0), step(np.nan), step(1.0, 1.5), dp.SelfComposedDpEvent(step(9.0), 10**10):
        with pytest.raises(ValueError, match="must"):
            from_event(dp.ComposedDpEvent([*map(step, np.linspace(1, 2, 10)), bad]))


def test_an_event_that_comes_again_is_recorded_and_its_count_checked():
    accountant, pair = PrivacyAccountant(), [step(1.0), step(2.0)]
    for _ in range(3):
        accountant = pickle.loads(pickle.dumps(accountant.compose(step(1.0)).compose(step(2.0))))
    assert accountant.ledger == dp.ComposedDpEvent(pair * 3)
    for count in 0, -1, 1.5, 10**9:
        with pytest.raises(ValueError, match="must"):
            accountant.compose(step(2.0), count)
    assert accountant.ledger == dp.ComposedDpEvent(pair * 3)


@pytest.mark.parametrize("times", [100_000, 300_000])
def test_a_run_that_is_a_little_too_long_for_the_small_grid(times, monkeypatch):
    sizes, transform = set(), np.fft.irfft
    monkeypatch.setattr(np.fft, "irfft", lambda x, n: sizes.add(n) or transform(x, n))
    assert_tight(gaussians(times**-0.5, times).epsilon_at(1e-5), exact_epsilon(1.0, 1e-5))
    assert len(sizes) == 2 and max(sizes) <= 8 * min(sizes)


SWEEPS = {
    "counts": (0.05, np.arange(3000.0, 0, -75)),
    "noise": (np.geomspace(0.01, 0.2, 40), 500.0),
    "both, some twice": (np.array([[0.1], [0.02], [0.1]]), np.arange(1.0, 34) ** 2),
    "from the first step": (0.3, np.arange(1.0, 41)),
}


@pytest.mark.parametrize(
    "name, delta",
    [
        *((name, 1e-5) for name in SWEEPS),
        pytest.param("counts", 1e-18, marks=SLOW),
        pytest.param("noise", 1e-18, marks=SLOW),
    ],
)
def test_a_sweep_against_the_closed_form(name, delta):
    mu, times = SWEEPS[name]
    assert_tight(gaussians(mu, times).epsilon_at(delta), exact_epsilon(mu * times**0.5, delta))


def test_a_sweep_shares_its_grids(monkeypatch):
    inverses, transform = [], np.fft.irfft
    monkeypatch.setattr(np.fft, "irfft", lambda x, n: inverses.append(n) or transform(x, n))
    dp_sgd(np.linspace(1, 1.2, 100), 0.01, 1000).epsilon_at(1e-5)
    assert 0 < len(inverses) < 10


@SLOW
def test_a_sampled_sweep_against_the_peer(float32):
    steps = np.arange(0, 2000, 50)
    run = dp_sgd(1.0, 0.01, steps)
    epsilons, errors = run.epsilon_at(1e-5), epsilon_error(run, 1e-5)
    assert epsilons[0] == 0 and epsilons.dtype == np.float64
    for i in 3, 21:
        truth = sgd_pld(1.0, 0.01, steps[i]).get_epsilon_for_delta(1e-5)
        assert_tight(epsilons[i], truth, below=2e-5)
        assert epsilons[i] - truth <= errors[i] <= 3e-3 * truth


@SLOW
def test_a_sweep_that_passes_from_no_loss_to_an_endless_one():
    mu, delta = np.r_[0, np.geomspace(1e-3, 0.3, 40), np.inf], np.array([[0.05], [0], [np.nan]])
    found, is_free = gaussians(mu, 100).epsilon_at(delta), exact_delta(10 * mu[1:-1], 0) < 0.05
    assert is_free.any() and not found[0, :-1][np.r_[True, is_free]].any()
    assert_tight(found[0, 1:-1][~is_free], exact_epsilon(10 * mu[1:-1][~is_free], 0.05))
    assert found[0, -1] == np.inf and found[1, 0] == 0 and np.isinf(found[1, 1:]).all()
    assert np.isnan(found[2]).all()


def test_a_bad_member_of_a_large_batch_spoils_only_itself():
    mu = np.linspace(0.1, 0.11, 40)
    recipe = gaussians(mu, 100).recipe
    spoil = functools.partial(np.select, [np.arange(40) == 0, np.arange(40) == 7], [np.nan, -1.0])
    bad = jax.tree.map(lambda x: spoil(x) if x.size == 40 else x, recipe)
    found, is_good = Composed(bad).epsilon_at(1e-5), spoil(mu) > 0
    assert np.isnan(found[~is_good]).all()
    assert_tight(found[is_good], exact_epsilon(10 * mu[is_good], 1e-5))


def test_a_ledger_does_not_depend_on_what_was_asked_before():
    accountant = PrivacyAccountant()
    for sigma in np.linspace(1, 2, 33):
        accountant.compose(step(sigma), 10)
    accountant.get_epsilon(1e-5)
    after_another = accountant.compose(step(0.9)).get_epsilon(1e-5)
    _pools._pooled_block.cache_clear()
    assert after_another == from_event(accountant.ledger).epsilon_at(1e-5)


def test_calibrated_values_meet_their_targets_though_each_depends_on_the_others():
    def spent(x):
        return 1 / np.asarray(x) + 1e-9 * np.sin(1e12 * np.sum(x))

    targets = np.linspace(1, 4, 40)
    found = calibrate(spent, targets, (0.1, 5))
    assert np.all(spent(found) <= targets)
    np.testing.assert_allclose(found, 1 / targets, rtol=1e-5)


@SLOW
def test_one_nearly_noiseless_step_keeps_a_schedule_small():
    mu = np.r_[1e4, np.linspace(1, 1.2, 8)]
    tracemalloc.start()
    found = compose(subsample(GaussianDP(mu), 1.0), schedule=True).epsilon_at(1e-5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    total = np.linalg.norm(mu)
    assert peak < 600e6 and 1 <= found / (total**2 / 2 + 4.2 * total) < 1.05
