"""Climb the ranks by differential evolution, which needs neither slopes nor continuity."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics import fold, special
from jaxcnd.stats._repro._descent import survey
from jaxcnd.stats._repro._model import Model

_TEST_MEMBERS, _END_MEMBERS = 64, 16
"""A test has one population, on rough ground. An interval has one for each end."""
_TURNS_PER_AXIS, _EXTRA_TURNS = 12, 8
"""Enough, in trials on ellipsoids, to come within the allowance below in up to five dimensions."""
_LEADERS = 4
"""A member is drawn towards one of this many best ones."""
_DIFFERENCES, _JITTERS = (0.3, 2.0), (0.003, 2.0)
"""The ranges, even in their logs, of the multiples of two members' gap and of a random step."""
_ALLOWANCE = 0.0025
"""An end is found from inside, so it is moved out by this share of the interval's width."""

Score = Callable[[Array, Array], Array]


class _Dice(NamedTuple):
    """A turn's random choices. They are fixed, so that only the simulations depend on the key."""

    leader: Array
    pair: Array
    pull: Array
    stretch: Array
    jitter: Array

    @classmethod
    def thrown(cls, shape: tuple[int, ...], size: int, dtype: np.dtype) -> "_Dice":
        rng, members, each = np.random.default_rng(0), shape[-1], (*shape, 1)

        def multiples(ends: tuple[float, float]) -> np.ndarray:
            return np.exp(rng.uniform(np.log(ends[0]), np.log(ends[1]), each))

        leader, pair = rng.integers(_LEADERS, size=shape), rng.integers(members, size=(*shape, 2))
        jitter = multiples(_JITTERS) * rng.normal(size=(*shape, size)) / size**0.5
        reals = rng.random(each), multiples(_DIFFERENCES), jitter
        whole = (jnp.asarray(x, np.int32) for x in (leader, pair))
        return cls(*whole, *(jnp.asarray(x, dtype) for x in reals))


def _evolve(model: Model, score: Score, outward: Array, members: int) -> tuple[Array, Array]:
    """Return the points and standings of a population for each row of ``outward``.

    ``score(points, standings)`` has a row for each. A random move is turned to face outward.
    """
    start, size = survey(model), model.low.size
    best = jnp.argsort(-score(start.points[None], start.standings[None]), axis=1)[:, :members]

    def trials(points: Array, scores: Array, outward: Array, dice: _Dice) -> Array:
        leaders = points[jnp.argsort(-scores)[dice.leader]]
        gaps = points[dice.pair[:, 0]] - points[dice.pair[:, 1]]
        moves = dice.stretch * gaps + special.matmul(dice.jitter, start.steps)
        moves *= jnp.where(jnp.sum(moves * outward, axis=1, keepdims=True) < 0, -1, 1)
        return jnp.clip(points + dice.pull * (leaders - points) + moves, *model.corners)

    def turn(state: tuple[Array, Array], dice: _Dice) -> tuple[Array, Array]:
        scores = score(*state)
        points = jax.vmap(trials)(state[0], scores, outward, dice)
        standings = model.fits(points).standing
        kept = score(points, standings) >= scores
        return jnp.where(kept[..., None], points, state[0]), jnp.where(kept, standings, state[1])

    turns = _TURNS_PER_AXIS * size + _EXTRA_TURNS
    dice = _Dice.thrown((turns, len(outward), members), size, start.points.dtype)
    return fold(turn, (start.points[best], start.standings[best]), dice)


def most_typical(model: Model) -> tuple[Array, Array]:
    """Return the most simulations that are no deeper than the observed release, and where."""
    nowhere = jnp.zeros((1, model.low.size), model.low.dtype)
    (points,), (standings,) = _evolve(model, lambda _, standings: standings, nowhere, _TEST_MEMBERS)
    best = jnp.argmax(standings)
    return jnp.floor(jnp.maximum(standings[best], 0)), model.theta(points[best])


def furthest_accepted(model: Model, needed: Array) -> tuple[Array, Array]:
    """Return the corners of the parameters whose standing is at least ``needed``, or NaN."""
    axes = jnp.eye(model.low.size, dtype=model.low.dtype)
    outward = jnp.concatenate([-axes, axes])

    def score(points: Array, standings: Array) -> Array:
        reach = jnp.sum(points * outward[:, None], axis=-1)
        return jnp.where(standings >= needed, reach, standings - needed - 2)

    points, standings = _evolve(model, score, outward, _END_MEMBERS)
    accepted = (standings >= needed)[..., None]
    low = jnp.min(points, axis=(0, 1), where=accepted, initial=jnp.inf)
    high = jnp.max(points, axis=(0, 1), where=accepted, initial=-jnp.inf)
    ends = low - _ALLOWANCE * (high - low), high + _ALLOWANCE * (high - low)
    low, high = (jnp.where(accepted.any(), model.theta(x), jnp.nan) for x in ends)
    return low, high
