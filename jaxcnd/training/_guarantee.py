"""The guarantee that a training run spends, and the least noise for a given one."""

import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd import accounting
from jaxcnd._numerics import (
    COUNT,
    PROBABILITY,
    Domain,
    Real,
    host_float64,
    is_traced,
    replace,
    static_count,
)
from jaxcnd.accounting import corner_ratio, require_guarantee
from jaxcnd.noise import GaussianNoise, Noise
from jaxcnd.tradeoffs import ApproxDP, GaussianDP, Tradeoff, lower_half
from jaxcnd.training._pairing import Norm, one_step

_NEIGHBOURS = "add or remove one example"
_STEPS = Domain("be a whole number, 0 or more", lambda n: (n == 0) | COUNT.contains(n))
_PARAMETERS = (1e-7, 50.0, 1e4, 1e7)
"""The ends of the ranges that are searched in turn. Most answers lie in the first."""


def guarantee(
    noise: Noise, rate: Real = 1.0, steps: Real = 1, *, norm: Norm = "l2", size: int | None = None
) -> Tradeoff:
    """Return the guarantee of ``steps`` steps, or none, each on a Poisson sample of this rate.

    ``size`` is the number of coordinates, which "linf" and a single scalar need. The result's
    ``neighbours`` attribute states its neighbour relation: add or remove one example.

    >>> f = jaxcnd.training.guarantee(jaxcnd.GaussianNoise(0.5), steps=4)
    >>> print(f, "|", f.neighbours)
    GaussianDP(mu=1.0) | add or remove one example
    """
    rate, steps = PROBABILITY.check("rate", rate), _STEPS.check("steps", steps)
    step = one_step(noise, norm, _check_size(size))
    return replace(_run(step, rate, steps), neighbours=_NEIGHBOURS)


def _check_size(size: int | None) -> int | None:
    return None if size is None else static_count("size", size)


def _run(f: Tradeoff, rate: Array, steps: Array) -> Tradeoff:
    """Repeat ``f``. A run of no steps is one step that sees no example."""
    whole_batches = _is_one(rate)
    if is_traced(steps) or not np.all(steps):
        started, steps = steps != 0, steps + (steps == 0)
        if whole_batches and isinstance(f, GaussianDP):
            f = GaussianDP(_zero_unless(started, f.mu))
        else:
            rate, whole_batches = rate * started, False
    f = f if whole_batches else accounting.subsample(f, rate)
    return f if _is_one(steps) else accounting.compose(f, times=steps)


def _zero_unless(flag: Array, value: Array) -> Array:
    return (jnp if is_traced(flag, value) else np).where(flag, value, 0.0)


def _is_one(value: Array) -> bool:
    return not is_traced(value) and np.ndim(value) == 0 and bool(value == 1)


def least_noise(
    f: Tradeoff,
    rate: float,
    steps: int,
    family: Callable[[Real], Noise] = GaussianNoise,
    *,
    norm: Norm = "l2",
    size: int | None = None,
    slack: float = 1e-8,
) -> Noise:
    """Return the least noise ``family(parameter)`` for which the run's whole curve is above ``f``.

    Far in its tail a subsampled run is as leaky as one without subsampling, and the curve's own
    rounding is about ``4e-16 * steps``. So where ``f(0) > 1 - slack``, the run may dip below ``f``
    by up to ``slack``. An (epsilon, delta) or pure epsilon target is still met outright.
    Raises ``ValueError`` if no noise of the family is enough.
    """
    require_guarantee(f)
    if is_traced(f, rate, steps, slack) or f._shape or np.ndim(rate) or np.ndim(steps):
        raise TypeError(
            "least_noise takes one concrete target and run. To trace or batch, use "
            "accounting.calibrate."
        )
    size = _check_size(size)
    slack, steps = float(PROBABILITY.check("slack", slack)), int(COUNT.check("steps", steps))
    target = f.symmetrize()

    def overspend(parameter: Array) -> Array:
        """At most 1 where the run meets the target."""
        step = accounting.subsample(one_step(family(parameter), norm, size), rate)
        run = accounting.compose(step, times=steps)
        spent = run.epsilon_at(own_delta) if np.isfinite(own_epsilon) else 0.0
        ratio = spent / own_epsilon if own_epsilon else np.inf if spent else 0.0
        if isinstance(f, ApproxDP):
            return jnp.asarray(ratio)
        lines, allowance = lower_half(run, jnp.zeros(())), max(slack - own_delta, 0.0)
        return jnp.maximum(ratio, corner_ratio(lines, target, allowance))

    with host_float64():
        own_delta = float(f.delta_at(np.inf))
        own_epsilon = float(f.epsilon_at(own_delta))
        least = _PARAMETERS[0]
        if not overspend(jnp.asarray(least)) <= 1:
            raise ValueError(
                f"No noise of this family keeps the run above {f!r}, not even with its parameter "
                f"at {least}. Gaussian noise, for one, never satisfies pure epsilon-DP. Allow a "
                'delta, or use LaplaceNoise with norm="l1".'
            )
        parameter = _PARAMETERS[-1]
        for bounds in itertools.pairwise(_PARAMETERS):
            if not overspend(jnp.asarray(bounds[1])) <= 1:
                parameter = float(accounting.calibrate(overspend, 1.0, bounds))
                break
    return family(parameter)
