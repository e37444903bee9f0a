"""How a plan draws its batches, and the guarantee that they give. This is host code."""

import functools
import math
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import scipy
from jax import Array, lax

from jaxcnd import accounting
from jaxcnd._jax import internals, meshes, precision, shards
from jaxcnd._jax.promotion import jit
from jaxcnd._math import bits
from jaxcnd.tradeoffs import ApproxDP, Tradeoff

PlanSampling = Literal["poisson", "allocation"]
_GROUPS, _BINS, _GAPS, _CUTS = range(0x5A3B1E00, 0x5A3B1E04)
"""Folded into the key first. A split uses no such number, so the noise may share the key."""
_BLOCK = 4096
"""Random numbers are drawn this many at a time, by one compiled program."""


class Batch(NamedTuple):
    indices: np.ndarray
    mask: np.ndarray


class Sampler(NamedTuple):
    """Each example is in one of ``groups``, which take turns. ``batch_size`` is a batch's mean."""

    sampling: PlanSampling
    dataset_size: int
    batch_size: float
    steps: int
    groups: int
    slots: int

    @property
    def turns_per_epoch(self) -> int:
        """For allocation, the number of batches among which an example chooses."""
        return round(self.dataset_size / self.batch_size / self.groups)

    @property
    def rate_in_turn(self) -> float:
        return min(self.groups * self.batch_size / self.dataset_size, 1.0)

    def guarantee(self, sigma: Any, steps: int) -> Tradeoff:
        """Return what the first ``steps`` spend. An example is in no step but its group's turns."""
        size, rate = self.dataset_size, self.batch_size / self.dataset_size
        turns = math.ceil(steps / self.groups)
        if self.sampling == "allocation":
            turns += -turns % self.turns_per_epoch
        run = accounting.dp_sgd(sigma, self.rate_in_turn, turns, sampling=self.sampling)
        if self.slots >= size or not steps:
            return run
        if self.sampling == "poisson" and self.groups == 1:
            # Only here is it known what a cut batch gives away, which saves about 15% of the slots.
            return accounting.dp_sgd(
                sigma, rate, steps, max_batch_size=self.slots, dataset_size=size
            )
        # Whether the others fill a batch does not depend on the example. If they do, all is lost.
        ever_full = steps * scipy.special.betainc(self.slots, size - self.slots, rate)
        return accounting.compose(run, ApproxDP(0.0, min(ever_full, 1.0)))

    def batches(self, key: Array, start: int) -> Iterator[Batch]:
        stream = _Stream(key)
        members = self._poisson if self.sampling == "poisson" else self._allocated
        for step, chosen in enumerate(members(stream, start), start):
            if chosen.size > self.slots:
                chosen = chosen[np.argsort(stream.numbers(_CUTS, step, chosen.size))[: self.slots]]
            padded = np.pad(chosen, (0, self.slots - chosen.size))
            yield Batch(padded, np.arange(self.slots) < chosen.size)

    def _group_of_each(self, stream: "_Stream") -> np.ndarray:
        return stream.below(self.groups, _GROUPS, 0, self.dataset_size)

    def _poisson(self, stream: "_Stream", start: int) -> Iterator[np.ndarray]:
        # One group needs no list of its members, however large the dataset is.
        groups = _sorted_into(self._group_of_each(stream), self.groups) if self.groups > 1 else []
        for step in range(start, self.steps):
            group = groups[step % self.groups] if groups else range(self.dataset_size)
            places = stream.successes(self.rate_in_turn, step, len(group))
            yield group[places] if isinstance(group, np.ndarray) else places

    def _allocated(self, stream: "_Stream", start: int) -> Iterator[np.ndarray]:
        group, length = self._group_of_each(stream), self.turns_per_epoch * self.groups
        for epoch in range(start // length, self.steps // length):
            turn = stream.below(self.turns_per_epoch, _BINS, epoch, self.dataset_size)
            batches = _sorted_into(turn * self.groups + group, length)
            yield from batches[max(start - epoch * length, 0) :]


def _sorted_into(bin_of_each: np.ndarray, bins: int) -> list[np.ndarray]:
    ends = np.cumsum(np.bincount(bin_of_each, minlength=bins))
    return np.split(np.argsort(bin_of_each, kind="stable"), ends[:-1])


class _Stream:
    """Random 64-bit numbers for each purpose and index, which depend on the key alone."""

    def __init__(self, key: Array) -> None:
        # An rbg key may fold numbers in by exclusive or, so that their order would be lost.
        key = bits.batchable_key(key)
        self.words = np.asarray(shards.gathered(jax.random.key_data(key)))
        self.impl = jax.random.key_impl(key)

    def block(self, *labels: int) -> np.ndarray:
        with internals.eval_context(), meshes.without_mesh(), precision.host_float64():
            return np.asarray(_block(self.impl, self.words, np.array(labels, np.uint32)))

    def numbers(self, purpose: int, index: int, count: int) -> np.ndarray:
        blocks = [self.block(purpose, index, i) for i in range(math.ceil(count / _BLOCK))]
        return np.concatenate(blocks)[:count]

    def below(self, limit: int, purpose: int, index: int, count: int) -> np.ndarray:
        if limit == 1:
            return np.zeros(count, np.int64)
        return (self.numbers(purpose, index, count) % np.uint64(limit)).astype(np.int64)

    def successes(self, rate: float, step: int, trials: int) -> np.ndarray:
        """Return which of these independent trials succeed, by drawing the gaps between them."""
        if rate == 1:
            return np.arange(trials)
        found = [np.array([-1.0])]
        while found[-1][-1] < trials:
            uniform = (self.block(_GAPS, step, len(found)) + 0.5) * 2.0**-64
            gaps = np.floor(np.log(uniform) / math.log1p(-rate)) + 1
            found.append(found[-1][-1] + np.cumsum(gaps))
        places = np.concatenate(found[1:])
        return places[places < trials].astype(np.int64)


@functools.partial(jit, static_argnums=0)
def _block(impl: Any, words: Array, labels: Array) -> Array:
    key = jax.random.wrap_key_data(words, impl=impl)
    key, _ = lax.scan(lambda key, label: (jax.random.fold_in(key, label), None), key, labels)
    return bits.random_bits(key, (_BLOCK,), 64)
