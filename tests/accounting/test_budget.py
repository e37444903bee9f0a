import concurrent.futures
import copy
import pickle

import dp_accounting as dp
import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcnd
from jaxcnd import ApproxDP, GaussianDP, LaplaceDP
from jaxcnd.accounting import Budget, allocate, compose, dp_sgd, from_renyi, from_zcdp, subsample
from tests import curves


def spends_allowed(budget, f):
    for count in range(10_000):
        try:
            budget.spend(f)
        except ValueError as error:
            assert "nothing was spent" in str(error)
            return count
    raise AssertionError("It never ran out.")


@pytest.mark.parametrize(
    "target, f, count",
    [
        (GaussianDP(1.0), GaussianDP(0.1), 100),
        (ApproxDP(0.3), ApproxDP(0.1), 3),
        (ApproxDP(1.0), LaplaceDP(0.3), 3),
        (from_zcdp(0.5), GaussianDP(0.25), 16),
        (from_zcdp(0.5), from_zcdp(0.2), 2),
        (from_zcdp(0.5), ApproxDP(0.25), 16),
        (GaussianDP(1.0), subsample(GaussianDP(0.5), 0.1), 4),
        (GaussianDP(1.0), allocate(GaussianDP(0.5), 10), 4),
        (from_zcdp(1.0), compose(GaussianDP(0.5), ApproxDP(0.5)), 4),
    ],
    ids=lambda x: type(x).__name__,
)
def test_costs_add_up_to_the_target(target, f, count, precision):
    assert spends_allowed(Budget(target), f) == count


@pytest.mark.slow
def test_pure_dp_costs_the_mu_whose_curve_touches_its_corner():
    budget = Budget(GaussianDP(3.0))
    budget.spend(ApproxDP(1.0))
    assert budget.spent.mu == pytest.approx(-2 * stats.norm.ppf(1 / (1 + np.e)), rel=1e-9)


@pytest.mark.parametrize("epsilon, delta", [(3.0, 1e-5), (0.1, 1e-9), (20.0, 1e-3)])
def test_a_pair_allows_the_rho_that_renyi_accounting_does(epsilon, delta):
    orders = 1 + np.geomspace(0.02, 1e4, 5000)

    def overrun(rho):
        return dp.rdp.compute_epsilon(orders, rho * orders, delta)[0] - epsilon

    rho, budget = optimize.brentq(overrun, 1e-9, 100, rtol=1e-12), Budget(ApproxDP(epsilon, delta))
    with pytest.raises(ValueError, match="is left"):
        budget.spend(from_zcdp(rho * 1.0001))
    budget.spend(from_zcdp(rho * 0.9999))
    assert epsilon * 0.98 < budget.spent.epsilon_at(delta) <= epsilon


@pytest.mark.slow
def test_a_pair_takes_sampled_runs_and_large_pure_spends():
    budget, part = Budget(ApproxDP(3.0, 1e-5)), dp_sgd(1.1, 256 / 60000, 1000)
    count = spends_allowed(budget, part)
    assert count >= 17 and compose(part, times=count).epsilon_at(1e-5) < 3
    assert compose(part, times=count).epsilon_at(1e-5) < budget.spent.epsilon_at(1e-5) <= 3
    assert spends_allowed(Budget(ApproxDP(3.0, 1e-5)), ApproxDP(1.0)) == 1
    assert spends_allowed(Budget(ApproxDP(3.0, 1e-5)), from_renyi([2, 10], [0.01, 0.5])) == 3


@pytest.mark.parametrize(
    "target", [GaussianDP(0.7), ApproxDP(0.7), from_zcdp(0.7), ApproxDP(0.7, 1e-6)], ids=repr
)
def test_what_remains_can_be_spent_and_then_nothing_more(target):
    budget = Budget(target)
    small = ApproxDP(0.01) if "delta=0.0)" in repr(target) else GaussianDP(0.01)
    budget.spend(small)
    budget.spend(budget.remaining)
    before = repr(budget)
    assert spends_allowed(budget, small) == 0 and repr(budget) == before
    assert budget.remaining.epsilon_at(1e-5) < 1e-6


