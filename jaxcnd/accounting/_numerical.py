"""Epsilon, delta and the whole curve of a composition, each on a grid planned for it.

There are two grid sizes, both static. The larger runs only where the smaller is too coarse.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._numerics import special
from jaxcnd._numerics.checks import COUNT, Domain, poison
from jaxcnd._numerics.loops import anywhere
from jaxcnd._numerics.roots import value_and_slope
from jaxcnd.accounting._base import is_guarantee
from jaxcnd.accounting._convolve import Composition, convolve
from jaxcnd.accounting._envelope import LARGEST_EPSILON, Lines
from jaxcnd.accounting._plan import Survey
from jaxcnd.accounting._rounds import Rounds

SMALL, LARGE = 1 << 15, 3 << 18
_TOLERANCE = 6e-4
_LINES = 8192
TIMES = Domain("be a whole number from 1 to 1e9", lambda t: COUNT.contains(t) & (t <= 1e9))

Reading = Callable[[Composition, Array], tuple[Array, Array]]


def all_valid(rounds: tuple[Rounds, ...]) -> Array:
    def valid(f: Any, times: Array) -> Array:
        return is_guarantee(f, times) & TIMES.contains(times)

    return jnp.stack([jax.vmap(valid)(r.members, r.times).all(axis=0) for r in rounds]).all(axis=0)


def _read_epsilon(composition: Composition, delta: Array) -> tuple[Array, Array]:
    epsilon = composition.epsilon_at(delta).max()
    return epsilon, epsilon


def _read_delta(composition: Composition, epsilon: Array) -> tuple[Array, Array]:
    return special.at_most(composition.delta_at(jnp.full(2, epsilon)).max(), 1.0), epsilon


def _refined(
    reading: Reading, gradient: bool, rounds: tuple[Rounds, ...], x: Array, stretch: Array
) -> Any:
    """Take a reading on the small grid, and again on the large one if its error calls for that."""
    survey, frozen = Survey(lax.stop_gradient(rounds)), lax.stop_gradient(x)
    if reading is _read_epsilon:
        plan = survey.plan(jnp.maximum(frozen - survey.certain_delta(), 1e-9 * frozen + 1e-280))
    else:
        plan = survey.plan(survey.guess_delta(frozen), frozen)

    def on(points: int) -> tuple[Any, Array]:
        def read(rounds: tuple[Rounds, ...], x: Array) -> tuple[Array, Array]:
            composition = convolve(rounds, plan.on_grid(points, stretch), points)
            value, epsilon = reading(composition, x)
            # Added variance v raises delta by v (s + s^2) / 2, where s is the decay rate of delta.
            at = jnp.where(jnp.isfinite(epsilon), lax.stop_gradient(epsilon), 0.0)
            height, slope = value_and_slope(
                lax.stop_gradient(composition).delta_at, jnp.full(2, at)
            )
            shift = plan.added_variance(points) * (1 - (slope / height)[height.argmax()]) / 2
            return value, ((shift > _TOLERANCE * at) & (at > 0)) | jnp.isinf(epsilon)

        if not gradient:
            return read(rounds, x)
        (value, coarse), slopes = jax.value_and_grad(read, (0, 1), has_aux=True, allow_int=True)(
            rounds, x
        )
        return (value, [s for s in jax.tree.leaves(slopes) if s.dtype != jax.dtypes.float0]), coarse

    result, coarse = on(SMALL)
    hopeless = (reading is _read_epsilon) & (frozen <= survey.certain_delta())
    return lax.cond(coarse & ~hopeless, lambda: on(LARGE)[0], lambda: result)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _read(reading: Reading, rounds: tuple[Rounds, ...], x: Array, stretch: Array) -> Array:
    # One element at a time, so that a batch neither multiplies the memory nor runs both grids.
    return jax.custom_batching.sequential_vmap(functools.partial(_refined, reading, False))(
        rounds, x, stretch
    )


@_read.defjvp
def _read_jvp(reading: Reading, primals: Any, tangents: Any) -> Any:
    # Differentiating inside each branch keeps the large grid's residuals out of the small one's.
    value, slopes = jax.custom_batching.sequential_vmap(functools.partial(_refined, reading, True))(
        *primals
    )
    moves = [t for t in jax.tree.leaves(tangents[:2]) if t.dtype != jax.dtypes.float0]
    return value, sum(jnp.sum(s * t) for s, t in zip(slopes, moves, strict=True))


def epsilon_at(rounds: tuple[Rounds, ...], delta: Array, stretch: Array) -> Array:
    """Return epsilon at ``delta``, on a grid whose step is multiplied by ``stretch``."""

    def outright(f: Any) -> tuple[Array, Array]:
        floor = lax.stop_gradient(f)._delta_at(jnp.array(np.inf))
        return f._epsilon_at(floor), floor

    # Adding up the rounds' largest losses is exact where delta leaves nothing to spend.
    largest, floors = (
        jnp.concatenate(x) for x in zip(*(r.map(outright) for r in rounds), strict=True)
    )
    times = lax.stop_gradient(jnp.concatenate([r.times for r in rounds]))
    affordable = -jnp.expm1(times @ jnp.log1p(-floors)) <= delta * (1 + 1e-12)
    summed = jnp.where(affordable, times @ largest, jnp.inf)
    inner = (delta > 0) & (delta < 1)
    numerical = _read(_read_epsilon, rounds, jnp.where(inner, delta, 0.5), stretch)
    numerical = jnp.where(inner, numerical, jnp.where(delta > 0, 0.0, jnp.inf))
    return poison(special.at_most(numerical, summed), all_valid(rounds))


def delta_at(rounds: tuple[Rounds, ...], epsilon: Array) -> Array:
    delta = _read(_read_delta, rounds, special.at_most(epsilon, 1e15), jnp.ones(()))
    return poison(delta, all_valid(rounds))


def lines(rounds: tuple[Rounds, ...]) -> Lines:
    """Return the symmetric curve, from the worse direction's delta at evenly spaced epsilons."""
    survey = Survey(lax.stop_gradient(rounds))
    plan = survey.plan(jnp.array(1e-10), tilted=False)

    def on(points: int, rounds: tuple[Rounds, ...]) -> tuple[Array, Array]:
        gridded = plan.on_grid(points)
        losses, masses, outside, log_rounding, _ = convolve(rounds, gridded, points)
        step = gridded.width / points
        stride = jnp.clip(jnp.ceil(losses.max() / step / (_LINES - 1)), 1, None) * step
        epsilon = jnp.minimum(stride, LARGEST_EPSILON / _LINES) * jnp.arange(_LINES - 1, -1, -1)
        weights = jnp.stack([masses, masses * jnp.exp(-jnp.maximum(losses, 0.0))])
        above = lax.cumsum(jnp.pad(weights, [(0, 0), (0, 0), (0, 1)]), axis=2, reverse=True)
        index = jnp.clip(jnp.floor((epsilon - losses[:, :1]) / step + 1e-6) + 1, 0, points).astype(
            int
        )
        power, alpha = jnp.take_along_axis(above, index[None], axis=2)
        delta = power - jnp.exp(epsilon) * alpha + (outside + jnp.exp(log_rounding))[:, None]
        return epsilon, jnp.clip(delta.max(axis=0), 0, 1)

    coarse = plan.added_variance(SMALL) > 2 * _TOLERANCE * plan.variance + 1e-14
    large, small = (jax.checkpoint(functools.partial(on, points)) for points in (LARGE, SMALL))
    epsilon, delta = lax.cond(anywhere(coarse), large, small, rounds)
    return Lines(epsilon, poison(delta, all_valid(rounds)))
