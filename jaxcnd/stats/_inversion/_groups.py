"""The centred difference ``T`` of two noisy proportions: its transforms, and Chernoff bounds on it.

Runs in NumPy or JAX.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.pytrees import Node
from jaxcnd._math import special, vectorised
from jaxcnd.noise import HistogramMgf, Mgf, Tail
from jaxcnd.stats._shared._arguments import PerGroup

_VARIANCE_AT_UNIT_PEAK = 0.2
"""Between a normal's 0.16 and a Laplace's 0.5. It only centres a wide search for a tilt."""
_NO_VARIANCE = 1e-30
"""Keeps the scale of a statistic without noise or spread above zero."""
_LADDER = 2.0 ** np.arange(-10, 6, 1 / 3)
"""Tilts per standard deviation. The best of them is within 2% of the best exponent."""
_SMALL_TILT, _BENNETT_CURVATURE = 0.1, 0.52
"""Below this ``x``, ``exp(x) - 1 - x`` cancels, and is at most this multiple of ``x^2``."""


class Estimate(NamedTuple):
    value: Array
    error: Array

    def where(self, flag: Array, other: "Estimate") -> "Estimate":
        return Estimate(*(xp.where(flag, a, b) for a, b in zip(self, other, strict=True)))


class Transform(Node):
    """One noise's moment generating function, at complex arguments, and its density at zero."""

    is_whole: bool
    peak: Array
    mgf: Mgf
    _static = ("is_whole",)

    def __init__(self, tail: Tail, like: Array) -> None:
        self.is_whole = tail.is_whole
        self.peak = xlax.stop_gradient(xp.exp(tail.log_density(xp.zeros_like(like))))
        self.mgf = tail.mgf() or HistogramMgf(tail, like)

    def log_mgf(self, tilts: Array) -> Array:
        scale, value = self.mgf(xp.where(tilts < 0, -tilts, tilts))
        return scale + xp.log(value)

    def cf(self, t: Array) -> Array:
        return self.mgf(xp.zeros((), t.dtype), t.ravel())[1].real.reshape(t.shape)

    def tilted_cf(self, tilt: Array, log_mgf: Array, t: Array) -> Array:
        """Return the cf, at a vector ``t``, of the noise weighted by ``exp(tilt x - log_mgf)``."""
        # Symmetry turns a negative tilt into a positive one.
        scale, value = self.mgf(xp.where(tilt < 0, -tilt, tilt), xp.where(tilt < 0, -t, t))
        return value * xp.exp(scale - log_mgf)


class Groups(NamedTuple):
    """``T`` is the sum over two groups of ``weight * (count - size * rate + noise)``.

    The groups lie on the first axis. ``rate`` has a second axis, over elements that share the rest.
    """

    noises: PerGroup
    size: Array
    weight: Array
    rate: Array

    def counts_log_mgf(self, tilts: Array) -> Array:
        """Return the counts' part of the log mgf, for one tilt or for one element."""
        x, size, rate = xp.outer(self.weight, tilts), self.size[:, None], self.rate
        small = xp.abs(x) < 1
        near = xp.log1p(rate * xp.expm1(xp.where(small, x, 0.0)))
        far = xp.logaddexp(xp.log1p(-rate), special.safe_log(rate) + x)
        return xp.sum(size * (xp.where(small, near, far) - rate * x), axis=0)

    def noise_log_mgf(self, tilts: Array) -> Array:
        return self.noise_log_mgfs(xp.outer(self.weight, tilts)).sum(axis=0)

    def noise_log_mgfs(self, tilts: Array) -> Array:
        return self.noises.vmap(Transform.log_mgf, tilts, elementwise=True)

    def tilted_cfs(self, tilts: Array, log_mgfs: Array, angles: Array) -> Array:
        return self.noises.vmap(Transform.tilted_cf, tilts, log_mgfs, angles)

    def peaks(self) -> Array:
        return self.noises.vmap(lambda noise: noise.peak)

    def largest_variances(self) -> Array:
        """Return each count's variance, for the element where it is largest."""
        return self.size * xp.max(self.rate * (1 - self.rate), axis=1)

    def scale(self) -> Array:
        """Return a rough standard deviation of ``T``."""
        variances = self.largest_variances() + _VARIANCE_AT_UNIT_PEAK / self.peaks() ** 2
        return xp.sqrt(xp.sum(self.weight**2 * variances) + _NO_VARIANCE)

    def radius(self, chance: Array | float) -> Array:
        """Return a distance that no element's ``T`` exceeds, either way, with this chance."""
        tilts = tilt_ladder(self.scale())
        x = xp.abs(xp.outer(self.weight, tilts))
        growth = xp.where(x < _SMALL_TILT, _BENNETT_CURVATURE * x * x, special.safe_exp(x) - 1 - x)
        bennett = self.largest_variances()[:, None] * growth
        hoeffding = self.size[:, None] * x * x / 8
        log_mgf = xp.minimum(bennett, hoeffding).sum(axis=0) + self.noise_log_mgf(tilts)
        return xp.nanmin((log_mgf - xp.log(chance)) / tilts)


def tilt_ladder(scale: Array) -> Array:
    return xp.asarray(_LADDER, scale.dtype) / scale


class Design(NamedTuple):
    """Two groups and their noises' transforms. ``T`` sums ``weight`` times each centred count."""

    noises: PerGroup
    n: Array
    m: Array
    weight: Array
    allowed_error: Array | float = 0.0
    """An error in a tail that will do, where it is more than the usual."""

    @classmethod
    def of(cls, tails: PerGroup, n: Array, m: Array) -> "Design":
        """Return the design for the difference of two proportions."""
        noises = tails.map(lambda tail: Transform(tail, xp.zeros((), n.dtype)))
        return cls._of_difference(noises, n, m)

    def resized(self, n: Array, m: Array) -> "Design":
        return self._of_difference(self.noises, n, m)

    @classmethod
    def _of_difference(cls, noises: PerGroup, n: Array, m: Array) -> "Design":
        return cls(noises, n, m, xp.stack([1 / n, -1 / m]))

    def groups(self, rates: Array, weight: Array | None = None) -> Groups:
        """``rates`` has a row for each element."""
        weight = self.weight if weight is None else weight
        return Groups(self.noises, xp.stack([self.n, self.m]), weight, rates.T)

    @property
    def has_whole_noise(self) -> bool:
        return any(noise.is_whole for noise in self.noises.each)

    @property
    def is_all_whole(self) -> bool:
        return all(noise.is_whole for noise in self.noises.each)

    def spread(self) -> Array:
        """Return the most that spreading whole noise over its cells moves ``T``."""
        return xp.sum(self.noises.vmap(lambda noise: noise.is_whole) * xp.abs(self.weight)) / 2

    def is_on_one_lattice(self) -> Array:
        return self.is_all_whole & (xp.abs(self.weight[0]) == xp.abs(self.weight[1]))


def count_transform(
    size: Array, rate: Array, centre: Array, angles: Array, versines: Array, sines: Array
) -> tuple[Array, Array]:
    """Return the log size and the phase of the cf of ``Binomial(size, rate) - size * centre``.

    ``versines`` is one minus the cosine of ``angles``.
    """
    shrink = special.at_most(2 * rate * (1 - rate) * versines, 1 - special.eps(rate))
    one_trial = vectorised.arctan2(rate * sines, 1 - rate * versines)
    return size / 2 * vectorised.log1p(-shrink), size * (one_trial - centre * angles)
