"""Events with the fields that dp_accounting 0.7 refuses, and 0.6 or a pickle lets through."""

import attr


def unchecked(kind, *values):
    """Make an event without its own checks, so that it can hold a bad, batched or traced value."""
    event = object.__new__(kind)
    for field, value in zip(attr.fields(kind), values, strict=True):
        object.__setattr__(event, field.name, value)
    return event
