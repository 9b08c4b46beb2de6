"""Where the pickles of version 0.1 look for this."""

from ._jax._trees import Layout

__all__ = ["Layout"]
