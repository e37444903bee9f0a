"""The recent noise that banded noise must remember, to solve ``C w = z`` one step at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd.training._examples import zero_sums


def no_noise_yet(params: Any, lags: int) -> Any:
    """Return ``Past.noises`` before the first step, each sharded as its parameter is."""
    zeros = zero_sums(params) if lags else []
    # For optax.tree_map_params there is no list, and a number says that these are not parameters.
    return [lax.broadcast(x, (lags,)) for x in zeros] if isinstance(zeros, list) else 0.0


class Past(NamedTuple):
    """Step ``t`` adds ``z - sum of weights[j] * w[t - 1 - j]``, which is then its own ``w[t]``."""

    weights: Array
    noises: list[Array]
    """For each leaf, ``w[t]`` is in row ``t % len(weights)``, so that a step writes one row."""

    def carried(self, step: Array, leaves: list[Array]) -> list[Array]:
        """Return what each leaf's fresh draw is added to."""
        shapes = [x.shape for x in leaves], [x.shape[1:] for x in self.noises]
        if shapes[0] != shapes[1]:
            raise ValueError(
                "With bands, init must get the parameters that have gradients, and no others. "
                f"The gradients have shapes {shapes[0]}, and those parameters {shapes[1]}."
            )
        lags = (step - 1 - np.arange(self.weights.size, dtype=np.int32)) % self.weights.size
        # A TPU's usual precision would put errors of 1e-3 into the covariance.
        return [
            -jnp.tensordot(self.weights[lags].astype(x.dtype), x, 1, precision="highest")
            for x in self.noises
        ]

    def remembering(self, added: list[Array], before: Any, after: Any) -> "Past":
        """Store a step's noise, unless the states show that it has more microbatches to come."""
        row, is_done = before.step % self.weights.size, after.step > before.step

        def stored(rows: Array, new: Array) -> Array:
            kept = jnp.where(is_done, new.astype(rows.dtype), rows[row])
            return lax.dynamic_update_index_in_dim(rows, kept, row, 0)

        return self._replace(noises=jax.tree.map(stored, self.noises, added))
