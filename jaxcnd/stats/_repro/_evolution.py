"""Climb the ranks by differential evolution, which needs neither slopes nor continuity."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._math import special
from jaxcnd.stats._repro._linearization import Linearization
from jaxcnd.stats._repro._model import Model
from jaxcnd.stats._repro._scan import spread_evenly

_TURNS_PER_AXIS, _EXTRA_TURNS = 12, 8
"""Enough, in trials on ellipsoids, to come within 0.25% of an end in up to five dimensions."""
_LEADERS = 4
"""A member is drawn towards one of this many best ones."""
_DIFFERENCES, _JITTERS = (0.3, 2.0), (0.003, 2.0)
"""The ranges, even in their logs, of the multiples of two members' gap and of a random step."""
_SWEEP_TURNS, _SWEEP_REACH = 32, 0.25
"""Where a simulator jumps, slivers of accepted values lie up to this many deviations further out.
The turns are for one axis. With more, a sweep soon covers too little to be worth as many."""

Score = Callable[[Array, Array], Array]
"""From points and their ranks, each with a first axis, to a row for each population."""


class Population(NamedTuple):
    point: Array
    rank: Array


class _Mutations(NamedTuple):
    """The turns' random choices. They are fixed, so that only the simulations depend on the key."""

    leader: Any
    pair: Any
    pull: Any
    stretch: Any
    jitter: Any

    @classmethod
    def climbing(cls, shape: tuple[int, int, int], size: int) -> "_Mutations":
        rng, members, each = np.random.default_rng(0), shape[-1], (*shape, 1)

        def multiples(ends: tuple[float, float]) -> np.ndarray:
            return np.exp(rng.uniform(np.log(ends[0]), np.log(ends[1]), each))

        leader, pair = rng.integers(_LEADERS, size=shape), rng.integers(members, size=(*shape, 2))
        jitter = multiples(_JITTERS) * rng.normal(size=(*shape, size)) / size**0.5
        return cls(leader, pair, rng.random(each), multiples(_DIFFERENCES), jitter)

    @classmethod
    def sweeping(cls, shape: tuple[int, int, int], size: int) -> "_Mutations":
        """Try points around the best member, at evenly spread distances."""
        turns, _, members = shape
        directions = np.random.default_rng(0).normal(size=(*shape, size))
        directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
        distances = _SWEEP_REACH * spread_evenly(turns * members, 1).reshape(turns, 1, members, 1)
        return cls(
            leader=np.zeros(shape, int),
            pair=np.zeros((*shape, 2), int),
            pull=np.ones((*shape, 1)),
            stretch=np.zeros((*shape, 1)),
            jitter=distances * directions,
        )

    @classmethod
    def for_populations(cls, points: Array) -> "_Mutations":
        """Return the climb's turns and then the sweep's, for populations like ``points``."""
        populations, members, size = points.shape

        def joined(*parts: np.ndarray) -> Array:
            whole = np.concatenate(parts)
            return jnp.asarray(whole, points.dtype if whole.dtype.kind == "f" else np.int32)

        climb = cls.climbing((_TURNS_PER_AXIS * size + _EXTRA_TURNS, populations, members), size)
        sweep = cls.sweeping((_SWEEP_TURNS // size, populations, members), size)
        return jax.tree.map(joined, climb, sweep)


def evolve(
    model: Model, score: Score, first: Population, guides: Linearization, outward: Array
) -> Population:
    """Return the populations that ``first`` becomes.

    Each has a guide, whose slopes shape its random steps, and a row of ``outward``, which its moves
    are turned to face.
    """
    steps = jax.vmap(lambda guide: guide.steps(damping=1.0))(guides)

    def trials(
        points: Array, scores: Array, outward: Array, steps: Array, draws: _Mutations
    ) -> Array:
        leaders = points[jnp.argsort(-scores)[draws.leader]]
        gaps = points[draws.pair[:, 0]] - points[draws.pair[:, 1]]
        moves = draws.stretch * gaps + special.matmul(draws.jitter, steps)
        moves *= jnp.where(jnp.sum(moves * outward, axis=1, keepdims=True) < 0, -1, 1)
        return jnp.clip(points + draws.pull * (leaders - points) + moves, *model.corners)

    def turn(old: Population, draws: _Mutations) -> tuple[Population, None]:
        scores = score(*old)
        points = jax.vmap(trials)(old.point, scores, outward, steps, draws)
        ranks = model.fits(points).rank
        kept = score(points, ranks) >= scores
        points = jnp.where(kept[..., None], points, old.point)
        return Population(points, jnp.where(kept, ranks, old.rank)), None

    return xlax.scan(turn, first, _Mutations.for_populations(first.point))[0]
