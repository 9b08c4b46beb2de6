"""Where the pickles of version 0.1 look for these."""

from ._problem._solution import History, Solution

__all__ = ["History", "Solution"]
