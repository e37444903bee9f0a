"""A training step on a million parameters, beside Optax's DP-SGD aggregator."""

import jax
import jax.numpy as jnp
import optax
from harness import at_most, heading, race, row

from jaxcnd import CND, GaussianDP, GaussianNoise, LaplaceNoise, Tulap, training

KEY, BATCH, WIDTH = jax.random.key(0), 32, 707


def loss(params, x):
    for weights, bias in params:
        x = jnp.tanh(x @ weights + bias)
    return jnp.sum(x**2)


def steps(transform, params, batch):
    """Return the whole step, the aggregation alone, and its temporaries over the gradients."""
    per_example = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))
    state, grads, aggregate = (
        transform.init(params),
        per_example(params, batch),
        jax.jit(transform.update),
    )

    @jax.jit
    def step(params, state, batch):
        mean, state = transform.update(per_example(params, batch), state)
        return jax.tree.map(lambda p, g: p - 0.1 * g, params, mean), state

    memory = aggregate.lower(grads, state).compile().memory_analysis()
    share = memory.temp_size_in_bytes / sum(x.nbytes for x in jax.tree.leaves(grads))
    return lambda: step(params, state, batch), lambda: aggregate(grads, state), share


def main():
    params = [
        (jax.random.normal(key, (WIDTH, WIDTH)) / 30, jnp.zeros(WIDTH))
        for key in jax.random.split(KEY)
    ]
    batch = jax.random.normal(KEY, (BATCH, WIDTH))
    peer_step, peer_alone, _ = steps(
        optax.contrib.differentially_private_aggregate(1.0, 1.0, KEY), params, batch
    )
    cases = {
        "Gaussian, l2": (GaussianNoise(1.0), "l2", 1.1),
        "Laplace, l1": (LaplaceNoise(1.0), "l1", 1.5),
        "Tulap, linf": (Tulap(0.1), "linf", 1.5),
        "tabulated, linf": (CND(GaussianDP(0.1)).tabulate(), "linf", 1.5),
    }
    heading(
        f"A million parameters, batches of {BATCH}",
        "noise, norm",
        "step ms",
        "step / Optax",
        "target",
        "aggregation alone / Optax",
        "target",
        "its memory / gradients",
        "compile s",
    )
    for name, (noise, norm, target) in cases.items():
        step, alone, memory = steps(
            training.aggregator(KEY, noise, 1.0, BATCH, norm), params, batch
        )
        ours, theirs, ours_alone, theirs_alone, compiling = race(
            step, peer_step, alone, peer_alone, rounds=20
        )
        ratios = ours / theirs, ours_alone / theirs_alone
        cells = (cell for ratio in ratios for cell in (ratio, at_most(ratio, target)))
        row(name, 1e3 * ours, *cells, memory, compiling)


if __name__ == "__main__":
    main()
