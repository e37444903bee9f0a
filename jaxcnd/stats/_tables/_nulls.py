"""Each null hypothesis for a table: its estimate, and a statistic that weighs cells by their noise.

A cell's variance is its expected count plus that of its noise. Each statistic is the least weighted
sum of squares by which the table misses the null, so without noise it is Pearson's. Cells lie on
the first axis, and replicates on the last.

Runs in NumPy or JAX.
"""

from typing import NamedTuple

from jax import Array

from jaxcnd._jax.backend import xp

_FEWEST = 0.5
"""Noise can make a margin zero or negative. Its estimate is then this many records."""
_LEAST_VARIANCE = 1e-12
"""Keeps the weight finite for a cell that has no noise, and that the null says is empty."""
_SWEEPS = 2
"""Of fitting rows and then columns. More would hardly change the statistic."""


class Counts(NamedTuple):
    """Binomial cells, in the ``order`` of their drawing. Shared trials are those that are left."""

    order: Array
    trials: Array
    chances: Array
    is_shared: bool


class Fit(NamedTuple):
    """Goodness of fit to ``p``. A total ``n`` that is not public is None."""

    p: Array
    n: Array | None

    def statistic(self, cells: Array, noise: Array) -> Array:
        cells, total = _calibrated(cells, noise, self.n)
        expected = total * self.p
        weights, residuals = _weights(expected + noise), cells - expected
        if self.n is None:
            residuals = residuals - self.p * _slope(residuals, self.p, weights, axis=0)
            return xp.sum(weights * residuals**2, axis=0)
        # A fixed total makes the counts covary. With this term it is Kifer and Rogers' statistic.
        lean, room = (xp.sum(weights * noise * x, axis=0) for x in (residuals, expected))
        return xp.sum(weights * residuals**2, axis=0) + lean**2 * _weights(room)

    def counts(self, cells: Array, noise: Array) -> Counts:
        return _multinomial(_calibrated(cells, noise, self.n)[1], self.p)


class Independence(NamedTuple):
    rows: int
    n: Array | None

    def _margins(self, cells: Array, noise: Array) -> tuple[Array, Array, Array, Array]:
        """Return the table, its total, and the shares of its rows and of its columns."""
        cells, total = _calibrated(cells, noise, self.n)
        table = self._as_table(cells)
        rows, columns = (xp.maximum(table.sum(axis, keepdims=True), _FEWEST) for axis in (1, 0))
        return table, total, rows / rows.sum(0), columns / columns.sum(1, keepdims=True)

    def _as_table(self, cells: Array) -> Array:
        return cells.reshape(self.rows, -1, cells.shape[-1])

    def statistic(self, cells: Array, noise: Array) -> Array:
        table, total, rows, columns = self._margins(cells, noise)
        expected = total * rows * columns
        weights, residuals = _weights(expected + self._as_table(noise)), table - expected
        for _ in range(_SWEEPS):
            residuals = residuals - columns * _slope(residuals, columns, weights, axis=1)
            residuals = residuals - rows * _slope(residuals, rows, weights, axis=0)
        return xp.sum(weights * residuals**2, axis=(0, 1))

    def counts(self, cells: Array, noise: Array) -> Counts:
        _, total, rows, columns = self._margins(cells, noise)
        return _multinomial(total, (rows * columns).reshape(-1, 1))


class EqualRates(NamedTuple):
    sizes: Array

    def _weights_and_rate(self, cells: Array, noise: Array) -> tuple[Array, Array]:
        """An empty group has no weight, since its count is only noise."""
        pooled = xp.sum(xp.where(self.sizes > 0, cells, 0.0), axis=0) / self._total
        rate = self._inside(pooled)
        weights = xp.where(self.sizes > 0, _weights(self.sizes * rate * (1 - rate) + noise), 0.0)
        return weights, pooled + _slope(cells - self.sizes * pooled, self.sizes, weights, axis=0)

    @property
    def _total(self) -> Array:
        return xp.maximum(self.sizes.sum(), 1)

    def _inside(self, rate: Array) -> Array:
        return xp.clip(rate, _FEWEST / self._total, 1 - _FEWEST / self._total)

    def statistic(self, cells: Array, noise: Array) -> Array:
        weights, rate = self._weights_and_rate(cells, noise)
        return xp.sum(weights * (cells - self.sizes * rate) ** 2, axis=0)

    def counts(self, cells: Array, noise: Array) -> Counts:
        rate = self._inside(self._weights_and_rate(cells, noise)[1])
        sizes = self.sizes[:, 0]
        return Counts(xp.arange(sizes.size), sizes, rate[0] + 0 * sizes, is_shared=False)


Null = Fit | Independence | EqualRates


def _calibrated(cells: Array, noise: Array, n: Array | None) -> tuple[Array, Array]:
    """Return the cells and their total. A public one shows the noises' sum, which is taken out."""
    total = cells.sum(axis=0)
    if n is None:
        return cells, xp.maximum(total, 1.0)
    return cells - (total - n) * (noise * _weights(noise.sum())), n


def _weights(variances: Array) -> Array:
    return 1 / xp.maximum(variances, _LEAST_VARIANCE)


def _slope(y: Array, x: Array, weights: Array, axis: int) -> Array:
    """Regress ``y`` on ``x`` along one axis, by weighted least squares."""
    across, along = (xp.sum(weights * x * z, axis=axis, keepdims=True) for z in (y, x))
    return across / xp.where(along > 0, along, 1.0)


def _multinomial(total: Array, shares: Array) -> Counts:
    # With the small cells first no chance is near 1, where float32 would lose its complement.
    order = xp.argsort(shares[:, 0], stable=True)
    shares = shares[order, 0]
    rest = xp.cumsum(shares[::-1])[::-1]
    chances = xp.where(rest > shares, shares / xp.where(rest > 0, rest, 1.0), 1.0)
    return Counts(order, xp.round(total) + 0 * shares, chances, is_shared=True)
