"""The guarantee of a whole DP-SGD run, under each way of drawing its batches."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from jax import Array

from jaxcnd._checks import (
    COUNT,
    POSITIVE,
    PROBABILITY,
    Domain,
    Real,
    broadcastable,
    one_of,
    static_count,
)
from jaxcnd._jax import derivatives
from jaxcnd._jax.derivatives import poison_outside
from jaxcnd._jax.promotion import usual_promotion
from jaxcnd._jax.pytrees import array_module, is_traced
from jaxcnd.accounting._allocate import allocate_several
from jaxcnd.accounting._compose import compose
from jaxcnd.accounting._composition._composed import as_guarantee
from jaxcnd.accounting._composition._rounds import FRACTION_HINT
from jaxcnd.accounting._curves._mixtures import LARGEST_GROUP, BinomialShift, ReplaceOneGaussian
from jaxcnd.accounting._mechanisms._truncation import truncated
from jaxcnd.accounting._subsample import is_one, subsample
from jaxcnd.tradeoffs import CurveOf, GaussianDP, Neighbours, Relation, Tradeoff, with_relation

Sampling = Literal["poisson", "fixed", "allocation"]
_LARGEST_DATASET = Domain(
    "be a whole number from 1 to 1e12", lambda n: COUNT.contains(n) & (n <= 1e12)
)
_WHOLE_EPOCHS = 2e-7
"""How near a whole number ``rate * steps`` must be, as a share: a float32 rate is this near."""
_STEPS = Domain("be a whole number, 0 or more", lambda n: (n == 0) | COUNT.contains(n))


def dp_sgd(
    sigma: Real,
    rate: Real,
    steps: Real,
    *,
    neighbours: Neighbours = "add-remove",
    group: int = 1,
    sampling: Sampling = "poisson",
    max_batch_size: Real | None = None,
    dataset_size: Real | None = None,
) -> Tradeoff:
    """Return the guarantee of ``steps`` sums of clipped gradients, each with Gaussian noise.

    Args:
        sigma: The noise multiplier: the noise's standard deviation over the clipping norm,
            whatever the neighbours.
        rate: The expected batch size over the dataset's size.
        steps: The number of batches, 0 or more. A traced number may be fractional, so that a run
            of some epochs has a derivative in its batch size.
        neighbours: Whether neighbouring datasets differ by "add-remove" or "replace".
        group: How many examples they differ in, up to 256. More than one needs "add-remove" and
            Poisson batches with no ``max_batch_size``.
        sampling: With "poisson" each example joins a batch independently. With "fixed" a batch is
            a uniformly random subset of one size. With "allocation" each example joins exactly
            ``rate * steps`` batches, a whole number of epochs: either any that many at random, or
            one at random in each epoch. The rate and steps then cannot be traced.
        max_batch_size: A Poisson batch larger than this is cut to a uniformly random subset.
        dataset_size: The size of the larger neighbour, which ``max_batch_size`` needs.

    Returns:
        The guarantee of the whole run. Its ``neighbours`` states the relation.

    Guarantee:
        Every batch is drawn afresh, as ``sampling`` says, and stays secret. Shuffling the data and
        taking batches in order does not do that.

    References:
        Doroshenko et al., arXiv 2207.04380, for the accounting.
        Lebeda et al., arXiv 2405.20769, for batches of one size.
        Ganesh, arXiv 2508.15089, for cut batches.
        Feldman and Shenfeld, arXiv 2602.17284, for allocation.

    Examples:
        >>> f = jaxcnd.accounting.dp_sgd(1.1, 256 / 60000, 14_063, neighbours="replace")
        >>> print(f"{f.epsilon_at(1e-5):.2f}, {f.neighbours}")
        4.22, replace one example
    """
    scheme = Scheme.checked(neighbours, group, sampling, max_batch_size, dataset_size)
    sigma = POSITIVE.check("sigma", sigma)
    if is_traced(sigma):
        sigma = poison_outside(sigma, POSITIVE.contains)
    elif not isinstance(sigma, float):
        sigma = np.asarray(sigma, float)
    with np.errstate(over="ignore"):
        return scheme.run(GaussianDP(1 / sigma), rate, steps, is_gaussian=True)


class Scheme(NamedTuple):
    """How batches are drawn, and what they must hide."""

    neighbours: Neighbours = "add-remove"
    group: int = 1
    sampling: Sampling = "poisson"
    cut: tuple[Array, Array] | None = None
    """The largest batch and the dataset's size."""

    @classmethod
    def checked(
        cls,
        neighbours: Neighbours,
        group: int,
        sampling: Sampling,
        max_batch_size: Real | None,
        dataset_size: Real | None,
    ) -> Scheme:
        one_of("neighbours", neighbours, get_args(Neighbours))
        one_of("sampling", sampling, get_args(Sampling))
        group = static_count("group", group, most=LARGEST_GROUP)
        size = (
            None if dataset_size is None else _LARGEST_DATASET.check("dataset_size", dataset_size)
        )
        if sampling == "allocation" and (neighbours, group) != ("add-remove", 1):
            raise ValueError(
                'sampling="allocation" is proved for neighbours="add-remove" and group=1 only. '
                "Leave those out, and take the result's group(k). A replaced example counts as 2."
            )
        cut = None
        if max_batch_size is not None:
            if size is None:
                raise ValueError(
                    "max_batch_size needs dataset_size, to tell how often it is reached."
                )
            if sampling != "poisson":
                raise ValueError(f'max_batch_size is for sampling="poisson", got {sampling!r}.')
            most = COUNT.check("max_batch_size", max_batch_size)
            cut = derivatives.not_differentiable(
                (most, size), "A run with max_batch_size and dataset_size"
            )
        if group > 1 and (neighbours, sampling, cut is None) != ("add-remove", "poisson", True):
            raise ValueError(
                'group is proved for neighbours="add-remove" with uncut Poisson batches only. '
                f"Otherwise leave it out, and take the result's group({group}), which is looser."
            )
        return cls(neighbours, group, sampling, cut)

    @property
    def relation(self) -> Relation:
        return Relation(self.neighbours, self.group)

    @usual_promotion()
    def run(self, f: Tradeoff, rate: Real, steps: Real, *, is_gaussian: bool) -> Tradeoff:
        """Repeat a mechanism that has ``f`` for a shift of one clipping norm.

        ``is_gaussian`` says that its noise is Gaussian, which ``GaussianDP`` alone does not.
        """
        rate, steps = PROBABILITY.check("rate", rate), _STEPS.check("steps", steps, FRACTION_HINT)
        sizes = dict(zip(("max_batch_size", "dataset_size"), self.cut or (), strict=False))
        broadcastable(noise=f, rate=rate, steps=steps, **sizes)
        f = with_relation(f, None)
        if self.sampling == "allocation":
            return with_relation(allocate_several(f, steps, _epochs(rate, steps)), self.relation)
        # A run of under one step is one step that sees that share of its examples.
        if is_traced(steps) or not np.all(steps):
            arrays = array_module(steps, f)
            is_short = (steps >= 0) & (steps < 1)
            share, steps = (
                arrays.where(is_short, steps, 1.0)[()],
                arrays.where(is_short, 1.0, steps)[()],
            )
            if is_one(rate) and isinstance(f, GaussianDP) and not self.cut:
                scaled = f.mu * arrays.sqrt(arrays.where(share > 0, share, 1.0))
                f = GaussianDP(arrays.where(share > 0, scaled, 0.0))
            else:
                rate = rate * share
        step = self.step(f, rate, is_gaussian)
        return with_relation(step if is_one(steps) else compose(step, times=steps), self.relation)

    def step(self, f: Tradeoff, rate: Any, is_gaussian: bool) -> Tradeoff:
        """Return the guarantee of one batch, if batches are independent of each other."""
        swaps = self.neighbours == "replace" or self.sampling == "fixed"
        if self.cut and not is_gaussian:
            raise ValueError("max_batch_size is proved for GaussianNoise only.")
        if is_one(rate) and not self.cut:
            return f.group(2 if swaps else self.group)
        if self.sampling == "fixed" and self.neighbours == "add-remove" and is_gaussian:
            return subsample(f.group(2), rate)
        if swaps and (self.sampling == "fixed" or not is_gaussian):
            # An attacker may choose the direction anew in each step.
            return CurveOf(subsample(f.group(2), rate))
        if not is_gaussian or not (swaps or self.cut or self.group > 1):
            return subsample(f, rate).group(self.group)
        mu = vars(f)["mu"]
        if self.group > 1:
            return as_guarantee(BinomialShift(mu, rate, self.group))
        uncut = ReplaceOneGaussian(mu, rate) if swaps else subsample(f, rate)
        return as_guarantee(truncated(uncut, mu, rate, *self.cut) if self.cut else uncut)


def _epochs(rate: Array, steps: Array) -> np.ndarray:
    """Return how many of the steps each example joins."""
    if is_traced(rate, steps):
        raise TypeError(
            'With sampling="allocation", rate and steps must be concrete, since they must give a '
            "whole number of epochs. To trace the length of an epoch, use allocate."
        )
    epochs = np.asarray(rate, float) * np.asarray(steps, float)
    if np.any(off := np.abs(epochs - epochs.round()) > _WHOLE_EPOCHS * epochs):
        raise ValueError(
            'With sampling="allocation", rate * steps must be a whole number of epochs, got '
            f"{epochs[off].flat[0]:.10g}. Use rate = epochs / steps."
        )
    return epochs.round()
