"""Choose the grid for a composition, from a coarse look at each privacy-loss distribution.

A poor plan costs accuracy only: what the grid leaves out is bounded again from the real masses.
Arrays have an axis for the two directions, removing a record and adding one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxcnd._numerics import special
from jaxcnd.accounting._rounds import Rounds
from jaxcnd.tradeoffs import Tradeoff

_LOSSES = np.r_[0, np.geomspace(1e-8, 1e6, 1023)]
_TILTS = 40
_NEGLIGIBLE = 1e-5
"""What each truncation may add, as a share of delta."""


class Masses(NamedTuple):
    """A privacy-loss distribution: its mass at each ``+loss`` and ``-loss``, and at infinity."""

    positive: Array
    negative: Array
    infinite: Array


def connect_the_dots(delta: Array, losses: Array, spacing: Array, top: Array) -> Masses:
    """Return the distribution whose profile joins the points ``(losses, delta)`` up to ``top``.

    A profile is convex in ``exp(epsilon)``, so the chords lie above it.
    The masses are left unclipped: their rounding errors cancel in the profile.
    """
    inside = losses[1:] <= top
    drops = jnp.where(inside, delta[:, :-1] - delta[:, 1:], 0.0)
    upward = drops / -jnp.expm1(-spacing)
    downward = jnp.pad((upward * jnp.exp(-spacing))[:, 1:], [(0, 0), (0, 1)])
    positive = upward - downward
    negative = positive[::-1] * jnp.exp(-losses[1:])
    infinite = delta[:, jnp.sum(inside)]
    at_zero = 1 - infinite - positive.sum(axis=1) - negative.sum(axis=1)
    return Masses(
        jnp.column_stack([at_zero, positive]), jnp.column_stack([0 * at_zero, negative]), infinite
    )


def rounding(steps: Array) -> Array:
    """Return the FFT's error in delta, as a share of the tilted distribution's Chernoff bound."""
    return np.finfo(np.float64).eps * (2 * steps + 100)


class Plan(NamedTuple):
    """The window runs ``width`` from ``low``. Each round's losses stop at its ``top``."""

    low: Array
    width: Array
    tops: tuple[Array, ...]
    tilt: Array
    tail_tilt: Array
    """The tilt that bounds the mass above the window."""
    variance: Array
    steps: Array
    log_budget: Array

    def on_grid(self, points: int, stretch: Array | float = 1.0) -> "Plan":
        """Widen the window, since the grid pushes the mean up and spreads each atom out."""
        step = stretch * self.width / points
        blur = step * (2 + jnp.sqrt(-self.log_budget * self.steps / 2))
        width = 1.01 * self.width + self.steps * step**2 / 4 + 2 * blur
        return self._replace(low=self.low - blur, width=stretch * width)

    def added_variance(self, points: int) -> Array:
        """Estimate the variance that discretisation adds to the total loss."""
        return self.steps * (self.on_grid(points).width / points) ** 2 / 6


