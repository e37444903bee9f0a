"""The canonical noises of a shift family, such as Gaussian DP.

A step of the recursion is a shift of the standard quantile, so ``k`` steps need no loop.

Runs in NumPy or JAX.
"""

from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd._math.standard import ENDLESS_SHIFT, Standard
from jaxcnd.noise._tails._base import Mgf, Tail, centre_mass, split_cell


class ShiftTail(Tail):
    """The canonical noise that is uniform on [-1/2, 1/2]."""

    standard: Standard
    is_uniform: Array
    shift: Array
    c: Array
    height: Array

    def __init__(self, standard: Standard, shift: Array) -> None:
        self.standard, self.is_uniform = standard, xp.isinf(shift)
        self.shift = special.at_most(shift, ENDLESS_SHIFT)
        self.c, self.height = standard.cdf(-self.shift / 2), standard.central(self.shift / 2)

    def valid(self) -> Array:
        return self.height >= special.tiny(self.height)

    def _scores(self, x: Array) -> tuple[Array, Array]:
        """Return the standard quantiles of the mass at ``x`` and at its image in the centre."""
        k, offset = split_cell(x)
        mass = centre_mass(xp.where(offset > 0, -offset, offset), self.c, self.height)
        quantile = self.standard.quantile(xp.where(mass > 0, mass, 0.5))
        z = xp.where(mass > 0, quantile, -self.shift / 2)
        z = xp.where(offset > 0, -z, z)
        return z - k * xp.where(k > 0, self.shift, 0.0), z

    def _unless_uniform(self, x: Array, log_value: Array) -> Array:
        return xp.where(self.is_uniform & (x < -0.5), -xp.inf, log_value)

    def mass(self, x: Array) -> Array:
        outer = self.standard.cdf(self._scores(x)[0])
        centre = centre_mass(special.at_least(x, -0.5), self.c, self.height)
        return xp.where(x < -0.5, outer, centre)

    def log_mass(self, x: Array) -> Array:
        return self._unless_uniform(x, self.standard.log_cdf(self._scores(x)[0]))

    def log_density(self, x: Array) -> Array:
        here, centre = map(self.standard.log_density, self._scores(x))
        fall = xp.where(x < -0.5, here - centre, 0.0)
        return self._unless_uniform(x, xp.log(self.height) + fall)

    def quantile(self, u: Array) -> Array:
        edge = xp.where(self.is_uniform, -0.5, -xp.inf)
        return xp.where(u > 0, self.draw(xp.where(u > 0, u, 0.5)), edge)

    def draw(self, u: Array) -> Array:
        z = self.standard.quantile(u)
        k = xlax.stop_gradient(xp.round(-z / self.shift))
        return self.standard.central(z + k * self.shift) / (2 * self.height) - k


class ScaledTail(Tail):
    """The smooth canonical noise: the standard distribution divided by the shift."""

    standard: Standard
    shift: Array

    def __init__(self, standard: Standard, shift: Array) -> None:
        self.standard, self.shift = standard, shift

    def valid(self) -> Array:
        return self.shift > 0

    def _score(self, x: Array) -> Array:
        # An infinite shift is no noise at all, and zero times it must stay zero.
        endless = xp.isinf(self.shift)
        return xp.where(endless & (x < 0), -xp.inf, x * xp.where(endless, 0.0, self.shift))

    def mass(self, x: Array) -> Array:
        return self.standard.cdf(self._score(x))

    def log_mass(self, x: Array) -> Array:
        return self.standard.log_cdf(self._score(x))

    def log_density(self, x: Array) -> Array:
        log_density = self.standard.log_density(self._score(x))
        return log_density + xp.where(xp.isinf(log_density), 0.0, xp.log(self.shift))

    def quantile(self, u: Array) -> Array:
        edge = xp.where(xp.isinf(self.shift), 0.0, -xp.inf)
        return xp.where(u > 0, self.draw(xp.where(u > 0, u, 0.5)), edge)

    def draw(self, u: Array) -> Array:
        return self.standard.quantile(u) / self.shift

    def variance(self) -> Array:
        return self.standard.variance() / self.shift**2

    def mgf(self) -> Mgf:
        return _ScaledMgf(self.standard, self.shift)


class _ScaledMgf(Mgf):
    standard: Standard
    shift: Array

    def __init__(self, standard: Standard, shift: Array) -> None:
        self.standard, self.shift = standard, shift

    def __call__(self, tilt: Array, t: Array | None = None) -> tuple[Array, Array]:
        tilt = tilt / self.shift
        s = tilt if t is None else tilt + 1j * (t / self.shift)
        return self.standard.mgf(tilt, s)
