"""Convex, non-smooth terms, each with its proximal map. A penalty goes wherever a set goes."""

from ._custom import Custom
from ._group import GroupL2
from ._l1 import L1
from ._nuclear import Nuclear

__all__ = ["L1", "Custom", "GroupL2", "Nuclear"]
