"""Where the pickles of version 0.1 look for this."""

from ._problem._results import RESULTS

__all__ = ["RESULTS"]
