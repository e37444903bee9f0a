"""The guarantee that a training run spends, and the least noise for a given one."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd import accounting
from jaxcnd._numerics.checks import COUNT, PROBABILITY, Real, static_count
from jaxcnd._numerics.precision import host_float64
from jaxcnd._numerics.tree import is_traced
from jaxcnd.accounting._base import require_guarantee
from jaxcnd.noise import GaussianNoise, Noise
from jaxcnd.tradeoffs import Tradeoff
from jaxcnd.training._pairing import one_step

_NEIGHBOURS = "add or remove one example"
_PARAMETER_RANGE = (1e-7, 50.0)


def guarantee(
    noise: Noise, rate: Real = 1.0, steps: Real = 1, *, norm: str = "l2", size: int | None = None
) -> Tradeoff:
    """Return the guarantee of ``steps`` steps, each on a Poisson sample of this ``rate``.

    ``size`` is the number of coordinates, which "linf" and a single scalar need. The result's
    ``neighbours`` attribute states its neighbour relation: add or remove one example.

    >>> f = jaxcnd.training.guarantee(jaxcnd.GaussianNoise(0.5), steps=4)
    >>> print(f, "|", f.neighbours)
    GaussianDP(mu=1.0) | add or remove one example
    """
    rate, steps = PROBABILITY.check("rate", rate), COUNT.check("steps", steps)
    f = one_step(noise, norm, None if size is None else static_count("size", size))
    if not _is_one(rate):
        f = accounting.subsample(f, rate)
    f = copy.copy(f) if _is_one(steps) else accounting.compose(f, times=steps)
    vars(f)["neighbours"] = _NEIGHBOURS
    return f


def _is_one(value: Real) -> bool:
    return not is_traced(value) and np.ndim(value) == 0 and value == 1


def least_noise(
    f: Tradeoff,
    rate: float,
    steps: int,
    family: Callable[[Real], Noise] = GaussianNoise,
    *,
    norm: str = "l2",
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
    size = None if size is None else static_count("size", size)
    slack, steps = PROBABILITY.check("slack", slack), COUNT.check("steps", steps)
    target = f.symmetrize()

    def overspend(parameter: Array) -> Array:
        """At most 1 where the run meets the target."""
        run = accounting.compose(
            accounting.subsample(one_step(family(parameter), norm, size), rate), times=steps
        )
        spent = run.epsilon_at(own_delta) if np.isfinite(own_epsilon) else 0.0
        # The target is convex, so the run's polygon is above it if its corners are.
        ratio = _corner_ratio(run._lower_half(jnp.zeros(())), target, max(slack - own_delta, 0.0))
        return jnp.maximum(ratio, spent / own_epsilon if own_epsilon else np.inf if spent else 0.0)

    with host_float64():
        own_delta = float(f.delta_at(np.inf))
        own_epsilon = float(f.epsilon_at(own_delta))
        least, most = _PARAMETER_RANGE
        if not overspend(jnp.asarray(least)) <= 1:
            raise ValueError(
                f"No noise of this family keeps the run above {f!r}, not even "
                "with its parameter at "
                f"{least}. Gaussian noise, for one, never satisfies pure "
                "epsilon-DP. Allow a delta, "
                'or use LaplaceNoise with norm="l1".'
            )
        enough = overspend(jnp.asarray(most)) <= 1
        parameter = (
            most if enough else float(accounting.calibrate(overspend, 1.0, _PARAMETER_RANGE))
        )
    return family(parameter)


@jax.jit
def _corner_ratio(lines: Any, target: Tradeoff, allowance: Array) -> Array:
    """Return the largest ratio of the run's advantage to the target's, over the run's corners."""
    alpha, power = jnp.append(lines.alpha, lines.c), jnp.append(lines.power, 1 - lines.c)
    return jnp.max((power - alpha) / (target.power(alpha) - alpha + allowance + 1e-300))
