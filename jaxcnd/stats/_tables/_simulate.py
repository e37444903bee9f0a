"""Simulate noisy tables under a null, and count those that are as extreme as the one observed.

Each draw enciphers the numbers of its table, replicate and cell, so it is the same on any route.

Runs in NumPy or JAX.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._math import bits, pmf, special
from jaxcnd.noise import Tail
from jaxcnd.stats._tables._nulls import Counts, Null

_MOST_AT_ONCE = 1 << 19
"""Cells that are simulated together, which bounds the memory for one table."""
_TIE = 1e-4, 1e-9
"""By precision, how far rounding may part two equal statistics. A tie counts as extreme."""
_DEPTHS, _DEPTH_WEIGHTS = np.polynomial.laguerre.laggauss(12)
"""A rule for the mean over a tail's e-folds. It is exact for Laplace noise's variance."""


class CellNoise(NamedTuple):
    """Each cell's noise is a draw of ``tail``. If ``is_joint``, a table's share a gamma radius."""

    tail: Tail
    shape: tuple[int, ...]
    """That of all the tables, to which ``tail`` broadcasts."""
    is_joint: bool

    def draw(self, cell: Array, mass: Array) -> Array:
        """Return the quantiles, up to the median, of the cells with these flat indices."""
        x = self.tail._member(self.shape, cell).draw(mass)
        return xp.round(x) if self.tail.is_whole else x

    def variances(self, cells: Array, dtype: Any) -> Array:
        """They need only be close, since the simulation allows for any weights."""
        masses = xp.asarray(np.exp(-_DEPTHS) / 2, dtype) + xp.zeros(cells.shape, dtype)
        squares = self.draw(cells, masses) ** 2 * xp.asarray(_DEPTH_WEIGHTS, dtype)
        radius = (cells.size + 1) * (cells.size + 2) if self.is_joint else 1
        return radius * squares.sum(axis=1, keepdims=True)


def statistic_and_pvalue(
    null: Null, observed: Array, noise: CellNoise, key: Any, table: Array, replicates: int
) -> tuple[Array, Array]:
    """``table`` is this one's flat index in the batch, and ``key`` is two words."""
    size, dtype = observed.size, observed.dtype
    cells = size * table + xp.arange(size)[:, None]
    variances, observed = noise.variances(cells, dtype), observed[:, None]
    statistic, counts = null.statistic(observed, variances)[0], null.counts(observed, variances)
    least = statistic - special.by_precision(observed, *_TIE) * (1 + statistic)
    least = xp.where(xp.isinf(statistic), statistic, least)
    own_key = bits.threefry(key, ~xp.zeros((), np.uint32), table.astype(np.uint32))
    turns = -(-replicates // max(_MOST_AT_ONCE // size, 1))
    block = -(-replicates // turns)

    def add_block(turn: Array, extreme: Array) -> Array:
        numbers = turn * block + xp.arange(block)
        tables = _noisy_tables(counts, noise, cells[:, 0], own_key, numbers.astype(np.uint32))
        simulated = null.statistic(tables, variances)
        found = xp.sum((simulated >= least) & (numbers < replicates)).astype(dtype)
        return extreme + poison(found, ~xp.isnan(simulated + least).any())

    extreme = xlax.fori_loop(0, turns, add_block, xp.zeros((), dtype))
    return statistic, (1 + extreme) / (1 + replicates)


def _noisy_tables(
    counts: Counts, noise: CellNoise, cells: Array, key: Any, numbers: Array
) -> Array:
    dtype, size = counts.chances.dtype, cells.size

    def words(stream: Any) -> tuple[Array, Array]:
        return bits.threefry(key, numbers, xp.asarray(stream).astype(np.uint32))

    def add_exponential(i: Array, total: Array) -> Array:
        return total - xp.log(_uniform(words(size + i)[0], dtype))

    zeros = xp.zeros(numbers.shape, dtype)
    radius = xlax.fori_loop(0, size + 1, add_exponential, zeros) if noise.is_joint else 1

    def add_cell(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (tables, taken), cell = state, counts.order[i]
        first, second = words(cell)
        trials = counts.trials[i] - taken if counts.is_shared else counts.trials[i]
        count = pmf.quick_binomial_quantile(_uniform(first, dtype), trials, counts.chances[i])
        drawn = radius * noise.draw(cells[cell], _uniform(second, dtype) / 2)
        noisy = count + xp.where(second & 1 == 1, -drawn, drawn)
        return xlax.at(tables)[cell].set(noisy), taken + count

    return xlax.fori_loop(0, size, add_cell, (xp.zeros((size, numbers.size), dtype), zeros))[0]


def _uniform(words: Array, dtype: Any) -> Array:
    """Use the top 23 bits, so that float32 holds the same number as float64."""
    return ((words >> 9).astype(np.int32).astype(dtype) + 0.5) * 2.0**-23
