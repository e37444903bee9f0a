"""Answers for a traced count of steps, which may be fractional, from those for whole counts.

A fractional power of a privacy-loss distribution need not be a distribution, so the grid sees
whole counts only, and its answers are interpolated.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics import branch, is_differentiated, jit, not_differentiable, special
from jaxcnd.accounting._chords import along_chords
from jaxcnd.accounting._rounds import FractionalRounds, Rounds

T = TypeVar("T")
_STRIDE = 0.01
"""The next whole count is this share higher, so that the grid's own error is small beside the rise.
The slope is then about 0.25% low."""
_MOST_COUNTS = 64
"""Each count takes a composition of its own."""
_ENDLESS = 1e300
"""Stands in for infinity in a weighted sum."""


def interpolated(
    answer: Callable[[tuple[Rounds, ...]], T],
    blend: Callable[[Array, T], T],
    rounds: tuple[Rounds, ...],
) -> T:
    """Return ``blend(weights, answers)`` of whole runs whose weighted mean has these counts.

    The first run rounds every count down. Each later one raises one more, the largest fraction
    first, which makes the weights positive and the result continuous.
    """
    fractional = [r.times for r in rounds if isinstance(r, FractionalRounds)]
    if not fractional:
        return answer(rounds)
    counts = jnp.concatenate(fractional)
    if counts.size > _MOST_COUNTS:
        subject = f"A composition with over {_MOST_COUNTS} traced counts"
        return answer(_with_counts(rounds, jnp.ceil(not_differentiable(counts, subject))))

    floors = jnp.floor(counts)
    strides = jnp.maximum(jnp.floor(_STRIDE * floors), 1)
    shares = (counts - floors) / strides
    order = jnp.argsort(-shares)
    weights = -jnp.diff(shares[order], prepend=1.0, append=0.0)
    runs = floors + strides * (jnp.argsort(order) < jnp.arange(weights.size)[:, None])
    needed = (weights > 0) | is_differentiated(counts)

    # The one trace of this serves for its shape too.
    of_run = jit(lambda counts: answer(_with_counts(rounds, counts)))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_run, floors))

    def if_needed(row: tuple[Array, Array]) -> Any:
        return branch(row[0], lambda: of_run(row[1]), lambda: blank)

    answers = jax.lax.map(if_needed, (needed, runs))
    stand_ins = jnp.where(needed, jnp.arange(weights.size), 0)
    return blend(weights, jax.tree.map(lambda x: x[stand_ins], answers))


def _with_counts(rounds: tuple[Rounds, ...], counts: Array) -> tuple[Rounds, ...]:
    sizes = [r.times.size for r in rounds if isinstance(r, FractionalRounds)]
    parts = iter(jnp.split(counts, np.cumsum(sizes)[:-1]))
    return tuple(
        Rounds(r.members, next(parts)) if isinstance(r, FractionalRounds) else r for r in rounds
    )


def blend_epsilons(weights: Array, epsilons: Array) -> Array:
    is_endless = jnp.any(jnp.isinf(epsilons) & (weights > 0))
    return jnp.where(is_endless, jnp.inf, weights @ special.at_most(epsilons, _ENDLESS))


def blend_deltas(weights: Array, deltas: Array) -> Array:
    """Delta grows about geometrically with the steps, unless it starts from zero."""
    positive = deltas[0] > 0
    logs = jnp.log(jnp.where(positive & (deltas > 0), deltas, 1.0))
    return jnp.where(positive, jnp.exp(weights @ logs), weights @ deltas)


def blend_profiles(weights: Array, profiles: tuple[Array, Array]) -> tuple[Array, Array]:
    """Mix the deltas at the epsilons of the longest run that counts, which reach furthest."""
    epsilon = profiles[0][jnp.max(jnp.arange(weights.size) * (weights > 0))]
    return epsilon, weights @ jax.vmap(along_chords, (None, 0, 0))(epsilon, *profiles)
