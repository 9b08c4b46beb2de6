"""A quick try without safeguards, which the default method makes before it takes a path."""

from ._choice import shortcut

__all__ = ["shortcut"]
