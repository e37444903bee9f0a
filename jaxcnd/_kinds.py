"""How one kind of object is stored as JSON. Each package lists its own, and ``_json`` uses them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple


class Kind(NamedTuple):
    """A name and its fields are part of the stored format, and must not change.

    ``write`` gives an object's fields: numbers, arrays, other objects, and lists of those. ``read``
    takes them as keywords, and checks them as it would a user's arguments.
    """

    name: str
    classes: tuple[type, ...]
    write: Callable[[Any], dict[str, Any]]
    read: Callable[..., Any]


def attributes(*names: str) -> Callable[[Any], dict[str, Any]]:
    """Return a ``write`` for fields that are attributes of the same names."""
    return lambda thing: {name: getattr(thing, name) for name in names}


def by_arguments(cls: type, *names: str) -> Kind:
    """Return the kind of a public class that keeps its arguments as attributes."""
    return Kind(cls.__name__, (cls,), attributes(*names), cls)


def plain_numbers(value: Any) -> Any:
    """Replace each float that JSON lacks, however deep, by a string such as "inf"."""
    if isinstance(value, dict):
        return {name: plain_numbers(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_numbers(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
