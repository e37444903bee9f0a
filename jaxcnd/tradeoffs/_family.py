"""A guarantee for every size of shift, and the check that its powers chain."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._checks import describe, real, traceable
from jaxcnd._jax import derivatives, entry, internals, precision
from jaxcnd._jax.promotion import jit
from jaxcnd._jax.pytrees import Node, Shape, UserCurve, is_traced
from jaxcnd._math import roots, special
from jaxcnd.tradeoffs._approx import ApproxDP
from jaxcnd.tradeoffs._base import Tradeoff
from jaxcnd.tradeoffs._check import holds, require_tradeoff

_SHIFTS = np.array([0, 1 / 16, 0.37, 1.1, 2.3, 5])
"""In units of the noise's scale, and with a shift of 1 itself. Their sums reach its far tail."""
_LEVELS = np.arange(1, 64, 2) / 64
"""A concave power's slope is at most one over these, which bounds how rounding is magnified."""
_CONVEX_AT = np.array([1 / 64, 0.37])
"""Only log-concave noise has a convex curve for every small shift."""
_TOLERANCE = 2e-5, 1e-10
_PURE = (
    "Pure epsilon-DP has no log-concave CND, and nor has (epsilon, delta)-DP unless epsilon is 0. "
    "Use Tulap, or the family LaplaceDP(t * epsilon), which implies epsilon-DP."
)


class _Break(NamedTuple):
    """Where two steps are furthest from one."""

    gap: Array
    s: Array
    t: Array
    alpha: Array


class Family(UserCurve, Node):
    """``fn(t, *params)`` is the guarantee for a shift of ``t``."""

    fn: Callable[..., Tradeoff]
    params: tuple[Any, ...]
    _static = ("fn",)

    def __init__(self, fn: Callable[..., Tradeoff], params: tuple[Any, ...]) -> None:
        if not callable(fn) or isinstance(fn, Tradeoff):
            raise TypeError(
                "family must be a function of t that returns a guarantee, as in "
                f"lambda t, mu: GaussianDP(t * mu), got {describe(fn)}."
            )
        self.fn, self.params = fn, tuple(real("params", p) for p in params)
        require_tradeoff("family(1)", self.unit)
        with traceable("family"):
            captured = derivatives.expose_tracers(lambda t, *p: fn(t, *p)(0.5), 1.0, *self.params)[
                1
            ]
        if captured:
            raise TypeError("family closes over a traced value. Pass that in params.")

    @property
    def unit(self) -> Tradeoff:
        return self.fn(1.0, *self.params)

    @property
    def _shape(self) -> Shape:
        return _shape_of.eval_shape(self.fn, self.params).shape

    def _at(self, read: Callable[..., Array], t: Array, *rest: Array) -> Array:
        """Return ``read(family(t), *rest)``. A single family need only take one ``t`` at a time."""

        def one(t: Array, *rest: Array) -> Array:
            f, _ = precision.promote(self.fn(t, *self.params), t)
            return read(f, *rest)

        shape = jnp.broadcast_shapes(self._shape, t.shape, *(x.shape for x in rest))
        args = (jnp.broadcast_to(x, shape) for x in (t, *rest))
        return one(*args) if self._shape else jnp.vectorize(one)(*args)

    def lower_tail(self, t: Array) -> Array:
        """Return ``f_t(1/2)``, the mass that the family's noise has below ``-t``."""
        return self._at(lambda f, half: f._beta(half), t, jnp.full((), 0.5, t.dtype))

    def scale(self, like: Array) -> Array:
        """Return the shift at which the tangent to ``lower_tail`` at zero has no mass left."""
        return -0.5 / roots.value_and_slope(self.lower_tail, jnp.zeros(self._shape, like.dtype))[1]

    def is_sound(self, like: Array) -> Array:
        """The traced counterpart of ``require_sound``."""
        return functools.reduce(jnp.logical_and, lax.stop_gradient(self)._findings(like)[1:])

    def _findings(self, like: Array) -> tuple[_Break, Array, Array]:
        """Return the worst break, whether that is rounding, and whether the curves are convex."""
        scale, batch = self.scale(like), (1,) * len(self._shape)

        def on_axis(values: np.ndarray) -> Array:
            return jnp.asarray(values, like.dtype).reshape(-1, *batch)

        # A family that starts wrongly has no scale, and any shift shows its fault.
        unit, has_scale = jnp.ones_like(scale), (scale > 0) & jnp.isfinite(scale)
        scale = jnp.where(has_scale, scale, unit)
        shifts = jnp.concatenate([on_axis(_SHIFTS) * scale, unit[None]])
        worst = self._worst_break(shifts[:, None, None], shifts[:, None], on_axis(_LEVELS))
        chains = has_scale & (worst.gap <= special.by_precision(like, *_TOLERANCE))
        f = self.unit
        if isinstance(f, ApproxDP):
            chains &= f.epsilon == 0
        if f._is_proven:
            return worst, chains, precision.promote(f, like)[0]._valid()

        def is_curve(t: Array) -> Array:
            return holds(
                precision.promote(self.fn(t, *self.params), t)[0], like, waive=("nontrivial",)
            )

        convex = jax.vmap(is_curve)(jnp.concatenate([on_axis(_CONVEX_AT) * scale, unit[None]]))
        return worst, chains, convex.all(axis=0)

    def _worst_break(self, s: Array, t: Array, alpha: Array) -> _Break:
        power = functools.partial(self._at, lambda f, alpha: f._power(alpha))
        gap = jnp.abs(power(s, jnp.clip(power(t, alpha), 0, 1)) - power(s + t, alpha))
        gap = jnp.where(jnp.isnan(gap), jnp.inf, gap)
        columns = [
            jnp.broadcast_to(x, gap.shape).reshape(-1, *self._shape) for x in (gap, s, t, alpha)
        ]
        worst = jnp.argmax(columns[0], axis=0, keepdims=True)
        return _Break(*(jnp.take_along_axis(x, worst, axis=0)[0] for x in columns))


@functools.partial(jit, static_argnums=0)
def _shape_of(fn: Callable[..., Tradeoff], params: tuple[Array, ...]) -> Array:
    return jnp.zeros(fn(1.0, *params)._shape)


def require_sound(family: Family) -> None:
    """Refuse a concrete family that is not the shifts of any log-concave noise."""
    if is_traced(family):
        return
    with internals.eval_context():
        findings = entry.run(Family._findings, family, 0.0, precision="given", light=True)
        worst, chains, convex = jax.device_get(findings)
        advice = _PURE if isinstance(family.unit, ApproxDP) else ""
    if not np.all(chains):
        gap, s, t, alpha = (np.ravel(x)[np.argmin(chains)] for x in worst)
        raise ValueError(
            "The family's powers must chain, and grow from t = 0 on, but power_s(power_t(alpha)) "
            f"is {gap:.3g} from power_(s+t)(alpha) at s = {s:.6g}, t = {t:.6g}, "
            f"alpha = {alpha:.6g}. {advice}".strip()
        )
    if not np.all(convex):
        raise ValueError(
            "The family must give a symmetric tradeoff function at every t, and does not at some "
            "t below its noise's width. check_tradeoff(family(t)) says what is wrong."
        )
