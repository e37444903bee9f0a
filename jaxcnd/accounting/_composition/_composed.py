"""The guarantee that ``compose`` returns when it has no closed form."""

import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxcnd._checks import NON_NEGATIVE, PROBABILITY, Real
from jaxcnd._jax import precision, pytrees
from jaxcnd._jax.pytrees import Shape, is_traced
from jaxcnd.accounting._composition import _questions
from jaxcnd.accounting._composition._questions import run_on_grid
from jaxcnd.accounting._composition._rounds import Recipe
from jaxcnd.accounting._composition._stacking import group_alike
from jaxcnd.accounting._curves._base import Asymmetric, Step
from jaxcnd.accounting._curves._lines import FromLines, Lines
from jaxcnd.tradeoffs import (
    DELTA_HINT,
    Group,
    Profile,
    SteepestLine,
    Tradeoff,
    common_relation,
    current_curves,
    grouped,
    tagged,
)

_LINES: weakref.WeakKeyDictionary[Recipe, Lines] = weakref.WeakKeyDictionary()
"""The lines of each concrete recipe whose curve has been used, for as long as the recipe lives."""
_LINES_LOCK = threading.Lock()


def _cached_lines(recipe: Recipe) -> Lines:
    with _LINES_LOCK:
        lines = _LINES.get(recipe)
    if lines is None:
        # The slow part holds no lock. Two threads may both do it, and find the same lines.
        lines = _find(_questions.lines, recipe)
        with _LINES_LOCK:
            lines = _LINES.setdefault(recipe, lines)
    # They may have been found while float64 was on.
    return lines if precision.default_float() == np.float64 else precision.for_caller(lines)


def _find(question: Callable[..., Any], recipe: Recipe) -> Any:
    """Find lines from users' curves as they are now. A release could not tell stale ones."""
    with current_curves(recipe):
        return run_on_grid(question, recipe)


class Composed(FromLines):
    """A composition. Epsilon and delta come from its recipe, and the curve from its lines.

    Finding the lines is a composition of its own, in float64, so it waits until the curve is used
    or JAX flattens a concrete run. Flattening cannot put it off. A float32 ``jit`` could not find
    the lines, so they must be among the leaves that it is given, and nothing tells its flattening
    from that of ``jax.tree.leaves``.
    """

    recipe: Recipe
    lines: Lines | None
    """None for a recipe that was traced, whose lines are found inside each trace that uses them.
    A concrete recipe's are not stored here, but read from the cache."""

    def __init__(self, recipe: Recipe, lines: Lines | None = None) -> None:
        self.recipe = recipe
        if lines is not None or is_traced(recipe):
            self.lines = lines

    def __getattr__(self, name: str) -> Any:
        if name != "lines":
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return _cached_lines(self.recipe)

    def __getstate__(self) -> dict[str, Any]:
        # A copy has a recipe of its own, so it would otherwise lose lines that have been found.
        with _LINES_LOCK:
            lines = _LINES.get(self.recipe)
        return (
            vars(self) if lines is None or "lines" in vars(self) else vars(self) | {"lines": lines}
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # In the first release's pickles only a composition's members show its relation.
        if "neighbours" not in state:
            members = (r.members for r in state["recipe"].rounds)
            relation = common_relation(*(f for f in members if isinstance(f, Tradeoff)))
            state = state | ({"neighbours": relation.words} if relation else {})
        vars(self).update(state)

    def __repr__(self) -> str:
        return tagged(self, self.recipe.describe())

    def delta_at(self, epsilon: Real) -> Array:
        return run_on_grid(
            _questions.delta_at, self.recipe, NON_NEGATIVE.check("epsilon", epsilon, nan_ok=True)
        )

    def epsilon_at(self, delta: Real) -> Array:
        delta = PROBABILITY.check("delta", delta, DELTA_HINT, nan_ok=True)
        return run_on_grid(_questions.epsilon_at, self.recipe, delta, 1.0)

    def group(self, k: Real) -> Tradeoff:
        return grouped(self, k, lambda k: Group(deepened(self), k))

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        if "lines" not in vars(self):
            return pytrees.replace(self, lines=self.lines)._flatten()
        return super()._flatten()

    @property
    def _shape(self) -> Shape:
        return self.recipe._shape

    def _lower_half(self, like: Array) -> Lines:
        return self.lines or precision.cast(_find(_questions.lines, self.recipe), like.dtype)


def as_guarantee(step: Profile) -> Composed:
    """Return the composition of one step, which is how a step gets a curve."""
    return Composed(Recipe(*group_alike([step], 1.0)))


def deepened(f: Composed) -> Composed:
    """Return the composition with lines that hold far into the tail, to build on."""
    return Composed(f.recipe, _find(_questions.deep_lines, f.recipe))


class ComposedByDirection(Asymmetric, Step):
    """A composition with deep lines for each direction, to build on."""

    recipe: Recipe
    remove: Lines
    add: Lines

    def __init__(self, f: Composed) -> None:
        self.recipe = f.recipe
        self.remove, self.add = _find(_questions.deep_lines_by_direction, f.recipe)

    def __repr__(self) -> str:
        return self.recipe.describe()

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        return self.remove.delta_at(epsilon), self.add.delta_at(epsilon)

    def _steepest_lines(self) -> tuple[SteepestLine, SteepestLine]:
        return self.remove.steepest(), self.add.steepest()
