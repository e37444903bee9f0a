"""The lower convex hull of points in the plane, for floats or exact fractions."""

from collections.abc import Iterable
from typing import Any


def lower_hull(points: Iterable[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Return the hull's corners from left to right."""
    hull: list[tuple[Any, Any]] = []
    for x, y in sorted(points):
        if hull and x == hull[-1][0]:
            continue
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x - x1) < (y - y1) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y))
    return hull
