"""Arrays of exact rational numbers. Python's Fraction is many times slower for each element."""

import math
import numbers
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcnd._checks import require_unmasked


class Ratios(NamedTuple):
    """Two arrays of Python integers. The denominators are positive, and nothing is reduced."""

    numerator: np.ndarray
    denominator: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.numerator.shape

    def flat(self, shape: tuple[int, ...]) -> "Ratios":
        """Give each element of ``shape`` an entry, unless all can share one."""
        if self.numerator.size == 1:
            return Ratios(*map(np.ravel, self))
        return Ratios(*(np.broadcast_to(x, shape).ravel() for x in self))

    def take(self, index: np.ndarray) -> "Ratios":
        return Ratios(*(x if x.size == 1 else x[index] for x in self))

    def times(self, other: "Ratios") -> "Ratios":
        return Ratios(self.numerator * other.numerator, self.denominator * other.denominator)

    def over(self, positive: "Ratios") -> "Ratios":
        return self.times(Ratios(positive.denominator, positive.numerator))

    def fractions(self) -> np.ndarray:
        return np.frompyfunc(Fraction, 2, 1)(*self)


def exactly(name: str, value: Any) -> Ratios:
    """Read numbers without rounding. No message shows one, since it may be confidential."""
    require_unmasked(name, value)
    # Going through objects keeps a list of large integers and floats from being rounded.
    value = value.astype(object) if hasattr(value, "columns") else value
    given = np.array(np.asarray(value) if isinstance(value, jax.Array) else value, dtype=object)
    pairs = [(x, 1) if type(x) is int else _as_ratio(name, x) for x in given.flat]
    columns = np.array(pairs, object).reshape(-1, 2).T
    return Ratios(*(column.reshape(given.shape) for column in columns))


def _as_ratio(name: str, x: Any) -> tuple[int, int]:
    if type(x) is not float:
        x = np.asarray(x)[()] if isinstance(x, jax.Array | np.ndarray) and not x.ndim else x
        if isinstance(x, numbers.Integral | np.bool_):
            return int(x), 1
        if not hasattr(x, "as_integer_ratio"):
            raise TypeError(
                f"{name} must be a real number or an array of them, got {type(x).__name__}."
            )
    if x != x or abs(x) == math.inf:
        raise ValueError(f"{name} must be finite.")
    top, bottom = x.as_integer_ratio()
    return int(top), int(bottom)
