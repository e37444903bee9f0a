"""A curve with rational knots that lies at or above a guarantee, and within 1e-6 of it."""

import decimal
import functools
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from jaxcnd._jax import precision
from jaxcnd._math.hull import lower_hull
from jaxcnd.exact._polygon import Knot, Polygon
from jaxcnd.noise import require_noise_exists
from jaxcnd.tradeoffs import ApproxDP, Tradeoff, current_curves, is_precise

_RELATIVE_MARGIN, _BARE_MARGIN = 2.0**-36, 2.0**-48
"""How far the computed power is assumed to be from the true one, at most."""
_SAG, _RELATIVE_SAG = 4e-7, 1e-5
"""How far a chord's middle may sag: under half of 1e-6, and little of the curve's height."""
_MOST_KNOTS, _BATCH = 50_000, 2048
"""Smooth curves take some thousands of knots, found in batches of one compiled shape."""
_LEAST_HEIGHT = 2.0**-21
"""A draw takes about one over the centre's height in steps."""
_FIRST_KNOT, _FIRST_BARE_KNOT = 2.0**-1000, 2.0**-44
"""Just short of underflow, and of where ``1 - f`` is all rounding."""


def polygon_for(f: Tradeoff) -> Polygon:
    """Return the rational curve for one concrete guarantee, building it on first use."""
    leaves, structure = jax.tree.flatten(f)
    arrays = map(np.asarray, leaves)
    with current_curves(f) as fingerprint:
        return _cached(
            structure, tuple((a.tobytes(), a.dtype, a.shape) for a in arrays), fingerprint
        )


@functools.lru_cache(maxsize=128)
def _cached(structure: Any, leaves: tuple[Any, ...], fingerprint: bytes | None) -> Polygon:
    f = structure.unflatten(
        [np.frombuffer(data, dtype).reshape(shape) for data, dtype, shape in leaves]
    )
    with precision.host_float64():
        require_noise_exists(f)
        knots = (
            _approx_knots(f) if type(f) is ApproxDP else _chord_knots(precision.cast(f, np.float64))
        )
    polygon = Polygon(knots)
    if polygon.height < _LEAST_HEIGHT:
        raise ValueError(
            "f is so close to 1 - alpha that an exact draw would take millions of steps. "
            "Use an epsilon or delta of at least 1e-6."
        )
    return polygon


def _approx_knots(f: ApproxDP) -> list[Knot]:
    with decimal.localcontext(decimal.Context(prec=30)):
        # Decimal's exp is correctly rounded, so the next number down is below the true one.
        below = decimal.Decimal(min(float(f.epsilon), 700.0)).exp().next_minus()
    growth = max(Fraction(below), Fraction(1))
    delta = Fraction(float(f.delta))
    c = (1 - delta) / (1 + growth)
    return [(Fraction(0), delta), (c, 1 - c)] if c else [(c, 1 - c)]


def _chord_knots(f: Tradeoff) -> list[Knot]:
    """Join points just below the concave power function. Its chords lie below it too."""

    def power(alpha: np.ndarray) -> np.ndarray:
        batches = np.pad(alpha, (0, -alpha.size % _BATCH)).reshape(-1, _BATCH)
        powers = [np.asarray(f.power(batch), np.float64) for batch in batches]
        return np.concatenate(powers)[: alpha.size]

    c, margin = float(f.fixed_point()), 0.0 if is_precise(f) else _BARE_MARGIN
    smallest = _FIRST_KNOT if is_precise(f) else _FIRST_BARE_KNOT

    def snap(alpha: np.ndarray) -> np.ndarray:
        """Keep ``1 - alpha`` exact inside a bare callable, whose slope would magnify the error."""
        return alpha if is_precise(f) else np.floor(alpha * 2.0**53) / 2.0**53

    alpha = np.unique(snap(np.r_[0, np.maximum(c * 4.0 ** -np.arange(64), min(smallest, c))]))
    while alpha.size < _MOST_KNOTS:
        middle = snap(np.r_[alpha[1:2] * 2.0**-8, (alpha[1:-1] + alpha[2:]) / 2])
        ends, centres = np.split(power(np.r_[alpha, middle]), [alpha.size])
        # A concave function is nowhere more than twice as far from a chord as at its middle.
        sag = centres - (ends[:-1] + ends[1:]) / 2
        allowed = np.minimum(_SAG, _RELATIVE_SAG * (centres - middle))
        coarse = sag > allowed + 4 * margin + _RELATIVE_MARGIN * centres
        coarse[:1] = (ends[1:2] - ends[0] > _SAG) & (middle[:1] >= smallest)
        coarse &= middle > alpha[:-1]
        if not coarse.any():
            lowered = np.maximum(ends * (1 - _RELATIVE_MARGIN) - margin, alpha)
            return _close_hull(
                [(Fraction(a), Fraction(p)) for a, p in zip(alpha, lowered, strict=True)]
            )
        alpha = np.unique(np.r_[alpha, middle[coarse]])
    raise ValueError(
        f"f cannot be matched with {_MOST_KNOTS:,} knots. Its rounding error may be too large."
    )


def _close_hull(points: list[Knot]) -> list[Knot]:
    """Take the concave hull up to its point furthest from the diagonal, then a slope of 1."""
    furthest = max(range(len(points)), key=lambda i: points[i][1] - points[i][0])
    hull = [(a, -p) for a, p in lower_hull((a, -p) for a, p in points[: furthest + 1])]
    c = (1 - hull[-1][1] + hull[-1][0]) / 2
    return [*(knot for knot in hull if knot[0] < c), (c, 1 - c)]
