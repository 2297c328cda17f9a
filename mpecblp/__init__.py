"""Berry–Levinsohn–Pakes demand estimation by MPEC and NFXP."""

from mpecblp.analysis.durables import simulate_dynamic
from mpecblp.analysis.simulation import simulate
from mpecblp.api.dynamic import DynamicModel
from mpecblp.api.fit import Fit, load
from mpecblp.api.model import Model
from mpecblp.errors import ConvergenceError, InputError, ModelWarning
from mpecblp.reporting.estimates import table
from mpecblp.spec.declarations import Agents, Demand, Products, Supply
from mpecblp.spec.methods import MPEC, NFXP

__version__ = "0.1.0"

__all__ = [
    "MPEC",
    "NFXP",
    "Agents",
    "ConvergenceError",
    "Demand",
    "DynamicModel",
    "Fit",
    "InputError",
    "Model",
    "ModelWarning",
    "Products",
    "Supply",
    "load",
    "simulate",
    "simulate_dynamic",
    "table",
]
