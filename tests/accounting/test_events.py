import functools
import subprocess
import sys

import dp_accounting as dp
import jax
import numpy as np
import pytest
from dp_accounting import dp_event as events

from jaxcnd.accounting import PrivacyAccountant, dp_sgd, from_event, from_zcdp
from tests.accounting.peers import assert_tight, pair_epsilon
from tests.events import unchecked

ADD, REPLACE, ZERO = dp.NeighboringRelation
GAUSSIAN, LAPLACE = dp.GaussianDpEvent(2.0), dp.LaplaceDpEvent(3.0)
SAMPLED = dp.PoissonSampledDpEvent(0.1, GAUSSIAN)
TRUNCATED = events.TruncatedSubsampledGaussianDpEvent(100, 0.1, 12, 3.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "event, relation",
    [
        (GAUSSIAN, ADD),
        (GAUSSIAN, REPLACE),
        (SAMPLED, REPLACE),
        (SAMPLED, ZERO),
        (TRUNCATED, ADD),
        (TRUNCATED, REPLACE),
        (dp.PoissonSampledDpEvent(0.2, LAPLACE), ADD),
        (dp.PoissonSampledDpEvent(0.1, dp.EpsilonDeltaDpEvent(1.0, 1e-7)), ADD),
        (dp.PoissonSampledDpEvent(0.2, SAMPLED), ADD),
        (events.DiscreteLaplaceDpEvent(0.1, 3), ADD),
        (events.MixtureOfGaussiansDpEvent(3.0, [0, 2.5, 1], [0.6, 0.1, 0.3]), ADD),
        (dp.ComposedDpEvent([LAPLACE, dp.NoOpDpEvent(), dp.SelfComposedDpEvent(SAMPLED, 9)]), ADD),
    ],
    ids=lambda x: getattr(x, "name", type(x).__name__),
)
def test_against_the_pld_accountant(event, relation, float32):
    ours = PrivacyAccountant(relation).compose(event, 5)
    peer = dp.pld.PLDAccountant(relation, 2e-4).compose(event, 5)
    assert_tight(ours.get_epsilon(1e-4), peer.get_epsilon(1e-4), below=1e-3)
    assert ours.get_delta(0.2) == pytest.approx(peer.get_delta(0.2), rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("relation", [REPLACE, ZERO])
def test_randomised_response_counts_every_time(relation):
    p = 0.6 / 4 + 0.4 * np.eye(4)[0]
    q = p[::-1] if relation == REPLACE else np.full(4, 0.25)
    event = dp.SelfComposedDpEvent(events.RandomizedResponseDpEvent(0.6, 4), 5)
    exact = pair_epsilon(*(functools.reduce(np.multiply.outer, [x] * 5) for x in (p, q)), 0.01)
    assert_tight(from_event(event, neighbours=relation).epsilon_at(0.01), exact)


@pytest.mark.slow
def test_events_that_only_the_renyi_accountant_has():
    for event, relation in [
        (events.ZCDpEvent(0.02, 0.1), ADD),
        (events.RepeatAndSelectDpEvent(SAMPLED, 10, 1), ADD),
        (dp.SingleEpochTreeAggregationDpEvent(5.0, [100, 8]), ZERO),
    ]:
        peer = dp.rdp.RdpAccountant(neighboring_relation=relation).compose(event, 3)
        ours = PrivacyAccountant(relation).compose(event, 3)
        assert 0.9 < ours.get_epsilon(1e-6) / peer.get_epsilon(1e-6) < 1.0001
    twice = from_event(dp.ComposedDpEvent([events.ZCDpEvent(0.02), events.ZCDpEvent(0.03)]))
    assert twice.epsilon_at(1e-6) == pytest.approx(from_zcdp(0.05).epsilon_at(1e-6))
    fixed = dp.SelfComposedDpEvent(dp.SampledWithoutReplacementDpEvent(100, 10, GAUSSIAN), 7)
    assert from_event(fixed).epsilon_at(1e-6) == dp_sgd(2, 0.1, 7, sampling="fixed").epsilon_at(
        1e-6
    )


@pytest.mark.slow
def test_nothing_and_everything():
    free = [
        dp.NoOpDpEvent(),
        dp.ComposedDpEvent([]),
        dp.PoissonSampledDpEvent(0, dp.GaussianDpEvent(0)),
    ]
    for relation in ADD, REPLACE:
        assert [from_event(e, neighbours=relation).epsilon_at(0) for e in free] == [0] * 3
        for leak in dp.NonPrivateDpEvent(), dp.GaussianDpEvent(0), dp.LaplaceDpEvent(0):
            f = from_event(dp.ComposedDpEvent([SAMPLED, leak]), neighbours=relation)
            assert f.epsilon_at(0.5) == np.inf and f.delta_at(3) > 1 - 1e-15


def test_no_noise_endless_noise_and_a_huge_shift():
    bare = [
        (dp.PoissonSampledDpEvent(1e-7, dp.GaussianDpEvent(0)), REPLACE),
        (dp.TruncatedSubsampledGaussianDpEvent(100, 1e-7, 10, 0), ADD),
        (events.MixtureOfGaussiansDpEvent(0, [0, 1], [1 - 1e-7, 1e-7]), ADD),
    ]
    for event, relation in bare:
        assert float(from_event(event, neighbours=relation).delta_at(1)) == pytest.approx(1e-7)
    drowned = dp.PoissonSampledDpEvent(0.1, dp.GaussianDpEvent(np.inf))
    for event in drowned, unchecked(dp.SingleEpochTreeAggregationDpEvent, 1.0, []):
        assert from_event(event, neighbours=REPLACE).epsilon_at(0) == 0
    assert from_event(events.DiscreteLaplaceDpEvent(1.0, 1000)).epsilon_at(0) == 1000


def test_sampling_hides_a_blank_only_in_a_sum():
    # Any other mechanism may publish the sample's size, which a blank does not change.
    with pytest.raises(ValueError, match="with add-remove neighbours"):
        from_event(dp.PoissonSampledDpEvent(0.01, dp.ZCDpEvent(0.5)), neighbours=ZERO)


def test_many_distinct_events_are_one_kind_of_round():
    steps = [dp.PoissonSampledDpEvent(0.1, dp.GaussianDpEvent(2 + k / 50)) for k in range(30)]
    f = from_event(
        dp.ComposedDpEvent([dp.SelfComposedDpEvent(e, 1 + k) for k, e in enumerate(steps)])
    )
    assert len(f.recipe.rounds) == 1
    most, least = (dp_sgd(sigma, 0.1, 465).epsilon_at(1e-5) for sigma in (2.3, 2.45))
    assert least < f.epsilon_at(1e-5) < most


def test_dp_accounting_calibrates_with_ours(float32):
    def event(sigma):
        step = dp.PoissonSampledDpEvent(256 / 60000, dp.GaussianDpEvent(sigma))
        return dp.SelfComposedDpEvent(step, 14_063)

    sigma = dp.calibrate_dp_mechanism(PrivacyAccountant, event, 3.0, 1e-5, tol=1e-4)
    assert sigma == pytest.approx(0.9685, abs=3e-4)
    assert isinstance(PrivacyAccountant(), dp.PrivacyAccountant)


def test_an_unsupported_event_is_named_and_changes_nothing():
    accountant = PrivacyAccountant().compose(GAUSSIAN)
    for event, name in [
        (dp.SampledWithReplacementDpEvent(10, 2, GAUSSIAN), "SampledWithReplacementDpEvent"),
        (dp.ComposedDpEvent([GAUSSIAN, dp.UnsupportedDpEvent()]), "UnsupportedDpEvent"),
        (events.RandomizedResponseDpEvent(0.5, 2), "RandomizedResponseDpEvent needs neighbours"),
    ]:
        assert not accountant.supports(event)
        with pytest.raises(ValueError, match=name):
            from_event(event)
        with pytest.raises(dp.UnsupportedEventError, match=name):
            accountant.compose(event)
    assert accountant.ledger == GAUSSIAN and accountant.neighboring_relation == ADD
    with pytest.raises(TypeError, match="DpEvent"):
        from_event("gaussian")


@pytest.mark.parametrize("number", [int, np.float32, np.int64, jax.numpy.asarray])
def test_any_kind_of_number_counts_inside_repeat_and_select(number, float32):
    def search(sigma):
        inner = dp.ComposedDpEvent([dp.SelfComposedDpEvent(dp.GaussianDpEvent(sigma), 16)])
        run = dp.SelfComposedDpEvent(dp.PoissonSampledDpEvent(0.1, inner), 100)
        return events.RepeatAndSelectDpEvent(run, 10, 1)

    peer = dp.rdp.RdpAccountant().compose(search(4.0)).get_epsilon(1e-5)
    ours = from_event(search(number(4))).epsilon_at(1e-5)
    assert_tight(ours, peer)
    assert ours == pytest.approx(12.92, abs=0.005)


@pytest.mark.parametrize(
    "bad",
    [
        None,
        "gaussian",
        unchecked(dp.GaussianDpEvent, -1.0),
        unchecked(dp.GaussianDpEvent, None),
        unchecked(dp.GaussianDpEvent, np.array([1.0, 2.0])),
        dp.ComposedDpEvent(None),
        unchecked(dp.PoissonSampledDpEvent, 2.0, GAUSSIAN),
        dp.SelfComposedDpEvent(SAMPLED, 10**10),
        dp.SelfComposedDpEvent(SAMPLED, 2.5),
        unchecked(events.RepeatAndSelectDpEvent, SAMPLED, 0.5, 1),
        events.RepeatAndSelectDpEvent(unchecked(dp.SelfComposedDpEvent, SAMPLED, -3), 10, 1),
        events.RepeatAndSelectDpEvent(dp.PoissonSampledDpEvent(0.1, LAPLACE), 10, 1),
    ],
    ids=lambda event: repr(event)[:40],
)
def test_what_cannot_be_read_later_is_refused_at_once(bad):
    accountant = PrivacyAccountant().compose(GAUSSIAN)
    assert accountant.supports(bad) is False
    with pytest.raises((TypeError, ValueError, dp.UnsupportedEventError)):
        accountant.compose(bad)
    assert accountant.ledger == GAUSSIAN


def test_counts_are_checked_as_the_ledger_adds_them_up():
    faint = dp.GaussianDpEvent(1e5)
    accountant = PrivacyAccountant().compose(dp.SelfComposedDpEvent(faint, np.int64(10**4)), 40_000)
    accountant.compose(dp.SelfComposedDpEvent(GAUSSIAN, 0))
    for count in 10**10, 7 * 10**8:
        with pytest.raises(ValueError, match="1e9"):
            accountant.compose(faint, count)
    assert accountant.tradeoff.mu == pytest.approx(0.2)
    assert not jax.jit(lambda sigma: accountant.supports(unchecked(dp.GaussianDpEvent, sigma)))(1.0)


def test_a_discrete_laplace_parameter_of_zero_is_no_noise_as_for_the_peer():
    event = events.DiscreteLaplaceDpEvent(0, 1)
    for accountant in PrivacyAccountant(), dp.pld.PLDAccountant():
        assert accountant.supports(event) and accountant.compose(event).get_epsilon(0.5) == np.inf
    traced = jax.jit(
        lambda a: from_event(unchecked(events.DiscreteLaplaceDpEvent, a, 1)).epsilon_at(0.0)
    )
    np.testing.assert_allclose([traced(a) for a in (0.0, 0.5, -0.5)], [np.inf, 0.5, np.nan])


@pytest.mark.slow
def test_dp_accounting_stays_optional():
    code = "import sys; from jaxcnd.accounting import *; sys.exit('dp_accounting' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_equal_events_are_counted_together():
    pair = [dp.PoissonSampledDpEvent(0.01, dp.GaussianDpEvent(s)) for s in (1.0, 2.0)]
    alternating = from_event(dp.ComposedDpEvent(pair * 1000))
    counted = dp.ComposedDpEvent([dp.SelfComposedDpEvent(e, 1000) for e in pair])
    assert repr(alternating) == repr(from_event(counted))
    assert_tight(
        alternating.epsilon_at(1e-5),
        dp.pld.PLDAccountant().compose(counted).get_epsilon(1e-5),
        below=1e-3,
    )
    # Together these are over the limit on one count.
    many = dp.SelfComposedDpEvent(dp.LaplaceDpEvent(1e9), 10**9)
    assert from_event(dp.ComposedDpEvent([many, many])).epsilon_at(0) == pytest.approx(2)
