"""Publish a value with noise that has no floating-point artefacts."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from jaxcnd._checks import Real, instance, require_same_labels
from jaxcnd._jax import internals
from jaxcnd.accounting import Budget
from jaxcnd.exact._guarantee import guarantee_of, noise_under
from jaxcnd.exact._ratios import Ratios, exactly
from jaxcnd.exact._samplers import Sampler, Shape, sampler_for
from jaxcnd.noise import AnyNoise, LinfNoise, Norm, WholeNoise, check_pairing
from jaxcnd.tradeoffs import Tradeoff

Exact = Real | Fraction | Decimal | Sequence[Fraction | Decimal]
_GRID_BITS = 32
"""The output's grid is fine enough to be invisible to any test, and fits in a float."""
_SHARPEST_SHIFT = 2**12
"""Past this epsilon or mu the grid shrinks with the noise, which keeps a million cells a scale."""
_TALLIES = "count", "proportion"
"""The names that pandas gives the results of ``value_counts``."""
_EACH_ELEMENT = (
    "Without norm, sensitivity bounds each element apart, and the guarantee is for each element "
    "alone: a record that moves several spends it on every one. For a bound on the whole array, "
    'pass norm="l1" or "l2". If you mean each element, pass an array of sensitivities.'
)


def release(
    value: Exact,
    f: Tradeoff | AnyNoise | WholeNoise,
    sensitivity: Exact = 1,
    *,
    whole: bool = False,
    norm: Norm | None = None,
    budget: Budget | None = None,
) -> Any:
    """Return ``value + sensitivity * N``, fit to publish.

    The sum is formed in exact arithmetic from the system's entropy, and then rounded, so its low
    bits reveal nothing more. There is no key, and the call cannot be traced.

    Args:
        value: The confidential number, or an array of them. A pandas table keeps its labels,
            so they and their order must be public.
        f: A guarantee or a noise. For a guarantee, ``N`` is from ``CND(f)``. With ``norm`` it is
            instead ``LaplaceNoise`` for pure DP under "l1", and ``GaussianNoise`` for
            ``GaussianDP``. For a real number under weak privacy, those two have far less variance
            than ``CND(f)``. ``DiscreteLaplace`` and ``DiscreteGaussian`` need whole values, and
            have their parameter multiplied by ``sensitivity``.
        sensitivity: The most that one record can move each element, or with ``norm`` the array.
        whole: Whether to round to a whole number, which ``value`` must then be.
        norm: "l1", "l2" or "linf": the norm in which ``sensitivity`` bounds the whole array's move.
            Noise that has no known guarantee in it is refused.
        budget: An ``accounting.Budget`` to spend the guarantee from, after every check and before
            anything is drawn. An array then needs ``norm``.

    Returns:
        A float on a grid of about ``2^-32`` sensitivities, or with ``whole=True`` or whole noise an
        int. Arrays give a NumPy array of those.

    Guarantee:
        Without ``norm``, each element alone has the guarantee ``f``, or the noise's ``tradeoff``.
        With it the whole array has, except that under "linf" a draw for each element composes it
        over them. ``DiscreteGaussian`` has zCDP with ``rho = 1 / (2 sigma^2)``, and its
        ``tradeoff`` only for one number at sensitivity 1. Running time is not hidden.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Theorem 3.9. Karney, arXiv 1303.6257,
        for exact normal draws. Canonne, Kamath and Steinke, arXiv 2004.00010, for whole ones.

    Examples:
        >>> abs(jaxcnd.release(104, jaxcnd.ApproxDP(1.0, 1e-6)) - 104) < 14
        True
        >>> jaxcnd.release([[10, 38], [3, 14]], jaxcnd.ApproxDP(1.0), 2, norm="l1").shape
        (2, 2)
    """
    if internals.under_trace():
        raise TypeError(
            "release cannot run under jit, vmap or grad, which would reuse one draw. "
            "Call it on concrete values, or use privatize for simulation."
        )
    require_same_labels(value=value, sensitivity=sensitivity)
    _warn_if_ranked(value)
    values, scales = exactly("value", value), exactly("sensitivity", sensitivity)
    if any(x <= 0 for x in scales.numerator.flat):
        raise ValueError(f"sensitivity must be positive, got {sensitivity}.")
    noise = f if norm is None else noise_under(norm, f)
    sampler = sampler_for(noise)
    if (whole := whole or sampler.is_whole) and any(x != 1 for x in values.denominator.flat):
        raise ValueError("value must be a whole number when whole=True, or the noise is whole.")
    shape = _shape_under(norm, noise, values, scales, sampler)
    if budget is not None:
        instance("budget", budget, Budget, "accounting.Budget(ApproxDP(1.0))")
        budget.spend(guarantee_of(f, norm, math.prod(shape)))
    flat = (x.flat(shape) for x in (values, scales, sampler.width))
    noisy = (_whole_numbers if whole else _floats)(sampler, shape, *flat).reshape(shape)
    return _labelled_like(value, noisy) if shape else noisy.item()


