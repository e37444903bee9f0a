"""Choose what ``CND.tabulate`` gives: two polynomials if the curve is smooth, or else a table."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import LEVEL, Real
from jaxcnd._jax import backend, entry, internals, meshes, precision, pytrees
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import is_traced
from jaxcnd._math import special
from jaxcnd.noise._base import Noise
from jaxcnd.noise._tabulate._fit_series import Errors, fit, sample_curve
from jaxcnd.noise._tabulate._fit_table import fit_table
from jaxcnd.noise._tabulate._series import Series
from jaxcnd.noise._tabulated import TabulatedNoise
from jaxcnd.tradeoffs import Tradeoff

# A pair of values is for float32 and for float64.

_DEFAULT_TOLERANCE, _DEEPEST_MASS = (1e-6, 1e-9), (1e-30, 1e-36)
"""The error in ``u``, and where a fit ends, far below any draw."""
_TAIL_TOLERANCE = 1e-3, 1e-6
"""Bounds the relative error in ``u``, where the absolute one says nothing. It is ten times high."""
_TERMS = (12, 4), (16, 8), (20, 12), (26, 14), (36, 22)
"""The sizes of the two polynomials to try. A draw costs about their sum."""
_TRACED_TERMS = _TERMS[2], _TERMS[4]
"""A traced fit has one size, enough for an exponential tail, which is the harder kind."""
_MOST_ROUNDING = 1e-4, 1e-9
"""A traced fit reads the curve in its own precision. By default it is forgiven this much."""


def tabulate(noise: Noise, tolerance: Real | None) -> TabulatedNoise:
    f, dtype = noise.tradeoff, precision.default_float()
    if noise._shape:
        raise ValueError(
            f"tabulate takes one guarantee, got a batch of shape {noise._shape}. Use jax.vmap."
        )
    tolerance = None if tolerance is None else LEVEL.check("tolerance", tolerance)
    if is_traced(f, tolerance):
        tail, error = entry.run(_traced_series, f, 0.0, precision.following(tolerance, f))
        return TabulatedNoise(f, tail, error)
    double = int(dtype == np.float64)
    wanted = _DEFAULT_TOLERANCE[double] if tolerance is None else float(tolerance)
    series = _shortest_series(f, Errors(wanted, _TAIL_TOLERANCE[double]), dtype)
    tail, error = series or fit_table(noise, wanted, _DEEPEST_MASS[double], dtype)
    if error > wanted:
        warnings.warn(f"The table reached an error of {error:.2g}, not {wanted:.2g}.", stacklevel=3)
    return TabulatedNoise(f, tail, error)


def _shortest_series(f: Tradeoff, wanted: Errors, dtype: np.dtype) -> tuple[Series, float] | None:
    with precision.host_float64():
        deepest = np.float64(_DEEPEST_MASS[int(dtype == np.float64)])
        exact_f = precision.cast(f, np.float64)
        samples = backend.to_numpy(entry.run(sample_curve, exact_f, deepest, light=True))
    for terms in _TERMS if samples.usable else ():
        with backend.in_numpy():
            series, error, misfit = fit(samples, wanted, terms, float(np.finfo(dtype).eps))
        if misfit <= 1 and error <= wanted.absolute:
            with internals.eval_context(), meshes.without_mesh():
                return jax.device_put(precision.cast(series, dtype)), float(error)
    return None


def _traced_series(f: Tradeoff, like: Array, tolerance: Array | None) -> tuple[Series, Array]:
    double = int(like.dtype == np.float64)
    absolute = _DEFAULT_TOLERANCE[double] if tolerance is None else tolerance
    samples = sample_curve(f, jnp.full_like(like, _DEEPEST_MASS[double]))
    wanted = Errors(absolute, _TAIL_TOLERANCE[double])
    series, error, misfit = fit(samples, wanted, _TRACED_TERMS[double], special.eps(like))
    most = _MOST_ROUNDING[double] if tolerance is None else absolute
    fits = (misfit <= 1) & (error <= most) & LEVEL.contains(most)
    return pytrees.replace(series, fits=fits), poison(error, fits)
