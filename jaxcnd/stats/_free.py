"""Test functions as objects of study: their privacy, and the p-value that comes free with it.

A test function ``phi`` holds the chance of rejecting at each point of a finite sample space.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics import special
from jaxcnd._numerics.checks import PROBABILITY, Real, poison, prng_key, real
from jaxcnd._numerics.precision import promote
from jaxcnd._numerics.shards import key_for_shards_of
from jaxcnd._numerics.tree import Shape, batch_shape, map_members
from jaxcnd.noise import Noise
from jaxcnd.noise._base import require_noise
from jaxcnd.stats._common import BATCH, check_pmf, tail_of, valid_pmf
from jaxcnd.stats._counts import (
    analyse,
)
from jaxcnd.tradeoffs import Tradeoff
from jaxcnd.tradeoffs._check import require_tradeoff


def adjacent_pairs(shape: Shape, neighbours: Any) -> tuple[np.ndarray, np.ndarray]:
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
    phi: Real, f: Tradeoff, *, neighbours: Any = None, tolerance: float | None = None
) -> Array:
    """Return whether ``phi(x) <= 1 - f(phi(x'))`` for all neighbours, which makes ``phi`` f-DP.

    Points are neighbours if they differ by one along one axis of ``phi``, unless ``neighbours``
    lists pairs of flat indices. ``tolerance`` is 1e-9 in float64 and 1e-5 in float32.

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
    slack = special.by_precision(most, 1e-5, 1e-9) if tolerance is None else tolerance
    return jnp.all(here <= most + slack, axis=0)


def free_statistic(key: Array, phi_x: Real, noise: Noise) -> Array:
    """Return ``T = F^-1(phi(x)) + N``, given the test function's value at the data.

    Guarantee:
        ``T`` is f-DP if ``phi`` is, and ``T >= 0`` has chance ``phi(x)``, so it carries the
        decision at no further cost. The noise comes from a JAX key, as in ``privatize``.
    """
    require_noise(noise)
    centre = noise.quantile(PROBABILITY.check("phi_x", phi_x))
    key = key_for_shards_of(prng_key(key), centre)
    return centre + noise.sample(key, batch_shape(centre, noise), centre.dtype)


def free_pvalue(statistic: Real, phi: Real, null_pmf: Real, noise: Noise) -> Array:
    """Return the p-value of ``free_statistic``'s result, for the whole test function ``phi``.

    ``null_pmf`` has the shape of ``phi``. Leading axes list the members of a composite null, over
    which the p-value is the largest.
    """
    require_noise(noise)
    phi = PROBABILITY.check("phi", phi)
    null_pmf = check_pmf("null_pmf", null_pmf, np.ndim(phi))
    if np.shape(null_pmf)[-np.ndim(phi) :] != np.shape(phi):
        raise ValueError(
            f"null_pmf must end in the shape of phi, {np.shape(phi)}, got {np.shape(null_pmf)}."
        )
    statistic = real("statistic", statistic)
    return analyse(_pvalue, statistic, phi, null_pmf, noise, data=[statistic, phi])


@jax.jit
def _pvalue(statistic: Array, phi: Array, null: Array, noise: Noise) -> Array:
    statistic, phi, null, noise = promote(statistic, phi, null, noise)
    phi, null = phi.ravel(), null.reshape(-1, phi.size)

    def one(noise: Noise, statistic: Array) -> Array:
        centres = noise.quantile(phi)
        # Equal infinities are a tie, and a tie counts as at least as extreme.
        beyond = tail_of(noise, phi).cdf(
            jnp.where(jnp.isinf(centres) & (centres == statistic), jnp.inf, centres - statistic)
        )
        return poison(
            jnp.sum(null * beyond, axis=1).max(), ~jnp.isnan(centres).any() & ~jnp.isnan(statistic)
        )

    pvalue = map_members(one, noise, statistic, batch_size=max(1, 64 * BATCH // null.size))
    return poison(special.at_most(pvalue, 1.0), valid_pmf(null).all())
