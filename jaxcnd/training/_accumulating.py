"""Add up the clipped sums of several calls, so that their batch gets one draw of noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcnd.training._examples import zero_sums
from jaxcnd.training._source import NoiseState

Release = Callable[[Any, NoiseState], tuple[Any, NoiseState, Array]]
"""Adds noise to sums, and returns what ``add_noise`` does."""


class Accumulating(NamedTuple):
    """A ``NoiseState``, and the calls and sums so far of a batch that has no noise yet."""

    step: Array
    key_data: Array
    calls: Array
    sums: list[Array]

    def __repr__(self) -> str:
        return f"Accumulating(step={self.step}, calls={self.calls}, the rest is secret)"

    @classmethod
    def start(cls, state: NoiseState, params: Any) -> "Accumulating":
        return cls(*state, jnp.zeros_like(state.step), zero_sums(params))

    def add(self, sums: Any, calls: Array, release: Release) -> tuple[Any, "Accumulating", Array]:
        """Return ``release`` of the total if this is the last of ``calls``, and otherwise zeros."""
        new, structure = jax.tree.flatten(sums)
        shapes = [[x.shape for x in leaves] for leaves in (new, self.sums)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                "To accumulate, init must get the parameters that have gradients, and no others. "
                f"The gradients have shapes {shapes[0]}, and those parameters {shapes[1]}."
            )
        totals = [held + x.astype(held.dtype) for held, x in zip(self.sums, new, strict=True)]
        before, is_last = NoiseState(self.step, self.key_data), self.calls + 1 >= calls
        result, after, is_lost = release(jax.tree.unflatten(structure, totals), before)
        state = Accumulating(
            jnp.where(is_last, after.step, self.step),
            jnp.where(is_last, after.key_data, self.key_data),
            jnp.where(is_last, 0, self.calls + 1),
            [jnp.where(is_last, 0.0, total) for total in totals],
        )
        return jax.tree.map(lambda x: jnp.where(is_last, x, 0.0), result), state, is_last & is_lost
