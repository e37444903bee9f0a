"""Checks of the arguments that audits share."""

from __future__ import annotations

import numpy as np

from jaxcnd._checks import LEVEL, Real, real
from jaxcnd._jax.pytrees import is_traced


def vector(name: str, values: Real, of: str) -> np.ndarray:
    """Return a non-empty vector with no NaN, in float32 or wider. ``of`` says what it holds."""
    if is_traced(values):
        raise TypeError(
            f"An audit runs on the host, so its samples cannot be traced, as {name} is."
        )
    array = np.asarray(real(name, values))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a non-empty vector of {of}, got shape {array.shape}.")
    array = array.astype(np.promote_types(array.dtype, np.float32), copy=False)
    if np.isnan(array.max()):
        raise ValueError(f"{name} holds NaN. Replace it with a number that marks that outcome.")
    return array


def single_confidence(confidence: Real) -> float:
    if is_traced(confidence):
        raise TypeError("An audit runs on the host, so confidence cannot be traced.")
    confidence = LEVEL.check("confidence", confidence)
    if np.ndim(confidence):
        raise TypeError(f"confidence must be a single number, got shape {np.shape(confidence)}.")
    return float(confidence)
