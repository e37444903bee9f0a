"""Answers for a traced count of steps, which may be fractional, from those for whole counts.

A fractional power of a privacy-loss distribution need not be a distribution, so the grid sees
whole counts only, and its answers are interpolated.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._jax import backend, derivatives, xlax
from jaxcnd._jax.promotion import jit
from jaxcnd._math import special
from jaxcnd.accounting._composition._rounds import Rounds
from jaxcnd.accounting._curves._chords import along_chords

T = TypeVar("T")
_STRIDE = 0.01
"""A slope is taken over this share of a count, so that the grid's own error is small beside the
rise. It is then about 0.25% low."""
_MOST_COUNTS = 64
"""Each count takes a composition of its own, and another for its slope."""
_ENDLESS = 1e300
"""Stands in for infinity in a weighted sum."""


def runs_needed(rounds: tuple[Rounds, ...]) -> int:
    """Return the most runs of whole counts that one answer and its slopes are blended from."""
    return 1 + 2 * sum(len(r.times) for r in rounds if r.is_fractional)


def interpolated(
    answer: Callable[[tuple[Rounds, ...]], T],
    blend: Callable[[Array, T], T],
    rounds: tuple[Rounds, ...],
    error: float | None = None,
) -> T:
    """Return ``blend(weights, answers)`` of whole runs whose weighted mean has these counts.

    The first run rounds every count down. Each near run raises one more by 1, the largest fraction
    first, which makes the weights positive and the result continuous. Each far run raises one by
    a stride, and serves only for its slope. If the answer is a number with this relative ``error``,
    a far slope that differs from the near one by more than that has met a bend, and is not used.
    """
    fractional = [r.times for r in rounds if r.is_fractional]
    if not fractional:
        return answer(rounds)
    counts = jnp.concatenate(fractional)
    if counts.size > _MOST_COUNTS:
        subject = f"A composition with over {_MOST_COUNTS} traced counts"
        return answer(
            _with_counts(rounds, jnp.ceil(derivatives.not_differentiable(counts, subject)))
        )

    floors = jnp.floor(counts)
    shares, strides = counts - floors, jnp.maximum(jnp.floor(_STRIDE * floors), 1)
    order = jnp.argsort(-shares)
    ranks, has_slope = jnp.argsort(order), derivatives.is_differentiated(counts)

    def near_weights(shares: Array) -> Array:
        return -jnp.diff(shares[order], prepend=1.0, append=0.0)

    near = floors + (ranks < jnp.arange(counts.size + 1)[:, None])
    use_far = has_slope & (strides > 1)
    needed = jnp.concatenate([(near_weights(shares) > 0) | has_slope, use_far])
    runs = jnp.concatenate([near, floors + jnp.diag(strides)])
    answers: Any = _answers(lambda counts: answer(_with_counts(rounds, counts)), runs, needed)
    if error is not None:
        near_rise = answers[ranks + 1] - answers[ranks]
        far_rise = (answers[len(near) :] - answers[0]) / strides
        use_far &= jnp.abs(far_rise - near_rise) <= error * answers[0]

    far = jnp.where(use_far, special.tangent_only(counts) / strides, 0.0)
    weights = (
        near_weights(jnp.where(use_far, xlax.stop_gradient(shares), shares)).at[0].add(-far.sum())
    )
    return blend(jnp.concatenate([weights, far]), answers)


def _answers(answer: Callable[[Array], T], runs: Array, needed: Array) -> T:
    """Answer for each row of counts that is needed. The first stands in for the others."""
    if backend.has_values():
        first, rows = answer(runs[0]), zip(runs[1:], needed[1:].tolist(), strict=True)
        rest = [answer(counts) if is_needed else first for counts, is_needed in rows]
        return jax.tree.map(lambda *answers: jnp.stack(answers), first, *rest)
    # The one trace of this serves for its shape too.
    of_run = jit(answer)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_run, runs[0]))

    def if_needed(row: tuple[Array, Array]) -> Any:
        return xlax.cond(row[0], lambda: of_run(row[1]), lambda: blank)

    stand_ins = jnp.where(needed, jnp.arange(needed.size), 0)
    return jax.tree.map(lambda x: x[stand_ins], jax.lax.map(if_needed, (needed, runs)))


def _with_counts(rounds: tuple[Rounds, ...], counts: Array) -> tuple[Rounds, ...]:
    sizes = [r.times.size for r in rounds if r.is_fractional]
    parts = iter(jnp.split(counts, np.cumsum(sizes)[:-1]))
    return tuple(Rounds(r.members, next(parts)) if r.is_fractional else r for r in rounds)


def blend_epsilons(weights: Array, epsilons: Array) -> Array:
    is_endless = jnp.any(jnp.isinf(epsilons) & (weights > 0))
    return jnp.where(is_endless, jnp.inf, weights @ special.at_most(epsilons, _ENDLESS))


def blend_deltas(weights: Array, deltas: Array) -> Array:
    """Delta grows about geometrically with the steps, unless it starts from zero."""
    positive = deltas[0] > 0
    logs = jnp.log(jnp.where(positive & (deltas > 0), deltas, 1.0))
    return jnp.where(positive, jnp.exp(weights @ logs), weights @ deltas)


def blend_profiles(weights: Array, profiles: tuple[Array, Array]) -> tuple[Array, Array]:
    """Mix the deltas at the epsilons of the longest run that counts, which reach furthest."""
    epsilon = profiles[0][jnp.max(jnp.arange(weights.size) * (weights > 0))]
    return epsilon, weights @ jax.vmap(along_chords, (None, 0, 0))(epsilon, *profiles)
