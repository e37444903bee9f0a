"""The checks around each transformation's compiled step, with or without a plan."""

import functools
import warnings
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import COUNT, POSITIVE, Domain, Real, static_count
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.noise import Norm
from jaxcnd.training._accumulating import Accumulating
from jaxcnd.training._callers import as_given
from jaxcnd.training._examples import check_examples, refuse_examples, require_whole_tree
from jaxcnd.training._past import Past
from jaxcnd.training._source import (
    NoiseOrSchedule,
    NoiseSource,
    NoiseState,
    check_shards_are_tracked,
    is_16_bit,
    require_real,
)
from jaxcnd.training._steps import SCHEDULED_BOUND, StaticArgs, noisy_mean, noisy_sum
from jaxcnd.training._wrappers import check_wrappers, warn_if_scheduled

Updated = tuple[Any, Any, Past | None]
"""A result, the next state, and the recent noise if it is banded."""
_MOST_CALLS = 2**31 - 1
"""The state counts a batch's calls in an int32."""


class Privatizer:
    def __init__(self, key: Array, noise: NoiseOrSchedule, sensitivity: Real, norm: Norm) -> None:
        self.source = NoiseSource(key, noise, norm)
        self.sensitivity = _bound("sensitivity", sensitivity)

    def init(self, params: Any) -> NoiseState:
        return self.source.init(params)

    def update(self, sums: Any, state: NoiseState, past: Past | None, params: Any) -> Updated:
        check_wrappers(takes_examples=False)
        require_real(sums)
        refuse_examples(sums, params)
        _warn_if_narrow(sums, self.sensitivity)
        noise = self.source.at(state, sums)
        check_shards_are_tracked(noise)
        impl = self.source.impl
        return _refuse_if_lost(*noisy_sum(impl, sums, state, past, noise, self.sensitivity))


class Aggregator:
    def __init__(
        self,
        key: Array,
        noise: NoiseOrSchedule,
        clip_norm: Any,
        expected_batch_size: Real,
        norm: Norm,
        axis_name: Hashable | None,
        accumulate: int,
    ) -> None:
        self.source, self.limits = NoiseSource(key, noise, norm), _clip_norms(clip_norm)
        self.divisor = _scalar("expected_batch_size", POSITIVE, expected_batch_size)
        names = axis_name if isinstance(axis_name, tuple) else (axis_name,)
        self.static = StaticArgs(self.source.impl, norm, () if axis_name is None else names)
        # Optax's inject_hyperparams is known by the very objects that it passed.
        self.clip_norm, self.accumulate = clip_norm, accumulate
        if is_traced(accumulate):
            self.calls: Any = _scalar("accumulate", COUNT, accumulate)
        else:
            self.calls = static_count("accumulate", accumulate, most=_MOST_CALLS)

    def init(self, params: Any) -> Any:
        require_whole_tree(params)
        state = self.source.init(params)
        # The state's structure must not depend on whether init is traced.
        given = as_given(self.accumulate)
        return Accumulating.start(state, params) if is_traced(given) or given > 1 else state

    def update(
        self, grads: Any, state: Any, past: Past | None, params: Any, mask: Any, extra: Any
    ) -> Updated:
        check_wrappers(takes_examples=True)
        if isinstance(state, Accumulating):
            warn_if_scheduled(self.clip_norm)
        axes = self.static.axes
        sound = check_examples(grads, params, mask, extra, axes) & _state_suits(state, self.calls)
        noise = self.source.at(state, grads, batch_axes=1)
        check_shards_are_tracked(noise, summed_over=axes)
        mask = None if mask is None else jnp.asarray(mask, bool)
        settings = noise, self.limits, self.divisor, self.calls, sound
        return _refuse_if_lost(*noisy_mean(self.static, grads, mask, state, past, *settings))


def _state_suits(state: Any, calls: Any) -> bool | Array:
    """Whether ``calls`` is a count, and the state has room for their sums."""
    if not isinstance(state, NoiseState):
        return COUNT.contains(calls) if is_traced(calls) else True
    if not is_traced(calls) and calls > 1:
        raise ValueError(f"accumulate is {calls}, but the state was made for accumulate=1.")
    return calls == 1


def _clip_norms(clip_norm: Any) -> Any:
    if not jax.tree.leaves(clip_norm):
        return _bound("clip_norm", clip_norm)
    return jax.tree.map(functools.partial(_bound, "clip_norm"), clip_norm)


def _bound(name: str, value: Real) -> Array:
    """A schedule's array may reach zero. A plain 0 is more likely meant as "do not clip"."""
    return _scalar(name, SCHEDULED_BOUND if isinstance(value, Array) else POSITIVE, value)


def _scalar(name: str, domain: Domain, value: Real) -> Array:
    value = domain.check(name, value)
    if np.ndim(value):
        raise ValueError(f"{name} must be one number, got shape {np.shape(value)}.")
    return value


def _warn_if_narrow(sums: Any, sensitivity: Array) -> None:
    if any(map(is_16_bit, jax.tree.leaves(sums))):
        warnings.warn(
            "A sum in 16 bits is rounded so coarsely that one example can move it by more than "
            "the sensitivity. Clip and sum in float32, and cast after the noise is added.",
            stacklevel=5,
        )
    elif is_16_bit(sensitivity):
        warnings.warn(
            "A sensitivity in 16 bits may have been rounded down. Give it in float32, and give "
            "optax.inject_hyperparams hyperparam_dtype=float32.",
            stacklevel=5,
        )


def _refuse_if_lost(result: Any, state: Any, past: Past | None, is_lost: Array) -> Updated:
    if not is_traced(is_lost) and is_lost:
        raise ValueError(
            "A sum is too large for its type, or the clip norm or sensitivity too near the end of "
            "the type's range, so that rounding would swallow the noise. Check that the sum is "
            "clipped, or use float64 (jax_enable_x64) for the gradients."
        )
    return result, state, past
