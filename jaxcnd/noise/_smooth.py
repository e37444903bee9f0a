"""Gaussian and Laplace noise: the log-concave canonical noises of their own guarantees."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import Domain, Real
from jaxcnd._jax import precision
from jaxcnd._jax.derivatives import poison
from jaxcnd._math.standard import Laplace, Normal
from jaxcnd.noise._base import Noise
from jaxcnd.noise._tails._base import Tail
from jaxcnd.noise._tails._shift import ScaledTail
from jaxcnd.tradeoffs import GaussianDP, LaplaceDP

ABOVE_ZERO = Domain("be above 0", lambda x: x > 0)
_SCALE = Domain("be finite and at least 0", lambda x: (x >= 0) & (x < np.inf))


class _Reciprocal:
    """One over another attribute. Unlike a property, it lets a subclass store its own."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, noise: Noise | None, owner: type | None = None) -> Any:
        if noise is None:
            # A dataclass would take anything that the class has for its field's default.
            raise AttributeError(f"Only an instance of {owner} has this attribute.")
        return _scale_from(getattr(noise, self.name))


class GaussianNoise(Noise):
    """The normal distribution with mean zero, a canonical noise for ``GaussianDP(mu)``.

    Give exactly one of the two arguments. Both are attributes, and ``mu`` is the pytree's one leaf.
    A number without a name is ``mu``, so ``GaussianNoise(2.0)`` has sigma 0.5.

    Args:
        mu: The guarantee's parameter, ``1 / sigma``. It must be above 0, and infinity is no noise.
        sigma: The standard deviation, which in DP-SGD is the noise multiplier. It must be finite,
            and 0 is no noise.

    Guarantee:
        Adding a draw to each coordinate of a vector is ``GaussianDP(mu)`` if one record moves the
        vector by at most 1 in the l2 norm.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Example 3.4.

    Examples:
        >>> jaxcnd.GaussianNoise(sigma=2)
        GaussianNoise(mu=0.5, sigma=2.0)
    """

    tradeoff: GaussianDP
    sigma = _Reciprocal("mu")
    _norms = ("l2", "l1")
    _runs_in_numpy = True

    def __init__(self, mu: Real | None = None, *, sigma: Real | None = None) -> None:
        self.tradeoff = GaussianDP(_shift_from(mu=mu, sigma=sigma))

    @property
    def mu(self) -> Array:
        """The guarantee's parameter, ``1 / sigma``."""
        return self.tradeoff.mu

    def __repr__(self) -> str:
        return f"GaussianNoise({_show(self.mu, 'mu', 'sigma')})"

    def _tail(self, like: Array) -> Tail:
        return ScaledTail(Normal(), self.mu)


class LaplaceNoise(Noise):
    """The Laplace distribution with mean zero, a canonical noise for ``LaplaceDP(epsilon)``.

    Give exactly one of the two arguments. Both are attributes, and ``epsilon`` is the pytree's one
    leaf. A number without a name is ``epsilon``, so ``LaplaceNoise(2.0)`` has scale 0.5.

    Args:
        epsilon: The guarantee's parameter, ``1 / scale``. It must be above 0, and infinity is no
            noise.
        scale: The ``b`` of the density ``exp(-|x| / b) / 2b``. It must be finite, and 0 is no
            noise.

    Guarantee:
        Adding a draw to each coordinate of a vector is ``LaplaceDP(epsilon)``, and so epsilon-DP,
        if one record moves the vector by at most 1 in the l1 norm.

    References:
        Awan and Dong, arXiv 2206.04572. Awan and Vadhan, Annals of Statistics 51(2), 2023, Example
        3.2, notes that it is not canonical for ``ApproxDP(epsilon)``.

    Examples:
        >>> jaxcnd.LaplaceNoise(scale=2)
        LaplaceNoise(epsilon=0.5, scale=2.0)
    """

    tradeoff: LaplaceDP
    scale = _Reciprocal("epsilon")
    _norms = ("l1",)
    _runs_in_numpy = True

    def __init__(self, epsilon: Real | None = None, *, scale: Real | None = None) -> None:
        self.tradeoff = LaplaceDP(_shift_from(epsilon=epsilon, scale=scale))

    @property
    def epsilon(self) -> Array:
        """The guarantee's parameter, ``1 / scale``."""
        return self.tradeoff.epsilon

    def __repr__(self) -> str:
        return f"LaplaceNoise({_show(self.epsilon, 'epsilon', 'scale')})"

    def _tail(self, like: Array) -> Tail:
        return ScaledTail(Laplace(), self.epsilon)


def _shift_from(**given: Any) -> Array:
    """Return mu or epsilon, given that or else the scale, in this order.

    Only the shift is stored. Noise and guarantee both come from it, so rounding cannot part them.
    """
    (shift_name, shift), (scale_name, scale) = given.items()
    if (shift is None) == (scale is None):
        raise TypeError(
            f"Give exactly one of {shift_name} and {scale_name}, which is 1 / {shift_name}, "
            f"got {'neither' if shift is None else 'both'}."
        )
    if scale is None:
        return ABOVE_ZERO.check(shift_name, shift)
    scale = _SCALE.check(scale_name, scale)
    shift = reciprocal(scale)
    return shift if precision.is_local(scale) else poison(shift, _SCALE.contains(scale))


def _scale_from(shift: Any) -> Any:
    scale = reciprocal(shift)
    if type(scale) is not float:
        return scale
    # 1 / (1 / 49) is not 49, so prefer a short decimal that has the same reciprocal.
    short = float(f"{scale:.15g}")
    return short if reciprocal(short) == shift else scale


def reciprocal(x: Any) -> Any:
    """Return ``1 / x`` in float32 at least, or NaN below zero. A concrete one compiles nothing."""
    module: Any = np if precision.is_local(x) else jnp
    is_python_number = type(x) is float or (getattr(x, "weak_type", False) and not np.ndim(x))
    x = module.asarray(x)
    x = x.astype(np.float32) if x.dtype.itemsize < 4 else x
    with np.errstate(divide="ignore", over="ignore"):
        # The absolute value keeps -0.0 from giving minus infinity.
        result = module.where(x >= 0, 1.0, np.nan).astype(x.dtype) / abs(x)
    if module is jnp:
        return result
    return float(result) if is_python_number else result[()]


def _show(shift: Any, shift_name: str, scale_name: str) -> str:
    """Leave out the scale of a leaf that is traced, sharded or no number, such as a label."""
    is_array = isinstance(shift, np.generic | np.ndarray | Array) and precision.is_local(shift)
    if not (isinstance(shift, float) or (is_array and jnp.issubdtype(shift.dtype, jnp.floating))):
        return f"{shift_name}={shift!r}"
    return f"{shift_name}={shift!r}, {scale_name}={_scale_from(shift)!r}"
