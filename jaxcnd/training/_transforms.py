"""Gradient transformations that clip and add noise."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._numerics.checks import POSITIVE, Real, poison, prng_key
from jaxcnd._numerics.extras import require_extra
from jaxcnd.noise import Noise
from jaxcnd.noise._base import draw, require_noise
from jaxcnd.training._pairing import check_norm, check_pairing

if TYPE_CHECKING:
    import optax

NoiseOrSchedule = Noise | Callable[[Array], Noise]


class NoiseState(NamedTuple):
    """The steps taken, and the key for the rest as plain words that any checkpoint holds."""

    step: Array
    key_data: Array


def privatizer(
    key: Array, noise: NoiseOrSchedule, sensitivity: Real, norm: str = "l2"
) -> "optax.GradientTransformation":
    """Add ``sensitivity * noise`` to every coordinate of a sum of clipped gradients.

    ``noise`` may be a function of the step count. ``norm`` is "l2", "l1" or "linf".

    Guarantee:
        If one example moves the sum by at most ``sensitivity`` in ``norm``, a step has the
        guarantee ``training.guarantee(noise, norm=norm, size=...)``. Unsound pairings of noise
        and norm are refused. The key, and so the state, must stay secret.
    """
    source = _Source(key, noise, norm)
    sensitivity = _positive_scalar("sensitivity", sensitivity)

    def update(
        sum_of_clipped_grads: Any, noise_state: NoiseState, params: Any = None
    ) -> tuple[Any, NoiseState]:
        noise = source.at(noise_state, sum_of_clipped_grads)
        return _privatize(source.impl, sum_of_clipped_grads, noise_state, noise, sensitivity)

    return require_extra("optax", "training").GradientTransformation(source.init, update)


def aggregator(
    key: Array, noise: NoiseOrSchedule, clip_norm: Real, expected_batch_size: Real, norm: str = "l2"
) -> "optax.GradientTransformationExtraArgs":
    """Clip per-example gradients, sum them, add noise and divide by the expected batch size.

    Every leaf has the examples on its first axis. ``update(grads, state, mask=...)`` leaves out
    the examples where ``mask`` is false, as the padding of a Poisson batch. An example whose
    gradient or its norm is not finite counts as zero.

    Guarantee:
        That of ``privatizer``, with ``clip_norm`` as the sensitivity.
    """
    source = _Source(key, noise, norm)
    clip_norm = _positive_scalar("clip_norm", clip_norm)
    divisor = _positive_scalar("expected_batch_size", expected_batch_size)

    def update(
        grads: Any, state: NoiseState, params: Any = None, *, mask: Real = None, **_: Any
    ) -> tuple[Any, NoiseState]:
        sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(grads)} | (
            set() if mask is None else {np.shape(mask)}
        )
        if len(sizes) > 1 or () in sizes:
            raise ValueError(
                "Every gradient and the mask must share a first axis of examples, "
                f"got {sorted(sizes)}."
            )
        noise = source.at(state, grads, batch_axes=1)
        mask = None if mask is None else jnp.asarray(mask, bool)
        return _aggregate(source.impl, norm, grads, mask, state, noise, clip_norm, divisor)

    return require_extra("optax", "training").GradientTransformationExtraArgs(source.init, update)


def _positive_scalar(name: str, value: Real) -> Real:
    if np.ndim(value):
        raise ValueError(f"{name} must be one number, got shape {np.shape(value)}.")
    return POSITIVE.check(name, value)


class _Source:
    """The key and the noise of a transformation."""

    def __init__(self, key: Array, noise: NoiseOrSchedule, norm: str) -> None:
        self.key, self.noise, self.norm = prng_key(key), noise, norm
        self.impl = jax.random.key_impl(self.key)
        check_norm(norm)
        if not callable(noise):
            require_noise(noise)

    def init(self, params: Any) -> NoiseState:
        state = NoiseState(jnp.zeros((), np.int32), jnp.array(jax.random.key_data(self.key)))
        self.at(state, params)
        return state

    def at(self, state: NoiseState, tree: Any, batch_axes: int = 0) -> Noise:
        """Return this step's noise, if it is sound for ``tree``."""
        noise = self.noise(state.step) if callable(self.noise) else self.noise
        size = sum(int(np.prod(np.shape(leaf)[batch_axes:])) for leaf in jax.tree.leaves(tree))
        check_pairing(noise, self.norm, size)
        if noise._shape:
            raise ValueError(
                f"noise must be one distribution, got a batch of shape {noise._shape}."
            )
        return noise


