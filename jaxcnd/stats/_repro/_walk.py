"""Walk out to each end of an interval, refitting the other parameters at every stride.

Parameters that the release hardly tells apart are accepted along a thin and often curved ridge,
which straight moves cannot follow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcnd.stats._repro._linearization import Linearization, iterate, tree_where
from jaxcnd.stats._repro._model import Model

_MOST_STEPS, _MOST_REFITS = 200, 3
"""An ordinary end takes about ten steps, and one a million times as far some tens."""
_GROWTH, _SHRINKAGE, _LEAST_STRIDE = 2.0, 0.25, 0.05
"""How a stride changes when it lands and when it does not, and its least, in deviations."""
_RADIUS = 16.0
"""The other parameters may move by many times their size, so this only settles ties among them."""


class _Walker(NamedTuple):
    outward: Array
    accepted: Linearization
    latest: Linearization
    stride: Array
    refits: Array

    def propose(self, model: Model) -> tuple[Array, Array]:
        goal = jnp.clip(self.accepted.point + self.stride * self.outward, *model.corners)
        free = self.outward == 0
        point = self.latest.nearer(model, _RADIUS, jnp.where(free, self.latest.point, goal), free)
        return point, self.latest.spans_at(point)

    def update(self, trial: Linearization, needed: Array) -> "_Walker":
        landed = _Walker(self.outward, trial, trial, self.stride * _GROWTH, 0 * self.refits)
        refitting = self._replace(latest=trial, refits=self.refits + 1)
        shorter = _Walker(
            self.outward, self.accepted, self.accepted, self.stride * _SHRINKAGE, 0 * self.refits
        )
        # A miss gets one refit, and more while each halves the misfit.
        is_closing = (self.refits == 0) | (2 * trial.fit.misfit < self.latest.fit.misfit)
        missed = tree_where(is_closing & (self.refits < _MOST_REFITS), refitting, shorter)
        return tree_where(trial.rank >= needed, landed, missed)

    def has_room(self, model: Model, needed: Array) -> Array:
        here, (lowest, highest) = self.accepted, model.corners
        is_inside = jnp.where(self.outward > 0, here.point < highest, here.point > lowest)
        is_long = self.stride > _LEAST_STRIDE * jnp.minimum(here.deviations, here.spans)
        return jnp.any((self.outward != 0) & is_inside & is_long) & (here.rank >= needed)


def walk(model: Model, starts: Linearization, outward: Array, needed: Array) -> Linearization:
    """Take each start as far as its row of ``outward`` leads, with a rank of ``needed``."""
    # An ordinary end is about two deviations out.
    strides = 2 * jnp.sum(starts.spans * jnp.abs(outward), axis=1)
    walkers = _Walker(outward, starts, starts, strides, jnp.zeros(len(outward), jnp.int32))
    return iterate(
        model,
        walkers,
        propose=lambda walker: walker.propose(model),
        update=lambda walker, trial: walker.update(trial, needed),
        unfinished=lambda walker: walker.has_room(model, needed),
        most_steps=_MOST_STEPS,
    ).accepted
