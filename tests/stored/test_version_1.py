"""What was stored with the first release opens, whole, and gives the same values."""

import lzma
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.stored import write

STORED = pickle.loads(lzma.decompress(Path(__file__).with_name("version_1.pickle.xz").read_bytes()))


@pytest.mark.slow
@pytest.mark.parametrize("name", STORED["guarantees"])
def test_guarantees(name):
    data, values = STORED["guarantees"][name]
    f = pickle.loads(data)
    # A composition is found again from its recipe, on a grid that may have been improved.
    gridded = name in ("composed", "run")
    for copy in f, pickle.loads(pickle.dumps(f)):
        np.testing.assert_allclose(write.read_guarantee(copy), values, 1e-5 if gridded else 1e-9)
    assert "object at" not in repr(f)
    assert name != "run" or f.neighbours == "add or remove one example"


@pytest.mark.parametrize("name", STORED["noises"])
def test_noises(name):
    data, values = STORED["noises"][name]
    np.testing.assert_allclose(write.read_noise(pickle.loads(data)), values, rtol=1e-12)


def test_results():
    for data, leaves in STORED["results"]:
        np.testing.assert_equal(list(map(np.asarray, jax.tree.leaves(pickle.loads(data)))), leaves)


def test_a_training_state_continues_with_the_same_noise():
    data, expected = STORED["state"]
    state = pickle.loads(data)
    assert state._fields == ("step", "key_data") and state.step == 2
    *noise, step, key_data = jax.tree.leaves(write.next_step(state))
    np.testing.assert_allclose(np.hstack(noise), np.hstack(expected[:2]), atol=1e-6)
    assert step == expected[2] and np.array_equal(key_data, expected[3])
