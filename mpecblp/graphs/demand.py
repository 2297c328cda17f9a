"""Demand in one market at given mean utilities, and the firms' pricing conditions."""

from functools import cached_property

from mpecblp.graphs.block import Block
from mpecblp.graphs.cells import ONE, Cell, Derivative, Nests, Pool, add, derivatives
from mpecblp.graphs.graph import MarketGraph
from mpecblp.graphs.logit import Choice, logit
from mpecblp.graphs.matrix import Matrix
from mpecblp.graphs.nested_logit import nested_logit


class DemandGraph(MarketGraph):
    """Shares and their responses to one variable, usually the price.

    The variable moves utility by `slope` = `linear_slope` + `x_slope` · b.
    """

    @property
    def shape(self) -> tuple[int, int]:
        return self.sizes["J"], self.sizes["I"]

    @cached_property
    def market(self) -> Pool:
        return Pool(self.shape)

    @cached_property
    def utility(self) -> Cell:
        return Cell(self.x @ self.tastes.b + self.input("delta", "J1"))

    @cached_property
    def rho(self) -> Cell:
        return Cell(self.input("x_rho", "JK") @ self.tastes.sums)

    @cached_property
    def choice(self) -> Choice:
        if self.structure.nests:
            nests = Nests(self.shape, self.input("nests", "JH"))
            choice = nested_logit(self.utility, self.rho, nests, self.market)
        else:
            choice = logit(self.utility, self.market)
        self.keep("probabilities", choice.probabilities.value)
        self.keep("outside", choice.outside.value)
        return choice

    def integral(self, cell: Cell) -> Matrix:
        """The weighted sum over agents, J × 1."""
        return cell.value.spread(*self.shape) @ self.w.T

    def block(self, derivative: Derivative | None) -> Block | None:
        return None if derivative is None else Block.over_agents(derivative, self.w, self.shape)

    def jacobian_of(self, cell: Cell, seeds: dict[Cell, Cell]) -> Matrix:
        """The J × J Jacobian of a cell's integral in a variable that moves leaves by `seeds`."""
        block = self.block(derivatives([cell], seeds, self.market)[0])
        assert block is not None
        return block.matrix()

    @cached_property
    def shares(self) -> Matrix:
        return self.keep("shares", self.integral(self.choice.probabilities))

    @cached_property
    def slope(self) -> Cell:
        """∂V_ji/∂p_j."""
        return Cell(self.input("x_slope", "JK") @ self.tastes.b + self.input("linear_slope", "J1"))

    @cached_property
    def markup(self) -> Cell:
        """Price less marginal cost."""
        return Cell(self.input("markup", "J1"))

    @cached_property
    def substitution(self) -> Derivative:
        """∂P_ji/∂V_ki."""
        derivative = derivatives([self.choice.probabilities], {self.utility: ONE}, self.market)[0]
        assert derivative is not None
        return derivative

    @cached_property
    def own_response(self) -> Cell:
        """∂P_ji/∂p_j."""
        return self.slope * self.substitution.own()

    @cached_property
    def marginal_profit(self) -> Cell:
        """P_ji + Σ_k O_jk η_k ∂P_ki/∂p_j, whose integral is zero at Bertrand prices."""
        owners = Pool(self.shape, self.input("profit_weights", "JF"), self.input("firms", "JF"))
        assert self.substitution.diagonal is not None
        effects = [self.markup * self.substitution.diagonal]
        for (right, pool), left in self.substitution.terms.items():
            groups = pool.members if isinstance(pool, Nests) else [ONE]
            effects.append(right * add(h * owners(self.markup * h * left) for h in groups))
        return self.choice.probabilities + self.slope * add(effects)

    @property
    def own_derivatives(self) -> Matrix:
        return self.integral(self.own_response)

    @property
    def outside_derivatives(self) -> Matrix:
        """∂s₀/∂p_k."""
        return -self.integral(self.slope * self.choice.probabilities * self.choice.outside)

    @property
    def share_derivatives(self) -> Matrix:
        """∂s_j/∂p_k."""
        return self.jacobian_of(self.choice.probabilities, {self.utility: self.slope})

    @property
    def pricing_conditions(self) -> Matrix:
        return self.integral(self.marginal_profit)

    @property
    def pricing_diagonal(self) -> Matrix:
        """Morrow and Skerlos's Λ."""
        assert self.substitution.diagonal is not None
        return self.integral(self.slope * self.substitution.diagonal)

    @property
    def pricing_by_markup(self) -> Matrix:
        return self.jacobian_of(self.marginal_profit, {self.markup: ONE})

    @property
    def pricing_by_price(self) -> Matrix:
        """The Jacobian of the pricing conditions in prices, with markups held fixed."""
        bend = self.input("x_bend", "JK") @ self.tastes.b + self.input("linear_bend", "J1")
        seeds = {self.utility: self.slope, self.slope: Cell(bend)}
        return self.jacobian_of(self.marginal_profit, seeds)

    @property
    def contraction_rate(self) -> Matrix:
        """The row sums of I − (1 − ρ)·∂log s/∂δ, whose largest is the Lipschitz constant."""
        moved = self.integral(self.choice.probabilities * self.choice.outside) / self.shares
        return -(moved * (-self.rho.value + 1.0) if self.structure.nests else moved) + 1.0

    @property
    def agent_slopes(self) -> Matrix:
        return self.slope.value

    @property
    def inclusive_values(self) -> Matrix:
        return self.choice.inclusive_value
