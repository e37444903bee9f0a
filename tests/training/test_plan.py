"""What a plan chooses, and the batches that it draws."""

import functools
import json

import dp_accounting as dp
import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxcnd
from jaxcnd import ApproxDP, GaussianDP, GaussianNoise, accounting, training
from jaxcnd.cli import main
from jaxcnd.training._bands import best_coefficients, running_error
from jaxcnd.training._sampler import Sampler
from jaxcnd.training._targets import share_spent
from tests.accounting.peers import assert_tight
from tests.training.common import KEY, TARGET, small_plan

slow = pytest.mark.slow


def peer_epsilon(event, steps):
    return dp.pld.PLDAccountant().compose(event, steps).get_epsilon(TARGET.delta)


def joined(sampler, key=KEY):
    """Return how often each example is in each step."""
    counts = np.zeros((sampler.steps, sampler.dataset_size), int)
    for row, (indices, mask) in zip(counts, sampler.batches(key, 0), strict=True):
        assert indices.shape == mask.shape == (sampler.slots,) and not indices[~mask].any()
        np.add.at(row, indices[mask], 1)
    return counts


@slow
def test_a_poisson_plan_meets_its_target_by_the_peer_and_overflow_costs_little():
    plan = small_plan()
    cut = dp.dp_event.TruncatedSubsampledGaussianDpEvent(240, 1 / 12, plan.slots, plan.sigma)
    truth = peer_epsilon(cut, 24)
    assert (plan.steps, plan.slots % 8) == (24, 0) and truth <= TARGET.epsilon
    assert_tight(plan.guarantee().epsilon_at(1e-5), truth, below=1e-4)
    uncut = dp.PoissonSampledDpEvent(1 / 12, dp.GaussianDpEvent(plan.sigma))
    assert peer_epsilon(uncut, 24) > 0.995 * TARGET.epsilon
    assert_tight(plan.guarantee(np.int32(7)).epsilon_at(1e-5), peer_epsilon(cut, 7), below=1e-4)
    assert plan.guarantee(0).epsilon_at(0) == 0


def test_groups_are_accounted_as_fewer_steps_at_a_higher_rate_and_overflow_as_delta():
    plan = small_plan(bands=5)
    overflow = 24 * stats.binom.sf(plan.slots - 1, 239, 1 / 12)
    step = dp.PoissonSampledDpEvent(5 / 12, dp.GaussianDpEvent(plan.sigma))
    truth = dp.pld.PLDAccountant().compose(step, 5).get_epsilon(1e-5 - overflow)
    assert 0.995 * TARGET.epsilon < truth <= TARGET.epsilon
    assert_tight(plan.guarantee().epsilon_at(1e-5), truth, below=1e-4)
    assert plan.guarantee().delta_at(50.0) == pytest.approx(overflow, rel=1e-3, abs=1e-13)
    assert 24 * stats.binom.sf(plan.slots - 9, 239, 1 / 12) > 0.02 * 1e-5


def test_an_epoch_of_allocation_counts_once_it_has_begun():
    plan = small_plan(sampling="allocation", bands=5)
    assert (plan.steps, plan.batch_size) == (20, 24)
    one = accounting.allocate(GaussianDP(1 / plan.sigma), 2).epsilon_at(1e-5)
    spent = [plan.guarantee(steps).epsilon_at(1e-5) for steps in (1, 10, 11)]
    np.testing.assert_allclose(spent, [one, one, TARGET.epsilon], rtol=5e-3)


@slow
@pytest.mark.parametrize(
    "epsilon, options, bands, rmse",
    [
        (1, {}, 1, 30.98),
        (8, {}, 1, 16.23),
        (1, {"sampling": "allocation", "bands": "best"}, 8, 23.38),
        (8, {"sampling": "allocation", "bands": "best"}, 64, 5.38),
        (8, {"bands": 64}, 64, 5.95),
    ],
)
def test_the_errors_of_known_runs(epsilon, options, bands, rmse):
    plan = training.plan(ApproxDP(epsilon, 1e-5), 2**16, 256, 8, **options)
    assert (plan.steps, plan.bands) == (2048, bands)
    assert plan.rmse == pytest.approx(rmse, rel=5e-3)


@slow
def test_best_keeps_to_its_memory_and_beats_its_rivals():
    best = small_plan(bands="best", max_bands=3)
    assert best.rmse == min(small_plan(bands=bands).rmse for bands in (1, 2, 3))