class Survey:
    """The coarse profiles of all rounds, and what follows from them."""

    def __init__(self, rounds: tuple[Rounds, ...]) -> None:
        def look(f: Tradeoff) -> Array:
            return jnp.stack(f._profile(jnp.asarray(np.r_[_LOSSES, np.inf])))

        profiles = jnp.concatenate([r.map(look) for r in rounds])
        self.delta, self.floor = profiles[..., :-1], profiles[..., -1]
        self.times = jnp.concatenate([r.times for r in rounds])
        self.splits = np.cumsum([r.times.size for r in rounds])[:-1]
        self.steps = self.times.sum()

    def certain_delta(self) -> Array:
        """The chance that some round has an infinite loss."""
        return -jnp.expm1(self.times @ jnp.log1p(-self.floor)).min()

    def tops(self, delta: Array) -> Array:
        """For each round, the loss beyond which too little lies to matter at ``delta``."""
        matters = (self.delta - self.floor[..., None]).max(
            axis=1
        ) > _NEGLIGIBLE * delta / self.steps
        return jnp.asarray(_LOSSES)[
            jnp.minimum(jnp.max(matters * np.arange(1, _LOSSES.size + 1), axis=1), _LOSSES.size - 1)
        ]

    def cumulants(self, tops: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Return tilts, the log mgf at minus and plus each, the mean, variance and coarseness."""
        spacing = np.diff(_LOSSES)
        masses = jax.vmap(lambda d, top: connect_the_dots(d, jnp.asarray(_LOSSES), spacing, top))(
            self.delta, tops
        )
        weights = jnp.maximum(jnp.concatenate(masses[:2], axis=-1), 0.0) + 1e-300 * (
            np.tile(np.arange(_LOSSES.size), 2) == 0
        )
        weights, losses = weights / weights.sum(axis=-1, keepdims=True), np.r_[_LOSSES, -_LOSSES]
        means = weights @ losses
        variance = jnp.max(
            self.times @ jnp.sum(weights * (losses - means[..., None]) ** 2, axis=-1)
        )
        spread = jnp.sqrt(variance) + 1e-9
        tilts = jnp.geomspace(1 / (2 * spread + 4 * tops.max()), 256 / spread, _TILTS)

        def log_mgf(weights: Array) -> Array:
            exponents = (
                special.safe_log(weights)[:, None, :]
                + jnp.stack([-tilts, tilts])[:, None, :, None] * losses
            )
            return logsumexp(exponents, axis=-1)

        cumulants = jnp.tensordot(self.times, lax.map(log_mgf, weights), 1)
        # The coarse grid pushes the mean up by at most this.
        coarseness = jnp.max(self.times @ (weights @ np.tile(np.r_[0, spacing], 2) ** 2)) / 8
        return tilts, cumulants, self.times @ means, variance, coarseness

    def guess_delta(self, epsilon: Array) -> Array:
        """Estimate delta at ``epsilon`` from below: one large loss, or many smaller ones."""
        tilts, cumulants, *_ = self.cumulants(jnp.minimum(self.tops(jnp.array(1e-280)), epsilon))
        many = jnp.exp(jnp.min(cumulants[1] - tilts * epsilon, axis=1)).max()
        single = (self.delta - self.floor[..., None])[
            ..., jnp.searchsorted(_LOSSES, epsilon).clip(max=_LOSSES.size - 1)
        ].max()
        return jnp.clip(1e-4 * jnp.maximum(many, single), 1e-250, 1e-4)

    def plan(self, delta: Array, epsilon: Array | None = None, tilted: bool = True) -> Plan:
        """Plan for answers at which the finite losses contribute about ``delta``."""
        tops = self.tops(delta)
        tilts, (below, above), mean, variance, coarseness = self.cumulants(tops)
        log_budget = jnp.log(_NEGLIGIBLE * delta)
        low = ((log_budget - below) / tilts).max(axis=1) - coarseness
        highs = (above - log_budget) / tilts
        high, tail_tilt = highs.min(axis=1), tilts[highs.argmin(axis=1)]

        # Mass that wraps around the window is magnified when a tilt is undone, so each tilt
        # needs a certain width.
        answer = ((above - jnp.log(delta)) / tilts).min(axis=1, keepdims=True)
        answer = answer if epsilon is None else jnp.minimum(answer, epsilon)
        rise = tilts - tilts[:, None]
        excess = above - tilts * (mean[:, None] + 3 * answer) / 4 - log_budget
        wraps = jnp.where(rise > 0, excess[:, None] / jnp.where(rise > 0, rise, 1.0), jnp.inf).min(
            axis=2
        )
        wraps = jnp.minimum(wraps, (self.times @ tops - low)[:, None])
        plain = jnp.maximum((high - low).max(), jnp.maximum(tops.max(), 1e-7))

        # Tilt just enough to lift the answer clear of the FFT's rounding, if affordable.
        needed = jnp.log(delta / (1e4 * rounding(self.steps)))
        merit = jnp.where(
            wraps <= 4 * plain, jnp.maximum(above - tilts * answer, needed - 7), jnp.inf
        )
        useful = tilted & (needed < 0) & (merit.min(axis=1) < 0)
        tilt = jnp.where(useful, tilts[merit.argmin(axis=1)], 0.0)
        width = jnp.maximum(
            plain, jnp.where(useful, wraps[np.arange(2), merit.argmin(axis=1)], 0.0).max()
        )
        tops_by_kind = tuple(jnp.split(tops, self.splits))
        return Plan(low, width, tops_by_kind, tilt, tail_tilt, variance, self.steps, log_budget)
