"""The routes that only an accelerator takes: run here on a CPU, and lowered for CUDA and TPU."""

import jax
import numpy as np
import pytest
from scipy import stats as scipy_stats

from jaxcnd import CND, ApproxDP, DiscreteCND, GaussianDP, Tulap, accounting, kernels, stats
from jaxcnd.stats._binomial import _size
from jaxcnd.stats._two_proportion import _power
from tests import surface
from tests.stats import direct

KEY = jax.random.key(0)


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    yield
    jax.clear_caches()


def lowered(platform, fn, *args):
    return jax.jit(fn).trace(*args).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.slow
def test_wide_blocks_and_unpacked_lanes_give_the_right_answers(as_on_an_accelerator):
    z, cdf = np.linspace(-3, 33, 70_000), lambda x: direct.tulap_cdf(x, 1.0)
    found = stats.binomial_test(z, 30, 0.5, Tulap(1.0), "less").pvalue
    for i in 0, 40_000, -1:
        assert found[i] == pytest.approx(direct.binomial_pvalue(z[i], 30, 0.5, cdf, "less"))
    halves = np.resize(np.arange(-8, 0) / 2, 20_000)
    np.testing.assert_allclose(kernels.cdf(GaussianDP(1.0), halves), scipy_stats.norm.cdf(halves))


@pytest.mark.slow
def test_small_tails_are_right_when_refined_together(as_on_an_accelerator):
    y = np.linspace(20, 90, 1500)
    found = jax.jit(lambda y: stats.two_proportion_test(20.0, 100, y, 100, Tulap(1.0), "less"))(y)
    assert found.converged.all()
    for i in 0, 900, -1:
        expected = direct.less_pvalue(20.0, 100, y[i], 100, direct.tulap_bins(1.0))
        assert found.pvalue[i] == pytest.approx(expected, rel=1e-3, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "module, plan",
    [
        (_size, lambda rate: stats.binomial_sample_size(0.2, rate, DiscreteCND(ApproxDP(1.0)))),
        (_power, lambda rate: stats.two_proportion_power(30, 0.2, 40, rate, Tulap(1.0))),
    ],
    ids=["size", "power"],
)
def test_plans_made_together_are_those_made_in_turn(
    module, plan, as_on_an_accelerator, monkeypatch
):
    # Two batches, the second padded. Their searches end at different times, and one is invalid.
    monkeypatch.setattr(module, "_TOGETHER", 3)
    rates = np.array([0.9, np.nan, 0.4, 0.6, 0.02])
    expected = [np.nan if np.isnan(rate) else plan(rate) for rate in rates]
    np.testing.assert_allclose(jax.jit(plan)(rates), expected, rtol=1e-9)


def test_each_platform_gets_its_own_route(float32):
    def draws(key):
        return CND(surface.POLYGON).sample(key, 1 << 17)

    assert "scatter" in lowered("cpu", draws, KEY)
    assert "scatter" not in lowered("cuda", draws, KEY)
    test, points = surface.TESTS["binomial_test"], np.zeros(1 << 17, np.float32)
    assert "tensor<1024x64xf32>" in lowered("cpu", test, points)
    assert "tensor<65536x64xf32>" in lowered("tpu", test, points)


@pytest.mark.parametrize("name", ["from_pmfs", "calibrate"])
def test_traced_accounting_is_refused_for_a_tpu_alone(name):
    assert "f64" in lowered("cuda", surface.ACCOUNTING[name], 0.5)
    with pytest.raises(ValueError, match="which a TPU lacks"):
        lowered("tpu", surface.ACCOUNTING[name], 0.5)


def test_concrete_accounting_inside_a_tpu_program_is_a_constant(float32):
    def scaled(x):
        return x * accounting.compose(GaussianDP(0.5), times=4).delta_at(1.0).astype(np.float32)

    assert "0.12693" in lowered("tpu", scaled, 1.0)


@pytest.mark.slow
def test_a_batch_of_runs_goes_together(as_on_an_accelerator, monkeypatch):
    def epsilons(mu):
        run = accounting.compose(accounting.subsample(GaussianDP(mu), 1.0), times=times)
        return run.epsilon_at(1e-5)

    monkeypatch.setattr("jaxcnd.accounting._grid._callback._MOST_ROUNDS", 0)
    # The second alone needs the large grid.
    times = np.array([100.0, 1e6, 400.0])
    program = jax.jit(lambda mu: jax.jvp(epsilons, (mu,), (mu,))).lower(times**-0.5)
    text, (found, slopes) = program.as_text(), program.compile()(times**-0.5)
    assert "tensor<3x2x32768xf64>" in text and "3x2x786432" not in text
    exact, slope = jax.jvp(lambda mu: GaussianDP(mu).epsilon_at(1e-5), (1.0,), (1.0,))
    assert np.all((exact <= found) & (found <= 1.001 * exact))
    np.testing.assert_allclose(slopes, slope, rtol=1e-3)
