import pickle

import jax
import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure
from scipy import stats

from jaxcnd import GaussianNoise, Tulap, montecarlo, plot
from jaxcnd.montecarlo._precision import LOOKS, interval, is_precise, mean_and_stderr, successes
from jaxcnd.montecarlo._summaries import Moments

slow = pytest.mark.slow
KEY = jax.random.key(4)


def coin(key, p):
    return jax.random.uniform(key) < p


def shifted(key, scale, noise, shift, kind):
    x = scale * noise.sample(key, 2) + shift
    return {"x": abs(x) if kind == "size" else x, "positive": x[0] > 0}


@pytest.fixture
def compilations():
    found = []

    def listen(event, _, **details):
        if event.endswith("jaxpr_to_mlir_module_duration") and "_chunk" in str(details):
            found.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


@slow
def test_each_cell_against_numpy(precision, compilations, usual_promotion):
    chunk_size = None if jax.config.jax_enable_x64 else 300
    noises = [Tulap(1.0), GaussianNoise(1.0), Tulap(0.5)]
    grid = {"noise": noises, "kind": ["size", "plain"], "shift": [0, 0.5]}
    found = montecarlo.sweep(shifted, KEY, 1001, grid, args=(2.0,), chunk_size=chunk_size)
    assert len(compilations) == 4 and found.converged is None and np.all(found.replicates == 1001)
    for cell in np.ndindex(3, 2, 2):
        setting = {name: values[i] for (name, values), i in zip(grid.items(), cell, strict=True)}
        each = jax.vmap(lambda key, s=setting: shifted(key, 2.0, **s))(jax.random.split(KEY, 1001))
        for name, values in each.items():
            values = np.asarray(values, float)
            np.testing.assert_allclose(found.mean[name][cell], values.mean(axis=0), atol=1e-5)
            np.testing.assert_allclose(found.stderr[name][cell], stats.sem(values), rtol=1e-5)


@slow
def test_other_replicates_and_other_numbers_compile_nothing(compilations):
    def fresh(key, p):
        return coin(key, p)

    for replicates, values in (2000, [0.1, 0.2]), (5, [0.3]), (30_000, np.linspace(0, 1, 50)):
        found = montecarlo.sweep(fresh, KEY, replicates, {"p": values})
        alone = montecarlo.mean(fresh, KEY, replicates, args=(float(values[0]),))
        assert found.mean[0] == alone.mean
    assert len(compilations) == 2


def test_an_indicators_interval_is_clopper_and_pearsons():
    found = montecarlo.sweep(coin, KEY, 5000, {"p": [0.0, 1e-3, 0.4, 1.0]})
    for mean, *ends in zip(found.mean, *found.interval(0.9), strict=True):
        truth = stats.binomtest(round(5000 * mean), 5000).proportion_ci(0.9)
        np.testing.assert_allclose(ends, truth, rtol=1e-7)


@slow
def test_an_estimate_unpacks_as_two_and_has_intervals():
    draws = np.asarray(jax.vmap(jax.random.normal)(jax.random.split(KEY, 30)))
    mean, stderr = found = pickle.loads(pickle.dumps(montecarlo.mean(jax.random.normal, KEY, 30)))
    assert found == montecarlo.Estimate(mean, stderr)
    truth = stats.ttest_1samp(draws, 0).confidence_interval()
    np.testing.assert_allclose(found.interval(), truth)
    ends = montecarlo.ecdf(jax.random.normal, KEY, 30, [0.0]).interval()
    truth = stats.binomtest(int(np.sum(draws <= 0)), 30).proportion_ci()
    np.testing.assert_allclose(np.ravel(ends), truth)
    with pytest.raises(TypeError, match="just as mean or ecdf returned it"):
        found._replace(mean=0.0).interval()


def test_each_cell_stops_at_its_own_precision_or_says_that_it_did_not():
    grid = {"p": [0.0, 0.01, 0.2, 0.5, np.nan]}

    def rate(key, p):
        return coin(key, p) + 0 * p

    with jax.numpy_dtype_promotion("standard"):
        found = montecarlo.sweep(rate, KEY, 50_000, grid, stderr=0.002)
    assert found.converged.tolist() == [False, True, True, False, False]
    assert found.replicates[[0, 3, 4]].tolist() == [50_000, 50_000, 1024]
    assert np.all((found.stderr[1:3] <= 0.002) & (found.stderr[1:3] > [0.0014, 0.0018]))
    assert np.isnan(found.mean[4]) and found.mean[3] == pytest.approx(0.5, abs=0.01)


def coverage_after_stopping(p, value, stderr):
    """Follow the exact law of the hits of a cell that gives ``value`` with chance ``p``, or 0."""
    fewest, chances, covered = 0, np.ones(1), 0
    for count, more in zip(LOOKS, np.diff(LOOKS, prepend=0), strict=True):
        mean, reach = more * p, 7 * np.sqrt(more * p) + 10
        new = np.arange(int(max(mean - reach, 0)), int(mean + reach))
        chances = np.convolve(chances, stats.binom.pmf(new, more, p))
        hits = fewest + new[0] + np.arange(chances.size, dtype=float)
        squares = value**2 * hits * (1 - hits / count)
        found = Moments(value * hits, squares, hits, hits * (value == 1))
        stops = is_precise(count, found, stderr)
        found = Moments(*(part[stops] for part in found))
        low, high = interval(*mean_and_stderr(count, found), count, successes(found), 0.95)
        covered += chances[stops] @ ((low <= p * value) & (p * value <= high))
        chances[stops] = 0
        if not (kept := np.flatnonzero(chances > 1e-10)).size:
            return covered
        fewest, chances = hits[kept[0]], chances[kept[0] : kept[-1] + 1]


