"""The noise in a total of several noisy cells."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
from jax import Array

from jaxcnd._checks import COUNT, Domain, Real, broadcastable
from jaxcnd._jax.promotion import usual_promotion
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.noise._base import Noise, require_noise
from jaxcnd.noise._rounded import FromTail, Rounded
from jaxcnd.noise._smooth import GaussianNoise
from jaxcnd.noise._tabulate._convolve import convolved
from jaxcnd.noise._tails._base import Tail
from jaxcnd.noise._whole import WholeNoise

_TIMES = Domain(f"{COUNT.requirement} up to 1e9", lambda x: COUNT.contains(x) & (x <= 1e9))


def sum_of(*noises: Noise | WholeNoise, times: Real = 1) -> Any:
    """Return the noise in a sum of independent draws, such as an area made of several noisy cells.

    Args:
        *noises: The noise of each cell. They must be concrete, so build the sum outside ``jit`` and
            pass it in.
        times: How many cells have each of ``noises``. An array gives a batch, for areas of
            different sizes.

    Returns:
        Noise that the tests take, which is whole if all of ``noises`` are. A sum of Gaussian noises
        is a ``GaussianNoise``. Any other is a table that ends where the chance left is under 1e-45,
        and has no ``tradeoff`` and no derivative.

    Guarantee:
        A sum of whole noises is exact. With continuous noise the table's tails are within 0.1% down
        to a chance of 1e-9, except near the ends of bounded noise, where they are too high. Adding
        up published cells is post-processing, so it spends no privacy.

    References:
        Canonne, Kamath and Steinke, arXiv 2004.00010, for the discrete Gaussian.

    Examples:
        >>> noise = jaxcnd.sum_of(jaxcnd.DiscreteGaussian(2.0), times=4)
        >>> print(f"{jaxcnd.stats.binomial_test(40, 500, 0.05, noise, 'greater').pvalue:.5f}")
        0.01239
    """
    if not noises:
        raise TypeError("sum_of needs at least one noise.")
    for noise in noises:
        if not isinstance(noise, WholeNoise):
            require_noise(noise)
    times = _TIMES.check("times", times)
    broadcastable(times=times, **{f"noise {i}": noise for i, noise in enumerate(noises, 1)})
    if is_traced(noises, times):
        raise TypeError(
            "sum_of builds a table, so its arguments cannot be traced. Call it outside jit, vmap "
            "and grad, and pass its result in."
        )
    if all(type(noise) is GaussianNoise for noise in noises):
        variances = (np.asarray(noise.sigma, np.float64) ** 2 for noise in noises)  # type: ignore[union-attr]
        return GaussianNoise(sigma=np.sqrt(np.asarray(times) * sum(variances)))
    is_whole = all(isinstance(noise, WholeNoise) for noise in noises)
    return (WholeSum if is_whole else Sum)(noises, times)


class _Summed:
    noises: list[Any]
    times: Array
    _table: FromTail

    def __init__(self, noises: tuple[Any, ...], times: Array) -> None:
        self.noises, self.times = list(noises), times
        self._table = FromTail(convolved(noises, np.asarray(times)))

    def __repr__(self) -> str:
        return f"sum_of({', '.join(map(repr, self.noises))}, times={self.times!r})"

    @property
    def tradeoff(self) -> NoReturn:
        raise AttributeError("A sum of noises has no tradeoff. The guarantee is that of its cells.")

    def variance(self) -> Array:
        """Return the sum of the parts' variances."""
        with usual_promotion():
            return self.times * sum(noise.variance() for noise in self.noises)


class Sum(_Summed, Noise):  # type: ignore[misc]
    _runs_in_numpy = True

    def _tail(self, like: Array) -> Tail:
        return self._table.tail


class WholeSum(_Summed, WholeNoise):
    def _rounded(self) -> Rounded:
        return Rounded(self._table, 1.0, is_flat=True)

    def _times(self, sensitivity: Array) -> WholeNoise:
        if is_traced(self, sensitivity):
            raise TypeError(
                "A traced sum cannot take a sensitivity. Multiply its parts' parameters."
            )
        return WholeSum(tuple(noise._times(sensitivity) for noise in self.noises), self.times)
