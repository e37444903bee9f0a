import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcnd._numerics import bits


@pytest.mark.parametrize("width", [32, 64])
@pytest.mark.parametrize("shape", [(), (7,), (3, 4, 5)])
def test_bits_are_those_of_jax_random(shape, width):
    key = jax.random.key(11)
    expected = jax.random.bits(key, shape, f"uint{width}")
    np.testing.assert_array_equal(bits.random_bits(key, shape, width), expected)


def test_indexed_keys_are_those_of_split_and_use_the_high_word():
    key, low = jax.random.key(3), jnp.arange(5, dtype="uint32")
    first, later = (jax.random.key_data(bits.indexed_keys(key, 0 * low + h, low)) for h in (0, 1))
    np.testing.assert_array_equal(first, jax.random.key_data(jax.random.split(key, 5)))
    assert not np.intersect1d(first, later).size


@pytest.mark.parametrize("width", [32, 64])
def test_every_bit_reaches_the_tail_mass(width):
    words = jnp.array([0, 1, 2, 2**width - 1], f"uint{width}")
    positive, mass = bits.sign_and_mass(words)
    assert positive.tolist() == [False, True, False, True]
    assert mass.tolist() == [0.5 * 2.0**-width, 0.5 * 2.0**-width, 1.5 * 2.0**-width, 0.5]