@slow
@pytest.mark.parametrize("size, sampling", [(20, "poisson"), (240, "poisson"), (20, "allocation")])
def test_a_gaussian_target_is_met_everywhere(size, sampling):
    plan = training.plan(GaussianDP(1.0), 240, size, 2, sampling=sampling)
    assert 0.99 < accounting.gaussian_mu(plan.guarantee()).mu <= 1


@slow
def test_a_run_can_be_a_target():
    plan = training.plan(accounting.dp_sgd(1.0, 0.1, 20), 1000, 100, 2)
    assert plan.sigma == pytest.approx(1, rel=0.01)


@slow
def test_a_run_whose_curve_is_nan_meets_no_target():
    run = jax.tree.map(lambda x: x * np.nan, accounting.dp_sgd(1.0, 0.1, 20))
    assert not share_spent(GaussianDP(1.0), 1e-8)(run) <= 1


def test_no_kind_of_key_repeats_its_bins():
    sampler = Sampler("allocation", 8192, 2048.0, 8, 1, 2400)
    bins = joined(sampler, jax.random.key(1, impl="unsafe_rbg")).reshape(2, 4, -1).argmax(axis=1)
    assert np.mean(bins[0, 4096:] == bins[1, :4096]) < 0.3


@slow
def test_the_coefficients_are_as_good_as_jax_privacys():
    from jax_privacy.matrix_factorization import toeplitz

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        theirs = np.asarray(toeplitz.optimize_banded_toeplitz(300, 12))
    ours = best_coefficients(12, 300)
    assert running_error(ours, 300) <= running_error(theirs, 300) * (1 + 1e-5)
    assert np.linalg.norm(ours) == pytest.approx(1)


def test_rmse_is_that_of_the_dense_matrix_and_own_coefficients_are_scaled():
    plan = small_plan(bands=(4.0, 3.0))
    matrix = linalg.toeplitz(np.r_[0.8, 0.6, np.zeros(22)], np.zeros(24))
    running = np.cumsum(np.linalg.inv(matrix), axis=0)
    assert plan.rmse == pytest.approx(plan.sigma * np.linalg.norm(running) / 24**0.5)


