"""Gradient transformations that clip and add noise."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

from jax import Array

from jaxcnd._checks import Real, require_extra
from jaxcnd.noise import Norm
from jaxcnd.training._source import NoiseOrSchedule, NoiseState
from jaxcnd.training._updates import Aggregator, Privatizer

if TYPE_CHECKING:
    import optax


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
        A transformation that adds noise to every coordinate. Its state is a ``NoiseState``. Given
        ``params``, its ``update`` refuses per-example gradients, which nothing has clipped.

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
    inner = Privatizer(key, noise, sensitivity, norm)

    @_with_aliases(sum_of_clipped_grads="updates", noise_state="state")
    def update(updates: Any, state: NoiseState, params: Any = None) -> tuple[Any, NoiseState]:
        return inner.update(updates, state, None, params)[:2]

    return require_extra("optax", "training").GradientTransformation(inner.init, update)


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
    inner = Aggregator(key, noise, clip_norm, expected_batch_size, norm, axis_name, accumulate)

    @_with_aliases(grads="updates")
    def update(
        updates: Any, state: Any, params: Any = None, *, mask: Real | None = None, **extra: Any
    ) -> tuple[Any, Any]:
        return inner.update(updates, state, None, params, mask, extra)[:2]

    return require_extra("optax", "training").GradientTransformationExtraArgs(inner.init, update)


def _with_aliases(**aliases: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Accept other keywords for some arguments, besides the ones that Optax uses."""

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(fn)
        def renamed(*args: Any, **keywords: Any) -> Any:
            return fn(*args, **{aliases.get(name, name): x for name, x in keywords.items()})

        return renamed

    return decorate
