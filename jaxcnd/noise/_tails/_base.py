"""The lower half of a symmetric distribution, from which every noise method is built.

Runs in NumPy or JAX.
"""

from typing import Any, ClassVar

from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.pytrees import Node


class Tail(Node):
    """A distribution for finite ``x <= 0`` and ``0 <= u <= 1/2``, where nothing rounds to 1."""

    has_lookups: ClassVar[bool] = False
    is_whole: ClassVar[bool] = False
    """The noise is whole numbers, and this cdf is theirs only halfway between them."""

    def valid(self) -> Array:
        """Whether the parameters describe a distribution."""
        raise NotImplementedError

    def mass(self, x: Array) -> Array:
        raise NotImplementedError

    def log_mass(self, x: Array) -> Array:
        raise NotImplementedError

    def log_density(self, x: Array) -> Array:
        raise NotImplementedError

    def peak(self, zero: Array) -> Array:
        """The density at ``zero``, which gives the result's shape and type."""
        return xp.exp(self.log_density(zero))

    def quantile(self, u: Array) -> Array:
        raise NotImplementedError

    def draw(self, u: Array) -> Array:
        """The quantile for the ``u >= 2^-65`` that sampling produces."""
        return self.quantile(u)

    def next_mass(self, mass: Array, x: Array) -> Array:
        """The mass at ``x``, given the mass at ``x + 1``."""
        return self.mass(x)

    def variance(self) -> Any:
        """The variance, or None if it has no closed form."""
        return None

    def mgf(self) -> "Mgf | None":
        """The moment generating function, or None if it has no closed form."""
        return None

    def cf(self, t: Array) -> Array | None:
        """The characteristic function at finite ``t``, or None if it has no closed form."""
        mgf = self.mgf()
        return None if mgf is None else mgf(xp.zeros_like(t), t)[1].real

    def cdf(self, x: Array) -> Array:
        """The cdf on the whole line."""
        mass = xp.where(xp.isinf(x), 0.0, self.mass(reflect(x)))
        return xp.where(x > 0, 1 - mass, mass)


class Mgf(Node):
    def __call__(self, tilt: Array, t: Array | None = None) -> tuple[Array, Array]:
        """Return ``E exp((tilt + it) N)`` for ``tilt >= 0``: one tilt, or any without ``t``.

        The pair ``(scale, value)`` stands for ``exp(scale) * value``, so that nothing overflows.
        The scale depends on ``tilt`` alone, and is zero when that is.
        """
        raise NotImplementedError


def reflect(x: Array) -> Array:
    """Reflect onto the finite lower half-line. Unlike ``-abs``, this has a slope at zero."""
    return xp.where(xp.isfinite(x), xp.where(x > 0, -x, x), 0.0)


def split_cell(x: Array) -> tuple[Array, Array]:
    """Write ``x`` as ``offset - k``, with ``k`` whole and ``offset`` in [-1/2, 1/2)."""
    k = xlax.stop_gradient(xp.round(-x))
    k = xp.where(x + k >= 0.5, k - 1, k)
    return k, x + k


def centre_mass(offset: Array, c: Array, height: Array) -> Array:
    """The cdf on [-1/2, 1/2], which rises from ``c`` with slope ``height = 1 - 2c``."""
    return xp.where(offset < -0.25, c + height * (offset + 0.5), 0.5 + height * offset)
