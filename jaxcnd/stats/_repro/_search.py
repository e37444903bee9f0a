"""The stages of the search, in order, for a test and for an interval."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcnd.stats._repro._descent import descend
from jaxcnd.stats._repro._evolution import Population, Score, evolve
from jaxcnd.stats._repro._linearization import Linearization
from jaxcnd.stats._repro._model import Model
from jaxcnd.stats._repro._scan import best_starts, scan_box
from jaxcnd.stats._repro._walk import walk

_TEST_MEMBERS, _END_MEMBERS = 64, 16
"""A test has one population, on rough ground. An interval has one for each end."""
_ALLOWANCE = 0.0025
"""An end is found from inside, so it is moved out by this share of the interval's width."""
_REJECTED = -2.0
"""No point is further than 1 from zero, so this puts every rejected one behind."""


def highest_rank(model: Model) -> tuple[Array, Array]:
    """Return the most simulations that are no deeper than the observed release, and where."""

    def score(_: Array, ranks: Array) -> Array:
        return ranks

    scanned, settled = _scan_and_descend(model)
    first = _fittest(score, _TEST_MEMBERS, settled, scanned)
    nowhere = jnp.zeros((1, model.low.size), model.low.dtype)
    (points,), (ranks,) = evolve(model, score, first, _best(score, settled), nowhere)
    best = jnp.argmax(ranks)
    return jnp.floor(jnp.maximum(ranks[best], 0)), model.theta(points[best])


def accepted_bounds(model: Model, needed: Array) -> tuple[Array, Array]:
    """Return the corners of the parameters whose rank is at least ``needed``, or NaN."""
    axes = jnp.eye(model.low.size, dtype=model.low.dtype)
    outward = jnp.concatenate([-axes, axes])

    def score(points: Array, ranks: Array) -> Array:
        reach = jnp.sum(points * outward[:, None], axis=-1)
        return jnp.where(ranks >= needed, reach, _REJECTED + ranks - needed)

    scanned, settled = _scan_and_descend(model)
    walked = walk(model, _best(score, settled), outward, needed)
    first = _fittest(score, _END_MEMBERS, walked, settled, scanned)
    points, ranks = evolve(model, score, first, walked, outward)

    accepted = (ranks >= needed)[..., None]
    low = jnp.min(points, axis=(0, 1), where=accepted, initial=jnp.inf)
    high = jnp.max(points, axis=(0, 1), where=accepted, initial=-jnp.inf)
    ends = low - _ALLOWANCE * (high - low), high + _ALLOWANCE * (high - low)
    low, high = (jnp.where(accepted.any(), model.theta(x), jnp.nan) for x in ends)
    return low, high


def _scan_and_descend(model: Model) -> tuple[Population, Linearization]:
    """Return points from all over the box, and where the best of them settle."""
    points, fits = scan_box(model)
    return Population(points, fits.rank), descend(model, best_starts(model, points, fits))


def _best(score: Score, found: Linearization) -> Linearization:
    """Return the best of those found, by each row of the score."""
    chosen = jnp.argmax(score(found.point[None], found.rank[None]), axis=1)
    return jax.tree.map(lambda x: x[chosen], found)


def _fittest(score: Score, members: int, *found: Linearization | Population) -> Population:
    """Return a population for each row of the score."""
    points = jnp.concatenate([some.point for some in found])
    ranks = jnp.concatenate([some.rank for some in found])
    chosen = jnp.argsort(-score(points[None], ranks[None]), axis=1)[:, :members]
    return Population(points[chosen], ranks[chosen])
