import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcnd import montecarlo
from jaxcnd.montecarlo import _grid, _program, _progress, _summaries

KEY = jax.random.key(4)


def replicate(key, scale=2.0):
    x = scale * jax.random.normal(key, (2,))
    return {"x": x, "offset": 1e4 + x[0], "positive": x[1] > 0}


def all_at_once(count):
    return jax.tree.map(
        lambda x: np.asarray(x, float), jax.vmap(replicate)(jax.random.split(KEY, count))
    )


@pytest.mark.slow
@pytest.mark.parametrize("chunk_size", [None, 64])
def test_mean_against_numpy_for_any_chunk_size(chunk_size, precision):
    result = montecarlo.mean(replicate, KEY, 1001, args=(2.0,), chunk_size=chunk_size)
    for name, values in all_at_once(1001).items():
        np.testing.assert_allclose(result.mean[name], values.mean(axis=0), rtol=1e-7, atol=2e-7)
        np.testing.assert_allclose(
            result.stderr[name], values.std(axis=0, ddof=1) / np.sqrt(1001), rtol=1e-5
        )


@pytest.mark.slow
def test_histogram_and_ecdf_against_numpy():
    edges, values = [-2.0, 0.0, 0.5, 1.0], all_at_once(1001)
    histogram = montecarlo.histogram(replicate, KEY, 1001, edges, chunk_size=300)
    np.testing.assert_array_equal(
        histogram.counts["x"][1], np.histogram(values["x"][:, 1], edges)[0]
    )
    np.testing.assert_array_equal(
        histogram.counts["positive"], np.histogram(values["positive"], edges)[0]
    )
    np.testing.assert_array_equal(histogram.below["x"], (values["x"] < -2).sum(axis=0))
    assert histogram.above["offset"] == 1001
    ecdf = montecarlo.ecdf(replicate, KEY, 1001, edges)
    for name in "x", "positive":
        np.testing.assert_allclose(ecdf.mean[name], (values[name][..., None] <= edges).mean(axis=0))


@pytest.mark.slow
def test_sums_stay_right_past_two_to_the_32(float32):
    result = montecarlo.mean(lambda key: jnp.float32(0.1), KEY, 2**32 + 12_345)
    assert result.mean == pytest.approx(float(np.float32(0.1)), rel=1e-9) and result.stderr < 1e-12


def test_keys_do_not_repeat_past_two_to_the_32():
    def word(key):
        return jax.random.key_data(key)[0] >> 8

    unreduced = _summaries.MOMENTS._replace(reduce=lambda values, *_: (values,))
    words, (group,) = np.asarray(jax.random.key_data(KEY))[None], _grid.Grid({}).groups
    program = _program.Program(word, words, "threefry2x32", group, (), unreduced)
    program.compile(8)
    first, straddling, wrapped = (
        program.fetch(program.launch(*np.array([[0], [start], [8]])), 1).ravel()
        for start in (0, 2**32 - 4, 2**32)
    )
    np.testing.assert_array_equal(straddling[4:], wrapped[:4])
    assert not np.intersect1d(first, wrapped).size


@pytest.mark.slow
def test_a_nan_replicate_shows():
    def rarely_nan(key):
        u = jax.random.uniform(key)
        return jnp.stack([jnp.where(u < 1e-3, jnp.nan, u), u, jnp.where(u < 1e-3, jnp.inf, u)])

    mean = montecarlo.mean(rarely_nan, KEY, 10_000, chunk_size=999).mean
    assert np.isnan(mean[0]) and np.isfinite(mean[1]) and mean[2] == np.inf
    assert np.isnan(montecarlo.ecdf(rarely_nan, KEY, 10_000, 0.5).mean[:, 0]).tolist() == [
        True,
        False,
        False,
    ]
    assert (montecarlo.histogram(rarely_nan, KEY, 10_000, [0, 1]).nan > 0).tolist() == [
        True,
        False,
        False,
    ]


@pytest.mark.slow
def test_a_heavy_replicate_gets_a_smaller_chunk_from_the_first(monkeypatch):
    compile_, needed = jax.stages.Lowered.compile, []

    def measured(lowered):
        compiled = compile_(lowered)
        needed.append(compiled.memory_analysis().temp_size_in_bytes)
        return compiled

    monkeypatch.setattr(jax.stages.Lowered, "compile", measured)
    montecarlo.mean(lambda key: jnp.cumsum(jax.random.uniform(key, (100_000,)))[-2], KEY, 10)
    assert needed[-1] <= 2**28
    assert max(needed) <= 2**30


def test_one_replicate_and_bad_counts():
    assert np.isnan(montecarlo.mean(jax.random.uniform, KEY, 1).stderr)
    for count in 0, -5, 2.5:
        with pytest.raises(ValueError, match="replicates must be a positive whole number"):
            montecarlo.mean(jax.random.uniform, KEY, count)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0.0)
    montecarlo.mean(jax.random.uniform, KEY, 100, chunk_size=10)
    assert ("10%" in screen.getvalue()) if terminal else not screen.getvalue()


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
@pytest.mark.slow
def test_rbg_keys_give_one_answer_for_any_chunk_size(impl):
    key = jax.random.key(0, impl=impl)
    small, large = (montecarlo.mean(jax.random.normal, key, 999, chunk_size=n) for n in (7, 500))
    np.testing.assert_allclose(small, large)
    assert abs(small.mean) < 0.1 and small.stderr == pytest.approx(999**-0.5, rel=0.1)


def test_it_runs_with_jit_disabled():
    key = jax.random.key(0)
    expected = jax.vmap(jax.random.uniform)(jax.random.split(key, 10)).mean()
    with jax.disable_jit():
        np.testing.assert_allclose(montecarlo.mean(jax.random.uniform, key, 10).mean, expected)
