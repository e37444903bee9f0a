"""Hold a transformation to a plan: its batches' shape, its number of steps, and its own state."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax import shards
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.training._past import Past, no_noise_yet


class PlanState(NamedTuple):
    """The state of a plan's transformations. It reveals the noise, so keep it secret."""

    noise: dict[str, Any]
    """The usual state, under the plan's name. A name is part of the tree, so ``jit`` can see it."""
    past: list[Array]

    @property
    def step(self) -> Array:
        (state,) = self.noise.values()
        return state.step

    def __repr__(self) -> str:
        return f"PlanState(step={self.step}, the rest is secret)"


class Terms(NamedTuple):
    """What a plan asks of its transformations."""

    name: str
    steps: int
    weights: np.ndarray

    def start(self, state: Any, params: Any) -> PlanState:
        return PlanState({self.name: state}, no_noise_yet(params, self.weights.size))

    def advance(self, update: Callable[..., Any], state: Any) -> tuple[Any, PlanState]:
        """Return the result of ``update(state, past)``, or zeros once the steps are used up."""
        if not (isinstance(state, PlanState) and [*state.noise] == [self.name]):
            raise ValueError(
                "This state is not from this plan, so the plan's guarantee would not cover the "
                "run. To resume, keep the plan beside the checkpoint with jaxcnd.to_json."
            )
        is_open = (state.step >= 0) & (state.step < self.steps)
        if not is_traced(is_open) and not is_open:
            raise ValueError(
                f"The plan's {self.steps:,} steps are used up, and another would overspend."
            )
        past = Past(self.weights, state.past) if self.weights.size else None  # type: ignore[arg-type]
        result, after, past = update(state.noise[self.name], past)
        after = after._replace(step=jnp.where(is_open, after.step, state.step))
        state = PlanState({self.name: after}, past.noises if past else [])
        return jax.tree.map(lambda x: jnp.where(is_open, x, 0), result), state


def check_slots(mask: Any, slots: int, calls: int, axes: tuple[Hashable, ...]) -> None:
    """Refuse a batch that is not the plan's, counting all its shards and microbatches."""
    if mask is None:
        raise TypeError(
            "A plan's aggregator needs mask=, as plan.batches gives it. Without it the padding "
            "would count, as many copies of one example."
        )
    split_over = {*axes, *(shards.declared_axes(mask) if isinstance(mask, jax.Array) else ())}
    parts = calls * math.prod(map(lax.axis_size, split_over))
    if np.ndim(mask) != 1 or np.shape(mask)[0] * parts != slots:
        share = f", in {parts} equal parts for the shards and microbatches" if parts > 1 else ""
        raise ValueError(
            f"The plan's batches have {slots:,} slots{share}, but mask has shape {np.shape(mask)}. "
            "Use every slot that plan.batches gives. To split them evenly, set multiple_of."
        )