def _widen(leaf: Array) -> Array:
    if not jnp.issubdtype(leaf.dtype, jnp.floating):
        raise TypeError(
            f"Gradients must be real floating-point arrays, got a leaf of {leaf.dtype}."
        )
    return leaf if leaf.dtype == np.float64 else leaf.astype(np.float32)


def _add_noise(
    impl: Any, sums: list[Array], state: NoiseState, noise: Noise, scale: Array
) -> tuple[list[Array], NoiseState]:
    keys = jax.random.split(jax.random.wrap_key_data(state.key_data, impl=impl), len(sums) + 1)
    scale = poison(jnp.asarray(scale), POSITIVE.contains(scale))
    noisy = [
        x + scale.astype(x.dtype) * draw(noise, keys[i + 1], x.shape, x.dtype)
        for i, x in enumerate(sums)
    ]
    return noisy, NoiseState(state.step + 1, jax.random.key_data(keys[0]))


@functools.partial(jax.jit, static_argnums=0)
def _privatize(
    impl: Any, sums: Any, state: NoiseState, noise: Noise, sensitivity: Array
) -> tuple[Any, NoiseState]:
    leaves = jax.tree.leaves(sums)
    noisy, state = _add_noise(impl, [_widen(x) for x in leaves], state, noise, sensitivity)
    narrowed = [x.astype(like.dtype) for x, like in zip(noisy, leaves, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(sums), narrowed), state


def _norms(rows: list[Array], norm: str) -> Array:
    if norm == "linf":
        return functools.reduce(jnp.maximum, (jnp.abs(x).max(axis=1, initial=0.0) for x in rows))
    if norm == "l1":
        return functools.reduce(jnp.add, (jnp.abs(x).sum(axis=1) for x in rows))
    return jnp.sqrt(functools.reduce(jnp.add, ((x * x).sum(axis=1) for x in rows)))


def _clipped_sums(
    leaves: list[Array], mask: Array | None, clip_norm: Array, norm: str
) -> list[Array]:
    if not leaves:
        return []
    rows = [x.reshape(len(x), math.prod(x.shape[1:])) for x in leaves]
    norms = _norms(rows, norm)
    kept = jnp.isfinite(norms) if mask is None else jnp.isfinite(norms) & mask
    weights = jnp.where(kept, clip_norm / jnp.maximum(norms, clip_norm), 0.0)

    def sums(rows: list[Array]) -> list[Array]:
        return [jnp.matmul(weights.astype(x.dtype), x, precision="highest") for x in rows]

    # A weight of zero would not stop a NaN, but scrubbing costs a pass over every gradient.
    plain = sums(rows)
    flat = lax.cond(
        jnp.isfinite(norms).all(),
        lambda: plain,
        lambda: sums([jnp.where(kept[:, None], x, 0.0) for x in rows]),
    )
    return [total.reshape(x.shape[1:]) for total, x in zip(flat, leaves, strict=True)]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _aggregate(
    impl: Any,
    norm: str,
    grads: Any,
    mask: Array | None,
    state: NoiseState,
    noise: Noise,
    clip_norm: Array,
    divisor: Array,
) -> tuple[Any, NoiseState]:
    leaves = jax.tree.leaves(grads)
    sums = _clipped_sums([_widen(x) for x in leaves], mask, clip_norm, norm)
    noisy, state = _add_noise(impl, sums, state, noise, clip_norm)
    means = [
        poison(x / divisor, POSITIVE.contains(divisor)).astype(like.dtype)
        for x, like in zip(noisy, leaves, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(grads), means), state
