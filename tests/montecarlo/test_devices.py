"""Estimates, draws and a noisy gradient on several devices, against those of one device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxcnd
from jaxcnd import montecarlo, training

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32")]
KEY, REPLICATES, TULAP = jax.random.key(0), 10_007, jaxcnd.Tulap(0.5)
POLYGON = jaxcnd.PiecewiseLinear([0, 0.25, 1], [1, 0.25, 0])
on_each_cluster = pytest.mark.parametrize(
    "devices",
    [
        pytest.param(4, id="four devices", marks=pytest.mark.devices(4)),
        pytest.param(2, id="two processes", marks=pytest.mark.devices(1, processes=2)),
    ],
)
on_each_mesh = pytest.mark.parametrize(
    "kind", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"]
)


def one_device_replicates():
    return np.asarray(jax.jit(jax.vmap(TULAP.sample))(jax.random.split(KEY, REPLICATES)), float)


@on_each_cluster
def test_a_mean_is_the_one_device_mean(devices):
    assert jax.device_count() == devices
    found = montecarlo.mean(TULAP.sample, KEY, REPLICATES, chunk_size=1000)
    draws = one_device_replicates()
    expected = draws.mean(), draws.std(ddof=1) / np.sqrt(REPLICATES)
    np.testing.assert_allclose([found.mean, found.stderr], expected, atol=1e-7)


@on_each_cluster
def test_a_histogram_is_the_one_device_histogram(devices):
    assert jax.device_count() == devices
    edges = [-3, 0, 1, 4]
    found = montecarlo.histogram(TULAP.sample, KEY, REPLICATES, edges)
    np.testing.assert_array_equal(found.counts, np.histogram(one_device_replicates(), edges)[0])


def by_rows(kind):
    return jax.NamedSharding(jax.make_mesh((4,), ("rows",), (kind,)), jax.P("rows"))


def assert_same_in_four_parts(found, expected):
    assert [len(shard.data) for shard in found.addressable_shards] == [len(expected) // 4] * 4
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.devices(4)
@on_each_mesh
@pytest.mark.parametrize("route", ["closed form", "recursion"])
def test_each_device_draws_its_own_rows(route, kind):
    noise = TULAP if route == "closed form" else jaxcnd.CND(POLYGON)

    def compiled(place):
        draw = jax.jit(lambda key: noise.sample(key, (8, 4096), out_sharding=place))
        return draw.lower(KEY).compile()

    split = compiled(by_rows(kind))
    assert "all-gather" not in split.as_text()
    assert_same_in_four_parts(split(KEY), compiled(None)(KEY))


@pytest.mark.devices(4)
@on_each_mesh
def test_a_noisy_gradient_is_sharded_as_its_parameters_are(kind):
    aggregate = training.aggregator(KEY, jaxcnd.GaussianNoise(1.0), 1.0, 3.0)

    @jax.jit
    def step(params):
        grads = jax.vmap(lambda scale: scale * params)(jnp.arange(3.0))
        return aggregate.update(grads, aggregate.init(params))[0]

    params = jnp.arange(32.0).reshape(8, 4)
    assert_same_in_four_parts(step(jax.device_put(params, by_rows(kind))), step(params))
