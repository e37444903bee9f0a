"""Try points all over the box, and choose where to descend from."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._jax import xlax
from jaxcnd.stats._repro._model import Fit, Model

CLOSEST_ZOOM = 1e-8
"""Points crowd towards zero at every scale down to this, for a box that stands in for no bounds."""
_SCANNED_PER_AXIS, _STARTS = 64, 16
"""The first counts each of the scan's four parts."""
_UNZOOMED = 1 / 3
"""Where axes zoom apart, the chance that one stays as it is: a common rate beside a rare one."""
_TRIED_ALONG_AXIS = 32
"""Between them, the starts then find a stretch of about a hundredth of each axis."""


def spread_evenly(count: int, size: int) -> np.ndarray:
    """Return a Kronecker sequence, whose steps are powers of a generalised golden ratio."""
    ratio = np.roots([1, *[0] * (size - 1), -1, -1]).real.max()
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, size + 1))) % 1


def scan_box(model: Model) -> tuple[Array, Fit]:
    """Fit even points, points zoomed towards zero, and points zoomed on each axis apart."""
    size = model.low.size
    count = _SCANNED_PER_AXIS * size
    depths_alike = np.linspace(np.zeros(size), 1, count)
    depths = np.concatenate([np.zeros((2 * count, size)), depths_alike, _depths_apart(count, size)])
    points = _zoomed(model, depths)
    return points, model.fits(points)


def best_starts(model: Model, points: Array, fits: Fit) -> Array:
    """Return the best points, each moved along one axis after another to where it fits best.

    Clamping leaves most of an axis flat, and few points are off the flat on all axes at once.
    """
    size, misfits = model.low.size, fits.misfit
    best = jnp.argsort(misfits)[:_STARTS]
    if size == 1:
        return points[best]
    values = _zoomed(model, _depths_apart(_STARTS * _TRIED_ALONG_AXIS, size))
    values = values.reshape(_STARTS, _TRIED_ALONG_AXIS, size)

    def along(state: tuple[Array, Array], axis: Array) -> tuple[tuple[Array, Array], None]:
        trials = jnp.where(axis, values, state[0][:, None])
        points = jnp.concatenate([state[0][:, None], trials], axis=1)
        misfits = jnp.concatenate([state[1][:, None], model.fits(trials).misfit], axis=1)
        return jax.vmap(lambda p, m: (p[m.argmin()], m.min()))(points, misfits), None

    (points, _), _ = xlax.scan(along, (points[best], misfits[best]), jnp.eye(size, dtype=bool))
    return points


def _depths_apart(count: int, size: int) -> np.ndarray:
    return np.interp(np.random.default_rng(0).random((count, size)), [_UNZOOMED, 1], [0, 1])


def _zoomed(model: Model, depths: np.ndarray) -> Array:
    """Spread points over the box, and draw them towards zero: not at all at depth 0, most at 1."""
    lowest, highest = model.corners
    shares = spread_evenly(*depths.shape).astype(lowest.dtype)
    return (CLOSEST_ZOOM**depths).astype(lowest.dtype) * (lowest + shares * (highest - lowest))
