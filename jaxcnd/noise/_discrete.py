"""Noise on the whole numbers: rounded canonical noise, and the two kinds that others add."""

from __future__ import annotations

import numpy as np
from jax import Array

from jaxcnd._checks import POSITIVE, Real
from jaxcnd._jax import precision
from jaxcnd._jax.derivatives import poison_outside
from jaxcnd._jax.promotion import usual_promotion
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.noise._base import Noise
from jaxcnd.noise._canonical import CND, Tulap
from jaxcnd.noise._rounded import FromTail, Rounded
from jaxcnd.noise._smooth import reciprocal
from jaxcnd.noise._tails._base import Tail
from jaxcnd.noise._tails._discrete_gaussian import DiscreteGaussianTail, tabulated
from jaxcnd.noise._whole import WholeNoise
from jaxcnd.tradeoffs import ApproxDP, DiscreteGaussianDP, Tradeoff

_WIDEST_TABLE = 200.0
"""Up to this sigma a table takes about a millisecond to build, and halves the time of a test."""


class DiscreteCND(WholeNoise):
    """Whole-number noise: ``round(sensitivity * N)``, for ``N`` from ``CND(f)``.

    It is not a ``Noise``, and ``privatize`` does not take it. Add its draws yourself, or publish
    with ``release(value, f, sensitivity, whole=True)``.

    Args:
        f: A guarantee, as for ``CND``.
        sensitivity: The most that one record can move the statistic.

    Guarantee:
        Adding a draw to a whole-number statistic with this sensitivity is f-DP. Adding it to any
        other statistic is not private: the fractional part shows through.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Theorem 3.9 and Lemma 4.4, since rounding
        is post-processing. Example 3.2 shows the leak from a fractional part.

    Examples:
        >>> jaxcnd.DiscreteCND(jaxcnd.ApproxDP(1.0))
        DiscreteCND(ApproxDP(epsilon=1.0, delta=0.0), sensitivity=1.0)
    """

    _noise: CND
    sensitivity: Array

    def __init__(self, f: Tradeoff, sensitivity: Real = 1) -> None:
        self._noise = CND(f)
        self.sensitivity = POSITIVE.check("sensitivity", sensitivity)

    def __repr__(self) -> str:
        return f"DiscreteCND({self.tradeoff!r}, sensitivity={self.sensitivity!r})"

    @property
    def tradeoff(self) -> Tradeoff:
        """The guarantee ``f`` of one use."""
        return self._noise.tradeoff

    def _rounded(self) -> Rounded:
        return Rounded(self._noise, self.sensitivity, self._is_geometric())

    def _is_geometric(self) -> bool:
        """Spread over its cells, two-sided geometric noise is Tulap's, with its closed forms."""
        f, scale = self.tradeoff, self.sensitivity
        if not isinstance(f, ApproxDP) or not precision.is_local(f.delta, scale):
            return False
        return not (np.any(f.delta) or np.any(np.not_equal(scale, 1)))

    def _times(self, sensitivity: Array) -> WholeNoise:
        raise ValueError(
            "A DiscreteCND has its own sensitivity. Pass DiscreteCND(f, sensitivity), and "
            "leave out sensitivity=."
        )


class DiscreteLaplace(WholeNoise):
    """Whole noise with a chance proportional to ``exp(-|k| / scale)``: the two-sided geometric.

    With a ``sensitivity``, ``release`` and the tests multiply ``scale`` by it.

    Args:
        scale: Above 0. It is OpenDP's ``scale``, and the sensitivity over epsilon.

    Guarantee:
        Adding a draw to each of some whole numbers is ``1 / scale``-DP if one record moves them by
        at most 1 in the l1 norm. Adding it to any other number is not private.

    References:
        Ghosh, Roughgarden and Sundararajan, arXiv 0811.2841.

    Examples:
        >>> jaxcnd.DiscreteLaplace(2.0).tradeoff
        ApproxDP(epsilon=0.5, delta=0.0)
    """

    scale: Array
    _norms = ("l1",)

    def __init__(self, scale: Real) -> None:
        self.scale = POSITIVE.check("scale", scale)

    @property
    def tradeoff(self) -> ApproxDP:
        """The exact guarantee of one use, pure DP at ``1 / scale``."""
        scale = poison_outside(self.scale, POSITIVE.contains) if is_traced(self) else self.scale
        return ApproxDP(reciprocal(scale))

    def _rounded(self) -> Rounded:
        return Rounded(Tulap(self.tradeoff.epsilon), 1.0, is_flat=True)

    def _times(self, sensitivity: Array) -> WholeNoise:
        return DiscreteLaplace(_widened(self.scale, sensitivity))


class DiscreteGaussian(WholeNoise):
    """Whole noise with a chance proportional to ``exp(-k^2 / 2 sigma^2)``, as in the US Census.

    It is not rounded Gaussian noise. With a ``sensitivity``, ``release`` and the tests multiply
    ``sigma`` by it.

    Args:
        sigma: Above 0. From 1 on it is the standard deviation, to within 2e-7.

    Guarantee:
        Adding a draw to one whole number that a record moves by at most 1 has exactly ``tradeoff``,
        which does not imply ``GaussianDP(1 / sigma)``. Whole numbers that a record moves by at most
        1 in the l2 norm are known to have zCDP, with ``rho = 1 / (2 sigma^2)``. Adding it to any
        other number is not private.

    References:
        Canonne, Kamath and Steinke, arXiv 2004.00010, Theorems 7 and 14.

    Examples:
        >>> print(f"{jaxcnd.DiscreteGaussian(2.0).tradeoff.epsilon_at(1e-6):.3f}")
        2.276
    """

    sigma: Array
    _norms = ("l2", "l1")

    def __init__(self, sigma: Real) -> None:
        self.sigma = POSITIVE.check("sigma", sigma)

    @property
    def tradeoff(self) -> Tradeoff:
        """The exact guarantee of one use on one number. Its ``group(k)`` is for a move of ``k``."""
        return DiscreteGaussianDP(self.sigma)

    def _rounded(self) -> Rounded:
        return Rounded(_SpreadGaussian(self.sigma), 1.0, is_flat=True)

    def _for_inference(self) -> Rounded:
        if (
            self._shape
            or not precision.is_local(self)
            or not 0 < float(self.sigma) <= _WIDEST_TABLE
        ):
            return self._rounded()
        return Rounded(FromTail(tabulated(float(self.sigma))), 1.0, is_flat=True)

    def _times(self, sensitivity: Array) -> WholeNoise:
        return DiscreteGaussian(_widened(self.sigma, sensitivity))


def _widened(width: Array, sensitivity: Array) -> Array:
    """Two bad traced factors must not make a good product."""
    if is_traced(sensitivity):
        sensitivity = poison_outside(sensitivity, POSITIVE.contains)
    with usual_promotion():
        return width * sensitivity


class _SpreadGaussian(Noise):
    sigma: Array
    _runs_in_numpy = True

    def __init__(self, sigma: Array) -> None:
        self.sigma = sigma

    def _tail(self, like: Array) -> Tail:
        return DiscreteGaussianTail(self.sigma)
