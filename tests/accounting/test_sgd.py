import pickle

import jax
import mpmath as mp
import numpy as np
import pytest

from jaxcnd import CND, GaussianDP, GaussianNoise, LaplaceDP, LaplaceNoise, training
from jaxcnd.accounting import compose, dp_sgd, epsilon_error, renyi, subsample
from jaxcnd.accounting._curves._mixtures import BinomialShift, RandomShift, ReplaceOneGaussian
from tests.accounting.peers import assert_tight

RUN = 1.1, 256 / 60000, 14_063
CUT = {"max_batch_size": 110, "dataset_size": 10_000}


@pytest.mark.parametrize(
    "run, options, published",
    [
        (RUN, {"neighbours": "replace"}, 4.2215),
        (RUN, {"group": 2}, 5.2650),
        ((1, 0.01, 1000), {"group": 8}, 20.895),
        (RUN, {"sampling": "fixed"}, 14.718),
        (RUN, {"max_batch_size": 320, "dataset_size": 60_000}, 2.4088),
        (RUN, {"max_batch_size": 288, "dataset_size": 60_000}, 4.6835),
    ],
    ids=str,
)
def test_against_dp_accounting_which_is_itself_a_little_high(run, options, published, float32):
    assert_tight(dp_sgd(*run, **options).epsilon_at(1e-5), published, below=1e-4)


@mp.workdps(80)
def hockey_stick(first, second, epsilon):
    """Delta between two normal mixtures, each a list of (weight, mean), whose ratio rises."""

    def mixed(fn, parts, x):
        return sum(mp.mpf(weight) * fn(mean - x) for weight, mean in parts)

    low, high = mp.mpf(-1e6), mp.mpf(1e6)
    for _ in range(150):
        x = (low + high) / 2
        above = mixed(mp.npdf, first, x) > mp.exp(epsilon) * mixed(mp.npdf, second, x)
        low, high = (low, x) if above else (x, high)
    return float(mixed(mp.ncdf, first, x) - mp.exp(epsilon) * mixed(mp.ncdf, second, x))


@pytest.mark.slow
@pytest.mark.parametrize("mu, rate", [(1.0, 0.01), (1e-3, 0.5), (12.0, 0.3), (0.7, 1.0), (2, 1e-9)])
def test_each_step_against_mpmath(mu, rate, usual_promotion):
    epsilon = np.array([0, 1e-3, 0.3, 2, 9]) * mu * (1 + mu)
    with mp.workdps(80):
        q = mp.mpf(rate)
        group = [(mp.binomial(3, k) * q**k * (1 - q) ** (3 - k), k * mp.mpf(mu)) for k in range(4)]
        opposed = [(1 - q, 0), (q, mu)], [(1 - q, 0), (q, -mu)]
        shifted = (group, [(1, 0)]), ([(1, 0)], [(weight, -mean) for weight, mean in group])
    weights, shifts = np.array(group, float).T
    steps = [
        (ReplaceOneGaussian(mu, rate), (opposed, opposed)),
        (BinomialShift(mu, rate, 3), shifted),
        (RandomShift(shifts[::-1], weights[::-1]), shifted),
    ]
    for step, pairs in steps:
        exact = [[hockey_stick(*pair, e) for e in epsilon] for pair in pairs]
        np.testing.assert_allclose(_profile(step, epsilon), exact, rtol=1e-7, atol=1e-290)


@jax.jit
def _profile(step, epsilon):
    return step._profile(epsilon)


def test_fixed_batches_under_replacement_are_the_symmetric_subsampled_curve():
    one, curve = dp_sgd(2, 0.1, 1, neighbours="replace", sampling="fixed"), GaussianDP(1.0)
    assert_tight(one.epsilon_at(1e-5), subsample(curve, 0.1).epsilon_at(1e-5))
    many = (dp_sgd(2, 0.1, 50, neighbours=n, sampling="fixed") for n in ("add-remove", "replace"))
    assert np.diff([f.epsilon_at(1e-5) for f in many]) > 0


@pytest.mark.slow
def test_whole_batches_and_empty_runs():
    assert dp_sgd(2, 1, 16, group=3).mu == 6 and dp_sgd(2, 1, 16, neighbours="replace").mu == 4
    for options in {"neighbours": "replace"}, {"group": 2}, CUT:
        assert dp_sgd(1, 0, 10, **options).epsilon_at(0) == 0
        assert dp_sgd(1, 0.01, 0, **options).epsilon_at(1e-9) == 0
        assert dp_sgd(1, 0.01, 10, **options).epsilon_at(0) == np.inf
    roomy = dp_sgd(1, 0.01, 10, max_batch_size=100, dataset_size=100)
    np.testing.assert_allclose(roomy.epsilon_at(1e-5), dp_sgd(1, 0.01, 10).epsilon_at(1e-5), 1e-6)


@pytest.mark.slow
def test_a_batch_of_runs_becomes_noise(float32):
    f = dp_sgd([1.0, 2.0], 0.05, 100, neighbours="replace")
    singles = [dp_sgd(sigma, 0.05, 100, neighbours="replace").epsilon_at(1e-5) for sigma in (1, 2)]
    np.testing.assert_allclose(f.epsilon_at(1e-5), singles)
    assert np.all(epsilon_error(f, 1e-5) < 1e-3)
    np.testing.assert_allclose(2 * CND(f).cdf(0.5) - 1, f.delta_at(0), rtol=1e-3)


@pytest.mark.slow
def test_the_renyi_divergence_of_a_group_is_not_lost_to_underflow():
    # At a high order the largest shift decides it.
    order, expected = 100, 100 * 2**2 / 2 + 100 / 99 * np.log(0.1**2)
    assert renyi(dp_sgd(1, 0.1, 1, group=2), order) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"neighbours": "replace"}, {"group": 3}, CUT], ids=str)
