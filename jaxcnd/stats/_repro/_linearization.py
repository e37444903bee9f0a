"""The simulations' mean, taken as linear near one point.

The slopes are differences under the same keys. Where a simulator is smooth those are its gradient,
and where it jumps they are the slope of its mean, which autodiff would miss. Each axis has lengths
of its own, since one parameter's range may be a million times too wide when another's is not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._math import special
from jaxcnd.stats._repro._model import Fit, Model, whiten

State = TypeVar("State")

_PROBE_SHARE = 0.1
"""A difference is over this part of a span: short of the curvature, but past a jump."""
_WIDENING = 4.0
"""Where the release hardly moves, a span grows by this factor in a step, up to the box's width."""
_LEAST_UNITS = 256
"""A span is at least this many roundings of its point, or the difference would be theirs."""


class Linearization(NamedTuple):
    """``slopes`` has a row for each axis, and ``spans`` is how far they were meant to serve."""

    point: Array
    fit: Fit
    slopes: Array
    spans: Array

    @property
    def rank(self) -> Array:
        return self.fit.rank

    @property
    def deviations(self) -> Array:
        """How far along each axis moves the release by one standard deviation."""
        return 1 / jnp.linalg.norm(self._whitened(self.slopes), axis=1)

    @property
    def scales(self) -> Array:
        """What counts as a long way on each axis."""
        return jnp.abs(self.point) + self.spans

    def steps(self, damping: Array | float) -> Array:
        """Return rows whose outer products sum to the inverse of the damped curvature."""
        slopes = self._whitened(self.slopes) * self.scales[:, None]
        identity = jnp.eye(len(slopes), dtype=slopes.dtype)
        return whiten(jnp.hstack([slopes, identity * damping]))[1] * self.scales

    def nearer(self, model: Model, radius: Array | float, start: Array, free: Array) -> Array:
        """Take Levenberg and Marquardt's step from ``start``, of at most ``radius`` scales.

        Only the ``free`` axes move, less those that are pressed against the box.
        """
        change = special.matmul(start - self.point, self.slopes)
        residual = self._whitened(self.fit.residual + change)
        gradient = special.matmul(self._whitened(self.slopes), residual)
        lowest, highest = model.corners
        free = free & jnp.where(gradient > 0, start > lowest, start < highest)
        damping = jnp.linalg.norm(residual) / (2 * radius)
        steps = self._replace(slopes=jnp.where(free[:, None], self.slopes, 0.0)).steps(damping)
        move = special.matmul(special.matmul(steps, jnp.where(free, gradient, 0.0)), steps)
        return jnp.clip(start - jnp.nan_to_num(move), lowest, highest)

    def spans_at(self, trial: Array) -> Array:
        """Return a deviation on each axis. A longer probe's curvature would hide a thin ridge."""
        travelled = jnp.minimum(jnp.abs(trial - self.point), jnp.abs(trial))
        longest = jnp.minimum(jnp.maximum(travelled, _WIDENING * self.spans), 1.0)
        shortest = _LEAST_UNITS * special.eps(trial) * jnp.abs(trial)
        return jnp.maximum(jnp.minimum(self.deviations, longest), shortest)

    def has_probed(self, trial: Array) -> Array:
        return jnp.all(jnp.abs(trial - self.point) <= _PROBE_SHARE * self.spans)

    def _whitened(self, rows: Array) -> Array:
        return jnp.nan_to_num(special.matmul(rows, self.fit.whitener.T), posinf=0.0, neginf=0.0)


def _linearize(model: Model, points: Array, spans: Array) -> Linearization:
    """Simulate at each row of ``points``, and a little way inward from it along each axis."""
    size = points.shape[1]
    probes = _PROBE_SHARE * jnp.where(2 * points < sum(model.corners), spans, -spans)
    offsets = jnp.eye(size + 1, size, -1, points.dtype) * probes[:, None]
    fits = model.fits(points[:, None] + offsets)
    slopes = (fits.residual[:, 1:] - fits.residual[:, :1]) / probes[..., None]
    slopes = jnp.nan_to_num(slopes, posinf=0.0, neginf=0.0)
    return Linearization(points, jax.tree.map(lambda x: x[:, 0], fits), slopes, spans)


def iterate(
    model: Model,
    states: State,
    propose: Callable[[State], tuple[Array, Array]],
    update: Callable[[State, Linearization], State],
    unfinished: Callable[[State], Array],
    most_steps: int,
) -> State:
    """Step a batch of local searches together, while any is unfinished.

    The functions are for one search: it proposes a point and spans, and is updated with the
    linearization there.
    """

    def step(carry: tuple[Array, State]) -> tuple[Array, State]:
        count, states = carry
        trials = _linearize(model, *jax.vmap(propose)(states))
        return count + 1, jax.vmap(update)(states, trials)

    def goes_on(carry: tuple[Array, State]) -> Array:
        count, states = carry
        return jax.vmap(unfinished)(states).any() & (count < most_steps)

    return xlax.while_loop(goes_on, step, (jnp.int32(0), states))[1]


def tree_where(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
