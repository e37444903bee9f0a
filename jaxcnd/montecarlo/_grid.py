"""The cells of a sweep, in groups that can share one compiled program."""

import itertools
import math
from collections.abc import Mapping, Set
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcnd._checks import describe

_MOST_CELLS = 10**8


class Form(NamedTuple):
    """A value without its numbers. ``fixed`` has its other leaves, and None for each number."""

    structure: Any
    fixed: tuple[Any, ...]
    shapes: tuple[tuple[int, ...], ...]

    def filled(self, numbers: list[Any]) -> Any:
        given = iter(numbers)
        return self.structure.unflatten([next(given) if x is None else x for x in self.fixed])


def _is_number(leaf: Any) -> bool:
    # A Python bool is static, so that ``if`` can test it.
    is_array = isinstance(leaf, np.ndarray | np.number | jax.Array)
    return is_array or (isinstance(leaf, int | float | complex) and not isinstance(leaf, bool))


class _Alike(NamedTuple):
    """An axis's values of one form: their places on it, and their numbers stacked."""

    form: Form
    places: np.ndarray
    numbers: list[np.ndarray]


def _by_form(name: str, values: list[Any]) -> list[_Alike]:
    found: dict[Form, list[tuple[int, list[Any]]]] = {}
    for place, value in enumerate(values):
        leaves, structure = jax.tree.flatten(value)
        numbers = [*filter(_is_number, leaves)]
        fixed = tuple(None if _is_number(x) else x for x in leaves)
        try:
            form = Form(structure, fixed, tuple(map(np.shape, numbers)))
            found.setdefault(form, []).append((place, [*map(np.asarray, numbers)]))
        except TypeError:
            raise TypeError(
                f"Each value of {name} must hold numbers, or things that can be hashed, such as "
                f"strings and functions, got {describe(value)}."
            ) from None
    groups = []
    for form, members in found.items():
        places, rows = zip(*members, strict=True)
        columns = [_stacked(name, column) for column in zip(*rows, strict=True)]
        groups.append(_Alike(form, np.array(places), columns))
    return groups


def _stacked(name: str, column: tuple[np.ndarray, ...]) -> np.ndarray:
    given = np.stack(column)
    if given.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers of 64 bits or less, got {given.dtype}.")
    held = given.astype(jax.dtypes.canonicalize_dtype(given.dtype))
    if given.dtype.kind in "iu" and not np.array_equal(given, held):
        raise ValueError(f"{name} has an integer too large for {held.dtype}. Give it as a float.")
    return held


class Group(NamedTuple):
    """The cells whose settings have one form on each axis."""

    axes: dict[str, _Alike]
    cells: np.ndarray
    """Their flat indices in the grid. A *member* is an index into this."""

    @property
    def forms(self) -> tuple[tuple[str, Form], ...]:
        return tuple((name, axis.form) for name, axis in self.axes.items())

    def numbers(self, members: np.ndarray) -> list[list[np.ndarray]]:
        """Return each axis's numbers for these members."""
        axes = self.axes.values()
        rows = np.unravel_index(members, [axis.places.size for axis in axes]) if axes else ()
        return [[x[row] for x in axis.numbers] for axis, row in zip(axes, rows, strict=True)]


class Grid:
    """With no axes it has one cell, as ``mean`` does."""

    def __init__(self, grid: Mapping[str, Any]) -> None:
        self.values = {name: _listed(name, values) for name, values in grid.items()}
        self.shape = tuple(map(len, self.values.values()))
        if (size := math.prod(self.shape)) > _MOST_CELLS:
            raise ValueError(f"grid must have at most {_MOST_CELLS:,} cells, got {size:,}.")
        self.size, flat = size, np.arange(size).reshape(self.shape)
        self.groups = [
            Group(
                dict(zip(self.values, axes, strict=True)),
                np.ravel(flat[np.ix_(*(axis.places for axis in axes))]),
            )
            for axes in itertools.product(*itertools.starmap(_by_form, self.values.items()))
        ]


def _listed(name: Any, values: Any) -> list[Any]:
    if not isinstance(name, str):
        raise TypeError(f"The names in grid must be strings, got {describe(name)}.")
    if hasattr(values, "columns"):
        raise TypeError(f'grid[{name!r}] is a table. For its rows, pass .to_dict("records").')
    if isinstance(values, str | bytes | Mapping | Set) or not np.iterable(values):
        raise TypeError(f"grid[{name!r}] must be a list of values, got {describe(values)}.")
    listed = list(np.asarray(values) if _is_numeric_array(values) else values)
    if not listed:
        raise ValueError(f"grid[{name!r}] is empty, so the sweep would have no cells.")
    return [_plain(name, x) for x in listed]


def _is_numeric_array(x: Any) -> bool:
    return isinstance(x, jax.Array) and not jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def _plain(name: str, value: Any) -> Any:
    if isinstance(value, jax.Array) and not _is_numeric_array(value):
        raise TypeError(f"grid[{name!r}] holds keys. Pass seeds, and fold one into fn's key.")
    if isinstance(value, jax.Array | np.ndarray) and not value.ndim:
        value = np.asarray(value)[()]
    return value.item() if isinstance(value, np.str_ | np.bool_) else value
