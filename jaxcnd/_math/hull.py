"""The lower convex hull of points in the plane, for floats or exact fractions."""

from collections.abc import Callable, Iterable
from typing import Any

Point = tuple[Any, ...]


def _is_on_or_above_line(left: Point, middle: Point, right: Point) -> bool:
    (x0, y0), (x1, y1), (x2, y2) = left, middle, right
    return not (y1 - y0) * (x2 - x1) < (y2 - y1) * (x1 - x0)


def lower_hull(
    points: Iterable[Point], is_hidden: Callable[[Point, Point, Point], bool] = _is_on_or_above_line
) -> list[Point]:
    """Return the hull's corners from left to right, by Andrew's monotone chain.

    ``is_hidden`` says whether the second of three points is no lower than the others' chord.
    """
    hull: list[Point] = []
    for point in sorted(points):
        if hull and point[0] == hull[-1][0]:
            continue
        while len(hull) > 1 and is_hidden(hull[-2], hull[-1], point):
            hull.pop()
        hull.append(point)
    return hull
