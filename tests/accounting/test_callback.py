"""Under ``jit`` on one CPU the grid runs in NumPy. Any other program compiles it."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcnd import GaussianDP
from jaxcnd.accounting import compose, dp_sgd, subsample
from tests.accounting.test_eager import exact_delta, exact_epsilon, gaussians, slope

SLOW = pytest.mark.slow


def epsilon(mu):
    return gaussians(mu).epsilon_at(1e-5)


value_and_slope = jax.jit(jax.value_and_grad(epsilon))


def assert_right(mu, value, found):
    assert exact_epsilon(4 * mu) <= value <= exact_epsilon(4 * mu) * 1.001
    np.testing.assert_allclose(found, 4 * slope(exact_epsilon, 4 * mu), rtol=1e-4)


def test_a_slope_compiles_no_transform():
    assert "stablehlo.fft" not in value_and_slope.lower(0.25).as_text()
    assert_right(0.25, *value_and_slope(0.25))


def test_threads_share_a_program():
    def in_float64(mu):
        with jax.enable_x64(True):
            return jax.block_until_ready(value_and_slope(mu))

    mus = np.linspace(0.1, 0.5, 6).tolist()
    with ThreadPoolExecutor(6) as pool:
        for mu, answer in zip(mus, pool.map(in_float64, mus), strict=True):
            assert_right(mu, *answer)


@pytest.mark.parametrize("mu", [-1.0, np.nan])
def test_a_bad_value_gives_nan(mu):
    assert np.isnan(value_and_slope(mu)).all()


@SLOW
def test_two_kinds_of_round_each_get_their_own_slopes():
    def delta(mus, last, at):
        first = compose(subsample(GaussianDP(mus), 1.0), times=[3, 5], schedule=True)
        return compose(first, GaussianDP(last)).delta_at(at)

    in_mus, in_last, in_epsilon = jax.jit(jax.grad(delta, (0, 1, 2)))(jnp.r_[0.2, 0.3], 0.5, 2.0)
    mu = np.sqrt(3 * 0.2**2 + 5 * 0.3**2 + 0.5**2)
    exact = slope(lambda mu: exact_delta(mu, 2), mu) * np.array([3 * 0.2, 5 * 0.3, 0.5]) / mu
    np.testing.assert_allclose([*in_mus, in_last], exact, rtol=1e-4)
    np.testing.assert_allclose(in_epsilon, slope(lambda e: exact_delta(mu, e), 2.0), rtol=1e-4)


@SLOW
def test_an_exported_program_has_the_same_answers(monkeypatch):
    # Compiled code has only the small grid and the large one.
    monkeypatch.setattr("jaxcnd.accounting._grid._plan._BETWEEN", ())

    def run(sigma, rate):
        return dp_sgd(sigma, rate, 200_000).epsilon_at(1e-5)

    compiled = jax.jit(jax.value_and_grad(run, (0, 1)))
    stored = jax.export.export(compiled)(1.0, 0.01)
    assert "stablehlo.fft" in stored.mlir_module()
    # The first needs the large grid, whose weights take many chunks.
    for args in (0.6, 1e-4), (1.0, 1.0), (4.0, 0.01):
        ours, exported = (jax.tree.leaves(fn(*args)) for fn in (compiled, stored.call))
        np.testing.assert_allclose(ours, exported, rtol=1e-5)


@SLOW
def test_float64_may_be_on_for_one_thread_alone(float32):
    with jax.enable_x64(True):
        traced = jax.jit(jax.vmap(jax.value_and_grad(epsilon))).trace(np.r_[0.25, 0.5])
        values, slopes = traced.lower().compile()(np.r_[0.25, 0.5])
    for mu, *answer in zip([0.25, 0.5], np.asarray(values), np.asarray(slopes), strict=True):
        assert_right(mu, *answer)


def test_an_empty_batch():
    assert jax.jit(jax.vmap(epsilon))(np.zeros(0)).shape == (0,)
