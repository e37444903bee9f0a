import jax
import numpy as np
import pytest

from jaxcnd import ApproxDP, GaussianDP, LaplaceDP
from jaxcnd.accounting import compose, disjoint, dp_sgd, from_pmfs, from_zcdp, renyi
from tests.accounting.peers import assert_tight, jointly, pair_epsilon, sgd_pld


@pytest.mark.slow
def test_the_worse_part_decides_at_each_delta():
    pure, gaussian, deltas = ApproxDP(1.0), GaussianDP(0.6), np.array([1e-5, 0.1, 0.3])
    truth = np.maximum(pure.epsilon_at(deltas), gaussian.epsilon_at(deltas))
    assert truth[0] > 1 > truth[1] > gaussian.epsilon_at(0.1)
    f = disjoint(pure, gaussian)
    assert_tight(f.epsilon_at(deltas), truth)
    assert f.neighbours == "add or remove one example"


def test_gaussians_stay_gaussian_and_pure_stays_pure():
    np.testing.assert_array_equal(disjoint(GaussianDP([0.1, 0.9]), GaussianDP(0.5)).mu, [0.5, 0.9])
    assert disjoint(LaplaceDP(1.5), ApproxDP(1.0)).epsilon_at(0) == 1.5


def test_a_group_could_be_spread_over_the_parts():
    households = dp_sgd(4.0, 1, 1, group=3)
    assert disjoint(households, households).neighbours == "add or remove one example"


@pytest.mark.slow
def test_a_run_as_a_part():
    f = disjoint(dp_sgd(1.0, 0.01, 1000), ApproxDP(1.0))
    assert_tight(f.epsilon_at(1e-5), sgd_pld(1.0, 0.01, 1000).get_epsilon_for_delta(1e-5), 1e-4)


@pytest.mark.slow
def test_repeats_cover_any_choice_of_part_and_keep_their_directions():
    first, second = np.array([[[0.9, 0.1], [0.5, 0.5]], [[0.45, 0.55], [0.2, 0.8]]])
    parts = [from_pmfs(q, p) for p, q in (first, second)]
    epsilon = compose(disjoint(*parts), times=2).epsilon_at(0.01)
    for pairs in (first, first), (first, second), (second, second):
        assert epsilon >= pair_epsilon(*jointly(*pairs), 0.01)
    thrice = compose(disjoint(parts[0], GaussianDP(0.0)), times=3)
    assert_tight(thrice.epsilon_at(0.05), pair_epsilon(*jointly(*[first] * 3), 0.05))


@pytest.mark.slow
def test_slopes_divergences_and_bad_traced_values():
    def epsilon(mu):
        return disjoint(ApproxDP(1.0), GaussianDP(mu), GaussianDP(0.1)).epsilon_at(1e-5)

    truth = jax.grad(lambda mu: GaussianDP(mu).epsilon_at(1e-5))(0.6)
    assert jax.grad(epsilon)(0.6) == pytest.approx(float(truth), rel=2e-3)
    assert np.isnan(jax.jit(epsilon)(-1.0))
    assert renyi(disjoint(LaplaceDP(0.1), GaussianDP(1.0)), 3) == pytest.approx(1.5, rel=1e-3)


def test_bad_arguments():
    with pytest.raises(ValueError, match="at least one"):
        disjoint()
    with pytest.raises(TypeError, match=r"disjoint\(\*many\)"):
        disjoint([GaussianDP(1.0)])
    with pytest.raises(ValueError, match="move it to another part"):
        disjoint(dp_sgd(1.0, 1, 1, neighbours="replace"), GaussianDP(1.0))


def test_parts_with_zcdp_keep_it():
    f = compose(disjoint(from_zcdp(0.1), from_zcdp(0.2)), times=100)
    assert repr(f) == "from_zcdp(20.0) [add-remove]"
