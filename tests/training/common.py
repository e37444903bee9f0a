"""What the tests of the transformations share."""

import functools

import jax
import numpy as np

from jaxcnd import ApproxDP, GaussianNoise, training

KEY, NOISE, SILENT = jax.random.key(0), GaussianNoise(1.0), GaussianNoise(np.inf)
ORDERS = {"l2": 2, "l1": 1, "linf": np.inf}
TARGET = ApproxDP(3.0, 1e-5)


@functools.cache
def small_plan(**options):
    return training.plan(TARGET, 240, 20, 2, **options)


def one_update(transform, grads, params=None, **extra):
    return transform.update(grads, transform.init(params), **extra)[0]


def clipped_sum(rows, limit, norm="l2"):
    """Clip and sum in NumPy's longest type, whose range holds the square of any float32."""
    rows = np.asarray(rows, np.longdouble)
    sizes = np.linalg.norm(rows, ORDERS[norm], axis=1, keepdims=True)
    return (rows * (limit / np.maximum(sizes, limit))).sum(axis=0).astype(float)
