"""Demand in one market at given mean utilities, and the firms' pricing conditions."""

from functools import cached_property

from mpecblp.economics.economy import Market
from mpecblp.graphs.block import Block
from mpecblp.graphs.cells import ONE, Cell, derivatives
from mpecblp.graphs.graph import node
from mpecblp.graphs.matrix import Matrix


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
    def own_response(self) -> Cell:
        """∂P_ji/∂p_j."""
        return self.slope * self.substitution.own()

    @cached_property
    def marginal_profit(self) -> Cell:
        return self.economy.conduct.marginal_profit(self)

    @node
    def shares(self) -> Matrix:
        return self.keep("shares", self.integral(self.choice.probabilities))

    @node
    def own_derivatives(self) -> Matrix:
        return self.integral(self.own_response)

    @node
    def outside_derivatives(self) -> Matrix:
        """∂s₀/∂p_k."""
        return -self.integral(self.slope * self.choice.probabilities * self.choice.outside)

    @node
    def share_derivatives(self) -> Matrix:
        """∂s_j/∂p_k."""
        return self.jacobian_of(self.choice.probabilities, {self.utility: self.slope})

    @node
    def pricing_conditions(self) -> Matrix:
        return self.integral(self.marginal_profit)

    @node
    def pricing_diagonal(self) -> Matrix:
        return self.integral(self.economy.conduct.diagonal(self))

    @node
    def pricing_by_markup(self) -> Matrix:
        return self.jacobian_of(self.marginal_profit, {self.markup: ONE})

    @node
    def pricing_by_price(self) -> Matrix:
        """The Jacobian of the pricing conditions in prices, with markups held fixed."""
        bend = self.input("x_bend", "JK") @ self.tastes.b + self.input("linear_bend", "J1")
        seeds = {self.utility: self.slope, self.slope: Cell(bend)}
        return self.jacobian_of(self.marginal_profit, seeds)

    @node
    def contraction_rate(self) -> Matrix:
        """The row sums of I − damping·∂log s/∂δ, whose largest is the Lipschitz constant."""
        moved = self.integral(self.choice.probabilities * self.choice.outside) / self.shares()
        return -(moved * self.economy.choice.damping(self)) + 1.0

    @node
    def agent_slopes(self) -> Matrix:
        return self.slope.value

    @node
    def inclusive_values(self) -> Matrix:
        return self.choice.inclusive_value