@pytest.mark.parametrize("p", [0.5, 0.3, 0.1, 0.01, 1e-3, 1e-6])
@pytest.mark.parametrize("value", [1, 7])
@pytest.mark.parametrize("shares", [2, pytest.param(41, marks=slow)])
def test_intervals_cover_after_stopping(p, value, shares):
    for share in *np.geomspace(0.1, 0.01, shares), 0.15, 1:
        assert coverage_after_stopping(p, value, share * p * value) > 0.943


def test_a_table_and_a_plot():
    def both(key, noise, cut, side):
        x = jax.random.uniform(key, (2,), minval=-3, maxval=3) / noise.epsilon
        return {"far": (x if side == "up" else -x) > cut, "first": x[0]}

    grid = {"cut": [1.0, 0.0, 2.0], "noise": [Tulap(1.0)], "side": ["up", "down"]}
    found = montecarlo.sweep(both, KEY, 2000, grid, stderr=0.1, chunk_size=1024)
    table = found.to_pandas()
    row = table.query("cut == 2 and side == 'down' and output == 'far[1]'").squeeze()
    assert len(table) == 18 and row["noise"] is grid["noise"][0] and row["converged"]
    assert row["mean"] == found.mean["far"][2, 0, 1, 1] and row["replicates"] == 1024
    assert row["high"] == found.interval()[1]["far"][2, 0, 1, 1]
    ax = plot.sweep(found, ax=Figure().subplots())
    assert len(ax.lines) == len(ax.collections) == 6
    assert ax.lines[3].get_label() == f"far[0], noise = {Tulap(1.0)}, side = down"
    assert np.array_equal(ax.lines[3].get_ydata(), found.mean["far"][[1, 0, 2], 0, 1, 0])
    ax = plot.sweep(found, "side", ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["up", "down"]


@slow
def test_tiny_and_huge_float32_values_have_their_standard_errors(float32):
    def scaled(key, scale):
        return scale * jax.random.uniform(key)

    scales = np.array([1e-30, 1, 1e30])
    found = montecarlo.sweep(scaled, KEY, 1200, {"scale": scales}, chunk_size=500)
    np.testing.assert_allclose(found.stderr, scales / 120, rtol=0.05)


def test_a_small_run_calls_back_little_and_a_traced_shape_is_explained():
    sizes = []

    def on_host(key):
        u = jax.random.uniform(key)
        return jax.pure_callback(
            lambda x: sizes.append(x.size) or x, u, u, vmap_method="expand_dims"
        )

    assert 0.4 < montecarlo.mean(on_host, KEY, 100).mean < 0.6 and sum(sizes) <= 1024
    with pytest.raises(TypeError, match=r"put range\(n\) in the grid"):
        montecarlo.sweep(lambda key, n: jax.random.uniform(key, (n,)), KEY, 10, {"n": [2, 3]})
    assert montecarlo.mean(lambda key: None, KEY, 10) == (None, None)


@slow
def test_a_range_sets_a_shape():
    def total(key, group):
        return jax.random.uniform(key, (len(group),)).sum()

    found = montecarlo.sweep(total, KEY, 2000, {"group": [range(2), range(10)]}, chunk_size=500)
    np.testing.assert_allclose(found.mean, [1, 5], atol=0.1)


@pytest.mark.parametrize(
    "grid, options, error, message",
    [
        ({"p": []}, {}, ValueError, "is empty"),
        ({}, {}, ValueError, "at least one setting"),
        ([0.1], {}, TypeError, "must be a dict"),
        ({"p": 0.1}, {}, TypeError, "must be a list"),
        ({"p": "abc"}, {}, TypeError, "must be a list"),
        ({"p": pandas.DataFrame({"a": [1]})}, {}, TypeError, "is a table"),
        ({"p": jax.random.split(KEY)}, {}, TypeError, "holds keys"),
        ({"p": [{1}]}, {}, TypeError, "can be hashed"),
        ({"p": [2**40]}, {}, ValueError, "too large for int32"),
        ({"p": [0.1, np.zeros(2)]}, {}, ValueError, "same structure and shapes"),
        ({"p": [0.1]}, {"stderr": 0}, ValueError, "stderr must be positive"),
        ({"p": [0.1]}, {"stderr": np.nan}, ValueError, "stderr must be positive"),
        ({"p": [0.1]}, {"checkpoint": True}, TypeError, "must be a file's path"),
    ],
)
def test_bad_input(grid, options, error, message, float32):
    with pytest.raises(error, match=message):
        montecarlo.sweep(coin, KEY, 10, grid, **options)
