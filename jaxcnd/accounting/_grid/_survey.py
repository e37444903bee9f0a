"""A coarse look at every round's privacy-loss distribution, and Chernoff estimates from it.

Nothing here is part of an answer. A poor estimate costs accuracy only.

Runs in NumPy or JAX.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcnd._jax import backend, pytrees, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.accounting._composition._blocks import goes_in_blocks
from jaxcnd.accounting._composition._profiles import profile_at
from jaxcnd.accounting._composition._rounds import Rounds, order_unknown
from jaxcnd.accounting._grid._discretise import connect_the_dots
from jaxcnd.accounting._grid._pools import pooled

NEGLIGIBLE = 1e-5
"""What each truncation may add, as a share of delta."""
SMALLEST_DELTA = 1e-280
"""Leaves room for ``NEGLIGIBLE`` and a billion steps above float64's underflow."""

_LOSSES = np.r_[0, np.geomspace(1e-10, 1e8, 1279)]
"""Nodes 3% apart, which add 0.02% to a variance."""
_SPACING = np.diff(_LOSSES)
_BOTH_SIGNS = np.r_[_LOSSES, -_LOSSES]
_ROUNDING_IN_MASS = 8 * np.finfo(np.float64).eps / np.r_[np.inf, -np.expm1(-_SPACING)]
"""A mass is a second difference of the profile, so this share of the profile is only noise."""
_GENTLEST, _STEEPEST = 1e-2, 256.0
"""The range of tilts, in units of one over the widest loss and over the standard deviation."""
_SATURATED, _SHARP = 0.9999, 2000.0
"""A steeper tilt shows nothing more once the tilted mean is this share of the largest total, and
a bound falls by this many e-folds over that total."""
_HALVINGS = 14
"""Enough to find a tilt to about 0.1%."""
_BULK = 1e-8
"""A round is never cut where its profile, times the steps, is above this."""


