"""The published Monte Carlo studies, by the name that the command takes."""

from types import MappingProxyType

from mpecblp.experiments.dynamic import DYNAMIC
from mpecblp.experiments.speed import LIPSCHITZ, PRODUCTS, SIZE
from mpecblp.experiments.tolerance import NEVO, TOLERANCE
from mpecblp.experiments.vincent import VINCENT

STUDIES = MappingProxyType(
    {s.name: s for s in (TOLERANCE, NEVO, LIPSCHITZ, SIZE, PRODUCTS, DYNAMIC, VINCENT)}
)