@pytest.mark.parametrize("groups", [1, 3])
def test_poisson_batches_are_independent_coins_within_a_group(groups):
    counts = joined(Sampler("poisson", 9000, 900.0, 60, groups, 1200))
    turns = counts.reshape(-1, groups, 9000).sum(axis=0)
    assert counts.max() == 1 and (turns > 0).sum(axis=0).max() == 1
    np.testing.assert_allclose((turns > 0).mean(axis=1), 1 / groups, atol=0.02)
    law = stats.binom(60 // groups, 0.1 * groups)
    seen = np.bincount(turns.sum(axis=0).clip(2, 11))[2:]
    assert stats.chisquare(seen, 9000 * np.diff(np.r_[0, law.cdf(range(2, 11)), 1])).pvalue > 0.01


@pytest.mark.parametrize("groups", [1, 2])
def test_allocation_uses_each_example_once_an_epoch_in_a_fresh_bin(groups):
    counts = joined(Sampler("allocation", 6000, 1000.0, 12, groups, 1200)).reshape(2, 6, 6000)
    assert np.all(counts.sum(axis=1) == 1) and len({*counts.sum(axis=2).flat}) > 6
    first, second = counts.argmax(axis=1)
    assert np.array_equal(first % groups, second % groups)
    _, pairs = np.unique(6 * first + second, return_counts=True)
    assert pairs.size == 36 // groups and stats.chisquare(pairs).pvalue > 0.01


def test_a_batch_that_overflows_keeps_a_uniform_subset():
    counts = joined(Sampler("poisson", 40, 30.0, 400, 1, 8))
    assert np.all(counts.sum(axis=1) == 8) and stats.chisquare(counts.sum(axis=0)).pvalue > 0.01


def test_a_huge_dataset_needs_no_list_of_its_examples():
    indices, mask = next(Sampler("poisson", 10**12, 5000.0, 1, 1, 6000).batches(KEY, 0))
    assert stats.kstest(indices[mask] / 1e12, "uniform").pvalue > 0.01 and 4700 < mask.sum() < 5300


@pytest.mark.parametrize("options", [{}, {"bands": 5}, {"sampling": "allocation", "bands": 5}])
def test_batches_resume_anywhere_and_depend_on_the_key_alone(options):
    plan = small_plan(**options)
    whole = np.array([*plan.batches(KEY)])
    with jax.enable_x64(False):
        for start in 3, 10, 13:
            assert np.array_equal([*plan.batches(KEY, start)], whole[start:])
    assert not [*plan.batches(KEY, plan.steps)]
    assert not np.array_equal([*plan.batches(jax.random.key(1))], whole)


def test_it_goes_through_json_and_the_command_line(tmp_path, capsys):
    plan = small_plan(sampling="allocation", bands=5)
    (path := tmp_path / "plan.json").write_text(text := jaxcnd.to_json(plan))
    again = jaxcnd.from_json(text)
    assert repr(again) == repr(plan) and "20 batches by random allocation" in repr(plan)
    assert again.coefficients == plan.coefficients
    main(["account", str(path), "--json"])
    assert json.loads(capsys.readouterr().out)["epsilon"] == plan.guarantee().epsilon_at(1e-5)
    for change, message in [
        ({"sigma": 0.9 * plan.sigma}, "does not meet its target"),
        ({"slots": 24}, "does not meet its target"),
        ({"coefficients": [1, 1, 1, 1, 1]}, "norm of at most 1"),
        ({"steps": 21}, "do not fit an epoch"),
        ({"batch_size": 240}, "do not fit an epoch"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxcnd.from_json(json.dumps(json.loads(text) | change))


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"batch_size": 241}, "at most the 240 examples"),
        ({"batch_size": 0.1}, "batch_size must be"),
        ({"bands": 13}, "at most the 12 steps of an epoch"),
        ({"bands": "many"}, "bands must be"),
        ({"bands": [0, 1]}, "first entry is not 0"),
        ({"bands": [1, 9], "epochs": 100}, "grows until it overflows"),
        ({"target": ApproxDP(1.0)}, "No Gaussian noise meets"),
        ({"target": accounting.dp_sgd(1, 1, 1, neighbours="replace")}, "replace one example"),
        ({"epochs": 1.5, "sampling": "allocation"}, "For allocation, epochs must be"),
        ({"epochs": 0}, "epochs must be"),
        ({"epochs": 1e9}, "a plan may have"),
        ({"sampling": "fixed"}, "sampling must be"),
    ],
)
def test_a_bad_plan_is_refused(changes, message):
    usual = {"target": TARGET, "dataset_size": 240, "batch_size": 20, "epochs": 2}
    with pytest.raises(ValueError, match=message):
        training.plan(**usual | changes)


def test_a_step_outside_the_plan_is_refused():
    for ask in small_plan().guarantee, functools.partial(small_plan().batches, KEY):
        with pytest.raises(ValueError, match="from 0 to the plan's 24"):
            ask(25)
        with pytest.raises(TypeError, match="one concrete integer"):
            ask(2.5)


@slow
def test_a_schedule_is_accounted_step_by_step(precision):
    def schedule(step, late=2.0):
        return GaussianNoise(sigma=jax.numpy.where(step < 30, 1.0, late))

    accountant = dp.pld.PLDAccountant()
    for sigma, steps in (1.0, 30), (2.0, 70):
        accountant.compose(dp.PoissonSampledDpEvent(0.1, dp.GaussianDpEvent(sigma)), steps)
    f = training.guarantee(schedule, 0.1, 100)
    assert_tight(f.epsilon_at(1e-5), accountant.get_epsilon(1e-5), below=1e-4)
    assert f.neighbours == "add or remove one example"
    assert training.guarantee(schedule, steps=34).mu == pytest.approx(31**0.5)
    slope = jax.grad(lambda x: training.guarantee(lambda i: schedule(i, x), steps=34).mu)(2.0)
    assert slope == pytest.approx(-0.5 / 31**0.5, rel=1e-4)
    assert training.guarantee(schedule, 0.1, 0).epsilon_at(0) == 0
    with pytest.raises(ValueError, match="at step 30 has a parameter out of range"):
        training.guarantee(lambda step: schedule(step, -1.0), 0.1, 100)
    with pytest.raises(ValueError, match="not for a schedule"):
        training.guarantee(schedule, 0.1, 100, sampling="allocation")
