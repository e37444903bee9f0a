"""Simulate at many parameters with the same keys, and rank the observed release among them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._checks import Real
from jaxcnd._jax import internals, platforms, shards
from jaxcnd._math import linalg, special

Simulate = Callable[[Array, Array], Real]
Depth = Callable[[Array, Array, Array], Real]
_Release = Callable[[Any, Array], Array]

# A pair of values is for float32 and for float64.

_BATCH = 64
"""Parameters that share one making of the random numbers."""
_MOST_BYTES = 1 << 26
"""The limit on the memory of those simulations, and on the random numbers kept between them."""
_CACHE_BYTES = 1 << 22
"""The simulations that a CPU runs at once stay in its cache."""
_DEPENDENT = 1e-10, 1e-24
"""A coordinate that others leave this little of, in variance, is their rounding."""
_TIE_UNITS = 256
"""Depths this close are taken as equal, which can only raise a p-value."""
_ROUNDING_UNITS = 16
"""About what a simulator's own few sums and products lose, so a smaller spread is no spread."""
_MOST_FRACTION = 0.9
"""A rank's fraction stays clear of the next whole number, which it must not round up to."""


class Fit(NamedTuple):
    """How the observed release stands among the simulations at one parameter."""

    rank: Array
    """How many are no deeper, and a fraction towards the next. Negative if there are none."""
    residual: Array
    """Their mean less the observed."""
    whitener: Array
    """Multiplying by this gives them unit covariance."""

    @property
    def misfit(self) -> Array:
        """The squared distance from their mean to the observed, in their own deviations."""
        squares = jnp.sum(jnp.sum(self.whitener * self.residual[..., None, :], -1) ** 2, -1)
        return jnp.where(jnp.isnan(squares), jnp.inf, squares)


