"""Scan the box, and from its best points move the simulations' mean onto the observed release."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics import loop
from jaxcnd.stats._repro._model import Fit, Model
from jaxcnd.stats._repro._tangent import Tangent, either, tangents

_SCANNED_PER_AXIS, _STARTS = 64, 16
"""The first counts each of the scan's four parts."""
_CLOSEST_ZOOM = 1e-8
"""Points crowd towards zero at every scale down to this, for a box that stands in for no bounds."""
_UNZOOMED = 1 / 3
"""Where axes zoom apart, the chance that one stays as it is: a common rate beside a rare one."""
_FIRST_RADIUS, _GROWTH, _SHRINKAGE, _LONGEST_RADIUS = 0.5, 2.0, 0.25, 64.0
"""How far a step may go, in scales, and how that changes when it helps and when it does not."""
_PROGRESS, _PATIENCE, _MOST_STEPS = 0.003, 5, 100
"""A start has settled once this many steps in a row took less than this share off its misfit.
Open ground takes about ten steps, and a narrow valley some tens."""


class _Start(NamedTuple):
    at: Tangent
    radius: Array
    idle_steps: Array

    def trial(self, model: Model) -> tuple[Array, Array]:
        point = self.at.nearer(model, self.radius, self.at.point, free=jnp.ones((), bool))
        return point, self.at.spans_at(point)

    def after(self, trial: Tangent) -> "_Start":
        """Move to ``trial`` if it is no further from the observed, in this start's own metric."""
        here = self.at
        before, now = here.fit.misfit, here.fit._replace(residual=trial.fit.residual).misfit
        # Slopes that keep failing are renewed, once a trial is near enough to speak for this point.
        renewed = here._replace(slopes=trial.slopes, spans=trial.spans)
        stayed = either(here.has_probed(trial.point), renewed, here)
        radius = self.radius * jnp.where(now <= before, _GROWTH, _SHRINKAGE)
        return _Start(
            either(now <= before, trial, stayed),
            jnp.minimum(radius, _LONGEST_RADIUS),
            jnp.where(before - now > _PROGRESS * (1 + now), 0, self.idle_steps + 1),
        )


def spread_evenly(count: int, size: int) -> np.ndarray:
    """Return a Kronecker sequence, whose steps are powers of a generalised golden ratio."""
    ratio = np.roots([1, *[0] * (size - 1), -1, -1]).real.max()
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, size + 1))) % 1


def scan(model: Model) -> tuple[Array, Fit]:
    """Fit even points, points zoomed towards zero, and points zoomed on each axis apart."""
    size, (lowest, highest) = model.low.size, model.corners
    count = _SCANNED_PER_AXIS * size
    together = np.linspace(np.zeros(size), 1, count)
    apart = np.interp(np.random.default_rng(0).random((count, size)), [_UNZOOMED, 1], [0, 1])
    zooms = _CLOSEST_ZOOM ** np.concatenate([np.zeros((2 * count, size)), together, apart])
    shares = spread_evenly(len(zooms), size).astype(lowest.dtype)
    points = zooms.astype(lowest.dtype) * (lowest + shares * (highest - lowest))
    return points, model.fits(points)


def descend(model: Model, points: Array, fits: Fit) -> Tangent:
    """Return where the best of the points settle."""
    best = jnp.argsort(fits.misfit)[:_STARTS]
    points, fits = jax.tree.map(lambda x: x[best], (points, fits))
    # With no slopes the first trial is the start itself, which measures them.
    no_slopes = jnp.zeros((*points.shape, model.observed.size), points.dtype)
    starts = _Start(
        Tangent(points, fits, no_slopes, spans=(jnp.abs(points) + _CLOSEST_ZOOM) / 4),
        jnp.full(_STARTS, _FIRST_RADIUS, points.dtype),
        jnp.zeros(_STARTS, jnp.int32),
    )

    def step(state: tuple[Array, _Start]) -> tuple[Array, _Start]:
        count, starts = state
        trials = tangents(model, *jax.vmap(lambda start: start.trial(model))(starts))
        return count + 1, jax.vmap(_Start.after)(starts, trials)

    def goes_on(state: tuple[Array, _Start]) -> Array:
        count, starts = state
        return jnp.any(starts.idle_steps < _PATIENCE) & (count < _MOST_STEPS)

    return loop(goes_on, step, (jnp.int32(0), starts))[1].at
