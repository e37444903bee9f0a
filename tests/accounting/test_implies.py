import jax
import numpy as np
import pytest
from scipy import stats

import jaxcnd
from jaxcnd import ApproxDP, GaussianDP, LaplaceDP, PiecewiseLinear
from jaxcnd.accounting import compose, dp_sgd, from_profile, from_zcdp, implies
from tests import curves

NEAR = np.array([1 - 1e-6, 1 + 1e-6])


@pytest.mark.slow
def test_pure_dp_implies_gaussian_dp_from_where_its_corner_touches():
    mu = -2 * stats.norm.ppf(1 / (1 + np.e))
    assert implies(ApproxDP(1.0), GaussianDP(mu * NEAR)).tolist() == [False, True]


@pytest.mark.slow
def test_gaussian_dp_implies_a_pair_from_its_own_delta_and_never_pure_dp(precision):
    delta = stats.norm.cdf(-1.5) - np.exp(2) * stats.norm.cdf(-2.5)
    assert implies(GaussianDP(1.0), ApproxDP(2.0, delta * NEAR)).tolist() == [False, True]
    assert not implies(GaussianDP(1e-3), ApproxDP(10.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "f, g",
    [
        (GaussianDP(1.0), GaussianDP(1.000001)),
        (LaplaceDP(1.0), ApproxDP(1.0)),
        (LaplaceDP(1e-6), LaplaceDP(1.00001e-6)),
        (LaplaceDP(700.0), LaplaceDP(701.0)),
        (ApproxDP(1.0), ApproxDP(1.0, 1e-30)),
        (GaussianDP(0.2**0.5), from_zcdp(0.1)),
        (compose(ApproxDP(0.1), times=10), ApproxDP(1.0)),
        (dp_sgd(2.0, 0.01, 100), dp_sgd(1.9, 0.01, 100)),
        (jaxcnd.CustomTradeoff(curves.gaussian, 1.0), ApproxDP(5.0, 6e-7)),
        (ApproxDP(0.0), LaplaceDP(0.1)),
    ],
    ids=lambda f: type(f).__name__,
)
def test_a_stronger_guarantee_implies_a_weaker_and_each_implies_itself(f, g):
    assert implies(f, g) and not implies(g, f)
    assert implies(f, f) and implies(g, g)


@pytest.mark.slow
def test_curves_that_cross_imply_neither_way():
    for f, g in (GaussianDP(1e-3), LaplaceDP(5.0)), (GaussianDP(1.0), LaplaceDP(1.0)):
        assert not implies(f, g)
    assert not implies(ApproxDP(0.1, 1e-100), GaussianDP(3.0))


@pytest.mark.slow
def test_a_dip_below_one_corner_of_a_polygon_is_found():
    epsilon = np.linspace(0, 3, 40)
    delta = np.array(GaussianDP(1.0).delta_at(epsilon))
    assert implies(GaussianDP(1.0), from_profile(epsilon, delta))
    delta[23] *= 1 - 1e-5
    assert not implies(GaussianDP(1.0), from_profile(epsilon, delta))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_asymmetric_polygons_against_their_knots(seed):
    rng = np.random.default_rng(seed)
    alpha, answers = np.array([0, 0.1, 0.3, 0.6, 1]), set()
    for _ in range(20):
        a, b = (1 - alpha) ** rng.uniform(1, 3, (2, 1)) * rng.uniform(0.9, 1, (2, 1))
        answers.add(truth := bool(np.all(a >= b)))
        assert implies(PiecewiseLinear(alpha, a), PiecewiseLinear(alpha, b)) == truth
    assert answers == {False, True}


def test_a_run_implies_what_it_reports():
    f = dp_sgd(1.0, 0.01, 1000)
    assert implies(f, ApproxDP(f.epsilon_at(1e-5), 1e-5)) and implies(f, ApproxDP(1, f.delta_at(1)))
    assert not implies(f, ApproxDP(0.998 * f.epsilon_at(1e-5), 1e-5))


@pytest.mark.slow
def test_under_jit_a_bad_parameter_implies_nothing():
    is_within = jax.jit(lambda mu: implies(GaussianDP(mu), GaussianDP(1.0)))
    assert is_within(np.array([0.5, 2.0, -0.5, np.nan])).tolist() == [True, False, False, False]


def test_neighbours_must_be_covered():
    one, pair, swap = (dp_sgd(9, 1, 1, **o) for o in ({}, {"group": 2}, {"neighbours": "replace"}))
    for g in pair, swap:
        with pytest.raises(ValueError, match='but f is about "add or remove one example"'):
            implies(one, g)
    with pytest.raises(TypeError, match="g must be"):
        implies(one, 1.0)


def test_a_pair_implies_itself_in_a_float32_program(float32):
    for epsilon in 0.1, 0.3, 0.7:
        assert implies(ApproxDP(epsilon), ApproxDP(epsilon))
        assert implies(ApproxDP(epsilon, 1e-5), ApproxDP(epsilon, 1e-5))
        assert implies(LaplaceDP(epsilon), ApproxDP(epsilon))
        assert not implies(ApproxDP(epsilon), ApproxDP(epsilon * (1 - 1e-8)))
