"""From each of several starts, move the simulations' mean onto the observed release."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcnd.stats._repro._linearization import Linearization, iterate, tree_where
from jaxcnd.stats._repro._model import Fit, Model
from jaxcnd.stats._repro._scan import CLOSEST_ZOOM

_FIRST_RADIUS, _GROWTH, _SHRINKAGE, _LONGEST_RADIUS = 0.5, 2.0, 0.25, 64.0
"""How far a step may go, in scales, and how that changes when it helps and when it does not."""
_PROGRESS, _PATIENCE, _MOST_STEPS = 0.003, 5, 100
"""A start has settled once this many steps in a row took less than this share off its misfit.
Open ground takes about ten steps, and a narrow valley some tens."""


class _Descent(NamedTuple):
    at: Linearization
    radius: Array
    idle_steps: Array

    def propose(self, model: Model) -> tuple[Array, Array]:
        point = self.at.nearer(model, self.radius, self.at.point, free=jnp.ones((), bool))
        return point, self.at.spans_at(point)

    def update(self, trial: Linearization) -> "_Descent":
        """Move to ``trial`` if it is no further from the observed, in this start's own metric."""
        here = self.at
        before, now = here.fit.misfit, here.fit._replace(residual=trial.fit.residual).misfit
        # An axis that has gone flat never comes back, so that must pay in the trial's metric too.
        goes_flat = jnp.any(here.slopes.any(axis=1) & ~trial.slopes.any(axis=1))
        now = jnp.where(goes_flat, jnp.maximum(now, trial.fit.misfit), now)
        # Slopes that keep failing are renewed, once a trial is near enough to speak for this point.
        renewed = here._replace(slopes=trial.slopes, spans=trial.spans)
        stayed = tree_where(here.has_probed(trial.point), renewed, here)
        radius = self.radius * jnp.where(now <= before, _GROWTH, _SHRINKAGE)
        return _Descent(
            tree_where(now <= before, trial, stayed),
            jnp.minimum(radius, _LONGEST_RADIUS),
            jnp.where(before - now > _PROGRESS * (1 + now), 0, self.idle_steps + 1),
        )


def descend(model: Model, points: Array) -> Linearization:
    """Return where these points settle."""
    count, size, dtype = *points.shape, points.dtype
    length = model.observed.size
    # With no slopes and no metric the first trial is the start itself, which measures them.
    unknown = Fit(*(jnp.zeros((count, *shape), dtype) for shape in [(), (length,), (length,) * 2]))
    no_slopes, spans = jnp.zeros((count, size, length), dtype), (jnp.abs(points) + CLOSEST_ZOOM) / 4
    starts = _Descent(
        Linearization(points, unknown, no_slopes, spans),
        jnp.full(count, _FIRST_RADIUS, dtype),
        jnp.zeros(count, jnp.int32),
    )
    return iterate(
        model,
        starts,
        propose=lambda start: start.propose(model),
        update=_Descent.update,
        unfinished=lambda start: start.idle_steps < _PATIENCE,
        most_steps=_MOST_STEPS,
    ).at
