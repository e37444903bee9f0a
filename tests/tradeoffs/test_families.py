import dataclasses

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, stats

from jaxcnd import CND, ApproxDP, CustomTradeoff, GaussianDP, LaplaceDP, PiecewiseLinear, Tradeoff
from tests import curves, oracles

C = 0.99 / (1 + np.e)
CASES = {
    "approx": (ApproxDP(1.0, 0.01), oracles.approx_dp(1.0, 0.01)),
    "gaussian": (GaussianDP(0.8), oracles.gaussian_dp(0.8)),
    "laplace": (LaplaceDP(1.3), oracles.laplace_dp(1.3)),
    "knots": (PiecewiseLinear([0, C, 0.99, 1], [0.99, C, 0, 0]), oracles.approx_dp(1.0, 0.01)),
    "smooth callable": (CustomTradeoff(curves.logistic, 1.5), oracles.logistic_dp(1.5)),
    "kinked callable": (CustomTradeoff(curves.approx, 1.0, 0.01), oracles.approx_dp(1.0, 0.01)),
}
each_case = pytest.mark.parametrize(("f", "oracle"), CASES.values(), ids=CASES)
ALPHA = np.array([0, 1e-9, 0.01, 0.2, 0.5, 0.7, 0.995, 1])


def brute_delta(oracle, epsilon):
    def loss(alpha):
        return float(oracle(mp.mpf(alpha)) - 1 + mp.exp(epsilon) * alpha)

    best = optimize.minimize_scalar(loss, bounds=(0, 1), method="bounded", options={"xatol": 1e-13})
    return -min(best.fun, loss(0), loss(oracle.fixed_point()))


@each_case
def test_curve_fixed_point_and_group(f, oracle):
    beta = np.array([float(oracle(mp.mpf(a))) for a in ALPHA])
    np.testing.assert_allclose(f(ALPHA), beta, atol=1e-14)
    np.testing.assert_allclose(f.power(ALPHA), 1 - beta, atol=1e-14)
    assert f.fixed_point() == pytest.approx(float(oracle.fixed_point()), rel=1e-13)
    thrice = [float(oracle(1 - oracle(1 - oracle(mp.mpf(a))))) for a in ALPHA]
    np.testing.assert_allclose(f.group(3)(ALPHA), thrice, atol=1e-13)


@pytest.mark.slow
@each_case
def test_delta_and_epsilon_against_direct_maximisation(f, oracle):
    epsilon = np.array([0.0, 0.3, 0.9])
    delta = np.array([brute_delta(oracle, e) for e in epsilon])
    np.testing.assert_allclose(f.delta_at(epsilon), delta, atol=1e-11)
    np.testing.assert_allclose(f.epsilon_at(delta), epsilon, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "delta", "epsilon"),
    [
        (ApproxDP(1.0, 1e-5), [0, 1e-5, 1], [np.inf, 1, 0]),
        (GaussianDP(1.0), [0, 0.9, 1], [np.inf, 0, 0]),
        (LaplaceDP(2.0), [0, 0.9, 1], [2, 0, 0]),
        (CustomTradeoff(curves.approx, 1.0, 0.0), [0, 0.9, 1], [1, 0, 0]),
        (CustomTradeoff(curves.approx, 1.0, 1e-5), [0, 1e-5, 1], [np.inf, 1, 0]),
    ],
)
def test_epsilon_at_the_extremes(f, delta, epsilon):
    np.testing.assert_allclose(f.epsilon_at(delta), epsilon, atol=1e-9)


def gaussian_profile():
    """Return mu, epsilon and the exact delta, from tiny to huge and from the centre far out."""
    mu = np.array([1e-14, 1e-8, 1e-4, 1.9e-3, 2.1e-3, 0.01, 0.19, 0.21, 1, 2, 50, 1000])[:, None]
    epsilon = mu * (mu / 2 + np.array([0.1, 0.7, 2, 4.3, 5, 8, 10.5, 29, 31]))

    @np.vectorize
    @mp.workdps(60)
    def exact(mu, epsilon):
        a = mp.mpf(epsilon) / mu - mp.mpf(mu) / 2
        return float(mp.ncdf(-a) - mp.exp(epsilon) * mp.ncdf(-a - mu))

    return mu, epsilon, exact(mu, epsilon)


@pytest.mark.slow
def test_the_gaussian_profile_at_every_scale():
    mu, epsilon, delta = gaussian_profile()
    np.testing.assert_allclose(GaussianDP(mu).delta_at(epsilon), delta, rtol=2e-9)
    np.testing.assert_allclose(GaussianDP(mu).epsilon_at(delta), epsilon, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("transform", "slack"), [(lambda fn: fn, 2e-7), (jax.jit, 4e-4)])
