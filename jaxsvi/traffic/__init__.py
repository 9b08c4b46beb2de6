"""Traffic equilibrium on road networks, with derivatives."""

from ._assign import Assignment, assign
from ._classes import VehicleClass
from ._csv import read_csv
from ._equilibrium import Equilibrium, equilibrium
from ._gmns import read_gmns
from ._network import Network
from ._routes import Routes
from ._tntp import read_tntp

__all__ = [
    "Assignment",
    "Equilibrium",
    "Network",
    "Routes",
    "VehicleClass",
    "assign",
    "equilibrium",
    "read_csv",
    "read_gmns",
    "read_tntp",
]
