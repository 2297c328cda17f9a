"""Multi-product Bertrand pricing."""

from dataclasses import dataclass

from mpecblp.economics.economy import Conduct, Market
from mpecblp.graphs.cells import ONE, Cell, Nests, add


@dataclass(frozen=True)
class Bertrand(Conduct):
    def marginal_profit(self, market: Market) -> Cell:
        """P_ji + Σ_k O_jk η_k ∂P_ki/∂p_j."""
        markup, substitution = market.markup, market.substitution
        assert substitution.diagonal is not None
        effects = [markup * substitution.diagonal]
        for (right, pool), left in substitution.terms.items():
            groups = pool.members if isinstance(pool, Nests) else [ONE]
            effects.append(right * add(h * market.owners(markup * h * left) for h in groups))
        return market.choice.probabilities + market.slope * add(effects)
