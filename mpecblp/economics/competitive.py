"""Perfect competition: price is marginal cost."""

from dataclasses import dataclass

from mpecblp.economics.rules import MarginRule, RuleGraph
from mpecblp.graphs.matrix import Matrix


@dataclass(frozen=True)
class Competitive(MarginRule):
    def margins(self, market: RuleGraph) -> Matrix:
        return Matrix.of(0.0).spread(market.size("J"), 1)

    def hessians(self, market: RuleGraph, moved: Matrix) -> dict[str, Matrix]:
        return {}
