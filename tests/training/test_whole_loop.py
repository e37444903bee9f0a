"""examples/sharded_training.py, on four devices."""

import dataclasses
import importlib
import re

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxcnd import audit, secure_key

pytestmark = [
    pytest.mark.slow,
    pytest.mark.devices(4),
    pytest.mark.usefixtures("float32", "usual_promotion"),
    pytest.mark.filterwarnings("ignore:optax.global_norm is deprecated"),
]
CANARIES, GUESSES = 1000, 200


def example():
    """Import the example late: Orbax and Flax would add seconds to every collection."""
    return importlib.import_module("sharded_training")


def test_a_resumed_run_on_four_devices_is_the_unbroken_run_on_one(tmp_path, capsys):
    recipe = example()
    data, (images, labels) = recipe.load()
    plan, key = recipe.stored_plan(tmp_path / "plan.json", 1400), secure_key(bytes(32))

    def trained(key, folder, **options):
        recipe.train(model := recipe.classifier(), recipe.loss, data, plan, key, folder, **options)
        return model, re.findall(r"step (\d+): epsilon (.*)", capsys.readouterr().out)

    unbroken, logged = trained(key, tmp_path / "one", devices=jax.devices()[:1])
    trained(key, tmp_path / "four", stop=50)
    resumed, later = trained(secure_key(), tmp_path / "four")

    assert later == logged[2:] and 2.98 < float(logged[-1][1]) <= 3
    first, second = (recipe.nnx.state(model) for model in (unbroken, resumed))
    assert all(len(leaf.devices()) == 4 for leaf in jax.tree.leaves(second))
    np.testing.assert_allclose(ravel_pytree(second)[0], ravel_pytree(first)[0], atol=1e-4)
    assert np.mean(unbroken(images).argmax(axis=-1) == labels) > 0.85


@pytest.mark.parametrize(("share", "caught"), [(1, False), (1 / 4, True)])
def test_canaries_catch_a_run_with_too_little_noise(share, caught, tmp_path):
    recipe = example()

    class WithCanaries(recipe.nnx.Module):
        def __init__(self):
            self.classifier = recipe.classifier()
            self.canaries = recipe.nnx.Param(jax.numpy.zeros(CANARIES))

    def loss(model, example):
        """A canary's whole gradient lies along a coordinate of its own."""
        *record, canary = example
        planted = -10 * model.canaries[canary]
        return jax.numpy.where(canary < 0, recipe.loss(model.classifier, record), planted)

    (images, labels), _ = recipe.load()
    included = np.random.default_rng(0).random(CANARIES) < 0.5
    canary = np.r_[np.full(len(labels), -1), np.flatnonzero(included)]
    data = np.resize(images, (len(canary), 64)), np.resize(labels, len(canary)), canary
    plan, model = recipe.stored_plan(tmp_path / "plan.json", len(canary)), WithCanaries()
    weakened = dataclasses.replace(plan, sigma=plan.sigma * share)
    recipe.train(model, loss, data, weakened, jax.random.key(1), tmp_path / "run")

    order = np.argsort(model.canaries[...])
    correct = included[order[-GUESSES // 2 :]].sum() + (~included[order[: GUESSES // 2]]).sum()
    assert audit.one_run(correct, GUESSES, CANARIES, plan.guarantee()).violated == caught