def test_float32_readings_are_never_below_the_truth(transform, slack, float32):
    mu, epsilon, delta = np.broadcast_arrays(*gaussian_profile())
    mu, epsilon, delta = (x[delta > 1e-33] for x in (mu, epsilon, delta))
    ours = np.float64(transform(Tradeoff.epsilon_at)(GaussianDP(mu), delta))
    assert np.all((ours >= epsilon * (1 - 1e-12)) & (ours <= epsilon * (1 + slack)))
    assert np.all(np.float64(transform(Tradeoff.delta_at)(GaussianDP(mu), epsilon)) >= delta)
    assert float(ApproxDP(0.7).epsilon_at(0)) >= 0.7 and GaussianDP(1.0).delta_at(20).item() > 0


@pytest.mark.slow
def test_a_bare_callable_never_reports_a_delta_below_its_rounding():
    epsilon = np.array([3.0, 5.0, 8.0])
    bare = CustomTradeoff(curves.gaussian, 0.5)
    assert np.all(bare.delta_at(epsilon) >= GaussianDP(0.5).delta_at(epsilon))


@pytest.mark.slow
def test_a_steep_bare_callable_does_not_understate_delta():
    epsilon = np.linspace(12, 22, 200)
    excess = (
        CustomTradeoff(curves.gaussian, 3.0).delta_at(epsilon) / GaussianDP(3.0).delta_at(epsilon)
        - 1
    )
    assert excess.min() >= 0 and excess[:100].max() < 1e-3


def test_float32_does_not_round_a_small_delta_away(float32):
    c = (1 - 1e-8) / (1 + np.e)
    for f in (
        PiecewiseLinear([0, c, 1 - 1e-8, 1], [1 - 1e-8, c, 0, 0]),
        CustomTradeoff(curves.approx, 1.0, 1e-8),
    ):
        np.testing.assert_allclose(f.epsilon_at([0, 1e-9, 1e-8]), [np.inf, np.inf, 1], rtol=1e-6)
        assert (
            f.delta_at(2.0) == pytest.approx(1e-8, rel=1e-6) and f.delta_at(2.0).dtype == np.float32
        )


@pytest.mark.slow
def test_delta_has_the_right_gradient_at_a_kink():
    slope = jax.grad(lambda e: CustomTradeoff(curves.approx, e, 0.0).delta_at(0.5))(1.0)
    assert slope == pytest.approx(
        float(mp.diff(lambda e: (mp.exp(e) - mp.exp(0.5)) / (1 + mp.exp(e)), 1))
    )


def test_power_keeps_tiny_levels(float32):
    assert ApproxDP(0.1).power(1e-30) == pytest.approx(1e-30 * np.exp(0.1), rel=1e-6, abs=0)


@pytest.mark.slow
def test_an_asymmetric_curve_is_read_both_ways_and_can_be_symmetrized():
    alpha, beta = np.array([0, 0.4, 1]), np.array([1, 0.2, 0])
    polygon = PiecewiseLinear(alpha, beta)
    for f in polygon, CustomTradeoff(lambda a: jnp.maximum(1 - 2 * a, (1 - a) / 3)):
        assert f.delta_at(0.5) == pytest.approx(0.6 - 0.2 * np.exp(0.5))
    grid = np.linspace(0, 1, 41)
    expected = np.maximum(np.interp(grid, alpha, beta), np.interp(grid, beta[::-1], alpha[::-1]))
    np.testing.assert_allclose(polygon.symmetrize()(grid), expected, atol=1e-14)
    assert CND(polygon.symmetrize()).cdf(-0.5) == pytest.approx(1 / 3)


def test_symmetrizing_a_curve_that_reaches_zero_early():
    grid = np.linspace(0, 1, 11)
    f = PiecewiseLinear([0, 0.5, 1], [0.3, 0, 0]).symmetrize()
    expected = np.maximum(np.maximum(0.3 - 0.6 * grid, 0.5 - grid / 0.6), 0)
    np.testing.assert_allclose(f(grid), expected, atol=1e-14)


class PlainSubclass(Tradeoff):
    def __init__(self, shift):
        self.shift = shift

    def __call__(self, alpha):
        return curves.logistic(alpha, self.shift)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RegisteredSubclass(Tradeoff):
    shift: float

    def __call__(self, alpha):
        return curves.logistic(alpha, self.shift)


@pytest.mark.parametrize("family", [PlainSubclass, RegisteredSubclass])
def test_one_method_makes_a_family(family):
    expected = [float(oracles.cdf(oracles.logistic_dp(s), -2.2)) for s in (0.5, 2.0)]
    np.testing.assert_allclose(CND(family(jnp.array([0.5, 2.0]))).cdf(-2.2), expected)


