"""Special functions that keep their relative accuracy, and finite gradients, at the extremes.

Runs in NumPy or JAX.
"""

import functools
import math
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jax.scipy import special as jax_special

from jaxcnd._jax import backend, batched
from jaxcnd._jax.backend import xp
from jaxcnd._jax.promotion import custom_jvp, jit
from jaxcnd._math import host_normal, probit
from jaxcnd._math.vectorised import horner as horner

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
MILLS_SERIES = (1, -1, 3, -15, 105, -945, 10395, -135135)
"""Mills' ratio at a large ``z``, as coefficients of ``1 / z``, ``1 / z^3`` and so on."""
_ONE_THREAD_PRODUCTS = 1 << 18
"""Past this OpenBLAS wakes its threads, which on a busy machine is many times slower."""
_FEW_FOR_PYTHON = 16
"""A Python loop over this many numbers takes as long as a few of NumPy's operations."""


def tiny(x: Array) -> float:
    """Return the smallest normal number of ``x``'s type. XLA flushes smaller ones to zero."""
    return float(jnp.finfo(x.dtype).tiny)


def eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def by_precision(x: Array, single: Any, double: Any) -> Any:
    return double if jnp.finfo(x.dtype).bits == 64 else single


def at_least(x: Array, floor: Any) -> Array:
    """Like ``maximum``, but a tie keeps the whole gradient of ``x``."""
    return xp.where(x < floor, floor, x)


def at_most(x: Array, ceiling: Any) -> Array:
    """Like ``minimum``, but a tie keeps the whole gradient of ``x``."""
    return xp.where(x > ceiling, ceiling, x)


def safe_log(x: Array) -> Array:
    """Return ``log(x)``, and minus infinity with a zero gradient where ``x <= 0``."""
    return xp.where(x <= 0, -xp.inf, xp.log(xp.where(x <= 0, 1.0, x)))


def largest_exponent(like: Array) -> float:
    return by_precision(like, 88.0, 709.0)


def excess(x: Array, y: Array) -> Array:
    """Return ``max(x - y, 0)``, which is zero when both are infinite."""
    return xp.where(x > y, x - y, 0.0)


@custom_jvp
def tangent_only(x: Array) -> Array:
    """Return zero with the derivative of ``x``, whose own value then need not be computed."""
    return xp.zeros_like(x)


tangent_only.defjvp(lambda primals, tangents: (xp.zeros_like(primals[0]), tangents[0]))


def safe_exp(x: Array) -> Array:
    """Return ``exp(x)``, held just below overflow so that a product with zero is zero."""
    return xp.exp(at_most(x, largest_exponent(x)))


@backend.with_numpy_form(lambda x: 1 / (1 + np.exp(-x)))
def sigmoid(x: Array) -> Array:
    return jax.nn.sigmoid(x)


@backend.with_numpy_form(lambda real, imag: real + 1j * imag)
def complex_from(real: Array, imag: Array) -> Array:
    return lax.complex(real, imag)


@backend.with_numpy_form(lambda x: 1 / np.sqrt(x))
def rsqrt(x: Array) -> Array:
    return lax.rsqrt(x)


def _matmul_on_one_thread(a: Any, b: Any) -> Any:
    rows = max(1, _ONE_THREAD_PRODUCTS // b.size)
    if min(a.ndim, b.ndim) < 2 or a.shape[-2] <= rows:
        return a @ b
    slices = (a[..., i : i + rows, :] for i in range(0, a.shape[-2], rows))
    return np.concatenate([part @ b for part in slices], axis=-2)


@backend.with_numpy_form(_matmul_on_one_thread)
def matmul(a: Array, b: Array) -> Array:
    """Multiply at full precision, which is not an accelerator's default."""
    return jnp.matmul(a, b, precision="highest")


@backend.with_numpy_form(np.maximum.accumulate)
def cummax(x: Array) -> Array:
    return lax.cummax(x)


def i0e(x: Array) -> Array:
    """Return ``exp(-x) I0(x)`` for ``x >= 0``. Past overflow the host's is 0.02% high."""
    if not backend.is_numpy():
        return jax_special.i0e(x)
    held = xp.minimum(x, largest_exponent(x))
    return xp.i0(held) * xp.exp(-held) * xp.where(x > held, xp.sqrt(held / x), 1.0)


def _flushed_exp(z: Any) -> Any:
    return np.exp(z, out=np.zeros_like(z), where=~(z.real < math.log(tiny(z))))


def exp(z: Array) -> Any:
    """Like ``xp.exp``, but about twice as fast for complex ``z`` on CPU."""
    if backend.is_numpy():
        return batched.elementwise(_flushed_exp, z)
    if not xp.iscomplexobj(z):
        return xp.exp(z)
    size, turns = xp.exp(z.real), z.imag / (2 * math.pi)
    return complex_from(size * sin_turns(turns + 0.25), size * sin_turns(turns))


@backend.with_numpy_form(lambda z: np.where(abs(z) < tiny(z), 1.0, np.expm1(z) / z))
def exprel(z: Array) -> Array:
    """Return ``(exp(z) - 1) / z``, for real or complex ``z``."""
    x, y = z.real, z.imag
    small = xp.abs(x) + xp.abs(y) < 0.03
    series = [1 / math.factorial(k) for k in range(1, by_precision(x, 6, 10))]
    near = horner(series, xp.where(small, z, 0.0))
    x = xp.where(small, 1.0, x)
    if not xp.iscomplexobj(z):
        return xp.where(small, near, xp.expm1(x) / x)
    size, turns, norm = xp.exp(x), y / (2 * math.pi), xp.abs(x) + xp.abs(y)
    real, imag = xp.expm1(x) - 2 * size * sin_turns(turns / 2) ** 2, size * sin_turns(turns)
    u, v = x / norm, y / norm
    parts = tuple(w / (x * u + y * v) for w in (real * u + imag * v, imag * u - real * v))
    return xp.where(small, near, complex_from(*parts))


def log1p_ratio(excess: Array, base: Array) -> Array:
    """Return ``log(1 + excess / base)``, with a derivative that never squares ``base``."""
    return xp.log1p(excess / base) if backend.is_numpy() else _log1p_ratio(excess, base)


_log1p_ratio = custom_jvp(lambda excess, base: jnp.log1p(excess / base))


@_log1p_ratio.defjvp
def _log1p_ratio_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (excess, base), (d_excess, d_base) = primals, tangents
    total = excess + base
    return log1p_ratio(excess, base), d_excess / total - d_base / base * (excess / total)


def sinc(x: Array) -> Array:
    """Return ``sin(x) / x``."""
    small = xp.abs(x) < 0.1
    away = xp.where(small, 1.0, x)
    series = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]
    return xp.where(small, horner(series, xp.where(small, x, 0.0) ** 2), xp.sin(away) / away)


