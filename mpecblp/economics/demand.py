"""Demand in one market at given mean utilities, and the firms' pricing conditions."""

from dataclasses import dataclass
from functools import cached_property

from mpecblp.economics.economy import Market
from mpecblp.economics.remainders import Removal
from mpecblp.graphs.block import Block
from mpecblp.graphs.cells import ONE, Cell, derivatives
from mpecblp.graphs.graph import node
from mpecblp.graphs.matrix import Matrix


@dataclass(frozen=True)
class InPrices:
    """The Jacobian of the pricing conditions in prices, with costs held fixed."""

    curved: bool  # whether utility may have a second derivative in the price
    taxed: bool  # whether sellers keep only the part `kept` of a price


class DemandGraph(Market):
    """Shares and their responses to one variable, usually the price."""

    def block(self, cell: Cell, seeds: dict[Cell, Cell]) -> Block | None:
        """The J × J Jacobian of a cell's integral in a variable that moves leaves by `seeds`."""
        derivative = derivatives([cell], seeds, self.everything)[0]
        return None if derivative is None else Block.over_agents(derivative, self.w, self.shape)

    def jacobian_of(self, cell: Cell, seeds: dict[Cell, Cell]) -> Matrix:
        block = self.block(cell, seeds)
        assert block is not None
        return block.matrix()

    @cached_property
    def identity(self) -> Matrix:
        size = self.size("J")
        return Matrix.of(0.0).spread(size, size).plus_diagonal(Matrix.of(1.0).spread(size, 1))

    @cached_property
    def own_response(self) -> Cell:
        """∂P_ji/∂p_j."""
        return self.slope * self.substitution.own()

    @property
    def in_prices(self) -> dict[Cell, Cell]:
        """The seeds of a change in prices."""
        return {self.utility: self.slope, self.price: ONE}

    @cached_property
    def marginal_profit(self) -> Cell:
        return self.economy.game.marginal_profit(self)

    @node
    def shares(self) -> Matrix:
        return self.keep("shares", self.integral(self.choice.probabilities))

    @node
    def quantities(self) -> Matrix:
        return self.shares() if self.units is ONE else self.shares() * self.units.value

    @node
    def probabilities(self, outside: bool) -> Matrix:
        return (self.choice.outside if outside else self.choice.probabilities).value

    @node
    def second_weight(self, removal: Removal, region: int) -> Matrix:
        return self.second_choices(removal)[region][1].value

    @node
    def second_mask(self, removal: Removal, region: int) -> Matrix:
        return self.second_choices(removal)[region][0].mask

    @node
    def own_derivatives(self) -> Matrix:
        return self.integral(self.own_response)

    @node
    def own_price_effects(self) -> Matrix:
        """∂q_j/∂p_j."""
        own = self.units * self.own_response
        return self.integral(own if self.fewer_units is None else own + self.fewer_units)

    @node
    def outside_derivatives(self) -> Matrix:
        """∂s₀/∂p_k."""
        return -self.integral(self.slope * self.economy.choice.from_outside(self))

    @node
    def share_derivatives(self) -> Matrix:
        """∂s_j/∂p_k."""
        return self.jacobian_of(self.choice.probabilities, {self.utility: self.slope})

    @node
    def pricing_conditions(self) -> Matrix:
        return self.integral(self.marginal_profit)

    @node
    def pricing_diagonal(self) -> Matrix:
        """Morrow and Skerlos's Λ: prices move by minus the conditions over it."""
        assert self.substitution.diagonal is not None
        own = self.units * self.slope * self.substitution.diagonal
        return self.integral(own if self.fewer_units is None else own + self.fewer_units)

    def moving_prices(
        self, cell: Cell, margin: Cell, curved: bool, taxed: bool
    ) -> tuple[Cell, dict[Cell, Cell]]:
        """A marginal profit net of the tax, and the seeds of a change in prices at given costs."""
        seeds = self.in_prices | {margin: ONE}
        if curved:
            seeds[self.slope] = self.slope_change
        if taxed:
            seeds[margin] = kept = Cell(self.input("kept", "J1"))
            cell -= (ONE - kept) * self.bought
        return cell, seeds

    def _pricing(self, cell: Cell, of: InPrices | None) -> tuple[Cell, dict[Cell, Cell]]:
        """The conditions and their seeds: in prices, or else in markups."""
        if of is None:
            return cell, {self.markup: ONE}
        return self.moving_prices(cell, self.markup, of.curved, of.taxed)

    @node
    def pricing_jacobian(self, of: InPrices | None) -> Matrix:
        found = self.jacobian_of(*self._pricing(self.economy.game.densely(self), of))
        return found if found.shape[1] > 1 else self.identity * found

    @cached_property
    def _factors(self) -> dict[InPrices | None, list[list[Matrix]]]:
        return {}

    @node
    def _factor(self, of: InPrices | None, group: int, place: int) -> Matrix:
        if of not in self._factors:
            cell, seeds = self._pricing(self.marginal_profit, of)
            found = derivatives([cell], seeds, self.everything)[0]
            assert found is not None
            assert found.diagonal is not None
            self._factors[of] = [[self.integral(found.diagonal), self.quantities()]] + [
                [left.value.spread(*self.shape), right.value.spread(*self.shape), *pool.factors]
                for (right, pool), left in found.terms.items()
            ]
        return self._factors[of][group][place]

    def pricing_factors(self, of: InPrices | None) -> list[list[Matrix]]:
        """The nodes of that Jacobian as diag(d) + Σ (A·B′) ∘ (L·diag(w)·R′).

        They are [d, quantities], then [L, R, A, B] for each term, or [L, R] where A·B′ is all ones.
        """
        self._factor(of, 0, 0)
        groups = enumerate(self._factors[of])
        return [[self._factor(of, g, k) for k in range(len(group))] for g, group in groups]

    @node
    def contraction_rate(self) -> Matrix:
        """The row sums of I − damping·∂log s/∂δ, whose largest is the Lipschitz constant."""
        moved = self.integral(self.economy.choice.from_outside(self)) / self.shares()
        return -(moved * self.economy.choice.damping(self)) + 1.0

    @node
    def agent_slopes(self) -> Matrix:
        return self.slope.value

    @node
    def inclusive_values(self) -> Matrix:
        return self.choice.inclusive_value


class CommonSlopeGraph(DemandGraph):
    """Each agent has one slope in the price for all products, which is then a row."""

    @cached_property
    def slope(self) -> Cell:
        return Cell(self.input("x_common", "1K") @ self.tastes.b + self.input("common", "11"))


class PassingGraph(CommonSlopeGraph):
    """The same for points that are visited once, where storing the probabilities is a waste."""

    def keep(self, name: str, matrix: Matrix) -> Matrix:
        return matrix
