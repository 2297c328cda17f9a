"""Nash-in-Nash bargaining over each wholesale price, with retail prices held fixed.

A product on which its manufacturer and retailer disagree is withdrawn. With the retailer's weight
b, their gains from it obey b·G_manufacturer = (1 − b)·G_retailer.
"""

from dataclasses import dataclass

from mpecblp.economics.remainders import Removal
from mpecblp.economics.rules import RuleGraph
from mpecblp.economics.tiers import Retail, Tiers
from mpecblp.graphs.matrix import Matrix, total


def _losses(market: RuleGraph) -> Matrix:
    """L_jk = q_k − (q_k without j)."""
    bought = market.bought.value
    diverted = total(
        ((weight.value * market.w).spread(*market.shape) @ bought.T) * region.mask
        for region, weight in market.second_choices(Removal())
    )
    return (-diverted).plus_diagonal(market.quantities())


@dataclass(frozen=True)
class Bargaining(Tiers):
    @property
    def is_implicit(self) -> bool:
        return False

    def margins(self, market: RuleGraph) -> Matrix:
        retail, losses = Retail(market, self.crossed), _losses(market)
        weight = market.parameter("bargaining").value
        # b·G_manufacturer − (1 − b)·G_retailer is by_u·u + by_r·r
        by_u = market.profit_weights * losses * weight
        by_r = retail.together * losses * (weight - 1.0)
        if self.crossed:
            by_r += retail.upstream.T * losses * weight
            by_u += retail.upstream * losses * (weight - 1.0) + by_r @ retail.raised
        wholesale = -retail.solved(by_u, by_r @ retail.alone)
        return retail.margins(wholesale) + wholesale

    def hessians(self, market: RuleGraph, moved: Matrix) -> dict[str, Matrix]:
        """Both gains are linear in the wholesale price, so it is enough that they are positive."""
        retail, losses = Retail(market, self.crossed), _losses(market)
        gains = (retail.together * losses) @ retail.margins(retail.wholesale)
        gains += (retail.upstream * losses) @ retail.wholesale
        upstream = retail.among_traded(market.identity * -gains, -retail.sales)
        return {"retailers": retail.hessian, "firms": upstream}
