"""Banded noise: an update beside JAX Privacy's, and test accuracy beside independent noise."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import at_most, heading, race, row
from jax_privacy import noise_addition
from jax_privacy.matrix_factorization import toeplitz

import jaxcnd
from jaxcnd import training

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import digits

KEY, TARGET, WIDTH = jax.random.key(0), jaxcnd.ApproxDP(3.0, 1e-5), 707
RATES, TUNING_SEEDS, SEEDS = 0.2 * 2 ** (np.arange(9) / 2), range(100, 105), range(20)
RUNS = {
    "Poisson, independent": {},
    "allocation, independent": {"sampling": "allocation"},
    "allocation, best bands": {"sampling": "allocation", "bands": "best"},
}


def updating(transform, params, donate):
    """Return a call that takes the next step, as a loop would."""
    update = jax.jit(transform.update, donate_argnums=[1] if donate else [])
    states = [jax.tree.map(jnp.array, transform.init(params))]

    def step():
        noisy, states[0] = update(params, states[0])
        return noisy, states[0]

    return step


def updates():
    columns = "bands", "state donated", "ms", "over JAX Privacy", "target", "compile s"
    heading("One update of a million parameters", *columns)
    params = [(jnp.zeros((WIDTH, WIDTH)), jnp.zeros(WIDTH)) for _ in range(2)]
    for bands in 8, 64:
        plan = training.plan(TARGET, 2**16, 256, 8, bands=bands)
        inverse = toeplitz.inverse_as_streaming_matrix(jnp.array(plan.coefficients))
        peer = noise_addition.matrix_factorization_privatizer(
            inverse, stddev=plan.sigma, prng_key=0
        )
        for donate in False, True:
            rivals = (updating(t, params, donate) for t in (plan.privatizer(KEY, 1.0), peer))
            ours, theirs, compiling = race(*rivals, rounds=15)
            row(bands, donate, 1e3 * ours, ours / theirs, at_most(ours / theirs, 1), compiling)


def accuracies(plan, data, held_out):
    """Return a function from a seed to the test accuracy at each learning rate."""

    def train(rate, key, batches):
        optimizer = optax.chain(plan.aggregator(key, 1.0), optax.sgd(rate))

        def step(carry, batch):
            (params, state), (indices, mask) = carry, batch
            examples = (column[indices] for column in data)
            grads = jax.vmap(jax.grad(digits.loss), (None, 0, 0))(params, *examples)
            change, state = optimizer.update(grads, state, mask=mask)
            return (optax.apply_updates(params, change), state), None

        start = digits.initial_params()
        (params, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), batches)
        return jnp.mean(digits.logits(params, held_out[0]).argmax(axis=-1) == held_out[1])

    at_each_rate = jax.jit(jax.vmap(train, (0, None, None)))

    def of_seed(seed):
        key = jax.random.key(seed)
        return at_each_rate(RATES, key, (*map(np.stack, zip(*plan.batches(key), strict=True)),))

    return of_seed


def accuracy():
    title = f"Digits at epsilon {TARGET.epsilon:g}: 4 epochs in batches of 28, {len(SEEDS)} seeds"
    heading(title, "run", "bands", "rmse", "learning rate", "test accuracy %", "standard error")
    data, held_out = digits.load()
    for name, options in RUNS.items():
        plan = training.plan(TARGET, digits.EXAMPLES, 28, 4, **options)
        of_seed = accuracies(plan, data, held_out)
        best = np.mean([*map(of_seed, TUNING_SEEDS)], axis=0).argmax()
        scores = 100 * np.array([of_seed(seed)[best] for seed in SEEDS], float)
        error = scores.std(ddof=1) / len(SEEDS) ** 0.5
        row(name, plan.bands, plan.rmse, RATES[best], scores.mean(), error)


if __name__ == "__main__":
    updates()
    accuracy()
