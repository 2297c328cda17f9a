"""Cournot competition: each firm chooses its quantities, given its rivals'."""

from dataclasses import dataclass

from mpecblp.economics.rules import MarginRule, RuleGraph
from mpecblp.graphs.matrix import Matrix


@dataclass(frozen=True)
class Cournot(MarginRule):
    def margins(self, market: RuleGraph) -> Matrix:
        """η_j = −Σ_k O_jk q_k ∂p_k/∂q_j."""
        weighed = market.profit_weights * market.responses.inverse().T
        return -(weighed @ (market.kept_part * market.quantities()))

    def hessians(self, market: RuleGraph, moved: Matrix) -> dict[str, Matrix]:
        sales = market.quantities()
        return {"firms": (moved @ market.responses.inverse()) * sales * sales.T}
