import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from jax.sharding import AxisType
from scipy import special, stats

import jaxcnd
from jaxcnd import montecarlo, secure_key, training
from jaxcnd._math import chacha

slow = pytest.mark.slow
SEED = bytes(range(32))


def keystream(seed, size, counter=0, folded=0, purpose=0):
    """OpenSSL's ChaCha20."""
    nonce = counter.to_bytes(8, "little") + np.array([folded, purpose], "<u4").tobytes()
    return Cipher(algorithms.ChaCha20(seed, nonce), None).encryptor().update(bytes(size))


def bytes_of(key):
    return np.asarray(jax.random.key_data(key), "<u4").tobytes()


def test_the_block_of_rfc_8439_section_2_3_2():
    words = chacha.block(np.frombuffer(SEED, "<u4"), *np.uint32([1, 0x09000000, 0x4A000000, 0]))
    assert [*map(int, words[:2] + words[-2:])] == [0xE4E7F110, 0x15593BD1, 0xE883D0CB, 0x4E3C50A2]


@pytest.mark.parametrize("width", [32, *(pytest.param(w, marks=slow) for w in (8, 16, 64))])
@pytest.mark.parametrize("rows", [7, 700])
def test_bits_are_the_keystream(width, rows):
    words = np.asarray(jax.random.bits(secure_key(SEED), (rows, 23), f"uint{width}"))
    assert words.tobytes() == keystream(SEED, words.nbytes)


def test_split_and_fold_in_have_nonces_of_their_own():
    key = secure_key(SEED)
    assert bytes_of(jax.random.split(key, 5)) == keystream(SEED, 160, purpose=1)
    for data in 0, 1, 2**32 - 1:
        folded = jax.random.fold_in(key, np.uint32(data))
        assert bytes_of(folded) == keystream(SEED, 32, folded=data, purpose=2)


@slow
def test_the_counter_carries_past_32_bits():
    def corner(key):
        return jax.random.bits(key, (2**21, 2**16), np.uint32)[-1:, -16:]

    lowered = jax.jit(corner).lower(secure_key(SEED)).compile()
    assert lowered.memory_analysis().temp_size_in_bytes < 2**20
    assert np.asarray(lowered(secure_key(SEED))).tobytes() == keystream(SEED, 64, 2**33 - 1)


def test_a_float32_draw_takes_the_next_64_bits(float32):
    leading, trailing = np.frombuffer(keystream(SEED, 8000), "<u4").reshape(-1, 2).T
    mass = ((leading >> 1) + trailing * 2.0**-32) * 2.0**-32
    truth = np.where(leading & 1, -1, 1) * special.ndtri(mass)
    draws = jaxcnd.GaussianNoise(1.0).sample(secure_key(SEED), 1000)
    np.testing.assert_allclose(draws, truth, rtol=1e-5, atol=1e-6)


def test_fresh_keys_differ_and_survive_a_pickle():
    first, second = secure_key(), secure_key()
    assert sum(a == b for a, b in zip(bytes_of(first), bytes_of(second), strict=True)) < 8
    assert pickle.loads(pickle.dumps(first)) == first


def test_nothing_printed_shows_it():
    key, shown = secure_key(b"\x39\x30\x00\x00" * 8), []
    keys = jnp.stack([key, key])
    jax.vmap(lambda k: shown.append(repr(k)))(keys)
    state = training.privatizer(key, jaxcnd.GaussianNoise(1.0), 1.0).init(jnp.zeros(2))
    for mistake in (
        lambda: jaxcnd.Tulap(1.0).sample(keys),
        lambda: jaxcnd.Tulap(1.0).sample(jax.random.key_data(key)),
        lambda: jaxcnd.Tulap(key),
        lambda: jaxcnd.Tulap(1.0).sample(b"12345" * 6 + b"67"),
        lambda: secure_key(b"12345"),
        lambda: secure_key(12345),
    ):
        with pytest.raises((TypeError, ValueError)) as error:
            mistake()
        shown.append(str(error.value))
    assert "12345" not in f"{key} {key!r} {keys} {jax.jit(lambda k: k)(key)} {state} {shown}"
    assert "12345" in repr(jax.random.key(12345))


def test_a_fresh_key_is_refused_under_jit():
    with pytest.raises(TypeError, match="would keep one key"):
        jax.jit(secure_key)()


@slow
def test_jax_and_every_noise_draw_with_it(precision):
    keys = iter(jax.random.split(secure_key(SEED), 8))
    assert stats.kstest(jax.random.gamma(next(keys), 2.0, (500,)), stats.gamma(2).cdf).pvalue > 0.01
    assert sorted(jax.random.permutation(next(keys), 9)) == [*range(9)]
    kinked = jaxcnd.CND(jaxcnd.PiecewiseLinear([0, 0.25, 1], [1, 0.25, 0])).tabulate()
    for noise in jaxcnd.Tulap(0.5, 0.01), jaxcnd.LaplaceNoise(1.0), kinked:
        assert stats.kstest(noise.cdf(noise.sample(next(keys), 70_001)), "uniform").pvalue > 0.01
    radii = np.abs(jaxcnd.LinfNoise(1.0).sample(next(keys), (2000, 3))).max(axis=1)
    assert stats.kstest(radii, stats.gamma(3).cdf).pvalue > 0.01
    whole = jaxcnd.DiscreteCND(jaxcnd.ApproxDP(1.0)).sample(next(keys), 10_000)
    assert np.mean(whole == 0) == pytest.approx(np.tanh(0.5), abs=0.02)
    estimate = montecarlo.mean(jax.random.uniform, next(keys), 10_000, progress=False)
    assert estimate[0] == pytest.approx(0.5, abs=0.012)


@slow
def test_vmap_draws_as_each_key_does_alone():
    keys, noise = jax.random.split(secure_key(SEED), 3), jaxcnd.Tulap(1.0)
    together = jax.jit(jax.vmap(lambda key: noise.sample(key, 5)))(keys)
    np.testing.assert_allclose(together, [noise.sample(key, 5) for key in keys], rtol=1e-12)


@slow
@pytest.mark.devices(4)
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharding_does_not_change_its_draws(kind, float32):
    key, noise = secure_key(SEED), jaxcnd.GaussianNoise(1.0)
    mesh = jax.make_mesh((2, 2), ("x", "y"), (kind,) * 2)
    draws, words = noise.sample(key, (6, 10)), jax.random.bits(key, (6, 10))
    rows = jax.vmap(lambda i: noise.sample(jax.random.fold_in(key, i), 3))(np.arange(2))
    with jax.set_mesh(mesh):
        layout = jax.NamedSharding(mesh, jax.P("x", "y"))
        np.testing.assert_allclose(noise.sample(key, (6, 10), out_sharding=layout), draws, 1e-6)
        assert np.array_equal(
            jax.jit(lambda k: jax.random.bits(k, (6, 10)), out_shardings=layout)(key), words
        )

        @jax.shard_map(in_specs=jax.P(), out_specs=jax.P("x"))
        def by_shard(key):
            return noise.sample(jax.random.fold_in(key, jax.lax.axis_index("x")), (1, 3))

        np.testing.assert_allclose(jax.jit(by_shard)(key), rows, 1e-6)


@slow
def test_an_orbax_checkpoint_holds_it(tmp_path):
    import orbax.checkpoint as ocp

    with ocp.StandardCheckpointer() as checkpoints:
        checkpoints.save(tmp_path / "run", {"key": secure_key(SEED)})
        checkpoints.wait_until_finished()
        restored = checkpoints.restore(tmp_path / "run", {"key": secure_key()})
    assert restored["key"] == secure_key(SEED)
