"""The canonical noise that Awan and Vadhan construct for any guarantee."""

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
    """The canonical noise for a symmetric, nontrivial guarantee ``f``.

    With ``c`` the fixed point of ``f``, the cdf is linear from ``c`` to ``1 - c`` on [-1/2, 1/2],
    and ``F(x) = f(1 - F(x + 1))`` below that. Named families use a closed form. Other curves run
    the recursion, at about ``1 / epsilon`` steps a draw; ``tabulate`` removes that cost.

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

        A smooth curve becomes two polynomials, and any other a table. ``tolerance`` bounds
        ``|cdf(result.quantile(u)) - u|``. The default is 1e-9 in float64 and 1e-6 in float32. The
        result's ``error`` is what was reached, with a warning if that is more.

        Under ``jit``, ``vmap`` and ``grad`` only the polynomials are tried, and a fit that misses
        the tolerance gives NaN. The default then forgives float32's rounding of ``f``, up to 1e-4.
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

    >>> print(f"{jaxcnd.Tulap(0.5, 1e-3).cdf(-4.7):.5f}")
    0.04568
    """

    tradeoff: ApproxDP

    def __init__(self, epsilon: Real, delta: Real = 0.0) -> None:
        super().__init__(ApproxDP(epsilon, delta))

    @property
    def epsilon(self) -> Array:
        return self.tradeoff.epsilon

    @property
    def delta(self) -> Array:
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
