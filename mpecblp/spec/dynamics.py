"""The settings of the durable-goods model that are chosen and not estimated."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from mpecblp.errors import InputError
from mpecblp.spec import checks
from mpecblp.spec.checks import Check, Checked

MAX_TERMS = 3_000_000  # in one evaluation of the Bellman equation


@dataclass(frozen=True, kw_only=True)
class Dynamics(Checked):
    discount: float
    types: int = 2
    order: int = 4  # of the Chebyshev polynomial in each price
    grid: int = 6  # points in each price
    nodes: int = 3  # Gauss–Hermite nodes in each error

    _checks: ClassVar[Mapping[str, Check]] = {
        "discount": checks.number,
        "types": checks.whole(1, 6),
        "order": checks.whole(1, 20),
        "grid": checks.whole(2, 50),
        "nodes": checks.whole(1, 20),
    }

    def _check_together(self) -> None:
        if not 0 <= self.discount < 1:
            raise checks.wrong("discount", "at least 0 and below 1", self.discount)
        if self.grid <= self.order:
            raise InputError(
                f"A polynomial of order {self.order} needs a `grid` of at least {self.order + 1}."
            )

    def terms(self, products: int) -> int:
        """In one evaluation of the Bellman equation."""
        points = (self.grid * self.nodes) ** products
        return points * ((self.order + 1) ** products + self.nodes**products)

    def check_size(self, products: int) -> None:
        terms = self.terms(products)
        if terms > MAX_TERMS:
            raise InputError(
                f"The state is every price, so {products} products give {terms:.3g} terms in the "
                f"Bellman equation; the limit is {MAX_TERMS:,}. Pool products, or lower `order`, "
                "`grid` or `nodes`."
            )
