"""Exact draws of log-concave noise that is at least as private as a ``LogConcaveCND``.

Noise is log-concave when its density, as a function of its cdf, is concave. Chords lie below that
function, so the noise that they define is log-concave too, and harder to tell from each of its
shifts. Its density is exponential between the knots, so its quantile is a sum of logarithms.
"""

import bisect
import decimal
import itertools
import math
from fractions import Fraction

import numpy as np

from jaxcnd._jax import precision
from jaxcnd._math.hull import lower_hull
from jaxcnd.exact._polygon import Knot
from jaxcnd.exact._uniforms import Bounds, Entropy, turns
from jaxcnd.noise import LogConcaveCND

_MASSES = 2.0 ** -np.r_[np.arange(1, 8, 1 / 128), np.arange(8, 64.1, 1 / 16)]
"""The chords between these widen Gaussian noise by about 1e-5."""
_MARGIN = 1e-7
"""How far the computed density is assumed to be from the true one, at most, as a share."""
_GUARD_BITS, _ERROR_UNITS = 32, 2
"""Lengths are found in fixed point with these extra bits, each to within these units."""


def knots_of(noise: LogConcaveCND) -> list[Knot]:
    """Return pairs of a mass and a density, on a rising concave line from 0 to a mass of 1/2."""
    with precision.host_float64():
        wide = precision.widen(noise)
        x = wide.quantile(_MASSES)
        masses, densities = np.asarray(wide.cdf(x)), np.asarray(wide.pdf(x)) * (1 - _MARGIN)
    is_inside = (masses > 0) & (masses < 0.5) & (densities > 0) & (densities < np.inf)
    if not is_inside.any():
        raise ValueError(f"{noise!r} has no density that can be computed, so it cannot be drawn.")
    points = [
        (Fraction(u), -Fraction(d))
        for u, d in zip(masses[is_inside], densities[is_inside], strict=True)
    ]
    ends = [(Fraction(0), Fraction(0)), (Fraction(1, 2), min(d for _, d in points))]
    return [(u, -d) for u, d in lower_hull([*points, *ends])]


class LogConcaveSizes:
    """The distances from zero at which the lower tail has uniform masses under 1/2."""

    def __init__(self, knots: list[Knot], entropy: Entropy, count: int) -> None:
        self.knots, self.uniforms = knots, entropy.uniforms(count)
        self.masses = [u for u, _ in knots]

    def __len__(self) -> int:
        return self.uniforms.serials.size

    def bounds(self, which: np.ndarray, depth: int) -> Bounds:
        bits = depth * self.uniforms.entropy.width + _GUARD_BITS
        lengths = [_length(*ends, bits) for ends in itertools.pairwise(self.knots[1:])]
        # The distance at each knot but the first, which is infinitely far out.
        distances = [*itertools.accumulate(lengths[::-1], initial=0)][::-1]
        error, low, gap = _ERROR_UNITS * len(self.knots), *np.empty((2, which.size), object)
        for i, place in enumerate(which.tolist()):
            mass, spread = self._mass(place, depth)
            outer = bisect.bisect_right(self.masses, mass) - 1
            (u0, d0), (u1, d1) = self.knots[outer : outer + 2]
            density = d0 + (d1 - d0) * (mass - u0) / (u1 - u0)
            furthest = distances[outer] + _length((mass, density), (u1, d1), bits)
            gap[i] = math.ceil(spread / density * 2**bits) + 2 * error
            low[i] = furthest + error - gap[i]
        return Bounds(low, gap, bits)

    def _mass(self, place: int, depth: int) -> tuple[Fraction, Fraction]:
        """Return a positive lower bound on one mass, and the most by which it is too low."""
        ranks = ((more, self.uniforms[[place]].ranks(depth + more)[0]) for more in turns())
        more, rank = next(pair for pair in ranks if pair[1])
        spread = Fraction(1, 2 << (depth + more) * self.uniforms.entropy.width)
        return rank * spread, spread


def _length(outer: Knot, inner: Knot, bits: int) -> int:
    """Integrate one over the density between two masses, in units of ``2^-bits``."""
    (u0, d0), (u1, d1) = outer, inner
    if d0 == d1:
        return math.floor((u1 - u0) / d0 * 2**bits)
    factor, ratio = (u1 - u0) / (d1 - d0) * 2**bits, d1 / d0
    # Both operations are correctly rounded, and the logarithm is far under 10^10.
    with decimal.localcontext(decimal.Context(prec=math.ceil(factor).bit_length() // 3 + 12)):
        logarithm = (decimal.Decimal(ratio.numerator) / ratio.denominator).ln()
    return math.floor(factor * Fraction(logarithm))