class Cumulants(NamedTuple):
    """The log moment generating function ``K`` of the total finite loss, in each direction."""

    losses: Array
    log_masses: Array
    times: Array
    mean: Array
    variance: Array
    widest: Array
    """The largest loss of any one round."""
    ceiling: Array
    """The largest total loss."""
    median_bound: Array
    """No round's median loss is above this."""
    drift: Array
    """The most by which the coarse nodes have pushed the mean up."""

    def at(self, tilt: Array) -> tuple[Array, Array]:
        """Return ``K`` and its slope, which is the tilted mean, at a tilt for each direction."""
        exponents = self.log_masses + tilt[:, None] * self.losses
        largest = exponents.max(axis=-1)
        weights = xp.exp(exponents - largest[..., None])
        total = weights.sum(axis=-1)
        return self.times @ (xp.log(total) + largest), self.times @ (weights @ self.losses / total)

    def least_tilt(
        self, enough: Callable[[Array, Array, Array], Array], sign: float = 1.0
    ) -> tuple[Array, Array]:
        """Return the gentlest tilt with ``enough(tilt, K, slope)``, and ``K`` there."""
        deviation = xp.sqrt(self.variance) + _LOSSES[1]
        ends = _GENTLEST / (deviation + self.widest), _STEEPEST / deviation

        def halve(step: Array, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, high, _ = bracket
            middle = xp.where(step < _HALVINGS, xp.sqrt(low * high), high)
            value, slope = self.at(sign * middle)
            saturated = (slope >= _SATURATED * self.ceiling) & (middle * self.ceiling > _SHARP)
            found = enough(sign * middle, value, slope) | saturated
            return xp.where(found, low, middle), xp.where(found, middle, high), value

        _, tilt, value = xlax.fori_loop(0, _HALVINGS + 1, halve, (*ends, self.mean))
        return sign * tilt, value

    def saddle(self, log_chance: Array | float, sign: float = 1.0) -> tuple[Array, Array]:
        """Return the tilt that best bounds the quantile with this tail chance, and ``K`` there."""
        return self.least_tilt(lambda tilt, value, slope: value - tilt * slope <= log_chance, sign)

    def lower_quantile(self, log_chance: Array | float) -> Array:
        """Return a total loss that is undershot with at most this chance."""
        tilt, value = self.saddle(log_chance, sign=-1.0)
        return (value - log_chance) / tilt - self.drift


class Survey(NamedTuple):
    """The profile of each round, or pool of like rounds, at coarse nodes. Each has a row."""

    excess: Array
    """The profile less ``floor``."""
    floor: Array
    """The chance of an infinite loss."""
    times: Array
    either_order: Array
    """Whether the round counts as the worse of its directions in both."""
    rows: np.ndarray | slice
    """The row of each round."""

    @classmethod
    def of(cls, rounds: tuple[Rounds, ...]) -> "Survey":
        losses, count = np.r_[_LOSSES, np.inf], sum(r.times.size for r in rounds)

        def read(r: Rounds) -> tuple[Array, Array, np.ndarray]:
            if goes_in_blocks(r.members, count):
                return pooled(r, losses)
            profiles = r.map(lambda f: profile_at(f, xp.asarray(losses)))
            return profiles, r.times, np.arange(r.times.size)

        by_kind, counts, rows = zip(*map(read, rounds), strict=True)
        starts = np.repeat(np.cumsum([0, *map(len, counts[:-1])]), [*map(len, rows)])
        profiles, times = xp.concatenate(by_kind), xp.concatenate(counts)
        pools = (pytrees.replace(r, times=t) for r, t in zip(rounds, counts, strict=True))
        either_order = order_unknown((*pools,), profiles)
        worse = profiles.max(axis=1, keepdims=True)
        profiles = xp.where(either_order[:, None, None], worse, profiles)
        excess, floor = profiles[..., :-1] - profiles[..., -1:], profiles[..., -1]
        # JAX pools nothing, and would compile even these indices as a gather.
        own_rows = starts + np.concatenate(rows) if backend.is_numpy() else slice(None)
        return cls(excess, floor, times, either_order, own_rows)

    @property
    def steps(self) -> Array:
        return self.times.sum()

    def certain_delta(self) -> Array:
        """Return the chance that some round has an infinite loss."""
        return -xp.expm1(self.times @ xp.log1p(-self.floor)).min()

    def tops(self, allowed: Array | float) -> Array:
        """Return a loss for each round, such that cutting them all there adds ``allowed``."""
        matters = self.excess.max(axis=1) > allowed / self.steps
        last = xp.max(matters * np.arange(1, _LOSSES.size + 1), axis=1)
        return xp.asarray(_LOSSES)[xp.minimum(last, _LOSSES.size - 1)]

    def tops_for(self, epsilon: Array) -> Array:
        """Return a loss for each round past which its profile cannot affect delta at ``epsilon``.

        A round is read at ``epsilon`` less the other rounds' loss, and that has a lower bound.
        Without this cut one rare, huge loss would outweigh all others under a tilt.
        """
        bulk = self.tops(_BULK)
        cumulants = self.cumulants(bulk)
        others = cumulants.lower_quantile(np.log(NEGLIGIBLE)).min() - cumulants.median_bound
        node = xp.sum(epsilon - xp.minimum(others, 0.0) > _LOSSES)
        return xp.maximum(bulk, xp.asarray(_LOSSES)[xp.minimum(node, _LOSSES.size - 1)])

    def cut_off(self, tops: Array) -> Array:
        """Return what cutting each round at its top adds to delta."""
        beyond = xp.where(tops[:, None, None] <= _LOSSES, self.excess, 0.0)
        return xp.max(self.times @ beyond.max(axis=-1))

    def cumulants(self, tops: Array) -> Cumulants:
        masses = xlax.map(_finite_masses, (self.excess + self.floor[..., None], tops))
        means = masses @ _BOTH_SIGNS
        variances = xp.sum(masses * (_BOTH_SIGNS - means[..., None]) ** 2, axis=-1)
        drifts = masses @ np.tile(np.r_[0, np.minimum(_SPACING**2 / 8, _SPACING)], 2)
        # Most nodes are empty, and NumPy's shapes need not be fixed.
        held = masses.any(axis=(0, 1)) if backend.is_numpy() else slice(None)
        return Cumulants(
            losses=_BOTH_SIGNS[held],
            log_masses=special.safe_log(masses[..., held]),
            times=self.times,
            mean=self.times @ means,
            variance=self.times @ variances,
            widest=tops.max(),
            ceiling=self.times @ tops,
            median_bound=xp.max(means + xp.sqrt(variances)),
            drift=self.times @ drifts,
        )


def _finite_masses(profile_and_top: tuple[Array, Array]) -> Array:
    """Return one round's distribution over ``_BOTH_SIGNS``, given that its loss is finite."""
    delta, top = profile_and_top
    masses, infinite = connect_the_dots(delta, xp.asarray(_LOSSES), xp.asarray(_SPACING), top)
    real = masses.positive > _ROUNDING_IN_MASS * xp.roll(delta, 1, axis=1)
    kept = xp.where(xp.hstack([real, real[::-1]]) & (_BOTH_SIGNS != 0), xp.hstack(masses), 0.0)
    at_zero = 1 - infinite - kept.sum(axis=1)
    kept = xp.column_stack([xp.maximum(at_zero, SMALLEST_DELTA), kept[:, 1:]])
    return kept / kept.sum(axis=1, keepdims=True)
