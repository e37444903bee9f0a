"""The log-concave canonical noise of Awan and Dong (arXiv 2206.04572)."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import Real
from jaxcnd._jax import entry, internals, precision
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.noise._base import Noise
from jaxcnd.noise._canonical import CHECKED, require_noise_exists
from jaxcnd.noise._tails._base import Tail
from jaxcnd.noise._tails._closed_forms import has_log_concave_form, log_concave_form
from jaxcnd.noise._tails._family import FamilyTail
from jaxcnd.tradeoffs import Family, Tradeoff, curve_alone, require_sound


class LogConcaveCND(Noise):
    """The canonical noise with a log-concave density for the guarantee ``family(1, *params)``.

    Its cdf is ``F(-t) = f_t(1/2)``, where ``f_t = family(t, *params)``.

    Args:
        family: Gives a guarantee ``f_t`` for each ``t >= 0``. Their ``power`` functions must
            satisfy ``power_s(power_t(a)) = power_(s+t)(a)``, as those of ``GaussianDP(t)`` do.
            Define it once, since each new function is compiled anew.
        *params: Further arguments of ``family``. They are the pytree's leaves.

    Guarantee:
        Adding a draw to a number that one record moves by ``t`` is exactly ``f_t``-DP. So a draw
        for each coordinate of a vector is ``f_1``-DP if one record moves that vector by at most 1
        in the l1 norm.

    References:
        Awan and Dong, arXiv 2206.04572.

    Examples:
        >>> uniform = jaxcnd.LogConcaveCND(lambda t, delta: jaxcnd.ApproxDP(0, t * delta), 0.1)
        >>> print(*(f"{end:.1f}" for end in uniform.support()))
        -5.0 5.0
    """

    _family: Family
    _is_smooth: bool = False
    """A polynomial is known to fit the quantile, so that draws need no root search."""
    _static = ("_is_smooth",)
    _norms = ("l1",)

    def __init__(self, family: Callable[..., Tradeoff], *params: Real) -> None:
        self._family = Family(family, params)
        if is_traced(self._family):
            return
        with internals.eval_context():
            f = self._family.unit
            require_noise_exists(f)
            require_sound(self._family)
            if not has_log_concave_form(f) and _polynomial_fits(self._family):
                self._is_smooth = True
        CHECKED.add(self)

    @property
    def tradeoff(self) -> Tradeoff:  # type: ignore[override]
        """The guarantee of one use, ``family(1, *params)``."""
        return curve_alone(self._family.unit)

    def __repr__(self) -> str:
        parts = [getattr(self._family.fn, "__name__", "family"), *map(repr, self._family.params)]
        return f"LogConcaveCND({', '.join(parts)})"

    def _without_checks(self) -> Noise:
        return _CheckedLogConcave(self._family, self._is_smooth) if self in CHECKED else self

    def _is_sound(self, like: Array) -> Array:
        return self._family.is_sound(like)

    def _tail(self, like: Array) -> Tail:
        f, _ = precision.promote(self._family.unit, like)
        sound = self._is_sound(like)
        if has_log_concave_form(f):
            return log_concave_form(jax.tree.map(lambda x: poison(x, sound), f))
        return FamilyTail(self._family, sound, like, self._is_smooth)


class _CheckedLogConcave(LogConcaveCND):
    """The same noise, without compiling the check that its family has already passed."""

    def __init__(self, family: Family, is_smooth: bool) -> None:
        self._family, self._is_smooth = family, is_smooth

    def _is_sound(self, like: Array) -> Array:
        return jnp.array(True)


def _polynomial_fits(family: Family) -> bool:
    return bool(np.all(entry.run(_fits, family, 0.0, precision="given", light=True)))


def _fits(family: Family, like: Array) -> Array:
    return FamilyTail(family, jnp.array(True), like, is_smooth=True).polynomial().fits
