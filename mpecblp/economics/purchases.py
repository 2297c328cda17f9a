"""How many units a buyer takes of the product that she chooses."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mpecblp.arrays import Array
from mpecblp.graphs.cells import ONE, Cell


@dataclass(frozen=True)
class Purchase:
    """One unit. The quantity is then the share, per potential buyer."""

    elasticity: ClassVar[float] = 0.0  # of the units, in the product's own price
    base: ClassVar[str] = "potential buyer"  # what quantities and money are counted per

    def units(self, price: Cell) -> Cell:
        return ONE

    def units_at(self, prices: Array) -> Array:
        return np.ones(len(prices))


@dataclass(frozen=True)
class ConstantExpenditure(Purchase):
    """A fixed budget is spent on it, so q_j = B·s_j/p_j."""

    elasticity, base = -1.0, "unit of budget"

    def units(self, price: Cell) -> Cell:
        return price.reciprocal()

    def units_at(self, prices: Array) -> Array:
        return 1 / prices
