"""The guarantee that a training run spends, and the least noise for a given one."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd import accounting
from jaxcnd._checks import COUNT, PROBABILITY, Real, static_count
from jaxcnd._jax import entry, precision
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.accounting import Sampling, Scheme, corner_ratio, require_covers, require_guarantee
from jaxcnd.noise import AnyNoise, GaussianNoise
from jaxcnd.tradeoffs import (
    ApproxDP,
    GaussianDP,
    Neighbours,
    Tradeoff,
    lower_half,
    relation_of,
    with_relation,
)
from jaxcnd.training._pairing import Norm, one_step

N = TypeVar("N", bound=AnyNoise)
_PARAMETERS = (1e-7, 50.0, 1e4, 1e7)
"""The ends of the ranges that are searched in turn. Most answers lie in the first."""
_END_OF_CURVE = 1e-280
"""A delta this small is where a curve's lines ran out, and no (epsilon, delta) target."""


def guarantee(
    noise: AnyNoise,
    rate: Real = 1.0,
    steps: Real = 1,
    *,
    norm: Norm = "l2",
    size: int | None = None,
    neighbours: Neighbours = "add-remove",
    group: int = 1,
    sampling: Sampling = "poisson",
    max_batch_size: Real | None = None,
    dataset_size: Real | None = None,
) -> Tradeoff:
    """Return the guarantee of a training run that uses ``privatizer`` or ``aggregator``.

    Args:
        noise: The noise that the transformation was given.
        rate: The expected batch size over the dataset's size.
        steps: The number of steps, which may be 0.
        norm: The norm in which gradients are clipped: "l2", "l1" or "linf".
        size: The number of coordinates. It is needed under "linf" by all but ``LinfNoise``. A size
            of 1 allows any ``Noise`` under any norm.
        neighbours: How neighbouring datasets differ. This and the options below are those of
            ``accounting.dp_sgd``.
        group: The number of examples in which they differ.
        sampling: With "poisson" each example joins a batch independently. With "fixed" a batch is a
            uniformly random subset of one size. With "allocation" each example joins one batch at
            random in each of ``rate * steps`` epochs.
        max_batch_size: The size to which a larger Poisson batch is cut, at random.
        dataset_size: The number of examples in the larger dataset, which ``max_batch_size`` needs.

    Returns:
        The guarantee of all the steps together. Its ``neighbours`` says which datasets it compares.

    Guarantee:
        Every batch must be drawn afresh, as ``sampling`` says, and stay secret. Shuffling does not
        do that. The rate and the number of steps are treated as public, and so is a dataset size
        that they reveal. Unsound pairings of noise and norm are refused.

    References:
        Dong, Roth and Su, Gaussian Differential Privacy, arXiv 1905.02383, for composition and
        subsampling. Awan and Dong, arXiv 2206.04572, for noise on vectors.

    Examples:
        >>> f = jaxcnd.training.guarantee(jaxcnd.GaussianNoise(sigma=2.0), steps=4)
        >>> print(f"{f.mu}, {f.neighbours}")
        1.0, add or remove one example
    """
    scheme = Scheme.checked(neighbours, group, sampling, max_batch_size, dataset_size)
    step = one_step(noise, norm, _check_size(size))
    return scheme.run(step, rate, steps, is_gaussian=isinstance(noise, GaussianNoise))


def _check_size(size: int | None) -> int | None:
    return None if size is None else static_count("size", size)


def least_noise(
    f: Tradeoff,
    rate: float,
    steps: int,
    family: Callable[[Real], N] = GaussianNoise,  # type: ignore[assignment]
    *,
    norm: Norm = "l2",
    size: int | None = None,
    slack: float = 1e-8,
    neighbours: Neighbours = "add-remove",
    group: int = 1,
    sampling: Sampling = "poisson",
    max_batch_size: Real | None = None,
    dataset_size: Real | None = None,
) -> N:
    """Return the least noise with which a training run meets the guarantee ``f``.

    It takes one concrete target and run. To trace or batch, use ``accounting.calibrate``.

    Args:
        f: The target.
        rate: The expected batch size over the dataset's size.
        steps: The number of steps.
        family: Makes a noise from one positive number, and less noise from a larger one, as
            ``GaussianNoise`` does from mu.
        norm: The norm in which gradients are clipped: "l2", "l1" or "linf".
        size: The number of coordinates. It is needed under "linf" by all but ``LinfNoise``. A size
            of 1 allows any ``Noise`` under any norm.
        slack: How far the run's curve may dip below a target with ``f(0) > 1 - slack``. Some is
            needed: far in its tail a subsampled run is as leaky as one without subsampling, and the
            curve's own rounding is about ``4e-16 * steps``.
        neighbours: How neighbouring datasets differ. This and the options below are those of
            ``accounting.dp_sgd``.
        group: The number of examples in which they differ.
        sampling: With "poisson" each example joins a batch independently. With "fixed" a batch is a
            uniformly random subset of one size. With "allocation" each example joins one batch at
            random in each of ``rate * steps`` epochs.
        max_batch_size: The size to which a larger Poisson batch is cut, at random.
        dataset_size: The number of examples in the larger dataset, which ``max_batch_size`` needs.

    Returns:
        A noise of the family. If none is enough, ``ValueError`` is raised.

    Guarantee:
        The run's whole curve, as ``training.guarantee`` gives it, is at least ``f``, to within
        ``slack``. An (epsilon, delta) or pure epsilon target is met with no slack.

    References:
        Dong, Roth and Su, Gaussian Differential Privacy, arXiv 1905.02383.

    Examples:
        >>> target = jaxcnd.ApproxDP(1.0, 1e-5)
        >>> round(jaxcnd.training.least_noise(target, rate=1.0, steps=1).sigma, 2)
        3.73
    """
    require_guarantee(f)
    if is_traced(f, rate, steps, slack) or f._shape or np.ndim(rate) or np.ndim(steps):
        raise TypeError(
            "least_noise takes one concrete target and run. To trace or batch, use "
            "accounting.calibrate."
        )
    scheme = Scheme.checked(neighbours, group, sampling, max_batch_size, dataset_size)
    require_covers(scheme.relation, relation_of(f), "the run", "f")
    size = _check_size(size)
    slack, steps = float(PROBABILITY.check("slack", slack)), int(COUNT.check("steps", steps))
    target, rate = f.symmetrize(), float(PROBABILITY.check("rate", rate))

    def overspend(parameter: Array) -> Array:
        """At most 1 where the run meets the target."""
        noise = family(parameter)
        is_gaussian = isinstance(noise, GaussianNoise)
        run = scheme.run(one_step(noise, norm, size), rate, steps, is_gaussian=is_gaussian)
        # Sampling at a rate of 1 changes nothing, and gives every kind of run its lines.
        if isinstance(run, GaussianDP):
            run = accounting.subsample(with_relation(run, None), 1.0)
        run = accounting.compose(run)
        spent = run.epsilon_at(own_delta) if np.isfinite(own_epsilon) else 0.0
        ratio = spent / own_epsilon if own_epsilon else np.inf if spent else 0.0
        if isinstance(f, ApproxDP):
            return jnp.asarray(ratio)
        lines, allowance = lower_half(run, jnp.zeros(())), max(slack - own_delta, 0.0)
        at_corners = entry.run(corner_ratio, lines, target, allowance, light=True)
        return jnp.maximum(ratio, at_corners)

    with precision.host_float64():
        own_delta = float(f.delta_at(np.inf))
        own_epsilon = np.inf if 0 < own_delta < _END_OF_CURVE else float(f.epsilon_at(own_delta))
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
