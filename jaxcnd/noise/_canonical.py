"""The canonical noise that Awan and Vadhan construct for any guarantee."""

from __future__ import annotations

import weakref

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcnd._checks import Real
from jaxcnd._jax import backend, internals, precision
from jaxcnd._jax.pytrees import is_traced
from jaxcnd._math import loops
from jaxcnd.noise._base import Noise
from jaxcnd.noise._tabulate._choose import tabulate
from jaxcnd.noise._tabulated import TabulatedNoise
from jaxcnd.noise._tails._base import Tail
from jaxcnd.noise._tails._closed_forms import closed_form, has_closed_form
from jaxcnd.noise._tails._recursion import Recursion
from jaxcnd.tradeoffs import TRIVIAL, ApproxDP, Tradeoff, curve_alone, require, require_tradeoff

_WORTH_COMPILING = 1 << 16
"""A smaller result is searched for NaN on the host."""
CHECKED: weakref.WeakSet[Noise] = weakref.WeakSet()
"""Noises whose curves were checked as they were built. One rebuilt from leaves is not here."""


class CND(Noise):
    """The canonical noise distribution that Awan and Vadhan construct for a guarantee ``f``.

    With ``c`` the fixed point of ``f``, the cdf ``F`` is linear from ``c`` to ``1 - c`` on [-1/2,
    1/2], and ``F(x) = f(1 - F(x + 1))`` below that. ``ApproxDP``, ``GaussianDP`` and ``LaplaceDP``
    have closed forms. Other curves run that recursion, at about ``1 / epsilon`` steps a draw for a
    curve about as strong as epsilon-DP. ``tabulate`` removes that cost.

    Args:
        f: A symmetric guarantee other than perfect privacy, ``1 - alpha``.

    Guarantee:
        Adding a draw to a number that one record moves by at most 1 is f-DP, and no stronger
        guarantee holds. A draw for each coordinate does not in general make a vector f-DP.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Definition 3.7 and Theorem 3.9.

    Examples:
        >>> print(f"{jaxcnd.CND(jaxcnd.GaussianDP(0.5)).cdf(-2.3):.5f}")
        0.12528
    """

    def __init__(self, f: Tradeoff) -> None:
        require_noise_exists(f)
        self.tradeoff = curve_alone(f)
        if not (has_closed_form(f) or is_traced(f)):
            CHECKED.add(self)

    def tabulate(self, tolerance: Real | None = None) -> TabulatedNoise:
        """Return the same noise in a form whose cost does not depend on ``f``.

        A smooth curve becomes two polynomials, and any other a table. Under ``jit``, ``vmap`` and
        ``grad`` only the polynomials are tried, and a fit that misses the tolerance gives NaN. A
        batch of guarantees needs ``jax.vmap``.

        Args:
            tolerance: The most that ``|cdf(result.quantile(u)) - u|`` may be. The default is 1e-9
                in float64 and 1e-6 in float32. Under a float32 trace the default also allows for
                the rounding of ``f``, up to 1e-4.

        Returns:
            A noise whose ``error`` is the bound that was reached. There is a warning if that is
            more than ``tolerance``.

        Examples:
            >>> print(jaxcnd.CND(jaxcnd.GaussianDP(1.0)).tabulate().error < 1e-6)
            True
        """
        return tabulate(self, tolerance)

    @property
    def _runs_in_numpy(self) -> bool:
        return has_closed_form(self.tradeoff)

    def _tail(self, like: Array) -> Tail:
        f = self.tradeoff
        return closed_form(f) if has_closed_form(f) else Recursion(f, like)

    def _without_checks(self) -> Noise:
        return _CheckedCND(self.tradeoff) if self in CHECKED else self

    def _check_limit(self, result: Array, argument: ArrayLike) -> Array:
        return result if has_closed_form(self.tradeoff) else _within_limit(result, argument)


class _CheckedCND(Noise):
    """The recursion without the check of its curve, which is half of what it would compile."""

    def __init__(self, f: Tradeoff) -> None:
        self.tradeoff = f

    def _tail(self, like: Array) -> Tail:
        return Recursion(self.tradeoff, like, trusted=True)


class RecursiveCND(CND):
    """``CND(f)`` by the recursion, even where a closed form exists."""

    _runs_in_numpy = False

    def _tail(self, like: Array) -> Tail:
        return Recursion(self.tradeoff, like)

    def _check_limit(self, result: Array, argument: ArrayLike) -> Array:
        return _within_limit(result, argument)


class Tulap(CND):
    """The truncated-uniform-Laplace distribution, ``CND(ApproxDP(epsilon, delta))``.

    It is two-sided geometric noise plus a uniform number in [-1/2, 1/2]. A positive ``delta`` cuts
    off its tails.

    Args:
        epsilon: The guarantee's epsilon, at least 0.
        delta: The guarantee's delta, in [0, 1]. The two must not both be 0.

    Guarantee:
        Adding a draw to a number that one record moves by at most 1 is (epsilon, delta)-DP, and no
        stronger guarantee holds.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Corollary 3.10.

    Examples:
        >>> print(f"{jaxcnd.Tulap(0.5, 1e-3).cdf(-4.7):.5f}")
        0.04568
    """

    tradeoff: ApproxDP

    def __init__(self, epsilon: Real, delta: Real = 0.0) -> None:
        super().__init__(ApproxDP(epsilon, delta))

    @property
    def epsilon(self) -> Array:
        """The guarantee's epsilon."""
        return self.tradeoff.epsilon

    @property
    def delta(self) -> Array:
        """The guarantee's delta."""
        return self.tradeoff.delta

    def __repr__(self) -> str:
        return f"Tulap(epsilon={self.epsilon!r}, delta={self.delta!r})"


def require_noise_exists(f: Tradeoff) -> None:
    require_tradeoff("f", f)
    if not has_closed_form(f):
        require(f, "build canonical noise")
    elif not is_traced(f):
        with internals.eval_context(), backend.in_numpy():
            if not np.all(closed_form(*precision.promote(f)).valid()):
                raise ValueError(f"Cannot build canonical noise: {f} is trivial. {TRIVIAL}")


def _has_new_nan(result: Array, argument: ArrayLike) -> bool:
    is_small = np.size(result) < _WORTH_COMPILING and precision.is_local(result, argument)
    isnan = np.isnan if is_small else jnp.isnan
    return bool((isnan(result) & ~isnan(argument)).any())


def _within_limit(result: Array, argument: ArrayLike) -> Array:
    if not is_traced(result) and _has_new_nan(result, argument):
        raise ValueError(
            f"The recursion needs more than {loops.MAX_STEPS:,} steps here, or f is too close to "
            "1 - alpha for this precision. Use a named family such as ApproxDP, which needs no "
            "recursion, or enable float64, or give CustomTradeoff a power function."
        )
    return result