def test_gradients_against_differences(options):
    def epsilon(sigma, rate):
        return dp_sgd(sigma, rate, 100, **options).epsilon_at(1e-5)

    both = jax.jit(jax.value_and_grad(epsilon, (0, 1)))
    value, slopes = both(1.5, 0.01)
    np.testing.assert_allclose(value, epsilon(1.5, 0.01), rtol=1e-6)
    by_sigma = (epsilon(1.51, 0.01) - epsilon(1.49, 0.01)) / 0.02
    by_rate = (epsilon(1.5, 0.01002) - epsilon(1.5, 0.00998)) / 4e-5
    np.testing.assert_allclose(slopes, [by_sigma, by_rate], rtol=0.01)
    assert np.isfinite(both(1.5, 1.0)[1]).all()
    assert np.isnan([both(-1.5, 0.01)[0], both(1.5, 1.01)[0]]).all()


def test_the_relation_goes_with_the_guarantee():
    added, replaced = dp_sgd(1, 0.1, 5), dp_sgd(1, 0.1, 5, neighbours="replace")
    assert GaussianDP(1).neighbours is None and compose(LaplaceDP(1), times=2).neighbours is None
    gaussian = dp_sgd(1, 1, 5, neighbours="replace")
    kept = [
        compose(replaced, LaplaceDP(1), times=2),
        compose(gaussian, GaussianDP(1)),
        pickle.loads(pickle.dumps(replaced)),
        jax.tree.map(lambda x: x, gaussian),
    ]
    for f in kept:
        assert f.neighbours == "replace one example" and repr(f).endswith(") [replace]")
        for other in added, subsample(LaplaceDP(1), 0.5):
            with pytest.raises(ValueError, match="different neighbours"):
                compose(f, other)
    assert repr(added) == "compose(subsample(GaussianDP(mu=1.0), 0.1), times=5) [add-remove]"
    with pytest.raises(ValueError, match="adds or removes"):
        subsample(gaussian, 0.5)


def test_the_size_of_a_group_is_part_of_the_relation():
    eight, four = dp_sgd(1, 0.1, 5, group=8), dp_sgd(1, 1, 1, group=4)
    assert eight.neighbours == "add or remove up to 8 examples"
    assert repr(four) == "GaussianDP(mu=4.0) [add-remove, group of 4]"
    assert compose(eight, LaplaceDP(1), four).neighbours == four.neighbours
    assert compose(eight, dp_sgd(1, 1, 1)).neighbours == "add or remove one example"
    for k in 2, [2, 3]:
        assert pickle.loads(pickle.dumps(four.group(k))).neighbours == eight.neighbours
    swapped = dp_sgd(1, 1, 5, neighbours="replace").group(2)
    assert swapped.neighbours == "replace up to 2 examples"
    with pytest.raises(ValueError, match="different neighbours"):
        compose(swapped, four)
    # Each member of a group has its own chance to be sampled, so the group fares worse than this.
    sampled = subsample(four, 0.01)
    assert sampled.delta_at(0) == pytest.approx(0.01 * float(mp.erf(2 / mp.sqrt(2))))
    assert sampled.neighbours == "add or remove one example"
    with pytest.raises(ValueError, match="up to 4 examples"):
        training.least_noise(four, 0.05, 20, group=2)


@pytest.mark.slow
def test_training_takes_the_options():
    ours = training.guarantee(GaussianNoise(0.5), 0.01, 100, **CUT)
    assert ours.epsilon_at(1e-5) == dp_sgd(2, 0.01, 100, **CUT).epsilon_at(1e-5)
    laplace = training.guarantee(LaplaceNoise(0.5), 0.1, 3, norm="l1", neighbours="replace")
    assert laplace.epsilon_at(0) == pytest.approx(3 * np.log1p(0.1 * np.expm1(1)))
    with pytest.raises(ValueError, match="GaussianNoise only"):
        training.guarantee(CND(GaussianDP(1)), 0.01, 100, size=1, **CUT)
    target = dp_sgd(2, 0.05, 20, neighbours="replace")
    with pytest.raises(ValueError, match="replace one example"):
        training.least_noise(target, 0.05, 20)
    noise = training.least_noise(GaussianDP(1.0), 1.0, 4, neighbours="replace")
    assert noise.mu == pytest.approx(0.25, rel=2e-3)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"max_batch_size": 300}, "needs dataset_size"),
        ({"sampling": "fixed", **CUT}, 'is for sampling="poisson"'),
        ({"sampling": "shuffle"}, "sampling must be one of"),
        ({"neighbours": "swap"}, "neighbours must be one of"),
        ({"group": 2, "neighbours": "replace"}, "group is proved"),
        ({"group": 2, "sampling": "fixed"}, "group is proved"),
        ({"group": 2, **CUT}, "group is proved"),
        ({"group": 1.5}, "whole number"),
        ({"group": 1000}, "at most 256"),
        ({"max_batch_size": 0, "dataset_size": 5}, "max_batch_size must"),
    ],
)
def test_what_is_not_proved_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dp_sgd(1, 0.01, 10, **options)


def test_batch_sizes_must_broadcast():
    with pytest.raises(ValueError, match="max_batch_size"):
        dp_sgd([1, 2], 0.1, 10, max_batch_size=[10, 20, 30], dataset_size=100)


@pytest.mark.slow
def test_a_batch_that_is_always_cut_has_no_slope_in_its_rate():
    def epsilon(rate):
        return dp_sgd(1.0, rate, 10, max_batch_size=150, dataset_size=1000).epsilon_at(1e-5)

    assert epsilon(0.5) == pytest.approx(float(epsilon(1.0)))
    assert abs(jax.grad(epsilon)(1.0)) < 1e-6
