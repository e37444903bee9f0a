"""Guarantees that compare a log-concave distribution with a shifted copy of itself.

A step of the recursion is then a shift of the quantile, so ``k`` steps need no loop.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._numerics import special
from jaxcnd._numerics.checks import NON_NEGATIVE, Real
from jaxcnd.tradeoffs._base import Tradeoff
from jaxcnd.tradeoffs._tail import Mgf, Tail, centre_mass, split_cell


class Standard(Tail):
    """A parameter-free symmetric distribution. Its ``mass`` holds on the whole line."""

    def central(self, z: Array) -> Array:
        """Return ``2 cdf(z) - 1`` without cancelling near zero."""
        raise NotImplementedError

    def transform(self, tilt: Array, s: Array) -> tuple[Array, Array]:
        """Return the mgf at ``s``, whose real part is ``tilt``, as ``Mgf`` does."""
        raise NotImplementedError


class ShiftFamily(Tradeoff):
    _standard: ClassVar[Standard]

    @property
    def _shift(self) -> Real:
        raise NotImplementedError

    def _valid(self) -> Array:
        return NON_NEGATIVE.contains(self._shift)

    def _moved(self, u: Array, direction: int, reflect: int) -> Array:
        """Return ``cdf(reflect * (quantile(u) + direction * shift))``."""
        inner = (u > 0) & (u < 1)
        safe = jnp.where(inner, u, 0.5)
        z = self._standard.quantile(jnp.where(safe > 0.5, 1 - safe, safe))
        z = jnp.where(safe > 0.5, -z, z) + direction * special.at_most(self._shift, 1e4)
        return jnp.where(inner, self._standard.mass(reflect * z), u if reflect > 0 else 1 - u)

    def _beta(self, alpha: Array) -> Array:
        return self._moved(alpha, 1, -1)

    def _power(self, alpha: Array) -> Array:
        return self._moved(alpha, 1, 1)

    def _level(self, power: Array) -> Array:
        return self._moved(power, -1, 1)

    def _fixed(self, dtype: Any) -> Array:
        return self._standard.mass(-special.at_most(self._shift, 1e4) / 2)

    def _closed_form(self) -> Tail:
        return ShiftTail(self)


class ShiftTail(Tail):
    """The canonical noise that is uniform on [-1/2, 1/2]."""

    def __init__(self, f: ShiftFamily) -> None:
        self.f = f
        self.shift = special.at_most(f._shift, 1e4)
        self.c = f._fixed(self.shift.dtype)
        self.height = f._standard.central(self.shift / 2)

    def valid(self) -> Array:
        return self.f._valid() & (self.height > 0)

    def _scores(self, x: Array) -> tuple[Array, Array]:
        """Return the standard quantiles of the mass at ``x`` and at its image in the centre."""
        k, offset = split_cell(x)
        mass = centre_mass(jnp.where(offset > 0, -offset, offset), self.c, self.height)
        z = jnp.where(
            mass > 0, self.f._standard.quantile(jnp.where(mass > 0, mass, 0.5)), -self.shift / 2
        )
        z = jnp.where(offset > 0, -z, z)
        return z - k * jnp.where(k > 0, self.shift, 0.0), z

    def _unless_uniform(self, x: Array, log_value: Array) -> Array:
        return jnp.where(jnp.isinf(self.f._shift) & (x < -0.5), -jnp.inf, log_value)

    def mass(self, x: Array) -> Array:
        outer = self.f._standard.mass(self._scores(x)[0])
        return jnp.where(
            x < -0.5, outer, centre_mass(special.at_least(x, -0.5), self.c, self.height)
        )

    def log_mass(self, x: Array) -> Array:
        return self._unless_uniform(x, self.f._standard.log_mass(self._scores(x)[0]))

    def log_density(self, x: Array) -> Array:
        here, centre = map(self.f._standard.log_density, self._scores(x))
        return self._unless_uniform(
            x, jnp.log(self.height) + jnp.where(x < -0.5, here - centre, 0.0)
        )

    def quantile(self, u: Array) -> Array:
        edge = jnp.where(jnp.isinf(self.f._shift), -0.5, -jnp.inf)
        return jnp.where(u > 0, self.draw(jnp.where(u > 0, u, 0.5)), edge)

    def draw(self, u: Array) -> Array:
        z = self.f._standard.quantile(u)
        k = lax.stop_gradient(jnp.round(-z / self.shift))
        return self.f._standard.central(z + k * self.shift) / (2 * self.height) - k


class ScaledTail(Tail):
    """The smooth canonical noise: the standard distribution divided by the shift."""

    def __init__(self, f: ShiftFamily) -> None:
        self.f = f

    def valid(self) -> Array:
        return self.f._shift > 0

    def _score(self, x: Array) -> Array:
        # An infinite shift is no noise at all, and zero times it must stay zero.
        endless = jnp.isinf(self.f._shift)
        return jnp.where(endless & (x < 0), -jnp.inf, x * jnp.where(endless, 0.0, self.f._shift))

    def mass(self, x: Array) -> Array:
        return self.f._standard.mass(self._score(x))

    def log_mass(self, x: Array) -> Array:
        return self.f._standard.log_mass(self._score(x))

    def log_density(self, x: Array) -> Array:
        standard = self.f._standard.log_density(self._score(x))
        return standard + jnp.where(jnp.isinf(standard), 0.0, jnp.log(self.f._shift))

    def quantile(self, u: Array) -> Array:
        edge = jnp.where(jnp.isinf(self.f._shift), 0.0, -jnp.inf)
        return jnp.where(u > 0, self.draw(jnp.where(u > 0, u, 0.5)), edge)

    def draw(self, u: Array) -> Array:
        return self.f._standard.quantile(u) / self.f._shift

    def variance(self) -> Array:
        return self.f._standard.variance() / self.f._shift**2

    def mgf(self) -> Mgf:
        return _ScaledMgf(self.f)


class _ScaledMgf(Mgf):
    def __init__(self, f: ShiftFamily) -> None:
        self.f = f

    def __call__(self, tilt: Array, t: Array | None = None) -> tuple[Array, Array]:
        tilt = tilt / self.f._shift
        return self.f._standard.transform(
            tilt, tilt if t is None else tilt + 1j * (t / self.f._shift)
        )
