"""Composition of any guarantees."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics.checks import NON_NEGATIVE, PROBABILITY, Real, instance, poison
from jaxcnd._numerics.host import on_host, to_host
from jaxcnd._numerics.precision import cast
from jaxcnd._numerics.tree import Node, Shape, batch_shape, is_traced, map_members
from jaxcnd.accounting import _grid
from jaxcnd.accounting._base import Accounted, in_float64, require_guarantee
from jaxcnd.accounting._envelope import Envelope, Lines
from jaxcnd.accounting._rounds import TIMES, Rounds, all_valid, group_alike, spread_out
from jaxcnd.accounting._tangent_table import with_groups_tabulated
from jaxcnd.tradeoffs import GaussianDP, Tradeoff
from jaxcnd.tradeoffs._base import DELTA_HINT
from jaxcnd.tradeoffs._check import require_tradeoff
from jaxcnd.tradeoffs._current import current_curves
from jaxcnd.tradeoffs._group import Group

_MOST_OPENED = 1e7


def compose(*guarantees: Tradeoff, times: Real = 1, schedule: bool = False) -> Tradeoff:
    """Return the guarantee of running mechanisms with these guarantees, all of them ``times`` over.

    A guarantee with array parameters is a batch, and gives a batch. With ``schedule=True`` its
    elements are instead the steps of one run, and ``times`` may give a count for each.

    Guarantee:
        Each mechanism may depend on earlier outputs, but its guarantee is fixed in advance.
        Gaussian guarantees compose exactly. Otherwise the result is never stronger than the truth.

    >>> f = jaxcnd.accounting.compose(jaxcnd.GaussianDP(0.3), jaxcnd.GaussianDP(0.4))
    >>> print(f"{f.mu:.2f}")
    0.50
    """
    if not guarantees:
        raise ValueError("compose needs at least one guarantee.")
    times = TIMES.check("times", times)
    for f in guarantees:
        instance("Each argument", f, Tradeoff, "compose(f, g, times=10) or compose(*many)")
        require_guarantee(f)
    gaussians = [f for f in guarantees if isinstance(f, GaussianDP)]
    others = [f for f in guarantees if not isinstance(f, GaussianDP)]
    rounds: list[Rounds] = []
    if gaussians:
        merged = _Gaussian(_root_sum_square([f.mu for f in gaussians], times, schedule))
        if not others:
            return merged
        rounds += group_alike([merged], 1.0)
    if schedule:
        return Composed(Recipe(*rounds, *(spread_out(f, times) for f in others)))
    opened = [f for f in others if _opens(f, times)]
    rounds += [r.repeated(times) for f in opened for r in f.recipe.rounds]
    return Composed(
        Recipe(*rounds, *group_alike([f for f in others if not _opens(f, times)], times))
    )


def _opens(f: Tradeoff, times: Real) -> "TypeGuard[Composed]":
    """Whether to repeat a composition's rounds, which is tighter unless there are too many."""
    if not isinstance(f, Composed):
        return False
    counts = [r.times for r in f.recipe.rounds]
    return is_traced(counts, times) or max(map(np.max, counts)) * np.max(times) <= _MOST_OPENED


def _root_sum_square(mus: list[Real], times: Real, schedule: bool) -> Real:
    xp: Any = jnp if is_traced(mus, times) else np
    # A negative traced mu must not square into a valid one.
    squares = [times * xp.where(mu >= 0, xp.asarray(mu, float) ** 2, np.nan) for mu in mus]
    total = sum(xp.sum(s) if schedule else s for s in squares)
    root = xp.where(total == 0, 0.0, xp.sqrt(xp.where(total == 0, 1.0, total)))
    return poison(root, TIMES.contains(jnp.asarray(times)).all()) if xp is jnp else root[()]


class _Gaussian(Accounted, GaussianDP):
    def __repr__(self) -> str:
        return f"GaussianDP(mu={self.mu})"


class Recipe(Node):
    """The rounds of a composition, kept so that each question gets a grid that suits it."""

    def __init__(self, *rounds: Rounds) -> None:
        self.rounds = rounds


