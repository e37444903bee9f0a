"""The Tulap distribution in closed form: the canonical noise of (epsilon, delta)-DP.

Runs in NumPy or JAX.
"""

import math
from typing import Any

import jax
from jax import Array

from jaxcnd._checks import PROBABILITY
from jaxcnd._jax import backend, batched, derivatives, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.promotion import custom_jvp
from jaxcnd._math import special, vectorised
from jaxcnd.noise._tails._base import Mgf, Tail, centre_mass, split_cell

_UNDERFLOW = 1e4
"""``exp`` of minus this is zero, so a larger exponent is held here and its products stay finite."""
_SMALL_EXPONENT, _SERIES_TERMS = 0.5, (9, 16)
"""Below this exponent ``1 - exp(-x)`` is summed as a series, of a length for each precision."""
_SMALL_RATIO, _LOG_SERIES = 1e-3, [1 / j for j in range(1, 7)]
"""Below this, ``log1p(x) / x`` is summed as a series, whose derivative does not cancel."""
_ROUNDING_DEPTH, _MGF_DEPTH = 60.0, (80.0, 700.0)
"""The e-folds at which an endless tail is cut: past rounding, or for a tilt near underflow."""


class TulapTail(Tail):
    """The density is ``height * exp(-epsilon k)`` on the k-th cell, until the mass runs out."""

    exact_epsilon: Array
    epsilon: Array
    delta: Array
    c: Array
    height: Array
    loss_rate: Array
    horizon: Array

    def __init__(self, epsilon: Array, delta: Array) -> None:
        self.exact_epsilon = epsilon
        self.epsilon = special.at_most(epsilon, _UNDERFLOW)
        self.delta = delta
        self.c = (1 - delta) * special.sigmoid(-epsilon)
        self.height = xp.tanh(self.epsilon / 2) + 2 * delta * special.sigmoid(-self.epsilon)
        self.loss_rate = delta * xp.exp(-self.epsilon) / special.exprel(-self.epsilon)
        # The mass is zero beyond this, where k * epsilon could overflow.
        self.horizon = xlax.stop_gradient(1 + _UNDERFLOW / self.epsilon)

    def valid(self) -> Array:
        return (
            (self.epsilon >= 0)
            & PROBABILITY.contains(self.delta)
            & (self.height >= special.tiny(self.height))
        )

    def mass(self, x: Array) -> Array:
        k, offset = split_cell(special.at_least(x, -self.horizon))
        fall = k * self.epsilon
        centre, decay = centre_mass(offset, self.c, self.height), xp.exp(-fall)
        if batched.is_surely(self.delta == 0):
            return centre * decay
        # Each step outward also takes away delta, which later steps shrink: a geometric sum.
        terms = [1 / math.factorial(j) for j in range(1, special.by_precision(x, *_SERIES_TERMS))]
        series = k * special.horner(terms, -special.at_most(fall, _SMALL_EXPONENT))
        # The floor keeps the reciprocal's square, which its derivative has, finite.
        per_epsilon = 1 / special.at_least(self.epsilon, special.tiny(x) ** 0.45)
        steps = xp.where(fall < _SMALL_EXPONENT, series, (1 - decay) * per_epsilon)
        return special.at_least(centre * decay - self.loss_rate * steps, 0.0)

    def _log_decay(self, k: Array) -> Array:
        return xp.where(k > 0, -k * xp.where(k > 0, self.exact_epsilon, 0.0), 0.0)

    def log_mass(self, x: Array) -> Array:
        k, offset = split_cell(x)
        centre = centre_mass(offset, self.c, self.height)
        untruncated = special.safe_log(centre) + self._log_decay(k)
        mass = self.mass(x)
        direct = (self.delta > 0) | (mass > special.tiny(x) ** 0.25)
        return xp.where(direct, special.safe_log(xp.where(direct, mass, 1.0)), untruncated)

    def log_density(self, x: Array) -> Array:
        k, _ = split_cell(x)
        inside = (self.delta == 0) | (k == 0) | (self.mass(x) > 0)
        return xp.where(inside, xp.log(self.height) + self._log_decay(k), -xp.inf)

    def quantile(self, u: Array) -> Array:
        epsilon = special.at_most(self.epsilon, -math.log(special.tiny(u)))
        rate = special.exprel(epsilon)
        # A step moves u by `gap`, and multiplies the gap by exp(epsilon).
        gap = self.delta + u * (epsilon * rate)
        outer, endless = u < self.c, gap <= 0
        gap = xp.where(outer & ~endless, gap, 1.0)
        distance = xp.where(outer, self.c - u, 0.0) * rate
        near = distance * epsilon < _SMALL_RATIO * gap
        plain = xp.where(near, distance, 0.0) / xp.where(near, gap, 1.0)
        series = plain * special.horner(_LOG_SERIES, -plain * epsilon)
        divisor = xp.where(epsilon > 0, epsilon, 1.0)
        logarithm = special.log1p_ratio(distance * epsilon, gap) / divisor
        steps = xp.where(near, series, logarithm)
        k = xlax.stop_gradient(xp.ceil(steps))
        inside = (k - steps) * special.exprel(epsilon * (k - steps)) / rate
        x = xp.where(endless, -xp.inf, inside - 0.5 - k)
        centre = outer | (u > 0) | (self.delta > 0) | xp.isinf(self.exact_epsilon)
        return xp.where(outer, x, xp.where(centre, (u - 0.5) / self.height, -xp.inf))

    def draw(self, u: Array) -> Array:
        return _draw(self, u)

    def extent(self, depth: float = 0.0) -> tuple[Array, Array]:
        """Return the number of whole cells beside the centre, and the width of the last part.

        An unbounded support is cut where the density has fallen by ``exp(-depth)``.
        """
        bounded = self.delta > 0
        edge = self.quantile(xp.where(bounded, 0.0, 0.5).astype(self.c.dtype))
        reach = xp.where(bounded, -edge - 0.5, depth / xp.where(bounded, 1.0, self.epsilon))
        whole = xlax.stop_gradient(xp.floor(reach))
        return whole, xp.where(bounded, reach - whole, 1.0)

    def variance(self) -> Array:
        if backend.is_numpy():
            return self._second_moment()
        # The slope in delta at zero is minus infinity. Just above zero it has that sign.
        at_edge = derivatives.is_differentiated(self.delta) & (self.delta == 0)
        nudge = xlax.stop_gradient(special.eps(self.c) ** 2 * special.at_most(self.epsilon, 1.0))
        delta = self.delta + xp.where(at_edge, nudge, 0.0)
        return TulapTail(self.exact_epsilon, delta)._second_moment()

    def _second_moment(self) -> Array:
        whole, part = self.extent(depth=_ROUNDING_DEPTH)
        mass, _, second = _geometric_moments(self.epsilon, whole)
        middle = whole + (1 + part) / 2
        last = xp.exp(-self.epsilon * (whole + 1)) * part * (middle**2 + part**2 / 12)
        return self.height / 12 + 2 * self.height * (second + mass / 12 + last)

    def mgf(self) -> Mgf:
        extent = self.extent(depth=special.by_precision(self.c, *_MGF_DEPTH))
        return _TulapMgf(self.epsilon, self.height, *extent)


