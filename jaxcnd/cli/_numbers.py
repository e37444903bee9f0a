"""Read numbers as people type them. No message repeats one, which may be a confidential count."""

import math
import re
from argparse import ArgumentTypeError
from decimal import Decimal, InvalidOperation
from fractions import Fraction

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_ONE_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A thousand in one country, and about one in the next."""
_LARGEST_EXPONENT = 4000
"""Far past any float, and small enough that an exact fraction is quick to form."""
_SHOWN_DIGITS, _DIGITS_OF_WIDTH = 4, 2


def _plain(text: str) -> Fraction:
    text = text.strip()
    if "," in text and not _GROUPED.fullmatch(text):
        raise ArgumentTypeError("has a comma that does not separate thousands. Use a decimal point")
    try:
        value = Decimal(text.replace(",", ""))
    except InvalidOperation:
        raise ArgumentTypeError("must be a number, such as 0.25, 1/4, 25% or 2.5e-1") from None
    if not value.is_finite() or abs(value.adjusted()) > _LARGEST_EXPONENT:
        raise ArgumentTypeError("must be finite")
    return Fraction(value)


def _exact(text: str) -> Fraction:
    if text.strip().endswith("%"):
        return _plain(text.strip().removesuffix("%")) / 100
    top, slash, bottom = text.partition("/")
    if not slash:
        return _plain(text)
    _refuse_a_point_for_thousands(top)
    _refuse_a_point_for_thousands(bottom)
    if not _plain(bottom):
        raise ArgumentTypeError("divides by zero")
    return _plain(top) / _plain(bottom)


def _refuse_a_point_for_thousands(text: str) -> None:
    if _ONE_GROUP.fullmatch(text.strip()) and "." in text:
        raise ArgumentTypeError(
            "is ambiguous: a point before three digits may mark thousands or decimals. "
            "Write a whole number without a point, and anything else with a fourth decimal"
        )


def number(text: str) -> float:
    """Read 1234.5, 1,234.5, -2.3e-1, 95% or 1/3."""
    try:
        return float(_exact(text))
    except OverflowError:
        raise ArgumentTypeError("must be finite") from None


def privacy_parameter(text: str) -> float:
    """Like ``number``, for one that may be infinite and where a misread comma would be costly."""
    top = re.split("[/%]", text)[0].strip()
    if _ONE_GROUP.fullmatch(top) and "," in top:
        raise ArgumentTypeError(
            "is ambiguous: a comma may mark thousands or decimals. Use a point, or no comma"
        )
    return math.inf if text.strip().lower() in ("inf", "infinity") else number(text)


def whole_number(text: str) -> int:
    """Read 10000000, 10,000,000 or 1e7."""
    value = _exact(text)
    if value.denominator == 1:
        _refuse_a_point_for_thousands(text)
    if value.denominator != 1 or "%" in text:
        raise ArgumentTypeError("must be a whole number")
    return int(value)


def size(text: str) -> int:
    """Like ``whole_number``, for what could not be meant as a decimal."""
    _refuse_a_point_for_thousands(text)
    if abs(value := whole_number(text)) >= 2**63:
        raise ArgumentTypeError("is too large")
    return value


def show_interval(low: float, high: float) -> str:
    """Write both ends with enough digits to show the distance between them."""
    digits = _SHOWN_DIGITS
    if low < high < math.inf:
        scale, width = (math.floor(math.log10(x)) for x in (max(-low, high), high - low))
        digits = max(digits, scale - width + _DIGITS_OF_WIDTH)
    return f"({low:.{digits}g}, {high:.{digits}g})"
