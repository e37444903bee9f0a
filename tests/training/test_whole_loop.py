"""examples/sharded_training.py, on four devices."""

import importlib
import re

import dp_accounting
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxcnd import GaussianNoise, audit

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
    start = recipe.loss, recipe.MODEL.init(jax.random.key(0), images), data, recipe.NOISE, 0
    unbroken = recipe.train(*start, tmp_path / "one", jax.devices()[:1])
    logged = re.findall(r"step (\d+): epsilon (.*)", capsys.readouterr().out)
    recipe.train(*start, tmp_path / "four", stop=60)
    capsys.readouterr()
    resumed = recipe.train(*start, tmp_path / "four")

    assert re.findall(r"step (\d+): epsilon (.*)", capsys.readouterr().out) == logged[2:]
    assert all(len(leaf.devices()) == 4 for leaf in jax.tree.leaves(resumed))
    np.testing.assert_allclose(ravel_pytree(resumed)[0], ravel_pytree(unbroken)[0], atol=1e-4)
    assert np.mean(recipe.MODEL.apply(unbroken, images).argmax(axis=-1) == labels) > 0.85
    step = dp_accounting.dp_event.TruncatedSubsampledGaussianDpEvent(1400, 0.1, 256, 2.0)
    peer = dp_accounting.pld.PLDAccountant().compose(step, 100).get_epsilon(recipe.DELTA)
    assert float(logged[-1][1]) == pytest.approx(peer, abs=2e-3)


def loss_with_canaries(params, batch):
    """A canary's whole gradient lies along a coordinate of its own."""
    *record, canary = batch
    planted = -10 * params["canaries"][canary[0]]
    return jax.numpy.where(canary[0] < 0, example().loss(params["model"], record), planted)


@pytest.mark.parametrize(("share", "caught"), [(1, False), (1 / 4, True)])
def test_canaries_catch_a_run_with_too_little_noise(share, caught, tmp_path):
    recipe = example()
    (images, labels), _ = recipe.load()
    included = np.random.default_rng(0).random(CANARIES) < 0.5
    canary = np.r_[np.full(len(labels), -1), np.flatnonzero(included)]
    data = np.resize(images, (len(canary), 64)), np.resize(labels, len(canary)), canary
    params = {"model": recipe.MODEL.init(jax.random.key(0), images), "canaries": np.zeros(CANARIES)}
    noise = GaussianNoise(recipe.NOISE.mu / share)

    order = np.argsort(
        recipe.train(loss_with_canaries, params, data, noise, 1, tmp_path)["canaries"]
    )
    correct = included[order[-GUESSES // 2 :]].sum() + (~included[order[: GUESSES // 2]]).sum()
    claim = recipe.spent(recipe.NOISE, recipe.STEPS, len(canary))
    assert audit.one_run(correct, GUESSES, CANARIES, claim).violated == caught
