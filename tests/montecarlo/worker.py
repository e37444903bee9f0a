"""Print results as JSON from a process with several devices, or from one of several processes."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcnd
from jaxcnd import montecarlo, training


def estimates():
    draw, key = jaxcnd.Tulap(0.5).sample, jax.random.key(0)
    mean = montecarlo.mean(draw, key, 10_007, chunk_size=1000)
    counts = montecarlo.histogram(draw, key, 10_007, [-3, 0, 1, 4]).counts
    return {"mean": [float(mean.mean), float(mean.stderr)], "counts": counts.tolist()}


def sharded_arrays(place):
    """Return draws and a noisy gradient, and whether any device gathered or lacks its own part."""
    key, results, gathered = jax.random.key(0), [], False
    polygon = jaxcnd.PiecewiseLinear([0, 0.25, 1], [1, 0.25, 0])
    for noise in jaxcnd.Tulap(0.5), jaxcnd.CND(polygon):
        program = (
            jax.jit(lambda key, noise=noise: noise.sample(key, (8, 4096), out_sharding=place))
            .lower(key)
            .compile()
        )
        results.append(program(key))
        gathered |= "all-gather" in program.as_text()
    aggregate = training.aggregator(key, jaxcnd.GaussianNoise(1.0), 1.0, 3.0)
    params = jax.device_put(jnp.arange(32.0).reshape(8, 4), place)

    @jax.jit
    def step(params):
        grads = jax.vmap(lambda scale: scale * params)(jnp.arange(3.0))
        return aggregate.update(grads, aggregate.init(params))[0]

    results.append(step(params))
    gathered |= any(
        x.addressable_shards[0].data.shape[0] != 8 // jax.device_count() for x in results
    )
    return {
        "arrays": np.concatenate([np.asarray(x)[:, -4:].ravel() for x in results]).tolist(),
        "gathered": gathered,
    }


if __name__ == "__main__":
    if sys.argv[1] == "devices":
        jax.config.update("jax_num_cpu_devices", 4)
        mesh = jax.make_mesh((4,), ("rows",), (getattr(jax.sharding.AxisType, sys.argv[2]),))
        report = estimates() | sharded_arrays(jax.NamedSharding(mesh, jax.P("rows")))
    else:
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(
            address,
            2,
            int(sys.argv[3]),
            cluster_detection_method="deactivate",
            initialization_timeout=90,
            coordinator_bind_address=address,
        )
        report = estimates()
    print(json.dumps(report | {"devices": jax.device_count()}))
