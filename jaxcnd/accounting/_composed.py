"""The guarantee that ``compose`` returns when it has no closed form.

Runs in NumPy or JAX.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcnd._checks import NON_NEGATIVE, PROBABILITY, Real
from jaxcnd._jax import entry, precision
from jaxcnd._jax.backend import xp
from jaxcnd._jax.pytrees import Shape, is_traced
from jaxcnd.accounting import _questions
from jaxcnd.accounting._base import Accounted
from jaxcnd.accounting._lines import Lines
from jaxcnd.accounting._questions import run_on_grid
from jaxcnd.accounting._rounds import Recipe
from jaxcnd.accounting._steps import Lopsided, Step
from jaxcnd.tradeoffs import (
    DELTA_HINT,
    Group,
    SteepestLine,
    Tradeoff,
    common_relation,
    current_curves,
    require_tradeoff,
)


def _afresh(question: Callable[..., Any], recipe: Recipe) -> Any:
    """Find lines to keep. A release may be made from them, and can no longer tell if stale."""
    with current_curves(recipe):
        return run_on_grid(question, recipe)


class Composed(Accounted):
    """A composition. Epsilon and delta come from its recipe, and the curve from ``lines``.

    Finding ``lines`` is a composition of its own, so it waits until the curve is used. For
    concrete parameters that includes being handed to JAX, which may then be in float32.
    """

    recipe: Recipe
    lines: Lines | None

    def __init__(self, recipe: Recipe, lines: Lines | None = None) -> None:
        self.recipe = recipe
        if lines is not None or is_traced(recipe):
            self.lines = lines

    def __setstate__(self, state: dict[str, Any]) -> None:
        # In the first release's pickles only a composition's members show its relation.
        if "neighbours" not in state:
            relation = common_relation(*(r.members for r in state["recipe"].rounds))
            state = state | ({"neighbours": relation.words} if relation else {})
        vars(self).update(state)

    def _describe(self) -> str:
        return self.recipe.describe()

    def _stored_lines(self) -> Lines | None:
        if "lines" not in vars(self):
            # Another thread may get here first, with the same lines.
            vars(self).setdefault("lines", self._find_lines(deep=False))
        return self.lines

    def _find_lines(self, deep: bool) -> Lines:
        return _afresh(_questions.deep_lines if deep else _questions.lines, self.recipe)

    @property
    def _is_lopsided(self) -> bool:
        """Whether adding a record may be the worse direction, and every round's order is known."""
        members = [r.members for r in self.recipe.rounds]
        return all(f._is_proven for f in members) and any(isinstance(f, Lopsided) for f in members)

    def deepened(self) -> "Composed":
        """Return this composition with lines that hold far into the tail, to build on."""
        return Composed(self.recipe, self._find_lines(deep=True))

    def _group(self, k: Array) -> Tradeoff:
        return Group(self.deepened(), k)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        self._stored_lines()
        return super()._flatten()

    @property
    def _shape(self) -> Shape:
        return self.recipe._shape

    def _lower_half(self, like: Array) -> Lines:
        return self._stored_lines() or precision.cast(self._find_lines(deep=False), like.dtype)

    def _prepared(self, like: Array) -> "Composed":
        return Composed(self.recipe, self._lower_half(like))

    def delta_at(self, epsilon: Real) -> Array:
        return run_on_grid(
            _questions.delta_at, self.recipe, NON_NEGATIVE.check("epsilon", epsilon, nan_ok=True)
        )

    def epsilon_at(self, delta: Real) -> Array:
        delta = PROBABILITY.check("delta", delta, DELTA_HINT, nan_ok=True)
        return run_on_grid(_questions.epsilon_at, self.recipe, delta, 1.0)

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        return (self._lower_half(epsilon).delta_at(epsilon),) * 2

    def _epsilon_at(self, delta: Array) -> Array:
        return self._lower_half(delta).epsilon_at(delta)

    def _steepest_line(self) -> SteepestLine:
        return self._lower_half(jnp.zeros(())).steepest()


class EachWay(Lopsided, Step):
    """A composition with deep lines for each direction, to build on."""

    recipe: Recipe
    remove: Lines
    add: Lines

    def __init__(self, f: Composed) -> None:
        self.recipe = f.recipe
        self.remove, self.add = _afresh(_questions.deep_lines_each_way, f.recipe)

    def _describe(self) -> str:
        return self.recipe.describe()

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        return self.remove.delta_at(epsilon), self.add.delta_at(epsilon)

    def _steepest_lines(self) -> tuple[SteepestLine, SteepestLine]:
        return self.remove.steepest(), self.add.steepest()


def epsilon_error(f: Tradeoff, delta: Real) -> Array:
    """Estimate how far discretisation puts ``f.epsilon_at(delta)`` above the true epsilon.

    This is the rise in epsilon when the grid's step is doubled, which is typically three times
    the error. It is zero for a guarantee that has no grid.
    """
    require_tradeoff("f", f)
    epsilon = coarse = f.epsilon_at(delta)
    if isinstance(f, Composed):
        coarse = run_on_grid(
            _questions.epsilon_at, f.recipe, PROBABILITY.check("delta", delta), 2.0
        )
    return entry.run(_distance, coarse, epsilon, precision="float64", numpy_up_to=math.inf)


def _distance(a: Array, b: Array) -> Array:
    """Two infinities are no distance apart."""
    return xp.where(a == b, 0.0, xp.abs(a - b))
