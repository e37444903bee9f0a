import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcnd._math import bits


@pytest.mark.slow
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


def test_a_second_word_carries_float32_to_the_same_depth():
    zeros, trailing = jnp.zeros(3, "uint32"), jnp.array([0, 1, 2**31], "uint32")
    mass = bits.sign_and_mass(zeros, trailing)[1]
    assert mass.dtype == np.float32 and mass.tolist() == [2.0**-65, 3 * 2.0**-65, 2.0**-33]


@pytest.mark.slow
@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_the_second_word_is_uniform_and_leaves_the_first_in_place(impl):
    key, shape = jax.random.key(5, impl=impl), (4_000_000,)
    leading = np.asarray(jax.random.bits(key, shape, "uint32"))
    positive, mass = jax.jit(bits.signed_mass, static_argnums=(1, 2))(key, shape, np.float32)
    np.testing.assert_array_equal(positive, leading % 2)
    np.testing.assert_allclose(mass, (leading // 2 + 0.5) / 2**32, rtol=2e-7, atol=2.0**-33)
    deep = leading < 2**19
    within = np.asarray(mass, float)[deep] * 2**32 - leading[deep] // 2
    assert deep.sum() > 400 and stats.kstest(within, "uniform").pvalue > 1e-3
