"""The neighbour relation that a guarantee is about. A plain family has none, and fits any."""

import re
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

from jaxcnd._jax import pytrees
from jaxcnd._jax.pytrees import Node

Neighbours = Literal["add-remove", "replace"]
RELATIONS = {
    "add-remove": ("add or remove one example", "add or remove up to {} examples"),
    "replace": ("replace one example", "replace up to {} examples"),
    "zero-out": ("replace one example with a blank", "replace up to {} examples with blanks"),
}
"""Each option, and the words that a guarantee's ``neighbours`` has for it and for a group."""
R = TypeVar("R", bound="Related")


class Relation(NamedTuple):
    """How neighbouring datasets differ, and in how many examples at most."""

    option: str
    group: int = 1

    @property
    def words(self) -> str:
        one, several = RELATIONS[self.option]
        return one if self.group == 1 else several.format(self.group)


class Related(Node):
    neighbours: ClassVar[str | None] = None
    """The neighbour relation in words, or None if the guarantee fits any.

    Only ``with_relation`` gives an instance its own.
    """

    def __repr__(self) -> str:
        fields = (f"{k}={v!r}" for k, v in self._fields().items() if k != "neighbours")
        return tagged(self, f"{type(self).__name__}({', '.join(fields)})")


def tagged(f: Related, call: str) -> str:
    """Return the repr of ``f``: the call that builds it, and then its relation if it has one."""
    relation = relation_of(f)
    if relation is None:
        return call
    group = "" if relation.group == 1 else f", group of {relation.group}"
    return f"{call} [{relation.option}{group}]"


def relation_of(f: Related) -> Relation | None:
    # A user's subclass may have an attribute of this name that means something else.
    return _named_by(f.neighbours)


def relation_in(words: Any) -> Relation:
    """Return the relation that these words are for, which must be one."""
    if (relation := _named_by(words)) is None or relation.group < 1:
        example = RELATIONS["add-remove"][0]
        raise ValueError(f'neighbours must be words such as "{example}", got {words!r:.60}.')
    return relation


def _named_by(words: Any) -> Relation | None:
    if not isinstance(words, str):
        return None
    size = re.search(r"\d+", words)
    candidates = (Relation(option, int(size[0]) if size else 1) for option in RELATIONS)
    return next((relation for relation in candidates if relation.words == words), None)


def untagged(f: Node) -> str:
    """Return the repr of ``f`` without its relation, to go inside another repr."""
    return repr(f).removesuffix(tagged(f, "") if isinstance(f, Related) else "")


def with_relation(f: R, relation: Relation | None) -> R:
    return (
        f
        if relation_of(f) == relation
        else pytrees.replace(f, neighbours=relation and relation.words)
    )


def common_relation(*guarantees: Related) -> Relation | None:
    """Return the relation that all of these hold for, which has the smallest of their groups."""
    found = sorted({relation for f in guarantees if (relation := relation_of(f))})
    if found and found[0].option != found[-1].option:
        raise ValueError(
            f'Cannot compose guarantees about different neighbours: "{found[0].words}" and '
            f'"{found[-1].words}". Account for both under one relation.'
        )
    return found[0] if found else None
