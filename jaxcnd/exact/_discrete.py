"""Exact discrete Laplace and discrete Gaussian noise, from exact exponentials."""

import numpy as np

from jaxcnd.exact._ratios import Ratios, exactly
from jaxcnd.exact._smooth import exponential
from jaxcnd.exact._uniforms import Entropy, floors, turns

_ZERO, _ONE = exactly("0", [0]), exactly("1", [1])


def discrete_laplace(entropy: Entropy, count: int, scale: Ratios) -> np.ndarray:
    """The floor of an exponential is geometric, and this noise is the difference of two."""
    first, second = (floors(_ZERO, scale, exponential(entropy, count)) for _ in range(2))
    return first - second


def discrete_gaussian(entropy: Entropy, count: int, sigma: Ratios) -> np.ndarray:
    """Thin discrete Laplace noise, as Canonne, Kamath and Steinke do (arXiv 2004.00010).

    A proposal ``k`` of scale ``t`` is kept with chance ``exp(-(|k| - sigma^2 / t)^2 / 2 sigma^2)``,
    which is that of an exponential exceeding the exponent's size.
    """
    found, pending, tries = np.empty(count, object), np.arange(count), turns()
    while pending.size:
        next(tries)
        a, b = sigma.take(pending)
        t = a // b + 1
        found[pending] = k = discrete_laplace(entropy, pending.size, Ratios(t, np.ones_like(t)))
        exponent = Ratios(-((abs(k) * (b * b * t) - a * a) ** 2), 2 * (a * b * t) ** 2)
        pending = pending[floors(exponent, _ONE, exponential(entropy, pending.size)) < 0]
    return found
