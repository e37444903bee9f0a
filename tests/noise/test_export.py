"""A program that is exported with a symbolic shape gives the draws of any concrete one."""

import jax
import numpy as np
import pytest

from jaxcnd import CND, ApproxDP, DiscreteCND, GaussianDP, LinfNoise, Tulap, privatize
from tests import curves

pytestmark = pytest.mark.usefixtures("float32")
KEY = jax.random.key(0)
SLOW = {
    "batches": lambda key, x: privatize(key, x[0], Tulap(x), x[:, :1]),
    "the recursion": lambda key, x: privatize(key, x, CND(curves.logistic_family(1, 0.7))),
    "whole noise": lambda key, x: DiscreteCND(ApproxDP(1.0)).sample(key, x.shape),
    "vectors": lambda key, x: LinfNoise(1.0).sample(key, (x.shape[0], 2)),
    "a method that works in blocks": lambda key, x: CND(GaussianDP(1.0)).cf(x),
}


def exported(fn, axes):
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape(axes), np.float32)
    return jax.export.export(jax.jit(fn))(KEY, like).call


@pytest.mark.parametrize(
    "fn",
    [
        pytest.param(lambda key, x: privatize(key, x, Tulap(1.0)), id="privatize"),
        *(pytest.param(fn, id=name, marks=pytest.mark.slow) for name, fn in SLOW.items()),
    ],
)
def test_a_symbolic_shape_changes_nothing(fn):
    x = np.linspace(0.2, 0.9, 15, dtype=np.float32).reshape(5, 3)
    np.testing.assert_allclose(exported(fn, "a, b")(KEY, x), jax.jit(fn)(KEY, x), atol=1e-6)


@pytest.mark.slow
def test_draws_do_not_repeat_after_four_billion():
    def first_of_each_row(key, empty):
        return Tulap(1.0).sample(key, empty.shape[:2])[:, 0]

    # Only the draws that are kept get computed, as the first assertion makes sure.
    empty = np.zeros((9, 2**30, 0), np.float32)
    program = jax.jit(exported(first_of_each_row, "a, b, 0")).lower(KEY, empty).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**20
    assert np.unique(program(KEY, empty)).size == 9


def test_the_length_of_a_vector_must_be_known():
    with pytest.raises(ValueError, match="last axis of a known length"):
        exported(lambda key, x: LinfNoise(1.0).sample(key, x.shape), "a")
