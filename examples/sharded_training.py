"""A whole private run: a Flax NNX model on every device, that resumes where it was.

The folder holds the key and the optimizer's state, so it must stay as secret as the data.

Run: python examples/sharded_training.py FOLDER
It needs the training extra, flax, orbax-checkpoint and scikit-learn.
"""

import itertools
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
from digits import load
from flax import nnx
from jax.sharding import AxisType

import jaxcnd
from jaxcnd import training

TARGET, BATCH_SIZE, EPOCHS = jaxcnd.ApproxDP(3.0, 1e-5), 140, 10
CLIP_NORM, LEARNING_RATE, SAVE_EVERY = 1.0, 1.0, 20


def classifier():
    rngs = nnx.Rngs(0)
    return nnx.Sequential(nnx.Linear(64, 32, rngs=rngs), nnx.tanh, nnx.Linear(32, 10, rngs=rngs))


def loss(model, example):
    image, label = example
    return optax.softmax_cross_entropy_with_integer_labels(model(image), label)


def stored_plan(path, examples):
    """A resumed run keeps its plan, even if a later release would find slightly less noise."""
    if not path.exists():
        plan = training.plan(TARGET, examples, BATCH_SIZE, EPOCHS, sampling="allocation", bands=2)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(jaxcnd.to_json(plan))
    return jaxcnd.from_json(path.read_text())


def train(model, loss, data, plan, key, folder, devices=None, stop=None):
    """Train ``model`` in place, from the last checkpoint. That has the key, if there is one."""
    devices = devices or jax.devices()
    mesh = jax.make_mesh((len(devices),), ("examples",), (AxisType.Auto,), devices=devices)
    split, whole = jax.NamedSharding(mesh, jax.P("examples")), jax.NamedSharding(mesh, jax.P())

    private_sgd = optax.chain(plan.aggregator(key, CLIP_NORM), optax.sgd(LEARNING_RATE))
    optimizer = nnx.Optimizer(model, private_sgd, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, batch, mask):
        grads = nnx.vmap(nnx.grad(loss), in_axes=(None, 0))(model, batch)
        optimizer.update(model, grads, mask=mask)

    def snapshot():
        return jax.device_put({"key": key, "run": nnx.state((model, optimizer))}, whole)

    with ocp.CheckpointManager(Path(folder).resolve()) as checkpoints:
        saved, done = snapshot(), checkpoints.latest_step() or 0
        if done:
            saved = checkpoints.restore(done, args=ocp.args.StandardRestore(saved))
        key = saved["key"]
        nnx.update((model, optimizer), saved["run"])
        for indices, mask in itertools.islice(plan.batches(key, start=done), stop):
            batch = tuple(np.asarray(column)[indices] for column in data)
            step(model, optimizer, *jax.device_put((batch, mask), split))
            if (done := done + 1) % SAVE_EVERY == 0:
                checkpoints.save(done, args=ocp.args.StandardSave(snapshot()))
                print(f"step {done}: epsilon {plan.guarantee(done).epsilon_at(TARGET.delta):.3f}")


def main(folder):
    data, (images, labels) = load()
    plan, model = stored_plan(Path(folder) / "plan.json", len(data[0])), classifier()
    print(plan)
    train(model, loss, data, plan, jaxcnd.secure_key(), Path(folder) / "checkpoints")
    print(f"test accuracy {np.mean(model(images).argmax(axis=-1) == labels):.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
