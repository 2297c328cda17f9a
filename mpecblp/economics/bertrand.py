"""Multi-product Bertrand pricing, perhaps with one weight on all rivals' profits."""

from dataclasses import dataclass

from mpecblp.economics.economy import Game, Market
from mpecblp.graphs.cells import ONE, Cell, Nests, Pool, Written, add


def substituted(market: Market, worth: Cell, owners: Pool) -> Cell:
    """Σ_k O_jk worth_k ∂P_ki/∂V_ji, but for the diagonal term of `market.substitution`."""
    effects = []
    for (right, pool), left in market.substitution.terms.items():
        if owners is market.everything:
            found = pool(worth * left)
        elif isinstance(owners, Written):
            found = owners.within(pool)(worth * left)
        else:
            groups = pool.members if isinstance(pool, Nests) else [ONE]
            found = add(h * owners(worth * h * left) for h in groups)
        effects.append(right * found)
    return add(effects)


def marginal_profit(market: Market, margin: Cell, owners: Pool, rivals: Cell | None = None) -> Cell:
    """Q_ji + Σ_k O_jk η_k ∂Q_ki/∂p_j, where O gains `rivals` times what it lacks of one."""
    worth, diagonal = margin * market.units, market.substitution.diagonal
    assert diagonal is not None
    effect = substituted(market, worth, owners)
    if rivals is not None:
        effect += rivals * (substituted(market, worth, market.everything) - effect)
    found = market.bought + market.slope * (worth * diagonal + effect)
    return found if market.fewer_units is None else found + margin * market.fewer_units


@dataclass(frozen=True)
class Bertrand(Game):
    def _under(self, market: Market, owners: Pool) -> Cell:
        rivals = market.parameter("rivals") if self.weighs_rivals else None
        return marginal_profit(market, market.markup, owners, rivals)

    def marginal_profit(self, market: Market) -> Cell:
        return self._under(market, market.owners)

    def densely(self, market: Market) -> Cell:
        """Written out, the owners need not be taken nest by nest, whose Jacobian has H² terms."""
        mask = market.owners.mask
        assert mask is not None
        return self._under(market, Written(market.shape, mask) if market.nests else market.owners)
