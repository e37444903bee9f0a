"""Gradients that NumPy finds from JAX's program are those that JAX finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcnd._jax import entry, internals, interpreter

BLOCK = np.arange(-11.0, 13).reshape(2, 3, 4) / 2
OPERATIONS = {
    "pad": lambda x: lax.pad(x, 7.0, [(1, 2, 0), (-1, 3, 2), (2, -3, 1)]),
    "slice": lambda x: lax.slice(x, (0, 1, 0), (2, 3, 4), (1, 1, 3)),
    "reshape": lambda x: lax.reshape(x, (4, 6), (2, 0, 1)),
    "broadcast": lambda x: lax.broadcast_in_dim(x[:, :1], (2, 5, 3, 4), (0, 2, 3)),
    "round": lambda x: (jnp.round(x), lax.round(x)),
    "divide": lambda x: lax.div((2 * x).astype(int), 3),
    "select": lambda x: lax.select_n(jnp.abs(x).astype(np.int32) % 3, x, -x, x**-2),
    "complex": lambda x: lax.complex(x, jnp.where(x > 0, np.inf, 1.0)).real,
    "bits": lambda x: lax.bitcast_convert_type(x.T, np.int64) >> 52,
    "unstack": lambda x: jnp.unstack(x, axis=1),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_form_for_numpy_means_what_the_primitive_does(name):
    with np.errstate(all="ignore"):
        found = internals.interpret(OPERATIONS[name], interpreter._IN_NUMPY, BLOCK)
    expected = jax.tree.leaves(jax.jit(OPERATIONS[name])(BLOCK))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-15, strict=True)


def _wave(x, y):
    return jnp.sin(x) * y**3


def wave(x, y):
    return entry.run(_wave, x, y, interpreted_up_to=8)


def test_a_batch_broadcasts_in_either_mode():
    x, y = np.array([[0.1], [0.7]]), np.array([1.0, 2.0, 3.0])
    in_x, in_y = jax.grad(lambda *a: wave(*a).sum(), (0, 1))(x, y)
    np.testing.assert_allclose(in_x, np.cos(x) * 36)
    np.testing.assert_allclose(in_y, np.sin(x).sum() * 3 * y**2)
    np.testing.assert_allclose(jax.jacfwd(wave)(0.1, y), np.cos(0.1) * y**3)


def test_higher_derivatives_are_not_dropped():
    assert jax.hessian(wave)(0.5, 2.0) == pytest.approx(-8 * np.sin(0.5))
    assert jax.grad(lambda y: jax.grad(wave)(0.5, y))(2.0) == pytest.approx(12 * np.cos(0.5))


def test_a_float32_program_keeps_the_digits_of_its_constants(float32):
    x = 1e8 + 1
    slope = jax.grad(wave, 1)(x, 1.0)
    assert slope.dtype == np.float32 and slope == pytest.approx(3 * np.sin(x))
