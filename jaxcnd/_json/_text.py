"""JSON text: laid out for people to read, and parsed within limits."""

import collections
import json
import re
from typing import Any, NoReturn

import numpy as np

from jaxcnd._checks import describe

LARGEST = 64 << 20
"""In bytes. A schedule of 200,000 steps fits."""
_DEEPEST = 100
_STRING = re.compile(rb'"(?:[^"\\]++|\\.?)*+"?', re.DOTALL)
"""Its end is optional, so that text with no closing quote is still passed only once."""
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


def written(value: Any, indent: str = "") -> str:
    """Give each field and each object a line of its own, and keep a list of numbers on one."""
    inner = indent + "  "
    if isinstance(value, dict):
        lines = [f"{inner}{json.dumps(name)}: {written(x, inner)}" for name, x in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(x, dict) for x in value):
        return "[\n" + ",\n".join(inner + written(x, inner) for x in value) + f"\n{indent}]"
    return json.dumps(value)


def parsed(text: str | bytes) -> Any:
    """Return the text's value, in which every number is a float."""
    if not isinstance(text, str | bytes | bytearray):
        raise TypeError(
            f"text must be a str or bytes, such as path.read_text(), got {describe(text)}."
        )
    _require_within_size(len(text))
    try:
        if not isinstance(text, str):
            text = text.decode(json.detect_encoding(text))
        data = text.removeprefix("\ufeff").encode()
    except (UnicodeDecodeError, UnicodeEncodeError) as error:
        raise ValueError(
            f"This is not JSON, since it is not Unicode text: {error.reason}."
        ) from None
    _require_within_size(len(data))
    _require_shallow(data)
    try:
        return json.loads(
            data.decode(), parse_int=float, parse_constant=_refuse, object_pairs_hook=_unique
        )
    except json.JSONDecodeError as error:
        raise ValueError(f"This JSON is cut short or damaged: {error}.") from None


def _require_within_size(size: int) -> None:
    if size > LARGEST:
        raise ValueError(f"This JSON is over the limit of {LARGEST >> 20} MB.")


def _require_shallow(data: bytes) -> None:
    brackets = np.frombuffer(_STRING.sub(b"", data).translate(None, _NOT_BRACKETS), np.uint8)
    moves = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    if np.cumsum(moves, dtype=np.int32).max(initial=0) > _DEEPEST:
        raise ValueError(f"This JSON is nested over the limit of {_DEEPEST} deep.")


def _refuse(word: str) -> NoReturn:
    raise ValueError(f'JSON has no {word}. An infinite number is written as the string "inf".')


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        name, _ = collections.Counter(name for name, _ in pairs).most_common(1)[0]
        raise ValueError(f"This JSON gives the field {name!r:.40} twice.")
    return fields
