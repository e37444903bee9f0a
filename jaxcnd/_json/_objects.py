"""Turn objects into JSON's dicts, lists and numbers, and build them again from those."""

import inspect
from typing import Any

import jax
import numpy as np

from jaxcnd import accounting, noise, training
from jaxcnd._jax import pytrees, shards
from jaxcnd._kinds import Kind, plain_numbers
from jaxcnd.tradeoffs import Tradeoff, relation_in, relation_of, with_relation

_BY_NAME = {kind.name: kind for kind in (*accounting.KINDS, *noise.KINDS, *training.KINDS)}
_BY_CLASS = {cls: kind for kind in _BY_NAME.values() for cls in kind.classes}
_NO_CODE = (
    "JSON holds no code, so a {} cannot be stored. Store a polygon that is never stronger than "
    "your curve f: accounting.from_profile(e, f.delta_at(e)), with e = numpy.linspace(0, 20, 2001)."
    " For a noise, store the parameters that you build it from."
)


def encoded(value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, list | tuple):
        return [*map(encoded, value)]
    if isinstance(value, int | float | np.generic | np.ndarray | jax.Array):
        return _encoded_numbers(value)
    if (kind := _BY_CLASS.get(type(value))) is None:
        raise TypeError(_NO_CODE.format(type(value).__name__))
    if pytrees.is_traced(vars(value)):
        raise TypeError("thing must be concrete, so call to_json outside jit, vmap and grad.")
    relation = relation_of(value) if isinstance(value, Tradeoff) else None
    fields = {"kind": kind.name} | ({"neighbours": relation.words} if relation else {})
    return fields | {name: encoded(field) for name, field in kind.write(value).items()}


def _encoded_numbers(value: Any) -> Any:
    array = np.asarray(shards.gathered(value))
    if array.dtype.kind in "iu":
        return array.tolist()
    numbers = plain_numbers(array.astype(np.float64).tolist())
    # Results follow the precision of their parameters.
    return numbers if array.dtype.itemsize >= 8 else {"float32": numbers}


def built(fields: dict[str, Any], place: str) -> Any:
    """Build the object that these fields describe. An error names its ``place``."""
    name = fields.get("kind")
    if not isinstance(name, str) or (kind := _BY_NAME.get(name)) is None:
        raise ValueError(
            f"The kind {name!r:.40}, at {place}, is unknown. If it is not a slip, upgrade jaxcnd."
        )
    prefix = "" if place == "the top" else f"{place}."
    given = {key: _decoded(x, f"{prefix}{key:.40}") for key, x in fields.items() if key != "kind"}
    try:
        return _read(kind, given)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(f'The "{name}" at {place} is not valid: {error}') from None


def _read(kind: Kind, given: dict[str, Any]) -> Any:
    words = given.pop("neighbours", None)
    # A field that was lost must not take its default, which for delta would claim too much.
    parameters = inspect.signature(kind.read).parameters.values()
    required = {p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD}
    if required and given.keys() != required:
        raise ValueError(f"its fields must be {sorted(required)}, got {sorted(given)!r:.200}.")
    thing = kind.read(**given)
    if isinstance(thing, pytrees.Node):
        pytrees.batch_shape(thing)
    if words is not None and not isinstance(thing, Tradeoff):
        raise ValueError("only a guarantee has neighbours.")
    return thing if words is None else with_relation(thing, relation_in(words))


def _decoded(value: Any, place: str) -> Any:
    if isinstance(value, dict) and value.keys() == {"float32"}:
        with np.errstate(over="ignore"):
            return np.asarray(_numbers(value["float32"], place), np.float32)[()]
    if isinstance(value, dict):
        return built(value, place)
    if isinstance(value, list) and any(isinstance(x, dict | list) for x in value):
        return [_decoded(x, f"{place}[{i}]") for i, x in enumerate(value)]
    is_words = value is None or (isinstance(value, str) and value != "inf")
    return value if is_words else _numbers(value, place)


def _numbers(value: Any, place: str) -> Any:
    if isinstance(value, list):
        is_plain = set(map(type, value)) <= {float}
        return np.array(value if is_plain else [_numbers(x, place) for x in value])
    if type(value) is not float and value != "inf":
        raise ValueError(f"{place} must hold numbers, got {value!r:.40}.")
    return float(value)
