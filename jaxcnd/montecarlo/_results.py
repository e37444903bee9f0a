"""What the estimates return."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxcnd._checks import LEVEL, require_extra
from jaxcnd.montecarlo._precision import interval

if TYPE_CHECKING:
    import pandas

_COLUMNS = "output", "mean", "stderr", "low", "high", "replicates", "converged"


def _intervals(mean: Any, stderr: Any, counts: Any, ones: Any, confidence: Any) -> tuple[Any, Any]:
    if np.ndim(confidence):
        raise ValueError(f"confidence must be one number, got shape {np.shape(confidence)}.")
    level = float(LEVEL.check("confidence", confidence))

    def ends(mean: Any, stderr: Any, ones: Any) -> tuple[np.ndarray, np.ndarray]:
        count = np.reshape(counts, np.shape(counts) + (1,) * (np.ndim(mean) - np.ndim(counts)))
        return interval(mean, stderr, count, ones, level)

    means, structure = jax.tree.flatten(mean)
    pairs = [*map(ends, means, *map(jax.tree.leaves, (stderr, ones)))]
    low, high = (jax.tree.unflatten(structure, [pair[i] for pair in pairs]) for i in range(2))
    return low, high


class _Pair(NamedTuple):
    mean: Any
    stderr: Any


class Estimate(_Pair):
    """The result of ``mean`` or ``ecdf``, as NumPy float64 in the structure of ``fn``'s result.

    Attributes:
        mean: The averages over the replicates.
        stderr: Their standard errors.
    """

    _tally: tuple[int, Any] | None = None
    """The replicates, and each indicator's ones. It is no field, so that this unpacks as two."""

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """Return the lower and the upper ends of a confidence interval for each mean.

        It is Clopper and Pearson's exact one for an element whose every value was 0 or 1, and
        otherwise Student's, which needs enough replicates for the mean to be near normal.

        Args:
            confidence: The chance that each interval, taken alone, covers its true mean.

        Examples:
            >>> never = jaxcnd.montecarlo.mean(lambda key: False, jax.random.key(0), 1_000_000)
            >>> print("{:.3g} to {:.3g}".format(*never.interval()))
            0 to 3.69e-06
        """
        if self._tally is None:
            raise TypeError("interval needs an Estimate just as mean or ecdf returned it.")
        return _intervals(*self, *self._tally, confidence)


def estimate(mean: Any, stderr: Any, replicates: int, ones: Any) -> Estimate:
    result = Estimate(mean, stderr)
    result._tally = replicates, ones
    return result


class Histogram(NamedTuple):
    """The result of ``histogram``, as NumPy integers in the structure of ``fn``'s result.

    Attributes:
        counts: The number of replicates in each bin, on a last axis.
        below: The number below the first edge.
        above: The number above the last edge.
        nan: The number that were NaN.
    """

    counts: Any
    below: Any
    above: Any
    nan: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """The result of ``sweep``. Each array's first axes are those of the grid, in its order.

    Attributes:
        grid: The values of each setting.
        mean: Each cell's averages, as NumPy float64 in the structure of ``fn``'s result.
        stderr: Their standard errors.
        replicates: How many replicates each cell ran.
        converged: Whether each cell reached ``stderr``, or None if none was asked for.
    """

    grid: dict[str, list[Any]]
    mean: Any
    stderr: Any
    replicates: np.ndarray
    converged: np.ndarray | None
    _ones: Any = dataclasses.field(repr=False)

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """Return the lower and the upper ends of each cell's intervals, as ``Estimate`` does.

        Args:
            confidence: The chance that each interval, taken alone, covers its true mean.

        Examples:
            >>> coin = jax.random.bernoulli
            >>> result = jaxcnd.montecarlo.sweep(coin, jax.random.key(0), 1000, {"p": [0.0, 1.0]})
            >>> print(result.interval()[1].round(4))
            [0.0037 1.    ]
        """
        return _intervals(self.mean, self.stderr, self.replicates, self._ones, confidence)

    def to_pandas(self, confidence: float = 0.95) -> pandas.DataFrame:
        """Return a table with a row for each cell and each number that ``fn`` returns.

        It has a column for each setting, and then ``output``, which names the number if there are
        several, ``mean``, ``stderr``, ``low``, ``high``, ``replicates`` and any ``converged``.

        Args:
            confidence: That of the interval from ``low`` to ``high``.

        Examples:
            >>> coin = jax.random.bernoulli
            >>> result = jaxcnd.montecarlo.sweep(coin, jax.random.key(0), 1000, {"p": [0.0, 1.0]})
            >>> print(result.to_pandas()[["p", "mean", "replicates"]])
                 p  mean  replicates
            0  0.0   0.0        1000
            1  1.0   1.0        1000
        """
        pandas = require_extra("pandas", "pandas")
        if taken := [name for name in self.grid if name in _COLUMNS]:
            raise ValueError(
                f"The setting {taken[0]!r} has the name of one of the table's columns."
            )
        names, *numbers = by_output(self, confidence)
        shape = (*self.replicates.shape, len(names))
        *places, output = np.indices(shape).reshape(len(shape), -1)
        cell = np.arange(output.size) // len(names)
        found = [
            np.array(names)[output] if names != [""] else None,
            *map(np.ravel, numbers),
            self.replicates.ravel()[cell],
            None if self.converged is None else self.converged.ravel()[cell],
        ]
        settings = (
            pandas.Series(x, dtype=object if any(v is None for v in x) else None)
            for x in self.grid.values()
        )
        columns = [x.take(i).reset_index(drop=True) for x, i in zip(settings, places, strict=True)]
        labelled = zip([*self.grid, *_COLUMNS], [*columns, *found], strict=True)
        return pandas.DataFrame({name: column for name, column in labelled if column is not None})


def by_output(result: Sweep, confidence: float) -> tuple[Any, ...]:
    """Return a name for each number of ``fn``, and their means, errors and ends on a last axis."""
    shape = result.replicates.shape
    names = [
        jax.tree_util.keystr(path, simple=True, separator=".") + str(list(index) or "")
        for path, leaf in jax.tree.leaves_with_path(result.mean)
        for index in np.ndindex(leaf.shape[len(shape) :])
    ]
    trees = result.mean, result.stderr, *result.interval(confidence)
    flat = ([x.reshape(*shape, -1) for x in jax.tree.leaves(tree)] for tree in trees)
    return names, *(np.concatenate(leaves, axis=-1) for leaves in flat)