class Model(NamedTuple):
    """``release(draws, theta)`` is one simulation, from one row of the ``draws``."""

    release: _Release
    draws: Any
    depth: Depth | None
    observed: Array
    low: Array
    high: Array

    @classmethod
    def of(
        cls, simulate: Simulate, keys: Array, depth: Depth | None, observed: Array, *bounds: Array
    ) -> "Model":
        def release(key: Array, theta: Array) -> Array:
            return jnp.asarray(simulate(key, theta), observed.dtype)

        draws, finish = _drawn_once(release, keys, bounds[0])
        return cls(finish, draws, depth, observed, *bounds)

    @property
    def _origin(self) -> Array:
        """The parameter nearest zero. Measured from here, a wide box costs no precision."""
        return jnp.clip(0.0, self.low, self.high)

    @property
    def corners(self) -> tuple[Array, Array]:
        """The lowest and the highest point. A fixed parameter has room that changes nothing."""
        width = self.high - self.low
        lowest = jnp.ravel((self.low - self._origin) / jnp.where(width > 0, width, 1.0))
        return lowest, jnp.where(width > 0, (self.high - self._origin) / width, 1.0).ravel()

    def theta(self, point: Array) -> Array:
        inside = self._origin + point.reshape(self.low.shape) * (self.high - self.low)
        is_low, is_high = (point <= self.corners[0], point >= self.corners[1])
        ends = jnp.where(is_low.reshape(inside.shape), self.low, self.high)
        return jnp.where((is_low | is_high).reshape(inside.shape), ends, inside)

    def fits(self, points: Array) -> Fit:
        """Return a fit for each point, given on a last axis."""
        flat = points.reshape(-1, points.shape[-1])
        first, count = jax.tree.map(lambda x: x[0], self.draws), len(jax.tree.leaves(self.draws)[0])
        each = internals.work_of(jax.make_jaxpr(self.release)(first, self.low), 1).largest_growing
        batch_size = _divisor(len(flat), min(_BATCH, _MOST_BYTES // each))

        def fit_all(batch: Array) -> Fit:
            thetas = jax.vmap(self.theta)(batch)

            def at_every_theta(draws: Any) -> Array:
                return jax.vmap(self.release, (None, 0))(draws, thetas)

            def in_blocks(most: int) -> Array:
                return lax.map(at_every_theta, self.draws, batch_size=_divisor(count, most))

            in_cache = max(1, _CACHE_BYTES // (each * batch_size))
            releases = platforms.with_block_size(in_blocks, in_cache, count)
            return jax.vmap(self._fit, (1, 0))(releases, thetas)

        found = lax.map(fit_all, flat.reshape(-1, batch_size, flat.shape[-1]))
        return jax.tree.map(lambda x: x.reshape(points.shape[:-1] + x.shape[2:]), found)

    def _fit(self, releases: Array, theta: Array) -> Fit:
        pool = jnp.concatenate([self.observed[None], releases])
        gaps = (pool - self.observed).reshape(len(pool), -1).T
        finite = jnp.isfinite(gaps).all(axis=0)
        if self.depth is None:
            depths = -jnp.sum(whiten(_centred(gaps, finite)[0])[0] ** 2, axis=0)
        else:
            own = jax.vmap(self.depth, (0, None, None))(pool, pool, theta)
            depths = jnp.asarray(own, pool.dtype)
        centred, mean = _centred(gaps[:, 1:], finite[1:])
        # Without its rounding, a coordinate that does not vary would seem to fit at any distance.
        rounding = _ROUNDING_UNITS * special.eps(mean) * (abs(mean) + abs(self.observed).ravel())
        whitener = whiten(jnp.hstack([centred * len(releases) ** -0.5, jnp.diag(rounding)]))[1]
        return Fit(_soft_rank(jnp.where(finite, depths, jnp.nan)), mean, whitener)


def _drawn_once(
    simulate: Callable[[Array, Array], Array], keys: Array, theta: Array
) -> tuple[list[Array], _Release]:
    """Return a row of draws for each key, and what turns one row and a theta into a release.

    XLA would make them anew in every turn of the search, and even for every theta in a turn.
    """
    key = jax.random.clone(keys)[0]
    split = internals.partial_eval(simulate, key, shards.varying_everywhere(theta))
    if not split.uses_x:
        raise ValueError(
            "simulate's release does not depend on its key, so every simulation would be the same. "
            "Draw with jax.random from that key: NumPy's draws are made once, as JAX traces."
        )
    if not 0 < len(keys) * split.bytes_between <= _MOST_BYTES or split.has_effects:
        return _reusable(keys, simulate)

    def finish(draws: list[Array], theta: Array) -> Array:
        return split.late(draws, shards.varying_everywhere(theta))

    return _reusable(jax.vmap(split.early)(keys), finish)


def _reusable(draws: Any, finish: _Release) -> tuple[list[Array], _Release]:
    """Hold keys as their words, or ``jax_debug_key_reuse`` would refuse a second theta."""
    leaves, structure = jax.tree.flatten(draws)
    is_key = [jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) for x in leaves]
    generators = {i: jax.random.key_impl(x) for i, x in enumerate(leaves) if is_key[i]}

    def from_words(row: list[Array], theta: Array) -> Array:
        keys = {i: jax.random.wrap_key_data(row[i], impl=impl) for i, impl in generators.items()}
        restored = [keys.get(i, x) for i, x in enumerate(row)]
        return finish(jax.tree.unflatten(structure, restored), theta)

    return [jax.random.key_data(x) if is_key[i] else x for i, x in enumerate(leaves)], from_words


def _divisor(count: int, most: int) -> int:
    """Return the largest batch that leaves no remainder, which would be compiled apart."""
    return next(size for size in range(max(1, min(count, most)), 0, -1) if not count % size)


def _centred(rows: Array, kept: Array) -> tuple[Array, Array]:
    mean = jnp.sum(rows, axis=1, where=kept) / kept.sum()
    return jnp.where(kept, rows - mean[:, None], 0.0), mean


def whiten(rows: Array) -> tuple[Array, Array]:
    """Make rows orthonormal, or zero if they depend on others, and return a matrix that does."""
    count, largest = len(rows), jnp.abs(rows).max(axis=1, keepdims=True)
    scale = 1 / jnp.where(largest > 0, largest, 1.0)
    floor = special.by_precision(rows, *_DEPENDENT) * jnp.sum((rows * scale) ** 2, axis=1)
    return linalg.gram_schmidt(rows * scale, count, floor, jnp.eye(count, dtype=rows.dtype) * scale)


def _soft_rank(depths: Array) -> Array:
    """Rank the first depth among the rest, continuously. A NaN counts towards the p-value."""
    own, others = depths[0], depths[1:]
    known = jnp.isfinite(others)
    slack = _TIE_UNITS * special.eps(own) * jnp.where(jnp.isfinite(own), jnp.abs(own), 0.0)
    deeper = others > own + slack
    below = jnp.max(others, where=known & ~deeper, initial=-jnp.inf)
    above = jnp.min(others, where=deeper, initial=jnp.inf)
    deepest = jnp.max(others, where=known, initial=-jnp.inf)
    towards_next = jnp.clip(jnp.nan_to_num((own - below) / (above - below)), 0, 1)
    shortfall = jnp.log1p((above - own) / (deepest - above + slack + special.tiny(own)))
    count = jnp.sum(~deeper, dtype=own.dtype)
    rank = count + _MOST_FRACTION * towards_next
    return jnp.where(count > 0, rank, -jnp.nan_to_num(shortfall, nan=jnp.inf))
