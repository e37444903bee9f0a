"""Exact sampling from the canonical noise of a curve with rational knots."""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

Knot = tuple[Fraction, Fraction]
_GUARD_BITS = 64
_MOST_BITS = 1 << 13
NOT_RANDOM = "The source of random bits is not random: no draw was settled."


def rounding_line(centre: Fraction, scale: Fraction, is_rising: bool) -> tuple[int, int, int]:
    """Write ``centre +- scale * x + 1/2`` as ``(start + slope * x) / unit``, in integers."""
    start = (2 * centre.numerator + centre.denominator) * scale.denominator
    slope = 2 * scale.numerator * centre.denominator
    return start, slope if is_rising else -slope, 2 * centre.denominator * scale.denominator


class Polygon:
    """A symmetric tradeoff function, given by its power ``1 - f`` from zero to the fixed point."""

    def __init__(self, knots: Sequence[Knot]) -> None:
        self.knots = tuple(knots)
        self.c = self.knots[-1][0]
        self.height = 1 - 2 * self.c
        # Every knot but the last is a binary fraction, so fixed point finds a segment exactly.
        self._places = max(
            (alpha.denominator.bit_length() - 1 for alpha, _ in knots[:-1]), default=0
        )
        self._starts = [int(alpha * 2**self._places) for alpha, _ in knots[:-1]]
        self._lines = []
        for (a0, p0), (a1, p1) in itertools.pairwise(knots):
            slope = (p1 - p0) / (a1 - a0)
            intercept = p0 - slope * a0
            unit = math.lcm(slope.denominator, intercept.denominator)
            self._lines.append((int(slope * unit), int(intercept * unit), unit))

    def _quantile(self, rank: int, bits: int, upward: bool) -> tuple[int, int] | None:
        """Bound the quantile at ``rank / 2^bits <= 1/2``, as an integer ratio, or give None.

        Each step of the recursion is monotone, so rounding all of them one way gives a bound.
        """
        if not rank and not self.knots[0][1]:
            return None
        places = max(bits + _GUARD_BITS, self._places)
        mass, steps = rank << (places - bits), 0
        centre, spare = (
            -((-self.c.numerator << places) // self.c.denominator),
            places - self._places,
        )
        while mass < centre:
            segment = bisect.bisect_right(self._starts, mass >> spare)
            slope, intercept, unit = self._lines[segment - 1]
            end = self._starts[segment] << spare if segment < len(self._starts) else centre
            offset = (intercept << places) + (unit - 1 if upward else 0)
            while mass < end:
                mass, steps = (slope * mass + offset) // unit, steps + 1
        cell = self.height.numerator << places
        offset = (mass - (1 << places - 1)) * self.height.denominator
        return min(offset, cell // 2) - steps * cell, cell

    def draw(
        self, centre: Fraction, scale: Fraction, random_bits: Callable[[int], int], chunk: int = 64
    ) -> int:
        """Return ``round(centre + scale * N)``, taking ``chunk`` bits at a time until settled."""
        start, slope, unit = rounding_line(centre, scale, random_bits(1) == 1)
        rank, bits = 0, 1
        while bits < _MOST_BITS:
            # The tail mass is uniform on the open interval (rank, rank + 1) / 2^bits.
            rank, bits = rank << chunk | random_bits(chunk), bits + chunk
            low, high = self._quantile(rank, bits, False), self._quantile(rank + 1, bits, True)
            if low is not None and high is not None:
                cell = low[1]
                first, last = sorted(start * cell + slope * x for x in (low[0], high[0]))
                rounded = first // (unit * cell)
                if (rounded + 1) * unit * cell >= last:
                    return rounded
        raise RuntimeError(NOT_RANDOM)
