"""A guarantee given as a JAX function."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcnd._checks import Real, describe, real, traceable
from jaxcnd._jax import derivatives
from jaxcnd._jax.promotion import jit
from jaxcnd._jax.pytrees import Shape, UserCurve
from jaxcnd.tradeoffs._base import Tradeoff
from jaxcnd.tradeoffs._neighbours import tagged

Formula = Callable[..., Real]


class CustomTradeoff(UserCurve, Tradeoff):
    """A guarantee whose curve is any JAX function.

    Args:
        fn: The curve, called as ``fn(alpha, *params)``. If it maps one alpha to an array, it is
            a batch of curves, and every parameter must broadcast elementwise.
        *params: Its parameters. They are pytree leaves, so changing them does not recompile.
        power: ``1 - fn`` in a form that does not cancel, called in the same way. Without it,
            noise follows a straight line where ``1 - fn`` is lost to rounding, which errs
            towards more privacy.

    Guarantee:
        Any function is accepted. ``check_tradeoff`` says whether it is a symmetric tradeoff
        function.

    References:
        Dong, Roth and Su, arXiv 1905.02383, Proposition 2.2.

    Examples:
        >>> f = jaxcnd.CustomTradeoff(lambda alpha, k: (1 - alpha**k) ** (1 / k), 0.5)
        >>> print(f"{f.fixed_point():.4f}")
        0.2500
    """

    params: tuple[Any, ...]
    _fn: Formula
    _power_fn: Formula | None
    _captured: tuple[tuple[Array, ...], tuple[Array, ...]]
    _static = ("_fn", "_power_fn")

    def __init__(self, fn: Formula, *params: Any, power: Formula | None = None) -> None:
        for name, curve in [("fn", fn)] + [("power", power)] * (power is not None):
            if not callable(curve):
                raise TypeError(f"{name} must be a function of alpha, got {describe(curve)}.")
        self.params = tuple(real("params", p) if isinstance(p, list) else p for p in params)
        self._fn, fn_captured = _with_captured(fn, self.params)
        self._power_fn, power_captured = _with_captured(power, self.params)
        self._captured = (fn_captured, power_captured)

    def __repr__(self) -> str:
        parts = [getattr(self._fn, "__name__", "fn"), *map(repr, self.params)]
        return tagged(self, f"CustomTradeoff({', '.join(parts)})")

    def _apply(self, curve: Formula, captured: tuple[Array, ...], alpha: Array) -> Array:
        return _call(curve, not self._shape, alpha, (*self.params, *captured))

    def _beta(self, alpha: Array) -> Array:
        return self._apply(self._fn, self._captured[0], alpha)

    def _power(self, alpha: Array) -> Array:
        if self._power_fn is None:
            return 1 - self._beta(alpha)
        return self._apply(self._power_fn, self._captured[1], alpha)

    @property
    def _is_precise(self) -> bool:
        return self._power_fn is not None

    @property
    def _shape(self) -> Shape:
        return _call.eval_shape(self._fn, False, 0.5, (*self.params, *self._captured[0])).shape


@functools.partial(jit, static_argnums=(0, 1))
def _call(curve: Formula, one_at_a_time: bool, alpha: Array, params: tuple[Any, ...]) -> Array:
    def at(alpha: Array) -> Array:
        return jnp.asarray(curve(alpha, *params), alpha.dtype)

    # Mapping over alpha lets the curve reduce over its parameters, as a maximum of lines does.
    return jax.vmap(at)(alpha.ravel()).reshape(alpha.shape) if one_at_a_time else at(alpha)


def _with_captured(curve: Any, params: tuple[Any, ...]) -> tuple[Any, tuple[Array, ...]]:
    if curve is None:
        return None, ()
    with traceable("A CustomTradeoff's curve"):
        explicit, captured = derivatives.expose_tracers(curve, 0.5, *params)
    if captured and jax.eval_shape(curve, 0.5, *params).shape:
        raise TypeError(
            "Pass a traced batch of parameters to CustomTradeoff as params, not by closure."
        )
    return explicit, captured
