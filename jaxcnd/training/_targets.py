"""Measure a run against a target, and search for the noise that meets it."""

import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd import accounting
from jaxcnd._jax import entry, precision
from jaxcnd.accounting import corner_ratio
from jaxcnd.tradeoffs import ApproxDP, GaussianDP, Tradeoff, lower_half, with_relation

SLACK = 1e-8
PARAMETERS = (1e-7, 50.0, 1e4, 1e7)
"""The ends of the ranges that are searched in turn. Most answers lie in the first."""
_END_OF_CURVE = 1e-280
"""A delta this small is where a curve's lines ran out, and no (epsilon, delta) target."""


def share_spent(f: Tradeoff, slack: float) -> Callable[[Tradeoff], float]:
    """Return a function of a concrete run that is at most 1 if the run meets ``f``."""
    target = f.symmetrize()
    with precision.host_float64():
        own_delta = float(f.delta_at(np.inf))
        own_epsilon = np.inf if 0 < own_delta < _END_OF_CURVE else float(f.epsilon_at(own_delta))

    @precision.host_float64()
    def share(run: Tradeoff) -> float:
        # Sampling at a rate of 1 changes nothing, and gives every kind of run its lines.
        if isinstance(run, GaussianDP):
            run = accounting.subsample(with_relation(run, None), 1.0)
        run = accounting.compose(run)
        spent = run.epsilon_at(own_delta) if np.isfinite(own_epsilon) else 0.0
        ratio = spent / own_epsilon if own_epsilon else np.inf if spent else 0.0
        if isinstance(f, ApproxDP):
            return float(ratio)
        lines, allowance = lower_half(run, jnp.zeros(())), max(slack - own_delta, 0.0)
        at_corners = entry.run(corner_ratio, lines, target, allowance, light=True)
        return float(np.maximum(ratio, at_corners))

    return share


@precision.host_float64()
def largest_parameter(share: Callable[[Array], float], most: float) -> float | None:
    """Return the largest parameter of a noise whose ``share`` is at most ``most``, if any is."""
    if not share(jnp.asarray(PARAMETERS[0])) <= most:
        return None
    for bounds in itertools.pairwise(PARAMETERS):
        if not share(jnp.asarray(bounds[1])) <= most:
            return float(accounting.calibrate(share, most, bounds))
    return PARAMETERS[-1]
