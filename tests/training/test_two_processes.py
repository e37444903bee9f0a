"""Two processes that share a mesh, over loopback. Each of them runs every test."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType

from jaxcnd import GaussianDP, GaussianNoise, Tulap, accounting, privatize, training

pytestmark = [
    pytest.mark.slow,
    pytest.mark.devices(1, processes=2),
    pytest.mark.usefixtures("float32"),
]
VALUES, GRADS = np.float32([0.5, 1, 2, 3]), np.float32([[0, 1, 2, 3], [4, 5, 6, 7]])
SPLIT = VALUES, jax.P("rows")
KEY, NOISE = jax.random.key(0), GaussianNoise(1.0)
OF_A_PARAMETER = {
    "privatize": lambda x: privatize(KEY, VALUES, NOISE, x),
    "cdf": lambda x: Tulap(x).cdf(0.3),
    "compose": lambda x: accounting.compose(GaussianDP(x), times=4).delta_at(1.0),
}


def mesh_of(kind):
    assert jax.process_count() == 2
    return jax.make_mesh((2,), ("rows",), (kind,))


def spread(mesh, x, spec):
    return jax.make_array_from_callback(x.shape, jax.NamedSharding(mesh, spec), x.__getitem__)


def assert_sharding_changes_nothing(mesh, fn, *arrays_and_specs):
    found = fn(*(spread(mesh, *pair) for pair in arrays_and_specs))
    expected = np.asarray(fn(*(x for x, _ in arrays_and_specs)))
    shards = getattr(found, "addressable_shards", None)
    for index, data in [(s.index, s.data) for s in shards] if shards else [(..., found)]:
        np.testing.assert_allclose(data, expected[index], atol=1e-5)


def last_update(transform, grads, params, calls=1, **extra):
    state = transform.init(params)
    for _ in range(calls):
        updates, state = transform.update(grads, state, params, **extra)
    return updates


def test_a_privatizer_gives_the_one_process_step():
    mesh, privatizer = mesh_of(AxisType.Explicit), training.privatizer(KEY, NOISE, 1.0)
    assert_sharding_changes_nothing(mesh, lambda x: last_update(privatizer, x, x), SPLIT)


def test_an_aggregator_gives_the_one_process_step():
    mesh = mesh_of(AxisType.Explicit)
    aggregator = training.aggregator(KEY, NOISE, 1.0, 2, accumulate=2)
    assert_sharding_changes_nothing(
        mesh, lambda g, p: last_update(aggregator, g, p, 2), (GRADS, jax.P(None, "rows")), SPLIT
    )


def test_both_refuse_a_sum_that_is_too_large_in_the_second():
    sums = spread(mesh_of(AxisType.Explicit), np.float32([0, 0, 0, 1e8]), jax.P("rows"))
    with pytest.raises(ValueError, match="swallow the noise"):
        last_update(training.privatizer(KEY, NOISE, 1.0), sums, VALUES)


@pytest.mark.parametrize("name", OF_A_PARAMETER)
def test_a_sharded_parameter_gives_the_one_process_answer(name):
    assert_sharding_changes_nothing(mesh_of(AxisType.Auto), OF_A_PARAMETER[name], SPLIT)


def test_both_refuse_a_parameter_that_is_bad_in_the_second():
    with pytest.raises(ValueError, match=r"got -1\.0"):
        GaussianDP(spread(mesh_of(AxisType.Auto), np.float32([1, 1, 1, -1]), jax.P("rows")))


def test_the_advice_for_a_tpu():
    delta = jax.jit(lambda mu: accounting.compose(GaussianDP(mu), times=4).delta_at(1.0))
    with jax.default_device(jax.local_devices(backend="cpu")[0]), jax.enable_x64(True):
        np.testing.assert_allclose(delta(0.5), 0.126936737507)
