"""A single question is answered in NumPy, by the code that is otherwise compiled."""

import jax
import numpy as np
import pytest

from jaxcnd import CND, GaussianDP, LaplaceNoise, Tulap, stats
from jaxcnd.stats import _binomial_interval, _binomial_power, _binomial_test, _exchangeable
from jaxcnd.stats import _two_proportion_interval as _difference
from jaxcnd.stats import _two_proportion_test as _two

QUESTIONS = {
    "binomial": (_binomial_test._test, lambda z, N: stats.binomial_test(z, 30, 0.8, N).pvalue),
    "interval": (_binomial_interval._interval, lambda z, N: stats.binomial_interval(z, 30, N)),
    "power": (_binomial_power._power, lambda z, N: stats.binomial_power(30, 0.5, z / 30, N)),
    "exchangeable": (
        _exchangeable._test,
        lambda z, N: stats.exchangeable_test(z, np.full(20, 0.05), N).pvalue,
    ),
    "two groups": (_two._test, lambda z, N: stats.two_proportion_test(z, 30, 1.7, 40, N).pvalue),
    "difference": (
        _difference._interval,
        lambda z, N: stats.two_proportion_interval(z, 30, 19.7, 40, N),
    ),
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


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS)
def test_numpy_compiles_nothing_and_agrees_with_xla(name, compiled, monkeypatch):
    function, ask = QUESTIONS[name]
    monkeypatch.setattr(function.allowance, "turns", 10**6)
    noises = Tulap(0.5), Tulap(2.0, 1e-3)
    first = [ask(18.4, noise) for noise in noises]
    assert not compiled
    assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(first))
    monkeypatch.setattr(function.allowance, "turns", 0)
    np.testing.assert_allclose(first, [ask(18.4, noise) for noise in noises], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [CND(GaussianDP(1.0)), LaplaceNoise(1.0)], ids=repr)
@pytest.mark.parametrize("name", ["binomial", "two groups"])
def test_other_closed_forms(name, noise, monkeypatch):
    function, ask = QUESTIONS[name]
    monkeypatch.setattr(function.allowance, "turns", 10**6)
    first = ask(18.4, noise)
    np.testing.assert_allclose(first, jax.jit(ask)(18.4, noise), rtol=1e-9)


def test_a_question_that_outlasts_the_allowance_is_compiled(monkeypatch):
    allowance = _binomial_test._test.allowance
    monkeypatch.setattr(allowance, "turns", 30)
    pvalue = stats.binomial_test(5e7, 10**8, 0.5, Tulap(1.0), "less").pvalue
    assert pvalue == pytest.approx(0.5, rel=1e-8) and allowance.turns < 0


def test_a_float32_count_is_a_single_question_too(float32, compiled, monkeypatch):
    monkeypatch.setattr(_binomial_test._test.allowance, "turns", 10**6)
    result = stats.binomial_test(jax.device_put(np.float32(15)), 30, 0.5, Tulap(1.0), "less")
    assert float(result.pvalue) == 0.5 and result.pvalue.dtype == np.float32 and not compiled


@pytest.mark.slow
def test_a_search_with_elements_at_rest_finds_what_single_ones_do():
    rng, noise = np.random.default_rng(0), Tulap(3.0)
    x, y = rng.binomial([[5], [100]], [[0.99], [0.02]], (2, 600)) + rng.uniform(-0.5, 0.5, (2, 600))
    batch = np.array(stats.two_proportion_interval(x, 5, y, 100, noise))
    for i in rng.choice(600, 6):
        single = stats.two_proportion_interval(x[i], 5, y[i], 100, noise)
        np.testing.assert_allclose(batch[:, i], single, atol=2e-5)
