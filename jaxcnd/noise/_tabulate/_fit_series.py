"""Fit a ``Series`` to a smooth curve by least squares.

docs/methods.md derives the bound on its error.

Runs in NumPy or JAX.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebder

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import linalg, special
from jaxcnd.noise._tabulate._chebyshev import chebyshev_basis, position
from jaxcnd.noise._tabulate._series import Series
from jaxcnd.noise._tails._recursion import Recursion
from jaxcnd.tradeoffs import Tradeoff

_OUTER_POINTS, _CENTRE_POINTS = 1024, 256
"""So many more than there are coefficients that the residuals between them are no larger."""
_ROUNDING_UNITS = 4
"""The rounding of a curve's value. A small mass has this for each e-fold too, as an exp does."""
_SERIES_UNITS = 3
"""The rounding of a logarithm and the series that it multiplies."""
_DECAYS = 1.7, 3.0, 5.0
"""A few long steps allow many ``B``, so a ridge picks one whose coefficients fall at a given rate.
Those of an exponential tail fall at about the first, and of a normal tail at the last."""
_STEP_SHARE = 0.02
"""The part of the tolerance that the residuals of one e-fold of mass are weighed against."""


class Samples(NamedTuple):
    """A curve's power at masses that fall from ``c`` to a floor."""

    c: Array
    mass: Array
    power: Array
    rounding: Array
    """A bound on the rounding in ``power``."""
    usable: Array

    @property
    def reflected_power(self) -> Array:
        """The power, reflected into the lower half: by symmetry ``B(u) = -B(1 - u)``."""
        return xp.where(self.power > 0.5, 1 - self.power, self.power)


class Errors(NamedTuple):
    """Bounds on ``|cdf(quantile(u)) - u|``: as it is, and over ``u``."""

    absolute: Array | float
    relative: Array | float


class Fit(NamedTuple):
    series: Series
    error: Array
    """The absolute error, all rounding included."""
    misfit: Array
    """The share of either tolerance that is used by residuals too large to be rounding."""


def _falling(high: Array, low: Array, count: int) -> Array:
    """Return masses from ``high`` to ``low``, at Chebyshev points in ``log(-log u)``."""
    first, last = -xp.log(high), -xp.log(low)
    spacing = xp.asarray(np.sin(np.linspace(0, np.pi / 2, count)) ** 2, high.dtype)
    return high * xp.exp(-first * xp.expm1(xp.log(last / first) * spacing))


def sample_curve(f: Tradeoff, deepest: Array) -> Samples:
    """Read ``f`` down to ``deepest``, or to where the recursion's chord takes over."""
    recursion = Recursion(f, deepest)
    floor = xlax.stop_gradient(xp.maximum(deepest, recursion.trusted_from))
    mass = _falling(xlax.stop_gradient(recursion.c), floor, _OUTER_POINTS)
    power = recursion.curve.power_at(mass)
    start = xlax.stop_gradient(recursion).curve.power_at(0 * floor)
    # Forming 1 - alpha rounds alpha, and the curve's slope magnifies that.
    lost = 0.0 if recursion.is_precise else special.eps(mass)
    rounding = _ROUNDING_UNITS * special.eps(mass) * (1 - xp.log(power)) + lost / mass
    # A bounded support has no Abel function of this form.
    usable = recursion.valid() & (start <= lost) & (floor < mass[0])
    return Samples(recursion.c, mass, power, xlax.stop_gradient(rounding * power), usable)


def fit(samples: Samples, wanted: Errors, terms: tuple[int, int], stored_eps: float) -> Fit:
    """Fit polynomials with these numbers of terms, for use in a precision with ``stored_eps``."""
    one = functools.partial(_fit, samples, wanted, terms, stored_eps)
    fits = xlax.vmap(one)(xp.asarray(_DECAYS, samples.mass.dtype))
    best = xp.argmin(xp.where(fits.misfit <= 1, fits.error, xp.inf))
    return jax.tree.map(lambda x: x[best], fits)


def _least_squares(rows: Array, targets: Array, ridge: Array, decay: Array) -> Array:
    """Solve with a ridge that grows by ``decay`` from one coefficient to the next."""
    terms = rows.shape[1]
    ridges = xlax.stop_gradient(ridge) * decay ** xp.arange(terms, dtype=rows.dtype)
    columns = xp.concatenate([rows.T, xp.diag(ridges)], axis=1)
    # Columns of unit size keep their products, and those of their derivatives, in range.
    columns = columns / xlax.stop_gradient(xp.abs(columns).max(axis=1, keepdims=True))
    system = xp.concatenate([columns, xp.pad(targets, (0, terms))[None]])
    system, _ = linalg.gram_schmidt(system, terms, xp.zeros_like(ridges), None)
    # What is left of the targets is the residual, whose last entries are the ridge's pull.
    return -system[-1, -terms:] / ridges


