"""Gradient transformations that clip and add noise."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import COUNT, POSITIVE, Domain, Real, require_extra, static_count
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.training._accumulating import Accumulating
from jaxcnd.training._callers import as_given
from jaxcnd.training._examples import check_examples, require_whole_tree
from jaxcnd.training._pairing import Norm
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

if TYPE_CHECKING:
    import optax


_MOST_CALLS = 2**31 - 1
"""The state counts a batch's calls in an int32."""


def privatizer(
    key: Array, noise: NoiseOrSchedule, sensitivity: Real, norm: Norm = "l2"
) -> optax.GradientTransformation:
    """Return an Optax transformation that adds noise to a sum of clipped gradients.

    A sum so large that rounding would swallow its noise is refused, as by ``jaxcnd.privatize``.
    Under a trace it gives NaN.

    Args:
        key: The source of all the run's noise. It, and so the state, must stay secret.
        noise: The noise for a sensitivity of 1, or a function from the step count to that.
        sensitivity: The most that one example moves the sum. The noise is multiplied by it.
        norm: The norm in which that is measured: "l2", "l1" or "linf".

    Returns:
        A transformation that adds noise to every coordinate. Its state is a ``NoiseState``.

    Guarantee:
        A step has the guarantee ``training.guarantee(noise, norm=norm, size=...)``. Unsound
        pairings of noise and norm are refused, as are Optax wrappers that would undo the noise. The
        shards of a sum get independent noise, so ``sensitivity`` must bound the move of the whole
        sum. The same holds for the groups of ``optax.partition`` that are given this
        transformation. Other groups get no noise.

    References:
        Abadi et al., Deep Learning with Differential Privacy, arXiv 1607.00133. Awan and Dong,
        arXiv 2206.04572, for noise on vectors.

    Examples:
        >>> noise = jaxcnd.GaussianNoise(sigma=1.1)
        >>> privatizer = jaxcnd.training.privatizer(jax.random.key(0), noise, sensitivity=1.0)
        >>> clipped_sum = jnp.array([30.0, 40.0])
        >>> noisy_sum, state = privatizer.update(clipped_sum, privatizer.init(clipped_sum))
        >>> print(noisy_sum.shape, state.step)
        (2,) 1
    """
    source = NoiseSource(key, noise, norm)
    sensitivity = _bound("sensitivity", sensitivity)

    @_with_aliases(sum_of_clipped_grads="updates", noise_state="state")
    def update(updates: Any, state: NoiseState, params: Any = None) -> tuple[Any, NoiseState]:
        check_wrappers(takes_examples=False)
        require_real(updates)
        _warn_if_narrow(updates, sensitivity)
        noise = source.at(state, updates)
        check_shards_are_tracked(noise)
        return _refuse_if_lost(*noisy_sum(source.impl, updates, state, noise, sensitivity))

    return require_extra("optax", "training").GradientTransformation(source.init, update)


