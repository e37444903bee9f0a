"""Add up the clipped sums of several calls, so that their batch gets one draw of noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd.training._callers import variables_of
from jaxcnd.training._examples import floating_leaves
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
        return cls(*state, jnp.zeros_like(state.step), _no_sums(params))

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


def _no_sums(params: Any) -> Any:
    # optax.tree_map_params calls init with a placeholder, to find what in a state is parameters.
    for variables in variables_of("tree_map_params"):
        # Checkpoints hold the sums as a list, which further trees of parameters would not match.
        return 0.0 if variables.get("rest") else params

    def zeros(leaf: Any) -> Array:
        return jnp.zeros_like(leaf, float if jnp.result_type(leaf) == np.float64 else np.float32)

    return [*map(zeros, floating_leaves(params))]