def sin_turns(turns: Array, rough: bool = False) -> Array:
    """Return ``sin(2 pi turns)``, as a polynomial that vectorises where ``xp.sin`` may not.

    The rough version is good to 1e-9.
    """
    x = turns - xp.round(turns)
    x = xp.where(xp.abs(x) > 0.25, xp.sign(x) / 2 - x, x) * (2 * math.pi)
    terms = range(7 if rough else by_precision(x, 7, 11))
    return x * horner([(-1) ** k / math.factorial(2 * k + 1) for k in terms], x * x)


def _from_scipy(name: str, of_one: Callable[[float], float]) -> Callable[[Any], Any]:
    """Loading scipy.special takes longer than most questions do, so a few numbers go without."""

    def of_any(x: Any) -> Any:
        if np.size(x) > _FEW_FOR_PYTHON:
            return getattr(scipy.special, name)(x)
        return np.array([of_one(one) for one in np.ravel(x)], float).reshape(np.shape(x))[()]

    return functools.partial(batched.elementwise, of_any)


@backend.with_numpy_form(_from_scipy("erf", math.erf))
def erf(x: Array) -> Array:
    """Like ``lax.erf``, whose float64 form is a libm call that stops a loop from vectorising."""
    if x.dtype != xp.float64:
        return lax.erf(x)
    terms = [
        2 / math.sqrt(math.pi) * (-1) ** k / math.factorial(k) / (2 * k + 1) for k in range(12)
    ]
    size = xp.abs(x)
    near = x * horner(terms, at_most(x * x, 0.25))
    return xp.where(size < 0.5, near, xp.sign(x) * (1 - lax.erfc(size)))


@backend.with_numpy_form(functools.partial(batched.elementwise, host_normal.ndtr))
def ndtr(z: Array) -> Array:
    return 0.5 * lax.erfc(-z * math.sqrt(0.5))


def _one_ndtri(p: float) -> float:
    if 0 < p < 1:
        return statistics.NormalDist().inv_cdf(p)
    return {0: -math.inf, 1: math.inf}.get(p, math.nan)  # type: ignore[call-overload]


@backend.with_numpy_form(_from_scipy("ndtri", _one_ndtri))
def ndtri(p: Array) -> Array:
    return _ndtri(p)


_ndtri = custom_jvp(jit(probit.quantile))


@_ndtri.defjvp
def _ndtri_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    z = ndtri(*primals)
    return z, tangents[0] * xp.exp(z * z / 2 + LOG_SQRT_2PI)


def mills_cutoff(z: Array) -> float:
    """Return the point past which ``far_mills_ratio`` is exact and ``ndtr(-z)`` nears underflow."""
    return by_precision(z, 10.0, 30.0)


def far_mills_ratio(z: Array) -> Array:
    """Return the normal tail mass beyond ``z`` over the density at ``z``, for large ``z``."""
    return horner(MILLS_SERIES, (1 / z) ** 2) / z


def log_ndtr(z: Array) -> Array:
    cutoff = mills_cutoff(z)
    far = at_least(-z, cutoff)
    asymptotic = safe_log(far_mills_ratio(far)) - far * far / 2 - LOG_SQRT_2PI
    return xp.where(z < -cutoff, asymptotic, xp.log(ndtr(at_least(z, -cutoff))))
