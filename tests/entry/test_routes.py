"""The entry point's routes agree, and the arguments alone choose between them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcnd
from jaxcnd import CND, GaussianDP, LaplaceNoise, Tulap, accounting, stats
from jaxcnd._jax import entry, internals
from tests import curves

FLAT = np.full(20, 0.05)
QUESTIONS = {
    "binomial": lambda noise: stats.binomial_test(18.4, 30, 0.8, noise).pvalue,
    "a long sum": lambda noise: stats.binomial_test(3.001e7, 10**8, 0.3, noise).pvalue,
    "interval": lambda noise: stats.binomial_interval(18.4, 30, noise),
    "power": lambda noise: stats.binomial_power(30, 0.5, 0.6, noise),
    "sample size": lambda noise: stats.binomial_sample_size(0.3, 0.6, noise),
    "exchangeable": lambda noise: stats.exchangeable_test(18.4, FLAT, noise).pvalue,
    "rule": lambda noise: stats.exchangeable_rule(FLAT, noise),
    "two groups": lambda noise: stats.two_proportion_test(18.4, 30, 1.7, 40, noise).pvalue,
    "difference": lambda noise: stats.two_proportion_interval(18.4, 30, 19.7, 40, noise),
}


@pytest.fixture
def compiled():
    """Collects the names of the programs that XLA compiles."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def routes(monkeypatch):
    """Collects the routes that are chosen."""
    chosen, choose = [], entry.choose_route
    monkeypatch.setattr(entry, "choose_route", lambda *a: chosen.append(choose(*a)) or chosen[-1])
    return chosen


def on_route(route, question, *args):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(entry, "choose_route", lambda *_: route)
        return question(*args)


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_single_question_compiles_nothing(name, routes, compiled):
    answer = QUESTIONS[name](Tulap(0.5))
    assert set(routes) == {"numpy"} and not compiled
    assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(answer))


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS)
def test_the_numpy_and_compiled_routes_agree(name):
    for noise in Tulap(0.5), Tulap(2.0, 1e-3):
        both = (on_route(route, QUESTIONS[name], noise) for route in ("numpy", "compiled"))
        np.testing.assert_allclose(*both, rtol=1e-9, atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [CND(GaussianDP(1.0)), LaplaceNoise(1.0)], ids=repr)
@pytest.mark.parametrize("name", ["binomial", "two groups"])
def test_the_routes_agree_for_other_closed_forms(name, noise):
    both = (on_route(route, QUESTIONS[name], noise) for route in ("numpy", "quick"))
    np.testing.assert_allclose(*both, rtol=1e-9)


def test_every_call_is_like_the_first(routes):
    noise = Tulap(1.0)
    pvalues = {float(stats.binomial_test(18.4, 30, 0.5, noise).pvalue) for _ in range(300)}
    assert len(pvalues) == 1 and set(routes) == {"numpy"}


def test_what_chooses_the_route():
    def route(*args, light=False):
        return entry.choose_route(args, entry.FEW, 0, light)

    quick = "quick" if internals.QUICK_COMPILATION else "compiled"
    assert route(np.zeros(entry.FEW), Tulap(1.0)) == "numpy"
    assert route(np.zeros(entry.FEW + 1), Tulap(1.0)) == "compiled"
    assert route(np.zeros(entry.FEW + 1), light=True) == quick
    assert route(np.float32(1)) == quick
    assert route(1.0, jaxcnd.CustomTradeoff(curves.logistic, 1.0)) == quick
    traced = []
    jax.make_jaxpr(lambda x: traced.append(route(x)))(1.0)
    assert traced == ["compiled"]


@pytest.mark.slow
def test_a_sum_too_long_for_numpy_is_compiled(routes):
    pvalue = stats.binomial_test(5e11, 10**12, 0.5, Tulap(1.0), "less").pvalue
    assert pvalue == pytest.approx(0.5, rel=1e-8) and routes == ["compiled"]


def test_a_float32_count_is_a_single_question_too(float32, compiled):
    result = stats.binomial_test(jax.device_put(np.float32(15)), 30, 0.5, Tulap(1.0), "less")
    assert float(result.pvalue) == 0.5 and result.pvalue.dtype == np.float32 and not compiled


def in_float32_only(x, *_):
    return jax.lax.add(x, np.float32(1))


def nan_in_float64(x, *_):
    return x * (jnp.nan if x.dtype == np.float64 else 1)


class Users(jaxcnd.Tradeoff):
    def __call__(self, alpha):
        return 1 - alpha


def test_our_own_curves_get_no_second_try(float32):
    ours = accounting.subsample(GaussianDP(1.0), 0.5)
    assert np.isnan(entry.run(nan_in_float64, 1.0, ours))
    with pytest.raises(TypeError, match="same dtypes"):
        entry.run(in_float32_only, 1.0, ours)


def test_a_users_curve_may_be_fit_for_float32_alone(float32):
    polygon = jaxcnd.PiecewiseLinear([0, 1], [1, 0])
    for theirs in Users(), polygon.group(2), jaxcnd.CustomTradeoff(curves.logistic, 1.0):
        assert entry.run(nan_in_float64, 1.0, theirs) == 1
        assert entry.run(in_float32_only, 1.0, theirs) == 2


@pytest.mark.slow
def test_a_search_with_elements_at_rest_finds_what_single_ones_do(batch_route):
    rng, noise = np.random.default_rng(0), Tulap(3.0)
    x, y = rng.binomial([[5], [100]], [[0.99], [0.02]], (2, 600)) + rng.uniform(-0.5, 0.5, (2, 600))
    batch = np.array(stats.two_proportion_interval(x, 5, y, 100, noise))
    for i in rng.choice(600, 6):
        single = stats.two_proportion_interval(x[i], 5, y[i], 100, noise)
        np.testing.assert_allclose(batch[:, i], single, atol=2e-5)


def laplace_cf(t, scale):
    return 1 / (1 + (scale * t) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(("data", "setting"), [("float64", "float32"), ("float32", "float64")])
def test_a_setting_does_not_choose_the_precision(data, setting):
    def results(x, setting):
        one = 1.0 if data == "float64" else x
        return (
            stats.gil_pelaez(laplace_cf, one, 2.0, tolerance=setting).cdf,
            CND(GaussianDP(one)).tabulate(setting).error,
            stats.simulation_interval(
                jax.random.key(0), 1.0, lambda k, t: t + jax.random.normal(k), (0, 2), 1 - setting
            ).low,
        )

    found = jax.eval_shape(results, jnp.ones((), data), jnp.full((), 0.05, setting))
    assert [x.dtype for x in found] == [data, data, "float64"]


def test_a_callable_that_can_change_is_refused():
    @dataclasses.dataclass
    class Laplace:
        scale: float

        def __call__(self, t):
            return laplace_cf(t, self.scale)

    with pytest.raises(TypeError, match="can be hashed"):
        stats.gil_pelaez(Laplace(2.0), -1.0)


@pytest.mark.slow
def test_a_powers_gradient_outside_jit_compiles_only_single_operations(routes, compiled):
    jax.grad(lambda rate: stats.two_proportion_power(40, rate, 30, 0.6, Tulap(1.0)))(0.4)
    assert routes == ["interpreted"] and "jit(_power)" not in compiled and len(compiled) < 30
