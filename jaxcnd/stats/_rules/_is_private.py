"""Whether a test function, the chance of rejecting at each point of a finite space, is f-DP."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import PROBABILITY, Real
from jaxcnd._jax.pytrees import Shape
from jaxcnd._math import special
from jaxcnd.tradeoffs import Tradeoff, require_tradeoff

_ROUNDING = 1e-5, 1e-9
"""By precision, the slack for a test function that was itself computed."""


def adjacent_pairs(shape: Shape, neighbours: Real | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat indices of both ends of every pair of neighbours, in both orders."""
    size = math.prod(shape)
    if neighbours is None:
        lines = [np.moveaxis(np.arange(size).reshape(shape), axis, 0) for axis in range(len(shape))]
        steps = [np.stack([line[:-1].ravel(), line[1:].ravel()], axis=1) for line in lines]
        neighbours = np.concatenate([np.zeros((0, 2), int), *steps])
    pairs = np.asarray(neighbours)
    if (
        pairs.ndim != 2
        or pairs.shape[1] != 2
        or pairs.dtype.kind not in "iu"
        or ((pairs < 0) | (pairs >= size)).any()
    ):
        raise ValueError(f"neighbours must be pairs of flat indices from 0 to {size - 1}.")
    return pairs.ravel(), pairs[:, ::-1].ravel()


def is_private(
    phi: Real, f: Tradeoff, *, neighbours: Real | None = None, tolerance: float | None = None
) -> Array:
    """Return whether rejecting with the chances ``phi`` satisfies the guarantee ``f``.

    Args:
        phi: The test function: the chance of rejecting at each point of a finite sample space.
        f: The guarantee.
        neighbours: Pairs of flat indices into ``phi``, for the points that differ in one person. By
            default, the points that are one apart along one axis.
        tolerance: The slack for rounding. By default 1e-9 in float64 and 1e-5 in float32.

    Returns:
        A boolean array, with an element for each curve in ``f``.

    Guarantee:
        It checks ``phi(x) <= 1 - f(phi(x')) + tolerance`` for all neighbours, in both orders, and
        the same of ``1 - phi``, which matters if ``f`` is asymmetric. Without the tolerance, that
        holds exactly when the test is f-DP.

    References:
        Awan and Vadhan (2023), Lemma 4.1.

    Examples:
        >>> print(jaxcnd.stats.is_private([0.1, 0.2, 0.4], jaxcnd.ApproxDP(0.7)))
        True
    """
    require_tradeoff("f", f)
    phi = jnp.asarray(PROBABILITY.check("phi", phi))
    here, there = (
        phi.ravel()[i].reshape(-1, *[1] * len(f._shape))
        for i in adjacent_pairs(phi.shape, neighbours)
    )
    most = f.power(there)
    slack = special.by_precision(most, *_ROUNDING) if tolerance is None else tolerance
    # Not rejecting is an attack too. For a symmetric curve its bound is the same one, mirrored.
    least = f(jnp.minimum(1 - there + slack, 1))
    return jnp.all((here <= most + slack) & (here >= least - slack), axis=0)