def _shape_under(
    norm: Norm | None, noise: Any, values: Ratios, scales: Ratios, sampler: Sampler
) -> Shape:
    """Return the result's shape, if the arguments make sense under this norm."""
    if norm is not None:
        if scales.shape or sampler.width.shape:
            raise ValueError("With norm, sensitivity and each parameter of f must be one number.")
        check_pairing(noise, norm, values.numerator.size)
        return values.shape
    if isinstance(noise, LinfNoise):
        raise ValueError('LinfNoise is for a whole array, so pass norm="linf".')
    if values.numerator.size > 1 and not scales.shape and scales.numerator > scales.denominator:
        warnings.warn(_EACH_ELEMENT, stacklevel=3)
    return np.broadcast(values.numerator, scales.numerator, sampler.width.numerator).shape


def _whole_numbers(
    sampler: Sampler, shape: Shape, values: Ratios, scales: Ratios, width: Ratios
) -> np.ndarray:
    noisy = sampler.draw(shape, values, scales.times(width))
    return noisy.astype(np.int64) if np.all(abs(noisy) < 2**63) else noisy


def _floats(
    sampler: Sampler, shape: Shape, values: Ratios, scales: Ratios, width: Ratios
) -> np.ndarray:
    spacing = Ratios(*np.frompyfunc(_spacing, 4, 2)(*scales, *width))
    steps = sampler.draw(shape, values.over(spacing), scales.times(width).over(spacing))
    try:
        return (steps * spacing.numerator / spacing.denominator).astype(np.float64)
    except OverflowError:
        raise ValueError(
            "The noisy result is too large for a float, and any budget has been charged. Use "
            "whole=True."
        ) from None


def _spacing(top: int, bottom: int, width_top: int, width_bottom: int) -> tuple[int, int]:
    """Return the grid's step, a power of two, for a sensitivity and a noise's width."""
    if width_top * _SHARPEST_SHIFT < width_bottom:
        top, bottom = top * width_top * _SHARPEST_SHIFT, bottom * width_bottom
    exponent = top.bit_length() - bottom.bit_length() - _GRID_BITS
    return 1 << max(exponent, 0), 1 << max(-exponent, 0)


def _warn_if_ranked(value: Any) -> None:
    is_tally = hasattr(value, "value_counts") and str(getattr(value, "name", "")) in _TALLIES
    if is_tally and not value.index.is_monotonic_increasing:
        warnings.warn(
            "value_counts() orders its labels by their true counts and leaves out the empty ones, "
            "and release would publish both. Use .reindex(public_labels, fill_value=0), with "
            "sorted labels or another name for the Series.",
            stacklevel=3,
        )


def _labelled_like(value: Any, noisy: np.ndarray) -> Any:
    """Only the labels are copied: ``attrs`` could hold anything."""
    pandas: Any = sys.modules.get("pandas")
    if pandas and isinstance(value, pandas.Series) and value.shape == noisy.shape:
        return pandas.Series(noisy, value.index, name=value.name)
    if pandas and isinstance(value, pandas.DataFrame) and value.shape == noisy.shape:
        return pandas.DataFrame(noisy, value.index, value.columns)
    return noisy