def test_a_callable_may_reduce_over_its_parameters():
    lines = np.array([[1.0, -3.0], [1 / 3, -1 / 3]])
    f = CustomTradeoff(lambda a, lines: jnp.max(lines[:, 0] + lines[:, 1] * a), lines)
    np.testing.assert_allclose(f([0.1, 0.7]), [0.7, 0.1])


def test_parameters_broadcast_and_do_not_recompile():
    traces = []
    evaluate = jax.jit(lambda f: traces.append(1) or f(0.1))
    assert evaluate(ApproxDP(1)) > evaluate(ApproxDP(2.0, 0.1)) and len(traces) == 1
    batch = PiecewiseLinear([[0, 0.25, 1], [0, 0.1, 1]], [[1, 0.25, 0], [1, 0.1, 0]])
    np.testing.assert_allclose(batch(np.array([[0.05], [1.0]])), [[0.85, 0.55], [0, 0]])


def test_guarantees_are_immutable():
    with pytest.raises(AttributeError, match="immutable"):
        GaussianDP(1.0).mu = 2.0
    shared = np.array([1.0])
    named, custom = ApproxDP(shared), CustomTradeoff(curves.logistic, shared)
    shared *= 10
    assert named.epsilon == custom.params[0] == 1 and not named.epsilon.flags.writeable


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: ApproxDP(-1), ValueError, "epsilon must be at least 0, got -1"),
        (lambda: ApproxDP(np.nan), ValueError, "epsilon .* got nan"),
        (lambda: ApproxDP(1, 1e5), ValueError, r"delta must lie in \[0, 1\], got 100000"),
        (lambda: GaussianDP([1, -2]), ValueError, "mu .* got -2"),
        (lambda: LaplaceDP("1"), TypeError, "epsilon must be a real number"),
        (lambda: GaussianDP(1)(1.5), ValueError, "alpha must lie in"),
        (lambda: GaussianDP(1).group(1.5), ValueError, "k must be a whole number"),
        (lambda: PiecewiseLinear([0, 0.6, 0.3, 1], [1, 0.2, 0.1, 0]), ValueError, "sorted"),
        (lambda: PiecewiseLinear([0, 1], [1, 0.5, 0]), ValueError, "same number"),
        (lambda: CustomTradeoff(0.5), TypeError, "fn must be a function"),
        (lambda: CustomTradeoff(lambda a: np.sqrt(a)), TypeError, "jax.numpy"),
        (lambda: ApproxDP([1, 2], [0, 0.1, 0.2]), ValueError, r"epsilon \(2,\), delta \(3,\)"),
        (lambda: type("Bent", (GaussianDP,), {"__call__": abs}), TypeError, "Subclass Tradeoff"),
        (
            lambda: CND(type("Host", (Tradeoff,), {"__call__": lambda _, a: np.sqrt(a)})()),
            TypeError,
            "jax.numpy",
        ),
        (lambda: Tradeoff()(0.5), TypeError, "must define __call__"),
    ],
)
def test_bad_arguments_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_traced_bad_arguments_give_nan():
    def readings(bad):
        return ApproxDP(bad)(0.1), ApproxDP(1, bad).fixed_point(), GaussianDP(1).delta_at(bad)

    assert np.isnan(jax.jit(readings)(-0.5)).all()


@pytest.mark.slow
def test_both_slopes_of_the_gaussian_profile_at_every_scale(precision):
    mu = np.array([1e-6, 0.1, 1.0, 1.0, 30.0])
    epsilon = np.array([2e-6, 0.0, 1.0, 9.0, 500.0])
    slopes = jax.grad(lambda mu, epsilon: GaussianDP(mu).delta_at(epsilon), (0, 1))
    a = epsilon / mu - mu / 2
    exact = stats.norm.pdf(a), -np.exp(epsilon + stats.norm.logcdf(-a - mu))
    rtol = 1e-9 if precision == 64 else 5e-3
    np.testing.assert_allclose(jax.jit(jax.vmap(slopes))(mu, epsilon), exact, rtol=rtol)


class Logistic(Tradeoff):
    def __init__(self, shift):
        self.shift = shift

    def __call__(self, alpha):
        return (1 - alpha) / (1 + alpha * (1 / jnp.exp(-self.shift) - 1))


@pytest.mark.parametrize("whole", [np.int32, np.uint8, jnp.int16])
def test_a_short_integer_parameter_means_the_equal_float(whole, usual_promotion):
    expected = 0.9 / (1 + 0.1 * np.expm1(2))
    for f in CustomTradeoff(curves.logistic, whole(2)), Logistic(whole(2)):
        np.testing.assert_allclose(f.power(0.1), 1 - expected, rtol=1e-14)
