import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcnd._math import lanes, loops, roots


def _multiply(base, state):
    value, left = state
    return jnp.where(left > 0, value * base, value), left - 1


def _unfinished(_, state):
    return state[1] > 0


def power(base, exponents):
    return lanes.iterate(_multiply, _unfinished, base, (jnp.ones_like(exponents), exponents))[0]


@pytest.mark.slow
def test_reverse_over_reverse_through_a_batched_loop():
    exponents = jnp.array([0.0, 1, 33, 1100])
    second = jax.vmap(jax.grad(jax.grad(power)), (None, 0))(1.001, exponents)
    np.testing.assert_allclose(second, exponents * (exponents - 1) * 1.001 ** (exponents - 2))


@pytest.mark.slow
def test_packed_lanes_keep_their_places_and_gradients():
    exponents = np.random.default_rng(0).geometric(0.2, 300_001).astype(float)
    np.testing.assert_allclose(jax.jit(power)(0.9, exponents), 0.9**exponents)
    slope = jax.jit(jax.grad(lambda base: power(base, exponents).sum()))(0.9)
    assert slope == pytest.approx(np.sum(exponents * 0.9 ** (exponents - 1)))


def test_an_endless_loop_stops_at_the_limit():
    assert loops.iterate(lambda _, n: n + 1, lambda _, n: n >= 0, None, 0.0) == loops.MAX_STEPS


def _cube(target, x):
    return x**3 - target


@pytest.mark.parametrize(
    "find",
    [
        lambda t: roots.solve(_cube, t, jnp.zeros(()), jnp.full((), 9.0))[0],
        lambda t: roots.newton(_cube, t, 0.0, 9.0, jnp.full((), 1e-3)),
    ],
)
def test_roots_and_their_second_derivatives(find):
    assert find(5.0) == pytest.approx(5 ** (1 / 3), rel=1e-14)
    assert jax.grad(jax.grad(find))(5.0) == pytest.approx(-2 / 9 * 5 ** (-5 / 3))


def test_solve_stays_on_the_low_side_and_reports_a_missed_bracket():
    target = jnp.array([-1.0, 2.0, 1000.0])
    root, bracketed = roots.solve(_cube, target, jnp.zeros(3), jnp.full(3, 9.0), 1e-3)
    assert bracketed.tolist() == [False, True, False]
    assert root[0] == 0 and root[2] == 9 and 0 <= 2 ** (1 / 3) - root[1] < 2e-3
