"""Guarantees, noises, budgets and plans as JSON. docs/storing.md describes the format."""

from __future__ import annotations

from typing import Any

from jaxcnd._checks import describe
from jaxcnd._json import _objects, _text
from jaxcnd.accounting import Budget
from jaxcnd.noise import AnyNoise, WholeNoise
from jaxcnd.tradeoffs import Tradeoff
from jaxcnd.training import Plan

LARGEST = _text.LARGEST
_FORMAT, _VERSION = "jaxcnd_format", 1
_STORED = Tradeoff | AnyNoise | WholeNoise | Budget | Plan


def to_json(thing: Tradeoff | AnyNoise | WholeNoise | Budget | Plan) -> str:
    """Return a guarantee, a noise, a budget or a plan as JSON, which every later release will read.

    Args:
        thing: One of jaxcnd's own, with concrete parameters. One that holds a function or a class
            of yours raises ``TypeError``, which says how to store a polygon in its place.

    Returns:
        Readable text, with a format version.

    Guarantee:
        ``from_json`` gives back an object with identical parameters and neighbours. A budget's text
        does not follow later spends, so store it again after each.

    References:
        RFC 8259, for JSON.

    Examples:
        >>> print(jaxcnd.to_json(jaxcnd.GaussianDP(0.5)))
        {
          "jaxcnd_format": 1,
          "kind": "GaussianDP",
          "mu": 0.5
        }
    """
    if not isinstance(thing, _STORED):
        raise TypeError(
            f"thing must be a guarantee, a noise, a Budget or a Plan, got {describe(thing)}."
        )
    text = _text.written({_FORMAT: _VERSION} | _objects.encoded(thing))
    try:
        from_json(text)
    except ValueError as error:
        raise ValueError(f"This would not read back, so it is not written. {error}") from None
    return text


def from_json(text: str | bytes) -> Any:
    """Return the guarantee, noise, budget or plan that ``to_json`` wrote.

    Args:
        text: The JSON itself, and not a file's name. It may be up to 64 MB, and nested 100 deep.

    Returns:
        The object. Text that is damaged, or from a newer format, raises ``ValueError``.

    Guarantee:
        No code in the text is run, and its numbers are checked as arguments are. That does not
        show that they are true, so take a guarantee only from someone you trust.

    References:
        RFC 8259, for JSON.

    Examples:
        >>> run = jaxcnd.accounting.dp_sgd(1.0, 0.01, 1000)
        >>> print(jaxcnd.from_json(jaxcnd.to_json(run)).epsilon_at(1e-5) == run.epsilon_at(1e-5))
        True
    """
    fields = _text.parsed(text)
    if not isinstance(fields, dict) or _FORMAT not in fields:
        raise ValueError(f'This JSON is not from to_json: it has no "{_FORMAT}" at its top.')
    version = fields.pop(_FORMAT)
    if type(version) is not float or version != _VERSION:
        is_newer = type(version) is float and version > _VERSION
        raise ValueError(
            f"This JSON has format version {version:g}, and this jaxcnd reads only up to "
            f"{_VERSION}. Upgrade jaxcnd."
            if is_newer
            else f'"{_FORMAT}" must be the number {_VERSION}, got {version!r:.40}.'
        )
    thing = _objects.built(fields, "the top")
    if not isinstance(thing, _STORED):
        raise ValueError(f'A "{fields["kind"]}" is only a part of a guarantee or a noise.')
    return thing