def test_tiny_spends_are_not_rounded_away():
    budget = Budget(ApproxDP(2.0))
    for epsilon in 1.0, 1e-20:
        budget.spend(ApproxDP(epsilon))
    assert budget.spent.epsilon > 1
    assert spends_allowed(Budget(GaussianDP(0.0)), GaussianDP(1e-200)) == 0


def test_threads_never_overspend():
    budget = Budget(GaussianDP(1.0))
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        counts = pool.map(spends_allowed, [budget] * 8, [GaussianDP(0.025)] * 8)
    assert sum(counts) == 1600


@pytest.mark.parametrize(
    "target, f",
    [
        (ApproxDP(9.0), GaussianDP(0.01)),
        (GaussianDP(9.0), ApproxDP(0.1, 1e-12)),
        (GaussianDP(9.0), from_zcdp(0.01)),
        pytest.param(ApproxDP(9.0, 1e-5), ApproxDP(0.1, 1e-12), marks=pytest.mark.slow),
        pytest.param(
            from_zcdp(9.0), jaxcnd.CustomTradeoff(curves.gaussian, 0.1), marks=pytest.mark.slow
        ),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_spend_with_no_known_cost_is_refused(target, f):
    with pytest.raises(ValueError, match="has no finite"):
        Budget(target).spend(f)


def test_spends_share_one_relation():
    budget = Budget(GaussianDP(1.0))
    for group in 3, 2:
        budget.spend(dp_sgd(10, 1, 1, group=group))
    assert budget.spent.neighbours == "add or remove up to 2 examples"
    with pytest.raises(ValueError, match="earlier spends"):
        budget.spend(dp_sgd(10, 1, 1, neighbours="replace"))
    with pytest.raises(ValueError, match="up to 2 examples"):
        Budget(dp_sgd(1, 1, 1, group=2)).spend(dp_sgd(10, 1, 1))
    assert budget.spent.mu == pytest.approx(0.13**0.5)


def test_uses_that_would_lose_count_are_refused():
    budget = Budget(GaussianDP(1.0))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda: budget.spend(GaussianDP(0.1)))()
    with pytest.raises(TypeError, match="not traced or a batch"):
        budget.spend(GaussianDP([0.1, 0.1]))
    for duplicate in copy.copy, copy.deepcopy, pickle.dumps:
        with pytest.raises(TypeError, match="to_json"):
            duplicate(budget)
    assert budget.spent.mu == 0


@pytest.mark.parametrize("target", [LaplaceDP(1.0), GaussianDP(np.inf), ApproxDP(1.0, 1.0)])
def test_a_target_needs_a_filter(target):
    with pytest.raises(ValueError, match="target must"):
        Budget(target)


@pytest.mark.parametrize(
    "f, mu",
    [
        (lambda: dp_sgd(1.0, 0.01, 10, neighbours="replace"), 40**0.5),
        (lambda: dp_sgd(2.0, 0.01, 4, group=3), 3.0),
        (lambda: dp_sgd(1.0, 0.1, 1, max_batch_size=20, dataset_size=100), 4.0),
        (lambda: ApproxDP(23.0), 2 * stats.norm.isf(stats.logistic.sf(23))),
        (lambda: ApproxDP(1e-3), 2 * stats.norm.isf(stats.logistic.sf(1e-3))),
    ],
)
def test_a_gaussian_budget_charges_the_largest_shift_or_the_corner(f, mu):
    budget = Budget(GaussianDP(100.0))
    budget.spend(f())
    assert budget.spent.mu == pytest.approx(mu, rel=1e-10)


def test_a_sample_of_zcdp_costs_no_more_than_all_of_it():
    budget = Budget(from_zcdp(0.01))
    budget.spend(subsample(from_zcdp(0.01), 0.5))
    assert repr(budget.remaining) == "from_zcdp(0.0) [add-remove]"
