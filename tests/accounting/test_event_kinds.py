"""The events and readings that came with dp_accounting 0.7."""

import dp_accounting as dp
import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution
from scipy import stats

from jaxcnd import ApproxDP
from jaxcnd.accounting import PrivacyAccountant, from_event, from_zcdp
from tests.accounting.peers import assert_tight, optimal_composition, pair_epsilon, sgd_pld
from tests.events import unchecked


@pytest.mark.parametrize(
    "event, delta",
    [
        (dp.EpsilonDeltaDpEvent(0.5, 1e-7), 1e-7),
        (dp.ExponentialMechanismDpEvent(0.5), 0),
        (dp.PermuteAndFlipDpEvent(0.5), 0),
    ],
)
def test_events_that_state_their_epsilon(event, delta):
    epsilon = PrivacyAccountant("replace").compose(event, 10).get_epsilon(1e-3)
    assert_tight(epsilon, optimal_composition(0.5, 10, 1e-3, delta))


@pytest.mark.slow
def test_discrete_gaussian_noise_has_its_curve_for_a_count_and_zcdp_for_a_vector():
    peer = privacy_loss_distribution.from_discrete_gaussian_mechanism(
        3.0, 2, value_discretization_interval=1e-6
    )
    count, vector = (from_event(dp.DiscreteGaussianDpEvent(3.0, 2, size)) for size in (1, None))
    assert count.epsilon_at(1e-6) == pytest.approx(peer.get_epsilon_for_delta(1e-6), abs=2e-6)
    assert vector.epsilon_at(1e-6) == pytest.approx(from_zcdp(2 / 9).epsilon_at(1e-6))
    assert from_event(dp.DiscreteGaussianDpEvent(0.0, 1, 1)).epsilon_at(0.5) == np.inf
    assert from_event(dp.DiscreteGaussianDpEvent(3.0, 0, 1)).epsilon_at(0) == 0


@pytest.mark.parametrize("relation", dp.NeighboringRelation)
def test_a_discrete_gaussian_sensitivity_already_allows_for_the_relation(relation):
    event = dp.DiscreteGaussianDpEvent(3.0, 2)
    peer = dp.rdp.RdpAccountant(neighboring_relation=relation).compose(event, 3)
    ours = PrivacyAccountant(relation).compose(event, 3)
    assert ours.get_epsilon(1e-5) == pytest.approx(peer.get_epsilon(1e-5), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [1, 3])
def test_random_allocation_is_just_below_the_peers_bound(chosen):
    event = dp.RandomAllocationDpEvent(dp.GaussianDpEvent(2.0), chosen, 20)
    peer = dp.pld.PLDAccountant(value_discretization_interval=1e-3).compose(event)
    assert 0.99 < from_event(event).epsilon_at(1e-5) / peer.get_epsilon(1e-5) < 1


def test_random_allocation():
    accountant = PrivacyAccountant().compose(
        dp.RandomAllocationDpEvent(dp.GaussianDpEvent(2.0), 10, 1000)
    )
    assert_tight(accountant.get_epsilon(1e-5), 0.60305)
    assert from_event(dp.RandomAllocationDpEvent(dp.GaussianDpEvent(2.0), 0, 10)).epsilon_at(0) == 0
    assert not accountant.supports(
        unchecked(dp.RandomAllocationDpEvent, dp.GaussianDpEvent(2.0), 11, 10)
    )
    assert not PrivacyAccountant("replace").supports(
        dp.RandomAllocationDpEvent(dp.GaussianDpEvent(2.0), 1, 10)
    )


def test_parallel_events():
    event = dp.ParallelComposedDpEvent([dp.GaussianDpEvent(2.0), dp.GaussianDpEvent(4.0)])
    assert from_event(dp.SelfComposedDpEvent(event, 4)).mu == 1
    assert not PrivacyAccountant("replace").supports(event)


def test_any_event_on_a_sample_of_fixed_size():
    response = dp.RandomizedResponseDpEvent(0.5, 2)
    f = from_event(dp.SampledWithoutReplacementDpEvent(1000, 50, response), neighbours="replace")
    assert f.epsilon_at(0) == pytest.approx(np.log(1.1)) and f.neighbours == "replace one example"
    # One record is asked, and only the replaced one would say yes.
    p, q = np.array([0.275, 0.725]), np.array([0.25, 0.75])
    assert_tight(f.epsilon_at(0.001), pair_epsilon(p, q, 0.001))


@pytest.mark.slow
def test_a_composition_on_a_sample_of_fixed_size():
    inner = dp.SelfComposedDpEvent(dp.EpsilonDeltaDpEvent(0.5, 0.0), 10)
    f = from_event(dp.SampledWithoutReplacementDpEvent(100, 10, inner), neighbours="replace")
    assert_tight(f.epsilon_at(1e-4), np.log1p(0.1 * np.expm1(optimal_composition(0.5, 10, 1e-3))))


def test_attack_rates_and_mu_of_gaussian_noise(precision):
    accountant = PrivacyAccountant().compose(dp.GaussianDpEvent(0.125))
    rates = np.array([0, 1e-20, 0.01, 1])
    truth = stats.norm.cdf(stats.norm.ppf(rates) + 8)
    np.testing.assert_allclose(accountant.get_true_positive_rates(rates), truth, rtol=1e-12)
    assert type(accountant.get_true_positive_rates(0.01)) is float
    assert accountant.get_gdp_parameter_estimate() == pytest.approx(8)
    assert PrivacyAccountant().get_gdp_parameter_estimate() == pytest.approx(0, abs=1e-12)


def test_a_chance_of_disclosure_above_the_least_rate_leaves_no_mu():
    accountant = PrivacyAccountant().compose(dp.EpsilonDeltaDpEvent(1.0, 1e-6))
    assert accountant.get_gdp_parameter_estimate() == np.inf
    mu = stats.norm.ppf(ApproxDP(1.0, 1e-6).power(0.1)) - stats.norm.ppf(0.1)
    assert accountant.get_gdp_parameter_estimate([0.1]) == pytest.approx(mu)


@pytest.mark.slow
def test_attack_rates_of_a_run_hold_far_into_the_tail():
    step = dp.PoissonSampledDpEvent(0.01, dp.GaussianDpEvent(1.0))
    accountant, rates = PrivacyAccountant().compose(step, 1000), np.array([1e-12, 1e-6, 0.01])
    epsilon = np.linspace(0, 4, 801)
    delta = sgd_pld(1.0, 0.01, 1000).get_delta_for_epsilon(epsilon)
    truth = np.min(delta + np.exp(epsilon) * rates[:, None], axis=1)
    np.testing.assert_allclose(accountant.get_true_positive_rates(rates), truth, rtol=5e-3)
