"""One of two processes that share a mesh. test_shards.py starts both, over loopback."""

import sys

import jax
import numpy as np
import pytest

from jaxcnd import GaussianDP, GaussianNoise, Tulap, accounting, privatize, training

VALUES, GRADS = np.float32([0.5, 1, 2, 3]), np.float32([[0, 1, 2, 3], [4, 5, 6, 7]])
SPLIT = VALUES, jax.P("rows")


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


def check_training(mesh):
    key, noise = jax.random.key(0), GaussianNoise(1.0)
    privatizer = training.privatizer(key, noise, 1.0)
    aggregator = training.aggregator(key, noise, 1.0, 2, accumulate=2)
    assert_sharding_changes_nothing(mesh, lambda x: last_update(privatizer, x, x), SPLIT)
    assert_sharding_changes_nothing(
        mesh, lambda g, p: last_update(aggregator, g, p, 2), (GRADS, jax.P(None, "rows")), SPLIT
    )
    # Only the second process holds the sum that is too large, and both must refuse it.
    with pytest.raises(ValueError, match="swallow the noise"):
        last_update(privatizer, spread(mesh, np.float32([0, 0, 0, 1e8]), jax.P("rows")), VALUES)


def check_parameters(mesh):
    for fn in [
        lambda x: privatize(jax.random.key(0), VALUES, GaussianNoise(1.0), x),
        lambda x: Tulap(x).cdf(0.3),
        lambda x: accounting.compose(GaussianDP(x), times=4).delta_at(1.0),
    ]:
        assert_sharding_changes_nothing(mesh, fn, SPLIT)
    with pytest.raises(ValueError, match=r"got -1\.0"):
        GaussianDP(spread(mesh, np.float32([1, 1, 1, -1]), jax.P("rows")))


def check_the_advice_for_a_tpu():
    delta = jax.jit(lambda mu: accounting.compose(GaussianDP(mu), times=4).delta_at(1.0))
    with jax.default_device(jax.local_devices(backend="cpu")[0]), jax.enable_x64(True):
        np.testing.assert_allclose(delta(0.5), 0.126936737507)


def main(address, index):
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(index),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    types = jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit
    auto, explicit = (jax.make_mesh((2,), ("rows",), (kind,)) for kind in types)
    check_training(explicit)
    check_parameters(auto)
    check_the_advice_for_a_tpu()


if __name__ == "__main__":
    main(*sys.argv[1:])
