"""The lower tail ``F(-t) = f_t(1/2)`` of a family that has no closed form.

Below the mass at which a callable's rounding could show, the log of the tail follows its tangent.
That keeps the noise log-concave, and only adds to it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.chebyshev import chebvander

from jaxcnd._jax import xlax
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import Shape
from jaxcnd._math import loops, roots, special
from jaxcnd.noise._tabulate._chebyshev import chebyshev, position
from jaxcnd.noise._tails._base import Tail
from jaxcnd.noise._tails._moments import histogram_cf, simpson_weights
from jaxcnd.tradeoffs import Family, resolution

# A pair of values is for float32 and for float64.

_TERMS = 12, 26
"""Enough for a logistic tail to meet the tolerances, which is harder than a normal one."""
_ABSOLUTE, _RELATIVE = (2e-6, 1e-9), (1e-3, 1e-6)
"""How far the mass at a draw may be from its uniform number, beyond the curve's own rounding."""
_TESTED_PER_TERM, _ROUNDING_UNITS = 16, 2
_VARIANCE_STEPS = 4096
"""Simpson's rule on this many reaches 1e-10 for a smooth density."""


class _Polynomial(NamedTuple):
    """``quantile(u) = log(2u) * chebyshev(terms, position)``, and whether that is accurate."""

    terms: Array
    fits: Array


class FamilyTail(Tail):
    """``is_smooth`` promises that a polynomial fits, so that draws need no other route."""

    family: Family
    is_smooth: bool
    ok: Array
    scale: Array
    edge: Array
    rate: Array
    _static = ("is_smooth",)

    def __init__(self, family: Family, ok: Array, like: Array, is_smooth: bool) -> None:
        self.family, self.is_smooth = family, is_smooth
        self.ok, self.scale = ok, lax.stop_gradient(family.scale(like))
        self.edge = self._solve(jnp.full_like(self.scale, resolution(like)))
        self.rate = roots.value_and_slope(self._own_log_mass, self.edge)[1]

    @property
    def _shape(self) -> Shape:
        return self.scale.shape

    @property
    def _log_2floor(self) -> float:
        return math.log(2 * resolution(self.scale))

    def valid(self) -> Array:
        return self.ok

    def _own_log_mass(self, x: Array) -> Array:
        return special.safe_log(self.family.lower_tail(-x))

    def _solve(self, u: Array) -> Array:
        """The tail is convex and its log is concave, so their tangents at zero bracket the root."""
        u = jnp.broadcast_to(u, jnp.broadcast_shapes(u.shape, self._shape))
        low, high = jnp.log(2 * u), 2 * u - 1
        params = self.family, self.scale, jnp.log(u)
        root = roots.newton(_log_excess, params, 2 * low - 1, high / 2, (low + high) / 2)
        return self.scale * root

    def log_mass(self, x: Array) -> Array:
        held = special.at_least(x, self.edge)
        tangent = self._log_2floor - math.log(2) + (x - self.edge) * self.rate
        return jnp.where(x < self.edge, tangent, self._own_log_mass(held))

    def mass(self, x: Array) -> Array:
        return jnp.exp(self.log_mass(x))

    def log_density(self, x: Array) -> Array:
        log_mass, slope = roots.value_and_slope(self.log_mass, x + jnp.zeros_like(self.scale))
        return log_mass + special.safe_log(slope)

    def _beyond_edge(self, log_2u: Array) -> Array:
        return special.at_most(log_2u - self._log_2floor, 0.0) * (1 / self.rate)

    def quantile(self, u: Array) -> Array:
        log_2u = jnp.log(2 * jnp.where(u > 0, u, 0.5))
        x = self._solve(special.at_least(u, resolution(u))) + self._beyond_edge(log_2u)
        return jnp.where(u > 0, x, -jnp.inf)

    def draw(self, u: Array) -> Array:
        terms, fits = self.polynomial()
        if self.is_smooth:
            return poison(self._evaluate(terms, jnp.log(2 * u)), fits)
        return xlax.cond(
            loops.anywhere(~fits),
            lambda: self.quantile(u),
            lambda: self._evaluate(terms, jnp.log(2 * u)),
        )

    def _evaluate(self, terms: Array, log_2u: Array) -> Array:
        held = special.at_least(log_2u, self._log_2floor)
        ratio = chebyshev(terms, position(held, self._log_2floor))
        return held * ratio + self._beyond_edge(log_2u)

    def _before_batch(self, values: np.ndarray) -> Array:
        return jnp.asarray(values, self.scale.dtype).reshape(-1, *[1] * len(self._shape))

    def _log_2u_at(self, positions: np.ndarray) -> Array:
        """Undo ``position``."""
        growth = (1 - self._log_2floor / math.log(2)) ** ((positions + 1) / 2)
        return self._before_batch(math.log(2) * (1 - growth))

    def polynomial(self) -> _Polynomial:
        """Interpolate the quantile at Chebyshev points, and test the result between them."""
        count = special.by_precision(self.scale, *_TERMS)
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        log_2u = self._log_2u_at(nodes)
        ratios = jnp.moveaxis(self._solve(jnp.exp(log_2u) / 2) / log_2u, 0, -1)
        to_terms = jnp.asarray(np.linalg.inv(chebvander(nodes, count - 1)).T, ratios.dtype)
        terms = special.matmul(ratios, to_terms)

        tested = self._log_2u_at(np.cos(np.linspace(0, np.pi, _TESTED_PER_TERM * count)))
        fixed, u = lax.stop_gradient(self), jnp.exp(tested) / 2
        error = jnp.abs(fixed.mass(fixed._evaluate(lax.stop_gradient(terms), tested)) - u)
        absolute, relative = (special.by_precision(u, *pair) for pair in (_ABSOLUTE, _RELATIVE))
        allowed = jnp.minimum(absolute, relative * u) + _ROUNDING_UNITS * special.eps(u)
        return _Polynomial(terms, jnp.all(error <= allowed, axis=0))

    def variance(self) -> Array:
        """Integrate ``4 |x| cdf(x)`` out to the edge, and along the tangent from there."""
        shares = self._before_batch(np.linspace(0, 1, _VARIANCE_STEPS + 1))
        weights = self._before_batch(simpson_weights(_VARIANCE_STEPS))
        masses = self.family.lower_tail(-shares * self.edge)
        inside = self.edge**2 * jnp.sum(weights * shares * masses, axis=0)
        return 4 * (inside + resolution(self.scale) * (1 / self.rate - self.edge) / self.rate)

    def cf(self, t: Array) -> Array:
        return histogram_cf(self, t)


def _log_excess(params: tuple[Family, Array, Array], z: Array) -> Array:
    family, scale, log_u = params
    return special.safe_log(family.lower_tail(-scale * z)) - log_u
