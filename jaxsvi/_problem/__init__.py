"""`Problem`, `Point`, `Solution` and the stopping test."""

# The pickles of version 0.1 look for these here.
from ._problem import Point, Problem

__all__ = ["Point", "Problem"]