class Composed(Envelope):
    """A composition. Epsilon and delta come from its recipe, and the curve from ``lines``.

    Finding ``lines`` is a composition of its own, so it waits until the curve is used. For
    concrete parameters that includes being handed to JAX, which may then be in float32.
    """

    def __init__(self, recipe: Recipe, lines: Lines | None = None) -> None:
        self.recipe = recipe
        if lines is not None or is_traced(recipe):
            self.lines = lines

    def __repr__(self) -> str:
        return "compose(...)"

    def _stored_lines(self) -> Lines | None:
        if "lines" not in vars(self):
            self.lines = self._find_lines(deep=False)
        return self.lines

    def _find_lines(self, deep: bool) -> Lines:
        # A release may be made from these lines, and can no longer tell if they are stale.
        with current_curves(self.recipe):
            return _ask(_deep_lines if deep else _lines, self.recipe)

    def deepened(self) -> "Composed":
        """Return this composition with lines that hold far into the tail, to build on."""
        return Composed(self.recipe, self._find_lines(deep=True))

    def _group(self, k: Real) -> Tradeoff:
        return Group(self.deepened(), k)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        self._stored_lines()
        return super()._flatten()

    @property
    def _shape(self) -> Shape:
        return self.recipe._shape

    def _lower_half(self, like: Array) -> Lines:
        return self._stored_lines() or cast(self._find_lines(deep=False), like.dtype)

    def _prepared(self, like: Array) -> Tradeoff:
        return Composed(self.recipe, self._lower_half(like))

    def delta_at(self, epsilon: Real) -> Array:
        return _ask(_delta_at, self.recipe, NON_NEGATIVE.check("epsilon", epsilon, nan_ok=True))

    def epsilon_at(self, delta: Real) -> Array:
        return _ask(
            _epsilon_at,
            self.recipe,
            PROBABILITY.check("delta", delta, DELTA_HINT, nan_ok=True),
            1.0,
        )


def epsilon_error(f: Tradeoff, delta: Real) -> Array:
    """Estimate how far discretisation puts ``f.epsilon_at(delta)`` above the true epsilon.

    This is the rise in epsilon when the grid's step is doubled, which is typically three times
    the error. It is zero for a guarantee that has no grid.
    """
    require_tradeoff("f", f)
    epsilon = f.epsilon_at(delta)
    coarse = (
        _ask(_epsilon_at, f.recipe, PROBABILITY.check("delta", delta), 2.0)
        if isinstance(f, Composed)
        else epsilon
    )
    return in_float64(lambda a, b: jnp.where(a == b, 0.0, jnp.abs(a - b)), coarse, epsilon)


def _ask(question: Callable[..., Any], recipe: Recipe, *args: Real) -> Any:
    return in_float64(functools.partial(_for_each, question), recipe, *args)


def _for_each(question: Callable[..., Any], recipe: Recipe, *args: Array) -> Any:
    """Put ``question(rounds, *args)`` to each member of a batch, in NumPy if all is concrete."""
    if is_traced(recipe, args) or not math.prod(batch_shape(recipe, *args)):
        return _for_each_traced(question, recipe, *args)
    recipe, args = to_host((recipe, args))
    shape = batch_shape(recipe, *args)
    answers = []
    for i, index in enumerate(np.ndindex(shape)):
        one = to_host(_member(recipe, shape, i)) if recipe._shape else recipe
        with np.errstate(all="ignore"):
            answers.append(_put(question, one, *(np.broadcast_to(x, shape)[index] for x in args)))
    return jax.tree.map(lambda *x: jnp.asarray(np.reshape(x, shape + np.shape(x[0]))), *answers)


@functools.partial(jax.jit, static_argnums=0)
def _for_each_traced(question: Callable[..., Any], recipe: Recipe, *args: Array) -> Any:
    return map_members(functools.partial(_put, question), *cast((recipe, *args), np.float64))


_member = jax.jit(Recipe._member, static_argnums=1)


def _put(question: Callable[..., Any], recipe: Recipe, *args: Any) -> Any:
    valid = all_valid(recipe.rounds)
    return question(
        with_groups_tabulated(recipe.rounds), to_host(valid) if on_host(recipe) else valid, *args
    )


def _epsilon_at(rounds: tuple[Rounds, ...], valid: Array, delta: Array, stretch: Array) -> Array:
    return poison(_grid.epsilon_at(rounds, delta, stretch), valid & PROBABILITY.contains(delta))


def _delta_at(rounds: tuple[Rounds, ...], valid: Array, epsilon: Array) -> Array:
    return poison(_grid.delta_at(rounds, epsilon), valid & (epsilon >= 0))


def _lines(rounds: tuple[Rounds, ...], valid: Array, deep: bool = False) -> Lines:
    return _lines_through(*_grid.profile(rounds, deep), valid)


def _deep_lines(rounds: tuple[Rounds, ...], valid: Array) -> Lines:
    return _lines(rounds, valid, deep=True)


@jax.jit
def _lines_through(epsilon: Array, delta: Array, valid: Array) -> Lines:
    return Lines(epsilon[::-1], poison(delta[::-1], valid))
