"""The guarantee that a training run spends, and the least noise for a given one."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcnd import accounting
from jaxcnd._checks import COUNT, PROBABILITY, Real, static_count
from jaxcnd._jax import internals
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.accounting import Sampling, Scheme, require_covers, require_guarantee
from jaxcnd.noise import AnyNoise, GaussianNoise, Norm
from jaxcnd.tradeoffs import Neighbours, Tradeoff, relation_of, with_relation
from jaxcnd.training._pairing import check_noise, one_step
from jaxcnd.training._source import NoiseOrSchedule
from jaxcnd.training._targets import PARAMETERS, SLACK, largest_parameter, share_spent

N = TypeVar("N", bound=AnyNoise)
_LONGEST_SCHEDULE = 10**7


def guarantee(
    noise: NoiseOrSchedule,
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
        noise: The noise that the transformation was given. If it is a function of the step, it
            must work under ``vmap``, and the run must be one concrete number of steps at one rate.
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
    run = _scheduled_run if callable(noise) else _run
    return run(scheme, noise, norm, _check_size(size), rate, steps)


def _run(scheme: Scheme, noise: Any, norm: Norm, size: Any, rate: Real, steps: Real) -> Tradeoff:
    step = one_step(noise, norm, size)
    return scheme.run(step, rate, steps, is_gaussian=isinstance(noise, GaussianNoise))


def _scheduled_run(
    scheme: Scheme, schedule: Any, norm: Norm, size: Any, rate: Any, steps: Any
) -> Tradeoff:
    if scheme.sampling == "allocation":
        raise ValueError('sampling="allocation" is proved for one noise, and not for a schedule.')
    check_noise(first := schedule(jax.numpy.zeros((), np.int32)), norm)
    if first._shape or np.ndim(rate) or np.ndim(steps) or is_traced(steps):
        raise TypeError("A schedule needs one noise, one rate and one concrete number of steps.")
    if steps == 0:
        return _run(scheme, first, norm, size, rate, 0)
    counts = np.arange(static_count("steps", steps, most=_LONGEST_SCHEDULE), dtype=np.int32)
    with internals.eval_context() if not is_traced(first) else contextlib.nullcontext():
        noises = jax.vmap(schedule)(counts)
        if not is_traced(noises) and (is_bad := np.isnan(noises.tradeoff.fixed_point())).any():
            raise ValueError(f"The noise at step {is_bad.argmax()} has a parameter out of range.")
        noises, times = _merged(noises, counts.size)
    each = _run(scheme, noises, norm, size, rate, 1)
    return with_relation(accounting.compose(each, times=times, schedule=True), scheme.relation)


def _merged(noises: Any, count: int) -> tuple[Any, np.ndarray]:
    """Return the distinct noises among a schedule's, and how often each is used."""
    if is_traced(noises):
        return noises, np.ones(count)
    rows = np.hstack([np.reshape(x, (count, -1)) for x in jax.tree.leaves(noises)])
    _, first, times = np.unique(rows, axis=0, return_index=True, return_counts=True)
    return jax.tree.map(lambda x: np.asarray(x)[first], noises), times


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
    slack: float = SLACK,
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
    rate, share = float(PROBABILITY.check("rate", rate)), share_spent(f, slack)

    def share_with(parameter: Array) -> float:
        return share(_run(scheme, family(parameter), norm, size, rate, steps))

    if (parameter := largest_parameter(share_with, 1.0)) is None:
        raise ValueError(
            f"No noise of this family keeps the run above {f!r}, not even with its parameter "
            f"at {PARAMETERS[0]}. Gaussian noise, for one, never satisfies pure epsilon-DP. Allow "
            'a delta, or use LaplaceNoise with norm="l1".'
        )
    return family(parameter)
