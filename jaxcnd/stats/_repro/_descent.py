"""Scan the box, and from its best points move the simulations' mean onto the observed release.

The slopes are differences under the same keys. Where a simulator is smooth those are its gradient,
and where it jumps they are the slope of its mean, which autodiff would miss.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics import repeat, special
from jaxcnd.stats._repro._model import Fit, Model, whiten

_SCANNED_PER_AXIS, _STARTS, _STEPS = 128, 16, 10
"""A step of Gauss and Newton's about doubles the digits, so most of these are for rough starts."""
_ZOOMED_PER_AXIS, _CLOSEST_ZOOM = 64, 1e-7
"""More points crowd towards zero, at every scale, for a box that stands in for no bounds."""
_FIRST_RADIUS, _GROWTH, _SHRINKAGE = 0.25, 2.0, 0.25
"""How far a step may go, and how that changes when it helps and when it does not."""
_PROBE_SHARE = 0.1
"""A difference spans this part of the step, or of a standard deviation, to see past a jump."""


class Survey(NamedTuple):
    """Points with their standings, and the steps that move a release by one standard deviation."""

    points: Array
    standings: Array
    steps: Array


class _Start(NamedTuple):
    point: Array
    fit: Fit
    slopes: Array
    radius: Array

    def whitened(self, rows: Array) -> Array:
        return jnp.nan_to_num(special.matmul(rows, self.fit.whitener.T), posinf=0.0, neginf=0.0)

    def steps(self, damping: Array | float) -> Array:
        """Return rows whose outer products sum to the inverse of the damped curvature."""
        identity = jnp.eye(self.point.size, dtype=self.point.dtype)
        return whiten(jnp.hstack([self.whitened(self.slopes), identity * damping]))[1]

    def move(self) -> Array:
        """Levenberg and Marquardt's step, damped so that it is no longer than the radius."""
        residual = self.whitened(self.fit.residual)
        steps = self.steps(jnp.linalg.norm(residual) / (2 * self.radius))
        gradient = special.matmul(self.whitened(self.slopes), residual)
        return -jnp.nan_to_num(special.matmul(special.matmul(steps, gradient), steps))

    def probes(self, trial: Array) -> Array:
        """Return how far to look along each axis, from ``trial``."""
        deviations = 1 / jnp.linalg.norm(self.whitened(self.slopes), axis=1)
        known = jnp.maximum(jnp.linalg.norm(trial - self.point), deviations)
        spans = jnp.where(jnp.any(self.slopes != 0), known, self.radius)
        return _PROBE_SHARE * jnp.minimum(spans, _FIRST_RADIUS)

    def after(self, trial: Array, probes: Array, fits: Fit) -> "_Start":
        """Move to ``trial`` if it is nearer, in this start's own metric."""
        fit = jax.tree.map(lambda x: x[0], fits)
        slopes = (fits.residual[1:] - fit.residual) / probes[:, None]
        moved = _Start(trial, fit, slopes, self.radius * _GROWTH)
        before, now = (_misfit(self.fit._replace(residual=f.residual)) for f in (self.fit, fit))
        stayed = self._replace(radius=_SHRINKAGE * jnp.linalg.norm(trial - self.point))
        # The first trial is the start itself, for its slopes.
        is_better = (now < before) | jnp.all(self.slopes == 0)
        return jax.tree.map(lambda a, b: jnp.where(is_better, a, b), moved, stayed)


def _misfit(fit: Fit) -> Array:
    squares = jnp.sum(special.matmul(fit.whitener, fit.residual) ** 2)
    return jnp.where(jnp.isnan(squares), jnp.inf, squares)


def _spread_evenly(count: int, size: int) -> np.ndarray:
    """Return a Kronecker sequence, whose steps are powers of a generalised golden ratio."""
    ratio = np.roots([1, *[0] * (size - 1), -1, -1]).real.max()
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, size + 1))) % 1


def _scan(model: Model) -> Array:
    size, (lowest, highest) = model.low.size, model.corners
    even, zoomed = _SCANNED_PER_AXIS * size, _ZOOMED_PER_AXIS * size
    zooms = np.r_[np.ones(even), np.geomspace(1, _CLOSEST_ZOOM, zoomed)].astype(lowest.dtype)
    shares = _spread_evenly(even + zoomed, size).astype(lowest.dtype)
    return zooms[:, None] * (lowest + shares * (highest - lowest))


def survey(model: Model) -> Survey:
    size, dtype = model.low.size, model.low.dtype
    scanned = _scan(model)
    fits = model.fits(scanned)
    best = jnp.argsort(jax.vmap(_misfit)(fits))[:_STARTS]
    no_slopes = jnp.zeros((_STARTS, size, model.observed.size), dtype)
    radius = jnp.clip(
        jnp.linalg.norm(scanned[best], axis=1), _CLOSEST_ZOOM, _FIRST_RADIUS / _GROWTH
    )
    starts = _Start(scanned[best], jax.tree.map(lambda x: x[best], fits), no_slopes, radius)

    def step(_: Array, starts: _Start) -> _Start:
        trials = jnp.clip(starts.point + jax.vmap(_Start.move)(starts), *model.corners)
        inward = jnp.where(2 * trials < sum(model.corners), 1, -1)
        probes = jax.vmap(_Start.probes)(starts, trials) * inward
        offsets = jnp.eye(size + 1, size, -1, dtype) * probes[:, None]
        return jax.vmap(_Start.after)(starts, trials, probes, model.fits(trials[:, None] + offsets))

    ends = repeat(_STEPS, step, starts)
    nearest = jax.tree.map(lambda x: x[jnp.argmax(ends.fit.standing)], ends)
    points, standings = (ends.point, scanned), (ends.fit.standing, fits.standing)
    return Survey(jnp.concatenate(points), jnp.concatenate(standings), nearest.steps(1.0))
