"""The repro-sample p-value on a dense grid of parameters, in NumPy."""

import functools

import jax
import numpy as np


@functools.partial(jax.jit, static_argnums=0)
def _releases(simulate, keys, thetas):
    return jax.lax.map(lambda theta: jax.vmap(simulate, (0, None))(keys, theta), thetas)


def pvalues(key, observed, simulate, thetas, replicates=200):
    releases = np.float64(_releases(simulate, jax.random.split(key, replicates), thetas))
    releases = releases.reshape(len(thetas), replicates, -1)
    pools = np.concatenate(
        [np.broadcast_to(np.ravel(observed), releases[:, :1].shape), releases], 1
    )
    pools -= pools.mean(axis=1, keepdims=True)
    distances = np.sum(pools @ np.linalg.pinv(pools.mT @ pools, hermitian=True) * pools, axis=2)
    return np.mean(distances >= distances[:, :1] * (1 - 1e-9), axis=1)


def grid(low, high, points):
    axes = np.linspace(low, high, points).reshape(points, -1).T
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, *np.shape(low))


def shortfalls(interval, accepted):
    """Return how far the accepted points reach past each end, as shares of the width."""
    low, high = np.float64(tuple(interval))
    return np.array([low - accepted.min(axis=0), accepted.max(axis=0) - high]) / (high - low)
