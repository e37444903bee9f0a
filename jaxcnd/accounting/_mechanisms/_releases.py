"""The guarantees of dp_accounting's events that have no other event inside them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from jaxcnd._checks import COUNT, NON_NEGATIVE, PROBABILITY, static_count
from jaxcnd._jax.pytrees import array_module, is_traced
from jaxcnd.accounting._compose import compose
from jaxcnd.accounting._composition._composed import as_guarantee
from jaxcnd.accounting._curves._envelope import LARGEST_EPSILON
from jaxcnd.accounting._curves._from_renyi import concentrated
from jaxcnd.accounting._curves._mixtures import RandomShift
from jaxcnd.accounting._curves._pmfs import PMF, from_pmfs
from jaxcnd.tradeoffs import ApproxDP, DiscreteGaussianDP, GaussianDP, LaplaceDP, Tradeoff

_WIDEST_SHIFT = 10**6
"""Discrete Laplace noise has a privacy loss for each whole number up to its sensitivity."""


def is_zero(value: Any) -> bool:
    return not is_traced(value) and bool(np.all(np.equal(value, 0)))


def _shift(name: str, scale: Any, neighbours: str = "add-remove") -> Any:
    """Return how far a neighbour moves a sum, in units of the noise."""
    scale, moved = NON_NEGATIVE.check(name, scale), 2 if neighbours == "replace" else 1
    with np.errstate(divide="ignore"):
        return moved / (scale if is_traced(scale) else np.asarray(scale, float)[()])


def gaussian(event: Any, neighbours: str) -> Tradeoff:
    return GaussianDP(_shift("noise_multiplier", event.noise_multiplier, neighbours))


def laplace(event: Any, neighbours: str) -> Tradeoff:
    return LaplaceDP(_shift("noise_multiplier", event.noise_multiplier, neighbours))


def discrete_laplace(event: Any, neighbours: str) -> Tradeoff:
    decay = NON_NEGATIVE.check("noise_parameter", event.noise_parameter)
    arrays = array_module(decay)
    # As with every other event of dp_accounting's, a parameter of 0 stands for no noise.
    decay = arrays.where(decay == 0, np.inf, decay)[()]
    if is_zero(event.sensitivity):
        return GaussianDP(0.0)
    shift = static_count("sensitivity", event.sensitivity, most=_WIDEST_SHIFT)
    shift *= 2 if neighbours == "replace" else 1
    if not is_traced(decay) and decay * shift > LARGEST_EPSILON:
        # The pmf would underflow.
        return ApproxDP(decay * shift)
    # All outputs up to 0 have one loss, as have all from the shift on.
    is_end = np.isin(np.arange(shift + 1), [0, shift])
    scale = arrays.where(is_end, 1 / (1 + arrays.exp(-decay)), arrays.tanh(decay / 2))
    falls = arrays.append(0.0, decay * np.arange(1, shift + 1))
    pmf = arrays.where(decay > 0, scale * arrays.exp(-falls), np.nan)
    return from_pmfs(pmf, pmf[::-1])


def discrete_gaussian(event: Any, neighbours: str) -> Tradeoff:
    """One count has the curve of its pmf. A vector is only known to have zCDP."""
    sigma = NON_NEGATIVE.check("sigma", event.sigma)
    # Unlike a noise multiplier's norm, this is defined as how far a neighbour moves the result.
    moved = NON_NEGATIVE.check("sensitivity", event.sensitivity)
    is_count = event.dimension is not None and static_count("dimension", event.dimension) == 1
    if is_zero(moved):
        return GaussianDP(0.0)
    if is_zero(sigma):
        return GaussianDP(np.inf)
    if not is_count or is_traced(moved) or not (is_traced(sigma) or np.all(sigma > 0)):
        return concentrated((moved / sigma) ** 2 / 2, 0.0)
    return DiscreteGaussianDP(sigma, np.ceil(moved))


def randomised_response(event: Any, neighbours: str) -> Tradeoff:
    buckets = COUNT.check("num_buckets", event.num_buckets)
    stray = PROBABILITY.check("noise_parameter", event.noise_parameter) / buckets
    honest = 1 - stray * (buckets - 1)
    if neighbours == "zero-out":
        return from_pmfs([1 / buckets, 1 - 1 / buckets], [honest, stray * (buckets - 1)])
    if is_zero(buckets - 1):
        return GaussianDP(0.0)
    rest = stray * (buckets - 2)
    return from_pmfs([stray, honest, rest], [honest, stray, rest])


def mixture(event: Any, neighbours: str) -> Tradeoff:
    shifts = NON_NEGATIVE.check("sensitivities", list(event.sensitivities))
    weights = PMF.check("sampling_probs", list(event.sampling_probs))
    if shifts.shape != weights.shape:
        raise ValueError("sensitivities and sampling_probs must have the same length.")
    if is_zero(event.standard_deviation):
        still = weights @ (shifts == 0)
        return from_pmfs(
            [1.0, 0.0], [still / weights.sum(), weights @ (shifts > 0) / weights.sum()]
        )
    deviation = NON_NEGATIVE.check("standard_deviation", event.standard_deviation)
    return as_guarantee(RandomShift(shifts / deviation, weights))


def tree(event: Any, neighbours: str) -> Tradeoff:
    """An example is in one node on each level of a binary tree."""
    steps = np.max(NON_NEGATIVE.check("step_counts", event.step_counts), initial=0)
    levels = math.ceil(math.log2(steps + 1))
    return compose(gaussian(event, neighbours), times=levels) if levels else GaussianDP(0.0)
