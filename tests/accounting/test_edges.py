"""The accountant at the edges of its domain: rare losses, atoms, pure DP, groups and orders."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution as pld
from scipy import optimize, special, stats

import jaxcnd
from jaxcnd import ApproxDP, CustomTradeoff, GaussianDP, LaplaceDP, PiecewiseLinear
from jaxcnd.accounting import compose, from_profile, renyi, subsample
from tests import curves
from tests.accounting.peers import assert_tight, pair_epsilon, product, sampled_response, sgd_pld
from tests.accounting.test_compose import sgd


def one_step_delta(epsilon, sigma, rate):
    cut = sigma**2 * np.log1p(np.expm1(epsilon) / rate) + 0.5
    return rate * stats.norm.sf(cut, 1, sigma) - (np.expm1(epsilon) + rate) * stats.norm.sf(
        cut, 0, sigma
    )


@pytest.mark.slow
def test_one_rare_loss_decides_a_tiny_delta(float32):
    # The other steps add up to about 1e-3, which moves this by a part in a thousand.
    alone = 1e4 * one_step_delta(8, 1, 1e-5)
    assert alone <= sgd(1, 1e-5, 1e4).delta_at(8) <= 1.05 * alone
    f = sgd(1, 1e-6, 1e4)
    epsilon = f.epsilon_at(1e-15)
    # Here they matter, and are normal to a good approximation.
    others = np.sqrt(1e4 * np.expm1(1)) * 1e-6 * stats.norm.ppf((np.arange(100_000) + 0.5) / 1e5)
    truth = optimize.brentq(
        lambda e: np.log(1e4 * one_step_delta(e - others, 1, 1e-6).mean() / 1e-15), 1e-3, 1e-2
    )
    assert epsilon == pytest.approx(truth, rel=3e-3) and epsilon < 0.00223
    assert f.delta_at(1.001 * epsilon) < 1e-15 < f.delta_at(0.999 * epsilon)


@pytest.mark.parametrize(("sigma", "rate", "delta"), [(1.24, 2e-5, 1e-69), (0.26, 6e-6, 1e-33)])
def test_one_step_far_out(sigma, rate, delta):
    truth = optimize.brentq(lambda e: np.log(one_step_delta(e, sigma, rate) / delta + 1e-9), 1, 50)
    assert_tight(sgd(sigma, rate, 1).epsilon_at(delta), truth, below=1e-10)


def test_millions_of_steps_at_a_tiny_delta():
    # The total loss is normal to a good approximation.
    mu = 1e-5 * np.sqrt(3.4e6 * np.expm1(1 / 3.27**2))
    ours = sgd(3.27, 1e-5, 3.4e6).epsilon_at(5e-88)
    assert ours == pytest.approx(float(GaussianDP(mu).epsilon_at(5e-88)), rel=0.01)


def test_a_huge_loss_at_a_tiny_delta_is_finite():
    excess = sgd(1 / 875, 1.0, 1).epsilon_at(4e-18) / GaussianDP(875.0).epsilon_at(4e-18) - 1
    assert 0 <= excess < 0.05


def differences(fn, *at, side=0):
    """Return central differences, or one-sided ones towards ``side``."""
    steps = 1e-6 * np.eye(len(at))
    ahead, behind = (side >= 0) * steps, (side <= 0) * steps
    return [
        (fn(*(at + a)) - fn(*(at - b))) / (a + b).sum() for a, b in zip(ahead, behind, strict=True)
    ]


@jax.jit
def atom_slopes(epsilon, rate, times, delta):
    def spent(epsilon, rate):
        return compose(subsample(ApproxDP(epsilon), rate), times=times).epsilon_at(delta)

    return jax.grad(spent, (0, 1))(epsilon, rate)


@pytest.mark.parametrize("rate", [1.0, 0.3, 0.01])
@pytest.mark.parametrize(("epsilon", "times"), [(1.0, 1), (2.0, 50), (0.7, 6), (0.3, 200)])
@pytest.mark.slow
def test_gradients_follow_atoms(epsilon, times, rate):
    for delta in 1e-9, 1e-5, 0.002, 0.03:

        def truth(epsilon, rate, delta=delta):
            return pair_epsilon(*product((*sampled_response(epsilon, rate), times)), delta)

        ours = atom_slopes(epsilon, rate, float(times), delta)
        np.testing.assert_allclose(ours, differences(truth, epsilon, rate, side=-1), 0.02, 1e-6)


@pytest.mark.slow
def test_gradients_follow_atoms_of_two_sizes():
    def truth(a, b, delta):
        return pair_epsilon(*product((*sampled_response(a), 5), (*sampled_response(b), 5)), delta)

    def spent(a, b, delta):
        return compose(ApproxDP(a), ApproxDP(b), times=5).epsilon_at(delta)

    # The second is just below an atom of the sum.
    for delta in 1e-6, 0.0555, 0.2:
        ours = jax.jit(jax.grad(spent, (0, 1)))(1.3, 0.7071, delta)
        expected = differences(lambda a, b, delta=delta: truth(a, b, delta), 1.3, 0.7071)
        np.testing.assert_allclose(ours, expected, rtol=0.02)


@pytest.mark.slow
def test_the_slope_in_the_rate_at_both_ends():
    slope = jax.jit(jax.grad(lambda rate: sgd(1.0, rate, 10).epsilon_at(1e-5)))
    ends = [sgd_pld(1.0, rate, 10, 1e-3).get_epsilon_for_delta(1e-5) for rate in (0.999, 1.0)]
    assert slope(1.0) == pytest.approx((ends[1] - ends[0]) / 1e-3, rel=0.005) and slope(0.0) == 0
    one_step = jax.vmap(jax.grad(lambda q, e: subsample(GaussianDP(1.0), q).delta_at(e)))
    np.testing.assert_allclose(
        one_step(np.array([0.0, 0.0, 1.0]), np.array([0.0, 0.5, 0.5])),
        [
            2 * stats.norm.cdf(0.5) - 1,
            0,
            *differences(lambda q: one_step_delta(0.5, 1, q), 1.0, side=-1),
        ],
        rtol=1e-5,
    )


@pytest.mark.slow
def test_gradients_through_nesting():
    def spent(epsilon):
        inner = compose(ApproxDP(epsilon), times=2)
        return compose(subsample(inner, 0.1).group(2), times=3).epsilon_at(1e-7)

    # So small a delta leaves the sum of the largest losses.
    expected = differences(lambda e: 6 * np.log1p(0.1 * np.expm1(2 * e)), 0.8)[0]
    assert jax.jit(jax.grad(spent))(0.8) == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
def test_pure_dp_stays_pure(float32):
    twice, thrice = compose(ApproxDP(1.0), times=2), compose(ApproxDP(0.5), times=3)
    assert subsample(twice, 0.1).epsilon_at(0) == pytest.approx(np.log1p(0.1 * np.expm1(2)))
    assert thrice.group(2).epsilon_at(0) == pytest.approx(3) and thrice.delta_at(1.5) == 0
    assert thrice.power(0.0) == 0 and ApproxDP(400.0).group(2).epsilon_at(0) == 800


@pytest.mark.slow
def test_a_group_of_a_run(float32):
    shifts = np.arange(9)
    mixture = pld.from_mixture_gaussian_mechanism(
        1.0, shifts, stats.binom.pmf(shifts, 8, 0.01), value_discretization_interval=0.02
    )
    best = mixture.self_compose(1000).get_epsilon_for_delta(1e-5)
    assert best < sgd(1, 0.01, 1000).group(8).epsilon_at(1e-5) < 26.7
    for k in 2, 8, 20:
        assert_tight(sgd(10, 1.0, 100).group(k).epsilon_at(1e-5), GaussianDP(k).epsilon_at(1e-5))


@pytest.mark.slow
def test_composing_groups():
    grouped = subsample(GaussianDP(0.2), 1.0).group(3)
    for delta in 1e-5, 1e-15:
        ours = compose(grouped, times=25).epsilon_at(delta)
        assert_tight(ours, GaussianDP(3.0).epsilon_at(delta))


@pytest.mark.slow
def test_composing_groups_of_a_users_curve():
    ours = compose(CustomTradeoff(curves.gaussian, 0.1).group(3), times=25).epsilon_at(1e-3)
    assert_tight(ours, GaussianDP(1.5).epsilon_at(1e-3))


@pytest.mark.slow
def test_a_users_curve_is_safe_in_either_order():
    with_record, without = sampled_response(2.0, 0.1)
    alpha, beta = np.array([0, without, 1]), np.array([1, 1 - with_record, 0])
    removing, adding = PiecewiseLinear(alpha, beta), PiecewiseLinear(beta[::-1], alpha[::-1])
    truth = pair_epsilon(*product((with_record, without, 20)), 1e-5)
    assert truth == pytest.approx(5.142, abs=1e-3)
    step = subsample(ApproxDP(2.0), 0.1)
    ours = [compose(step, f, times=10).epsilon_at(1e-5) for f in (removing, adding)]
    assert ours[0] == pytest.approx(float(ours[1])) and truth <= ours[0] < 1.15 * truth
    assert compose(removing, adding, times=10).epsilon_at(1e-5) >= truth

    p, q = np.array([with_record, 1 - with_record]), np.array([without, 1 - without])
    divergence = 20 * special.logsumexp(4 * np.log(p) - 3 * np.log(q)) / 3
    assert renyi(compose(step, adding, times=10), 4) == pytest.approx(divergence, rel=1e-4)


@pytest.mark.slow
def test_renyi_at_high_orders_and_huge_losses():
    assert renyi(GaussianDP(200.0), 1e4) == 2e8
    assert renyi(subsample(GaussianDP(200.0), 0.5), 1e4) == pytest.approx(2e8, rel=1e-6)
    assert renyi(subsample(GaussianDP(1e-9), 1.0), 1e4) == pytest.approx(5e-15, rel=1e-4, abs=0)
    for epsilon in 0.1, 100.0, 1e9:
        exact = epsilon + np.log(1e4 / (2e4 - 1)) / (1e4 - 1)
        assert renyi(LaplaceDP(epsilon), 1e4) == pytest.approx(exact, rel=1e-5)
    with pytest.raises(ValueError, match=r"order must lie in \[1, 10,000\]"):
        renyi(GaussianDP(1.0), 1e5)


def leaky_one_way(alpha, delta):
    return jnp.maximum(0, jnp.maximum(1 - np.e * alpha, (1 - delta - alpha) / np.e))


@pytest.mark.slow
@pytest.mark.parametrize("delta", [0.1, 1e-5, 1e-11])
def test_an_endless_loss_in_the_inverse_direction_counts(delta):
    f = CustomTradeoff(leaky_one_way, delta)
    assert f.epsilon_at(delta / 2) == np.inf and f.epsilon_at(2 * delta) <= 1
    assert f.delta_at(200.0) == pytest.approx(delta, rel=1e-4, abs=0)
    ours = compose(f, times=10)
    assert ours.delta_at(400.0) == pytest.approx(-np.expm1(10 * np.log1p(-delta)), rel=1e-4, abs=0)
    assert delta == 0.1 or 9.9 < ours.epsilon_at(1e-3) < 10


@pytest.mark.slow
def test_a_group_keeps_an_endless_loss_in_the_inverse_direction():
    c = 1 / (1 + np.e)
    for delta in 1e-5, 1e-11:
        f = PiecewiseLinear([0, c, 1 - delta, 1], [1, c, 0, 0]).group(2)
        assert f.epsilon_at(delta / 10) == np.inf and f.epsilon_at(1e-4) < 2.001


@pytest.mark.slow
def test_one_sided_slopes_where_a_parameter_is_zero():
    grouped = jax.vmap(jax.grad(lambda e, d: ApproxDP(e).group(2).epsilon_at(d)))
    np.testing.assert_allclose(grouped(np.array([1.0, 0, 0]), np.array([0, 0, 0.1])), [2, 2, 0])
    assert jax.grad(lambda q: subsample(ApproxDP(1.0), q).epsilon_at(0.0))(0.0) == pytest.approx(
        np.expm1(1)
    )
    assert jax.grad(lambda mu: GaussianDP(mu).delta_at(0.0))(0.0) == pytest.approx(
        stats.norm.pdf(0)
    )
    assert jax.grad(lambda q: subsample(GaussianDP(1.0), q).delta_at(1.0))(1e-200) == 0


@pytest.mark.slow
def test_a_composition_inside_another_keeps_its_tail():
    scheduled = compose(sgd(10, 1.0, 20), times=[2, 3], schedule=True)
    assert_tight(scheduled.epsilon_at(1e-15), GaussianDP(1.0).epsilon_at(1e-15))
    assert renyi(scheduled, 2) == pytest.approx(1, rel=1e-4)
    batch = compose(sgd(np.array([10.0, 10.0]), 1.0, 50), schedule=True)
    assert_tight(batch.epsilon_at(1e-15), GaussianDP(1.0).epsilon_at(1e-15))
    assert from_profile([1.0, 800.0], [1e-3, 0.0]).epsilon_at(0.0) == 800


SHIFT = {"now": 1.0}


class ReadsAGlobal(jaxcnd.Tradeoff):
    def __call__(self, alpha):
        return curves.logistic(alpha, SHIFT["now"])


@pytest.mark.slow
def test_a_copy_keeps_the_curve_that_its_original_has(monkeypatch):
    f = jaxcnd.accounting.compose(ReadsAGlobal(), times=2)
    beta, stored = f(0.1), pickle.dumps(f)
    monkeypatch.setitem(SHIFT, "now", 0.1)
    assert pickle.loads(stored)(0.1) == copy.deepcopy(f)(0.1) == beta
    for path, leaf in jax.tree.leaves_with_path(f):
        assert eval("f" + jax.tree_util.keystr(path)) is leaf


@pytest.mark.slow
def test_what_is_built_on_a_run_of_bare_steps_can_be_stored():
    f = jaxcnd.accounting.dp_sgd(1.0, 0.01, 100, neighbours="replace").group(2)
    assert pickle.loads(pickle.dumps(f))(0.1) == f(0.1)


@pytest.mark.slow
def test_renyi_of_the_curve_of_a_sampled_group():
    f = jaxcnd.CND(jaxcnd.accounting.subsample(jaxcnd.ApproxDP(1.0).group(2), 0.1)).tradeoff
    alpha = np.linspace(0, 1, 200_001)
    # The slope of a curve is the likelihood ratio, and its mean square gives the divergence.
    expected = np.log(np.mean((np.diff(f(alpha)) / np.diff(alpha)) ** 2))
    assert jaxcnd.accounting.renyi(f, 2) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_one_sampled_group_on_the_grid_is_what_its_tangents_say():
    step = jaxcnd.accounting.subsample(jaxcnd.ApproxDP(1.0).group(2), 0.1)
    assert_tight(jaxcnd.accounting.compose(step).delta_at(0.2), step.delta_at(0.2), below=1e-9)