def aggregator(
    key: Array,
    noise: NoiseOrSchedule,
    clip_norm: Any,
    expected_batch_size: Real,
    norm: Norm = "l2",
    *,
    axis_name: Hashable | None = None,
    accumulate: int = 1,
) -> optax.GradientTransformationExtraArgs:
    """Return an Optax transformation from per-example gradients to their noisy mean.

    It clips each example's gradient, sums them, adds noise and divides by the expected batch size.
    An example counts as zero if any part of its gradient is not finite.

    Args:
        key: The source of all the run's noise. It, and so the state, must stay secret.
        noise: The noise for a sensitivity of 1, or a function from the step count to that.
        clip_norm: One number, or a prefix of the gradients' tree with a number for each layer. A
            schedule that reaches 0 gives zeros, but a Python or NumPy 0 is refused.
        expected_batch_size: The divisor, which is treated as public.
        norm: The norm that is clipped: "l2", "l1" or "linf".
        axis_name: The mapped axis, or axes, that split the examples. Every shard gets the same
            result, for the whole batch.
        accumulate: How many calls make one batch and one step. The last returns its result, and the
            others zeros.

    Returns:
        A transformation with ``update(grads, state, params=None, *, mask=None)``. Every leaf of
        ``grads`` has the examples on its first axis. Those where ``mask`` is false, such as the
        padding of a batch, are left out. Given ``params``, it checks the gradients' shapes against
        them. The state is a ``NoiseState``, or with ``accumulate`` above 1 has its fields and also
        ``calls`` and ``sums``.

    Guarantee:
        That of ``privatizer``. The sensitivity is ``clip_norm``, or the ``norm`` of the vector of
        the layers' clip norms. Part of a gradient, as in one group of ``optax.partition``, is
        refused. An example may be on one shard only, and in one of a batch's calls. ``clip_norm``
        must not fall within a batch, whose noise is scaled to that of its last call.

    References:
        Abadi et al., Deep Learning with Differential Privacy, arXiv 1607.00133.

    Examples:
        >>> no_noise = jaxcnd.GaussianNoise(sigma=0)  # to show the clipping alone
        >>> aggregator = jaxcnd.training.aggregator(jax.random.key(0), no_noise, 5.0, 2)
        >>> grads = jnp.array([[30.0, 40.0], [1.0, 0.0]])
        >>> mean, state = aggregator.update(grads, aggregator.init(grads[0]))
        >>> print(mean)
        [2. 2.]
    """
    source = NoiseSource(key, noise, norm)
    limits = _clip_norms(clip_norm)
    divisor = _scalar("expected_batch_size", POSITIVE, expected_batch_size)
    axes = () if axis_name is None else axis_name if isinstance(axis_name, tuple) else (axis_name,)
    static = StaticArgs(source.impl, norm, axes)
    if is_traced(accumulate):
        calls: Any = _scalar("accumulate", COUNT, accumulate)
    else:
        calls = static_count("accumulate", accumulate, most=_MOST_CALLS)

    def init(params: Any) -> Any:
        require_whole_tree(params)
        state = source.init(params)
        # The state's structure must not depend on whether init is traced.
        given = as_given(accumulate)
        return Accumulating.start(state, params) if is_traced(given) or given > 1 else state

    @_with_aliases(grads="updates")
    def update(
        updates: Any, state: Any, params: Any = None, *, mask: Real | None = None, **extra: Any
    ) -> tuple[Any, Any]:
        check_wrappers(takes_examples=True)
        if isinstance(state, Accumulating):
            warn_if_scheduled(clip_norm)
        sound = check_examples(updates, params, mask, extra, axes) & _state_suits(state, calls)
        noise = source.at(state, updates, batch_axes=1)
        check_shards_are_tracked(noise, summed_over=axes)
        mask = None if mask is None else jnp.asarray(mask, bool)
        settings = noise, limits, divisor, calls, sound
        return _refuse_if_lost(*noisy_mean(static, updates, mask, state, *settings))

    return require_extra("optax", "training").GradientTransformationExtraArgs(init, update)


def _with_aliases(**aliases: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Accept other keywords for some arguments, besides the ones that Optax uses."""

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(fn)
        def renamed(*args: Any, **keywords: Any) -> Any:
            return fn(*args, **{aliases.get(name, name): x for name, x in keywords.items()})

        return renamed

    return decorate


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
            stacklevel=4,
        )
    elif is_16_bit(sensitivity):
        warnings.warn(
            "A sensitivity in 16 bits may have been rounded down. Give it in float32, and give "
            "optax.inject_hyperparams hyperparam_dtype=float32.",
            stacklevel=4,
        )


def _refuse_if_lost(result: Any, state: Any, is_lost: Array) -> tuple[Any, Any]:
    if not is_traced(is_lost) and is_lost:
        raise ValueError(
            "A sum is too large for its type, or the clip norm or sensitivity too near the end of "
            "the type's range, so that rounding would swallow the noise. Check that the sum is "
            "clipped, or use float64 (jax_enable_x64) for the gradients."
        )
    return result, state