@custom_jvp
def _draw(tail: TulapTail, u: Array) -> Array:
    """The quantile, without the series that keep its derivatives accurate near epsilon = 0."""
    # This floor on epsilon changes nothing, to the working precision, and avoids 0 / 0.
    epsilon = xp.clip(tail.epsilon, tail.delta * special.eps(u) / 16, -math.log(special.tiny(u)))
    growth = xp.expm1(epsilon)
    # Each quotient is a product with a reciprocal, which XLA can fuse into all of its uses.
    shortfall = xp.maximum(tail.c - u, 0.0) * (1 / (tail.delta / growth + u))
    steps = vectorised.log1p(shortfall) * (1 / epsilon)
    k = xp.ceil(steps)
    outer = vectorised.expm1(epsilon * (k - steps)) * (1 / growth) - 0.5 - k
    return xp.where(u < tail.c, outer, (u - 0.5) * (1 / tail.height))


_draw.defjvp(
    lambda primals, tangents: (_draw(*primals), jax.jvp(TulapTail.quantile, primals, tangents)[1])
)


class _TulapMgf(Mgf):
    epsilon: Array
    height: Array
    whole: Array
    part: Array

    def __init__(self, epsilon: Array, height: Array, whole: Array, part: Array) -> None:
        self.epsilon, self.height, self.whole, self.part = epsilon, height, whole, part

    def __call__(self, tilt: Array, t: Array | None = None) -> tuple[Array, Array]:
        epsilon, whole, part = self.epsilon, self.whole, self.part
        if t is not None and batched.is_surely(whole * (epsilon - tilt) > _ROUNDING_DEPTH):
            return tilt / 2, self._without_ends(tilt, t)
        s = lattice = tilt
        if t is not None:
            s, lattice = tilt + 1j * t, tilt + 1j * (t - 2 * xp.pi * xp.round(t / (2 * xp.pi)))
        # Exponents are measured from the largest, at the centre or in one of the last two cells.
        last = tilt * (whole + part) - (whole + 1) * epsilon
        peak = xlax.stop_gradient(xp.maximum(xp.maximum(whole * (tilt - epsilon), last), 0.0))

        # The whole cells on each side form a geometric series, summed from its larger end.
        z = xp.stack(xp.broadcast_arrays(lattice - epsilon, -lattice - epsilon, peak)[:2])
        fall = xp.where(z.real > 0, -z, z)
        many, one = special.exprel(xp.stack([whole * fall, fall]))
        largest_terms = special.exp(xp.where(z.real > 0, whole * z, z) - peak)
        cells = (largest_terms * whole * many / one).sum(axis=0)
        end_exponents = xp.stack([whole * z[0] + s * part - epsilon, (whole + 1) * z[1]])
        ends = special.exp(end_exponents - peak)
        full, partial = special.exprel(xp.stack(xp.broadcast_arrays(-s, -s * part)))
        value = full * (xp.exp(-peak) + cells) + part * partial * ends.sum(axis=0)
        return tilt / 2 + peak, self.height * special.exp((s - tilt) / 2) * value

    def _without_ends(self, tilt: Array, t: Array) -> Array:
        """Where the last cells are lost in rounding, the series sum to a tenth of the work."""
        half, epsilon = (tilt + 1j * t) / 2, self.epsilon
        sinh = xp.sinh(half)
        cell = xp.where(xp.abs(half) < special.eps(t), 1.0, sinh / half)
        # The lattice's factor, 1 / (1 - ratio^2), has its poles at tilts of plus and minus epsilon.
        ratio = sinh * (1 / xp.sinh(epsilon / 2))
        return self.height / xp.tanh(epsilon / 2) * xp.exp(-tilt / 2) * cell / (1 - ratio * ratio)


def _geometric_moments(epsilon: Array, count: Array) -> tuple[Array, Array, Array]:
    """Return the sums of ``k^p exp(-epsilon k)`` over ``k = 1..count``, for p = 0, 1 and 2.

    Built up by doubling from positive terms, since the closed form cancels for a small epsilon.
    """

    def append(state: Any, bit: Array) -> Any:
        n, s0, s1, s2 = state
        decay = xp.exp(-epsilon * n)
        s0, s1, s2 = (
            s0 + decay * s0,
            s1 + decay * (s1 + n * s0),
            s2 + decay * (s2 + n * (2 * s1 + n * s0)),
        )
        odd = xp.floor(count / bit) % 2
        n = 2 * n + odd
        term = odd * xp.exp(-epsilon * n)
        return (n, s0 + term, s1 + n * term, s2 + n * n * term), None

    bits = xp.asarray([2.0**j for j in range(63, -1, -1)], count.dtype)
    (_, s0, s1, s2), _ = xlax.scan(append, (xp.zeros_like(count),) * 4, bits)
    return s0, s1, xp.where(count < 2.0**64, s2, xp.inf)
