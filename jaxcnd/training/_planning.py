"""Find the plan that meets a target with the least noise."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import numpy as np

from jaxcnd import accounting
from jaxcnd._checks import FINITE, POSITIVE, one_of, static_count
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.accounting import ONE_RECORD, require_covers, require_single
from jaxcnd.tradeoffs import Tradeoff, relation_of
from jaxcnd.training._bands import best_coefficients, running_error
from jaxcnd.training._plan import Plan
from jaxcnd.training._sampler import PlanSampling, Sampler
from jaxcnd.training._targets import SLACK, largest_parameter, share_spent

MOST_EXAMPLES, MOST_STEPS = 10**12, 10**8
_BEFORE_OVERFLOW = 0.997
"""The share of the target that the noise is set for. Overflowing batches may use the rest."""
_SIGMA_DIGITS = 5
"""Sigma is rounded up to these, so that other machines arrive at the same plan."""


def plan(
    target: Tradeoff,
    dataset_size: int,
    batch_size: int,
    epochs: float,
    *,
    sampling: PlanSampling = "poisson",
    bands: int | Literal["best"] | Sequence[float] = 1,
    max_bands: int = 64,
    multiple_of: int = 8,
) -> Plan:
    """Plan a training run: its batches, and the least Gaussian noise that meets ``target``.

    Args:
        target: The guarantee for the whole run, such as ``ApproxDP(3.0, 1e-5)``.
        dataset_size: The number of examples, which is treated as public.
        batch_size: The mean number in a batch. Allocation adjusts it, so that an epoch has a whole
            number of steps and ``bands`` divides that.
        epochs: How often each example is used. It is a mean for Poisson batches, and is exact and
            whole for allocation.
        sampling: With "poisson" each example joins a batch independently. With "allocation" it
            joins one batch at random in each epoch.
        bands: Above 1, the noise is correlated over that many steps, so that much of it cancels.
            "best" finds the number with the least ``rmse``. A sequence gives your own
            coefficients, which are scaled to norm 1.
        max_bands: The most that "best" may choose. The state holds one copy of the parameters for
            each band after the first.
        multiple_of: The slots are a multiple of this, so that devices and microbatches share them
            evenly.

    Returns:
        The plan, which gives the batches and an Optax transformation to match.

    Guarantee:
        A run that takes the plan's batches in order, each through one of its transformations,
        meets ``target`` for adding or removing one example. A curve with no delta, such as
        ``GaussianDP``, is met to within 1e-8. Overflowing batches cost at most 0.3% of epsilon.

    References:
        Choquette-Choo et al., arXiv 2306.08153, for banded noise with groups that take turns.
        Feldman and Shenfeld, arXiv 2602.17284, for allocation.

    Examples:
        >>> plan = jaxcnd.training.plan(jaxcnd.ApproxDP(3.0, 1e-5), 1000, 100, epochs=4)
        >>> print(plan.steps, plan.slots, f"{plan.sigma:.2f}")
        40 144 1.28
    """
    require_single("plan", target, dataset_size, batch_size, epochs, name="target")
    require_covers(ONE_RECORD, relation_of(target), "a plan", "target")
    one_of("sampling", sampling, get_args(PlanSampling))
    size = static_count("dataset_size", dataset_size, most=MOST_EXAMPLES)
    if (batch := static_count("batch_size", batch_size)) > size:
        raise ValueError(f"batch_size must be at most the {size:,} examples, got {batch:,}.")
    multiple_of = static_count("multiple_of", multiple_of)
    epochs, share = float(POSITIVE.check("epochs", epochs)), share_spent(target, SLACK)

    def without_overflow(bands: int, coefficients: np.ndarray | None = None) -> Plan:
        sampler = _sampler(sampling, size, batch, epochs, bands)
        if coefficients is None:
            coefficients = best_coefficients(bands, sampler.steps)
        elif not math.isfinite(running_error(coefficients, sampler.steps)):
            raise ValueError(
                "With these coefficients as bands, the noise grows until it overflows."
            )
        sigma = _least_sigma(target, share, sampler)
        return Plan(target, sigma, tuple(coefficients.tolist()), sampler)

    if isinstance(bands, str):
        one_of("bands", bands, ["best"])
        counts = _candidates(sampling, size / batch, epochs, static_count("max_bands", max_bands))
        # Allocation may adjust the batch's size, and the optimizer sees the noise divided by that.
        best = min(map(without_overflow, counts), key=lambda p: p.rmse / p.batch_size)
    elif np.ndim(bands):
        best = without_overflow(len(own := _normalised(bands)), own)
    else:
        best = without_overflow(static_count("bands", bands))
    sampler = _with_least_slots(best._sampler, best.sigma, share, multiple_of)
    return Plan(target, best.sigma, best.coefficients, sampler)


def _sampler(sampling: PlanSampling, size: int, batch: int, epochs: float, bands: int) -> Sampler:
    """Return a sampler that has room for every example."""
    per_epoch = size / batch
    if bands > (most := _steps_in_epoch(sampling, per_epoch)):
        raise ValueError(f"bands must be at most the {most:,} steps of an epoch, got {bands:,}.")
    if sampling == "poisson":
        steps, mean = math.ceil(epochs * per_epoch * (1 - 1e-12)), float(batch)
    else:
        length = bands * round(per_epoch / bands)
        steps, mean = static_count("For allocation, epochs", epochs) * length, size / length
    if steps > MOST_STEPS:
        raise ValueError(f"epochs gives {steps:,} steps, and a plan may have {MOST_STEPS:,}.")
    return Sampler(sampling, size, mean, steps, bands, size)


def _steps_in_epoch(sampling: PlanSampling, per_epoch: float) -> int:
    return math.floor(per_epoch) if sampling == "poisson" else round(per_epoch)


def _candidates(sampling: PlanSampling, per_epoch: float, epochs: float, limit: int) -> list[int]:
    """Return the numbers of bands worth trying. The error changes little between them."""
    length = _steps_in_epoch(sampling, per_epoch)
    most = min(limit, length, math.ceil(epochs * per_epoch))
    ladder = {round(2 ** (i / 2)) for i in range(int(2 * math.log2(most)) + 1)}
    if sampling == "poisson":
        return sorted({*ladder, most})
    # A divisor of the epoch's steps leaves the batch's size alone, so others only fill the gaps.
    divisors = [b for b in range(1, most + 1) if length % b == 0]
    gaps = (b for b in ladder if all(max(b / d, d / b) > 1.5 for d in divisors))
    return sorted({*divisors, *(b for b in gaps if 8 * b <= length)})


def _normalised(coefficients: Any) -> np.ndarray:
    if is_traced(coefficients):
        raise TypeError("The coefficients in bands must be concrete.")
    column = np.asarray(FINITE.check("bands", coefficients), float)
    if column.ndim != 1 or not column[:1].any():
        raise ValueError(f"bands must be a vector whose first entry is not 0, got {column}.")
    column = column / np.abs(column).max()
    return column / np.linalg.norm(column)


def _least_sigma(target: Tradeoff, share: Callable[[Tradeoff], float], sampler: Sampler) -> float:
    mu = largest_parameter(
        lambda mu: share(sampler.guarantee(1 / float(mu), sampler.steps)), _BEFORE_OVERFLOW
    )
    if mu is None:
        raise ValueError(
            f"No Gaussian noise meets the target {target!r}. It never gives pure epsilon-DP, for "
            "one, so allow a delta, as in ApproxDP(epsilon, 1e-5)."
        )
    exponent = math.floor(math.log10(1 / mu)) + 1 - _SIGMA_DIGITS
    return float(f"{math.ceil(1 / mu / 10.0**exponent)}e{exponent}")


def _with_least_slots(
    sampler: Sampler, sigma: float, share: Callable[[Tradeoff], float], multiple_of: int
) -> Sampler:
    def with_slots(multiples: Any) -> Sampler:
        return sampler._replace(slots=int(multiples) * multiple_of)

    def spent(multiples: Any) -> float:
        return share(with_slots(multiples).guarantee(sigma, sampler.steps))

    mean = sampler.batch_size
    # By Chernoff's bound, a batch outgrows this with a chance below 1e-300.
    ample = min(mean + 40 * math.sqrt(mean) + 700, sampler.dataset_size)
    fewest, most = (math.ceil(slots / multiple_of) for slots in (mean, ample))
    if spent(fewest) <= 1:
        return with_slots(fewest)
    return with_slots(accounting.calibrate(spent, 1.0, (fewest, most), whole=True))
