"""A whole DP-SGD loop: a Flax model on every device, in microbatches, that resumes where it was.

The dataset's size is treated as public: the learning rate and the printed epsilon depend on it.

Run: python examples/sharded_training.py FOLDER
It needs the training extra, flax, jax-privacy, orbax-checkpoint and scikit-learn.
"""

import itertools
import sys
from pathlib import Path

import flax.linen as nn
import jax
import jax_privacy
import numpy as np
import optax
import orbax.checkpoint as ocp
from digits import load
from jax.sharding import AxisType

import jaxcnd
from jaxcnd import training

RATE, STEPS, CLIP_NORM, LEARNING_RATE, DELTA = 0.1, 100, 1.0, 1.0, 1e-5
SLOTS, MICROBATCH, SAVE_EVERY = 256, 64, 25
NOISE = jaxcnd.GaussianNoise(sigma=2.0)
MODEL = nn.Sequential([nn.Dense(32), nn.tanh, nn.Dense(10)])


def loss(params, batch):
    images, labels = batch
    return optax.softmax_cross_entropy_with_integer_labels(
        MODEL.apply(params, images), labels
    ).sum()


def spent(noise, steps, examples):
    """A batch that overflows its slots is cut, and the guarantee must know."""
    return training.guarantee(noise, RATE, steps, max_batch_size=SLOTS, dataset_size=examples)


def batches(seed, examples):
    """Yield the indices of each Poisson batch, padded with -1."""
    sampler = jax_privacy.batch_selection.CyclicPoissonSampling(RATE, STEPS, SLOTS)
    for chosen in sampler.batch_iterator(examples, seed):
        yield np.pad(chosen, (0, SLOTS - len(chosen)), constant_values=-1)


def train(loss, params, data, noise, seed, folder, devices=None, stop=STEPS):
    """Run to step ``stop`` from the last checkpoint, which like the seed must stay secret."""
    devices, examples = devices or jax.devices(), len(data[0])
    mesh = jax.make_mesh((len(devices),), ("examples",), (AxisType.Auto,), devices=devices)
    split, whole = jax.NamedSharding(mesh, jax.P("examples")), jax.NamedSharding(mesh, jax.P())
    sampling_seed, noise_seed = np.random.SeedSequence(seed).spawn(2)

    clipped_sum = jax_privacy.clipped_grad(loss, l2_clip_norm=CLIP_NORM, microbatch_size=MICROBATCH)
    key = jax.random.wrap_key_data(noise_seed.generate_state(2), impl="threefry2x32")
    optimizer = optax.chain(
        training.privatizer(key, noise, clipped_sum.sensitivity()),
        optax.sgd(LEARNING_RATE / (RATE * examples)),
    )

    @jax.jit
    def step(params, state, batch, is_padding):
        total = clipped_sum(params, batch, is_padding_example=is_padding)
        updates, state = optimizer.update(total, state)
        return optax.apply_updates(params, updates), state

    run = jax.device_put((params, optimizer.init(params)), whole)
    with ocp.CheckpointManager(Path(folder).resolve()) as checkpoints:
        done = checkpoints.latest_step() or 0
        if done:
            run = checkpoints.restore(done, args=ocp.args.StandardRestore(run))
        # The same seed gives the same batches, so a resumed run skips those that it has had.
        for index in itertools.islice(batches(sampling_seed, examples), done, stop):
            batch = tuple(np.asarray(column)[index] for column in data)
            run, done = step(*run, *jax.device_put((batch, index < 0), split)), done + 1
            if done % SAVE_EVERY == 0:
                checkpoints.save(done, args=ocp.args.StandardSave(run))
                print(f"step {done}: epsilon {spent(noise, done, examples).epsilon_at(DELTA):.3f}")
    return run[0]


def main(folder):
    data, (images, labels) = load()
    # The seed is fixed to make the example repeatable. A real run uses secrets.randbits(128).
    params = train(loss, MODEL.init(jax.random.key(0), images), data, NOISE, 0, folder)
    print(f"test accuracy {np.mean(MODEL.apply(params, images).argmax(axis=-1) == labels):.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
