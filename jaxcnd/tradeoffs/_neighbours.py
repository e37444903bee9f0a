"""The neighbour relation that a guarantee is about. A plain family has none, and fits any."""

from typing import Literal, TypeVar

from jaxcnd._numerics import Node, replace

Neighbours = Literal["add-remove", "replace"]
RELATIONS = {
    "add-remove": "add or remove one example",
    "replace": "replace one example",
    "zero-out": "replace one example with a blank",
}
"""Each option, and the words that a guarantee's ``neighbours`` has for it."""
R = TypeVar("R", bound="Related")


class Related(Node):
    neighbours: str | None = None
    """The neighbour relation in words, or None if the guarantee fits any."""

    def __repr__(self) -> str:
        return self._describe() + _tag(self)

    def _describe(self) -> str:
        """Write the guarantee as a call, without its relation."""
        fields = (f"{k}={v!r}" for k, v in self._fields().items() if k != "neighbours")
        return f"{type(self).__name__}({', '.join(fields)})"


def _tag(f: Related) -> str:
    words = relation_of(f)
    return "".join(f" [{option}]" for option in RELATIONS if RELATIONS[option] == words)


def relation_of(f: Related) -> str | None:
    # A user's subclass may have an attribute of this name that means something else.
    words = f.neighbours
    return words if isinstance(words, str) and words in RELATIONS.values() else None


def untagged(f: Related) -> str:
    return repr(f).removesuffix(_tag(f))


def with_relation(f: R, words: str | None) -> R:
    return f if relation_of(f) == words else replace(f, neighbours=words)


def common_relation(*guarantees: Related) -> str | None:
    """Return the one relation that these have, or refuse them."""
    found = sorted({words for f in guarantees if (words := relation_of(f))})
    if len(found) > 1:
        raise ValueError(
            f'Cannot compose guarantees about different neighbours: "{found[0]}" and '
            f'"{found[1]}". Account for both under one relation.'
        )
    return found[0] if found else None
