"""Manufacturers set wholesale prices, and then retailers set retail prices.

The margin is η = r + u, the retailer's and the manufacturer's. A manufacturer and a retailer that
are one firm have no u between them, and each counts all of the other's profit.
"""

from dataclasses import dataclass
from functools import cached_property

from mpecblp.economics.bertrand import marginal_profit, substituted
from mpecblp.economics.rules import MarginRule, RuleGraph
from mpecblp.graphs.cells import Cell, Written
from mpecblp.graphs.matrix import Matrix


class Retail:
    """The retailers' conditions, q + (O_r ∘ D′) r + (V ∘ D′) u = 0.

    O_r joins the products of one retailer. V_jk is 1 if j's retailer makes k and another sells it.
    """

    def __init__(self, market: RuleGraph, crossed: bool) -> None:
        self.market, self.crossed = market, crossed
        stores, owned = market.input("retailers", "JR"), market.input("owned_retailers", "JR")
        self.together = stores @ stores.T
        self.integrated = (stores * owned).row_sums()
        self.traded = -self.integrated + 1.0  # the products that have a wholesale price
        self.upstream = (stores @ owned.T) * self.traded.T
        self.sales = market.kept_part * market.quantities()
        self.own = self.together * market.responses.T
        self.across = self.upstream * market.responses.T

    @cached_property
    def _inverse(self) -> Matrix:
        return self.own.inverse()

    @cached_property
    def alone(self) -> Matrix:
        """r, were there no wholesale profit to count."""
        return -(self._inverse @ self.sales)

    @cached_property
    def raised(self) -> Matrix:
        """∂r/∂u at given prices."""
        return -(self._inverse @ self.across)

    def margins(self, wholesale: Matrix) -> Matrix:
        return self.alone + self.raised @ wholesale if self.crossed else self.alone

    @cached_property
    def wholesale(self) -> Matrix:
        """The u that splits `market.markup` so that the conditions hold."""
        rest = self.market.markup.value - self.alone
        if not self.crossed:
            return rest
        return (self.raised + self.market.identity).inverse() @ rest

    @cached_property
    def hessian(self) -> Matrix:
        """The conditions' Jacobian in retail prices, at given wholesale prices."""
        market, margin = self.market, Cell(self.margins(self.wholesale))
        cell = marginal_profit(market, margin, Written(market.shape, self.together))
        if self.crossed:
            worth = Cell(self.wholesale) * market.units
            cell += market.slope * substituted(market, worth, Written(market.shape, self.upstream))
        return market.jacobian_of(*market.moving_prices(cell, margin, curved=True, taxed=True))

    def among_traded(self, square: Matrix, rest: Matrix) -> Matrix:
        """The rows and columns of the traded products, and a diagonal for the others."""
        return (square * self.traded * self.traded.T).plus_diagonal(self.integrated * rest)

    def solved(self, square: Matrix, side: Matrix) -> Matrix:
        """The wholesale margins that solve the traded products' equations."""
        return self.among_traded(square, self.sales).inverse() @ (side * self.traded)


@dataclass(frozen=True)
class Tiers(MarginRule):
    crossed: bool = False  # whether an integrated manufacturer may supply other retailers

    @property
    def is_implicit(self) -> bool:
        return self.crossed

    def _upstream(self, market: RuleGraph, retail: Retail) -> tuple[Matrix, Matrix]:
        """The pass-through T = ∂p/∂w, and (DT)′."""
        pushed = retail.own - retail.across if self.crossed else retail.own
        through = retail.hessian.inverse() @ pushed
        return through, (market.responses @ through).T

    def margins(self, market: RuleGraph) -> Matrix:
        """q + (O ∘ (DT)′) u = 0, plus what w does for a manufacturer's own retailer."""
        retail = Retail(market, self.crossed)
        through, lost = self._upstream(market, retail)
        r, gain = retail.margins(retail.wholesale), market.quantities()
        if self.crossed:
            downstream = retail.upstream.T
            gain += (downstream * lost) @ r + (downstream * through.T) @ retail.sales
        return r - retail.solved(market.profit_weights * lost, gain)

    def hessians(self, market: RuleGraph, moved: Matrix) -> dict[str, Matrix]:
        retail = Retail(market, self.crossed)
        through, lost = self._upstream(market, retail)
        gains = retail.among_traded(market.profit_weights * lost, Matrix.of(0.0))
        upstream = retail.among_traded(gains @ moved @ through, -retail.sales)
        return {"retailers": retail.hessian, "firms": upstream}

    def wholesale(self, market: RuleGraph) -> Matrix:
        retail = Retail(market, self.crossed)
        return retail.wholesale * retail.traded
