"""Under ``jax_debug_key_reuse`` a draw uses its key up, as those of ``jax.random`` do."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcnd import (
    CND,
    ApproxDP,
    CustomTradeoff,
    DiscreteCND,
    GaussianNoise,
    LinfNoise,
    LogConcaveCND,
    Tulap,
    montecarlo,
    privatize,
)
from jaxcnd.numpyro import Privatized
from tests import curves

pytestmark = pytest.mark.usefixtures("float32")


def slow(draw, id):
    return pytest.param(draw, id=id, marks=pytest.mark.slow)


@functools.cache
def table():
    with jax.core.eval_context():
        return Tulap(1.0, 0.01).tabulate()


DRAWS = [
    pytest.param(lambda key: GaussianNoise(1.0).sample(key), id="sample"),
    slow(lambda key: privatize(key, 3.0, GaussianNoise(1.0)), "privatize"),
    slow(lambda key: DiscreteCND(ApproxDP(1.0)).sample(key, 3), "whole"),
    slow(lambda key: CND(CustomTradeoff(curves.logistic, 1.0)).sample(key, 3), "recursion"),
    slow(lambda key: LogConcaveCND(lambda t: ApproxDP(0, t / 9)).sample(key), "log-concave"),
    slow(lambda key: table().sample(key, 70_001), "a long draw from a table"),
    slow(lambda key: LinfNoise(1.0).sample(key, 2), "a summed radius"),
    slow(lambda key: LinfNoise(1.0).sample(key, 20), "a radius by rejection"),
    slow(lambda key: Privatized(0.0, GaussianNoise(1.0)).sample(key), "numpyro"),
]


@pytest.mark.parametrize("draw", DRAWS)
def test_one_use_is_allowed_and_a_second_is_an_error(draw):
    with jax.debug_key_reuse(True):
        key = jax.random.key(1)
        draw(key)
        with pytest.raises(jax.errors.KeyReuseError):
            draw(key)
        with pytest.raises(jax.errors.KeyReuseError):
            jax.random.normal(key)
        with pytest.raises(jax.errors.KeyReuseError):
            jax.jit(lambda key: draw(key) + draw(key)).trace(jax.random.key(1))
        jax.jit(lambda key: jax.vmap(draw)(jax.random.split(key))).trace(jax.random.key(1))


@pytest.mark.parametrize("impl", ["threefry2x32", pytest.param("rbg", marks=pytest.mark.slow)])
def test_the_check_changes_no_draw_and_holds_under_grad(impl):
    expected = GaussianNoise(1.0).sample(jax.random.key(1, impl=impl))
    with jax.debug_key_reuse(True):
        assert GaussianNoise(1.0).sample(jax.random.key(1, impl=impl)) == expected
        key = jax.random.key(1, impl=impl)
        with pytest.raises(jax.errors.KeyReuseError):
            jax.grad(lambda mu: GaussianNoise(mu).sample(key) * GaussianNoise(mu).sample(key))(1.0)


def test_without_the_flag_nothing_more_is_traced():
    program = str(jax.make_jaxpr(GaussianNoise(1.0).sample)(jax.random.key(1)))
    assert "random_bits" not in program and "random_clone" not in program


def test_a_key_that_is_spread_over_shards_is_used_up_too():
    mesh = jax.sharding.AbstractMesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))

    def trace(uses):
        def noisy(key, x):
            return sum(privatize(key, x, GaussianNoise(1.0)) for _ in range(uses))

        mapped = jax.shard_map(
            noisy, mesh=mesh, in_specs=(jax.P(), jax.P("i")), out_specs=jax.P("i")
        )
        jax.jit(mapped).trace(jax.random.key(1), jnp.zeros(2))

    with jax.debug_key_reuse(True):
        trace(1)
        with pytest.raises(jax.errors.KeyReuseError):
            trace(2)


@pytest.mark.slow
@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_a_simulation_uses_its_key_once_however_many_chunks(impl):
    def run(key):
        return montecarlo.mean(draw, key, 1000, chunk_size=300)

    def draw(key):
        return GaussianNoise(1.0).sample(key)

    expected = run(jax.random.key(1, impl=impl))
    with jax.debug_key_reuse(True):
        key = jax.random.key(1, impl=impl)
        np.testing.assert_allclose(run(key), expected, rtol=1e-6)
        with pytest.raises(jax.errors.KeyReuseError):
            run(key)
