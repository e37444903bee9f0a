"""What was stored in the second format opens, whole, and gives the same values."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest

from tests.stored import write, write_version_2

STORED = pickle.loads(lzma.decompress(Path(__file__).with_name("version_2.pickle.xz").read_bytes()))
PICKLES = [
    STORED["state"][0],
    *(data for data, _ in STORED["results"]),
    *(row[0] for kind in ("guarantees", "noises", "others") for row in STORED[kind].values()),
]


def test_every_pickle_opens_and_can_be_stored_again():
    for data in PICKLES:
        thing = pickle.loads(data)
        assert type(pickle.loads(pickle.dumps(thing))) is type(thing)


@pytest.mark.slow
@pytest.mark.parametrize("name", STORED["guarantees"])
def test_guarantees(name):
    data, values, neighbours = STORED["guarantees"][name]
    f = pickle.loads(data)
    for copy in f, pickle.loads(pickle.dumps(f)):
        np.testing.assert_allclose(write.read_guarantee(copy), values, rtol=1e-9)
    assert "object at" not in repr(f) and f.neighbours == neighbours


@pytest.mark.slow
@pytest.mark.parametrize("name", STORED["noises"])
def test_noises(name):
    data, values = STORED["noises"][name]
    np.testing.assert_allclose(write.read_noise(pickle.loads(data)), values, rtol=1e-12)


def test_results():
    for data, leaves in STORED["results"]:
        np.testing.assert_equal(write_version_2.leaves(pickle.loads(data)), leaves)


@pytest.mark.slow
def test_other_objects():
    for name, (_, read) in write_version_2.others().items():
        data, values = STORED["others"][name]
        np.testing.assert_allclose(read(pickle.loads(data)), values, rtol=1e-9, err_msg=name)


@pytest.mark.slow
def test_an_accumulating_state_finishes_its_step_with_the_same_noise():
    data, expected = STORED["state"]
    state = pickle.loads(data)
    assert state._fields == ("step", "key_data", "calls", "sums") and state.calls == 1
    found = write_version_2.leaves(write_version_2.next_call(state))
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), atol=1e-6)
