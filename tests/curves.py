"""Curves that several test modules share."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

import jaxcnd


def gaussian(alpha, mu):
    return ndtr(ndtri(1 - alpha) - mu)


def gaussian_power(alpha, mu):
    return ndtr(ndtri(alpha) + mu)


def logistic(alpha, shift):
    return (1 - alpha) / (1 + alpha * jnp.expm1(shift))


def logistic_power(alpha, shift):
    return alpha * jnp.exp(shift) / (1 + alpha * jnp.expm1(shift))


def approx(alpha, epsilon, delta):
    steep, flat = 1 - delta - jnp.exp(epsilon) * alpha, jnp.exp(-epsilon) * (1 - delta - alpha)
    return jnp.maximum(0, jnp.maximum(steep, flat))


def random_polygon(seed, delta=0.0):
    """Return a symmetric convex curve with three random slopes on each side of its fixed point."""
    rng = np.random.default_rng(seed)
    slopes = 1 + np.sort(rng.exponential(2.0, 3))[::-1] + 0.05
    widths = rng.dirichlet(np.ones(3)) + 0.02
    widths *= (1 - delta) / np.sum(widths * (1 + slopes))
    alpha, beta = np.r_[0, np.cumsum(widths)], 1 - delta - np.r_[0, np.cumsum(widths * slopes)]
    alpha, beta = np.r_[alpha, beta[-2::-1]], np.r_[beta, alpha[-2::-1]]
    if delta:
        alpha, beta = np.r_[alpha, 1], np.r_[beta, 0]
    return jaxcnd.PiecewiseLinear(alpha, beta)


def logistic_family(t, epsilon):
    return jaxcnd.CustomTradeoff(logistic, t * epsilon)
