"""Make a simulator's random numbers once, where they do not depend on the parameter."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxcnd._jax import internals, shards

Finish = Callable[[Any, Array], Array]

_MOST_BYTES = 1 << 26
"""More than this is not kept, but made again for each batch of parameters."""


def drawn_once(
    simulate: Callable[[Array, Array], Array], keys: Array, theta: Array
) -> tuple[list[Array], Finish]:
    """Return a row of draws for each key, and what turns one row and a theta into a release.

    XLA would make them anew in every turn of the search, and even for every theta in a turn.
    """
    key = jax.random.clone(keys)[0]
    split = internals.partial_eval(simulate, key, shards.varying_everywhere(theta))
    if not split.uses_x:
        raise ValueError(
            "simulate's release does not depend on its key, so every simulation would be the same. "
            "Draw with jax.random from that key: NumPy's draws are made once, as JAX traces."
        )
    if not 0 < len(keys) * split.bytes_between <= _MOST_BYTES or split.has_effects:
        return _reusable(keys, simulate)

    def finish(draws: list[Array], theta: Array) -> Array:
        return split.late(draws, shards.varying_everywhere(theta))

    return _reusable(jax.vmap(split.early)(keys), finish)


def _reusable(draws: Any, finish: Finish) -> tuple[list[Array], Finish]:
    """Hold keys as their words, or ``jax_debug_key_reuse`` would refuse a second theta."""
    leaves, structure = jax.tree.flatten(draws)
    is_key = [jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) for x in leaves]
    generators = {i: jax.random.key_impl(x) for i, x in enumerate(leaves) if is_key[i]}

    def from_words(row: list[Array], theta: Array) -> Array:
        keys = {i: jax.random.wrap_key_data(row[i], impl=impl) for i, impl in generators.items()}
        restored = [keys.get(i, x) for i, x in enumerate(row)]
        return finish(jax.tree.unflatten(structure, restored), theta)

    return [jax.random.key_data(x) if is_key[i] else x for i, x in enumerate(leaves)], from_words
