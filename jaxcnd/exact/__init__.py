"""Releases in exact arithmetic, from the system's entropy."""

from jaxcnd.exact._release import release

__all__ = ["release"]
