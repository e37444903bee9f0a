"""Make a simulator's random numbers once, where they do not depend on the parameter."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal

from jaxcnd._numerics import program_of, shards

Finish = Callable[[Any, Array], Array]

_MOST_BYTES = 1 << 26
"""More than this is not kept, but made again for each batch of parameters."""


def drawn_once(
    simulate: Callable[[Array, Array], Array], keys: Array, theta: Array
) -> tuple[list[Array], Finish]:
    """Return a row of draws for each key, and what turns one row and a theta into a release.

    XLA would make them anew in every turn of the search, and even for every theta in a turn.
    """
    traced = jax.make_jaxpr(simulate)(jax.random.clone(keys)[0], shards.varying_everywhere(theta))
    jaxpr = program_of(traced)
    key_input, theta_input = jaxpr.invars
    if _downstream(jaxpr.eqns, key_input)[1].isdisjoint(_variables(jaxpr.outvars)):
        raise ValueError(
            "simulate's release does not depend on its key, so every simulation would be the same. "
            "Draw with jax.random from that key: NumPy's draws are made once, as JAX traces."
        )
    moving, _ = _downstream(jaxpr.eqns, theta_input)
    early = [equation for equation in jaxpr.eqns if equation not in moving]
    # What depends on neither input is a constant, which is not worth a copy for each key.
    random, keyed = _downstream(early, key_input)
    late = [equation for equation in jaxpr.eqns if equation not in random]
    used = _variables([*(atom for equation in late for atom in equation.invars), *jaxpr.outvars])
    kept = [variable for variable in used if variable in keyed]
    size = len(keys) * sum(v.aval.size * v.aval.dtype.itemsize for v in kept)
    if not kept or size > _MOST_BYTES or jaxpr.effects:
        return _reusable(keys, simulate)

    def half(equations: list[Any], inputs: list[Any], outputs: list[Any], *args: Any) -> Any:
        names = jaxpr.debug_info.with_unknown_names()
        part = jaxpr.replace(invars=inputs, outvars=outputs, eqns=equations, debug_info=names)
        return jax.core.eval_jaxpr(part, traced.consts, *args)

    def finish(draws: list[Array], theta: Array) -> Array:
        theta = shards.varying_everywhere(theta)
        return half(late, [*kept, theta_input], jaxpr.outvars, *draws, theta)[0]

    return _reusable(jax.vmap(lambda key: half(early, [key_input], kept, key))(keys), finish)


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


def _variables(atoms: list[Any]) -> list[Any]:
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def _downstream(equations: list[Any], source: Any) -> tuple[set[Any], set[Any]]:
    """Return the equations that depend on ``source``, and the variables that do."""
    found, variables = set(), {source}
    for equation in equations:
        if variables.intersection(_variables(equation.invars)):
            found.add(equation)
            variables.update(equation.outvars)
    return found, variables