def _fit(
    samples: Samples, wanted: Errors, terms: tuple[int, int], stored_eps: float, decay: Array
) -> Fit:
    mass, power, c = samples.mass, samples.power, samples.c
    height, log_2floor = 1 - 2 * c, xp.log(2 * mass[-1])
    centre = _falling(xp.full_like(c, 0.5), mass[0], _CENTRE_POINTS)

    log_2u = xp.log(2 * xp.concatenate([mass, samples.reflected_power, centre]))
    basis = chebyshev_basis(position(log_2u, log_2floor), terms[0])
    before, after, in_centre = xp.split(log_2u[:, None] * basis, [mass.size, 2 * mass.size])
    step = xp.where(power[:, None] > 0.5, -after, after) - before
    allowed = _STEP_SHARE * height * xp.minimum(wanted.relative, wanted.absolute / mass)
    weight = xlax.stop_gradient(1 / (samples.rounding / samples.reflected_power + allowed))
    abel = _least_squares(step * weight[:, None], weight, height, decay)

    steps, offsets = special.matmul(in_centre, abel), (centre - 0.5) / height
    bows = (steps * (0.5 + steps))[:, None] * chebyshev_basis(-4 * steps - 1, terms[1])
    warp = _least_squares(bows, offsets - steps, xp.full_like(c, special.eps(c)), xp.ones_like(c))

    # Where the power is lost to rounding, the recursion takes this same chord. A quotient's
    # derivative would divide by the square of the mass, which underflows in float32.
    rate = xp.log(power[-1] * xlax.stop_gradient(1 / mass[-1]))
    series = Series(c, log_2floor, rate, abel, warp, samples.usable)
    misses = (
        xp.abs(special.matmul(step, abel) - 1),
        xp.abs(special.matmul(bows, warp) + steps - offsets),
    )
    found = series, samples, centre, _steps_and_slopes(series, log_2u, basis), misses, wanted
    return Fit(series, *_assess(*xlax.stop_gradient(found), stored_eps))


def _steps_and_slopes(series: Series, log_2u: Array, basis: Array) -> tuple[Array, Array]:
    """Return ``B`` and its slope in ``log u``, given the basis at those masses."""
    differentiate = xp.asarray(chebder(np.eye(series.abel.size)), basis.dtype)
    ratio = special.matmul(basis, series.abel)
    ratio_slope = special.matmul(basis[:, :-1], special.matmul(differentiate, series.abel))
    position_slope = 2 / xp.log(1 - series.log_2floor / math.log(2)) / (log_2u - math.log(2))
    return log_2u * ratio, ratio + log_2u * ratio_slope * position_slope


def _assess(
    series: Series,
    samples: Samples,
    centre: Array,
    steps_and_slopes: tuple[Array, Array],
    misses: tuple[Array, Array],
    wanted: Errors,
    stored_eps: float,
) -> tuple[Array, Array]:
    """Return the error and the misfit, given the residuals in steps and in centre offsets."""
    mass, eps = samples.mass, special.eps(centre)
    steps, slopes = steps_and_slopes
    depth = -steps[: mass.size]
    slope, power_slope, centre_slope = xp.split(slopes, [mass.size, 2 * mass.size])
    steps_per_offset = series.height * centre_slope / centre

    def relative_errors(in_steps: Array, in_offsets: Array) -> Array:
        # Each step from a mass to the centre adds at most the worst residual on the way.
        walked = xp.maximum(xp.round(depth), 1) * special.cummax(in_steps)
        return (walked + xp.max(in_offsets * steps_per_offset)) / slope

    stored = stored_eps * depth * (_SERIES_UNITS + steps_per_offset.max()) / slope
    below_floor = mass[-1] * xp.abs(1 - series.rate * slope[-1])
    error = xp.max(mass * (relative_errors(*misses) + stored)) + below_floor

    power_rounding = samples.rounding / samples.reflected_power
    step_rounding = power_rounding * power_slope + _SERIES_UNITS * eps * depth
    offset_rounding = _SERIES_UNITS * eps / series.height
    own = relative_errors(*map(special.excess, misses, (step_rounding, offset_rounding)))
    misfit = xp.max(own / xp.minimum(wanted.relative, wanted.absolute / mass))
    sound = series.fits & xp.all(slopes > 0) & xp.all(xp.isfinite(xp.concatenate(misses)))
    return xp.where(sound, error, xp.inf), xp.where(sound, misfit, xp.inf)
