"""Where each variable, constraint and derivative of the MPEC program is."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.market_rows import MarketRows
from mpecblp.estimators.restriction_rows import RestrictionRows
from mpecblp.estimators.restrictions import Restrictions
from mpecblp.estimators.system import Solution, System
from mpecblp.search.space import Space
from mpecblp.solvers.program import Pattern, lower_triangle


@dataclass(frozen=True)
class Setup:
    """All of a GMM problem but its weight."""

    system: System
    space: Space
    restrictions: Restrictions | None = None

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.system, self.space, self.restrictions)


class Layout:
    """x = (y, scale∘parameters, g, the means that restrictions use)."""

    def __init__(self, system: System, space: Space, restrictions: Restrictions | None) -> None:
        self.system, self.space = system, space
        self.markets = markets = MarketRows(system, space.scale)
        self.params, self.sum_rows = markets.params, markets.sum_rows
        self.g = len(self.params) + self.sum_rows
        self.restrictions = RestrictionRows(restrictions, markets, space)

        size = markets.size + len(self.params) + len(self.g) + self.restrictions.means
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)
        self.lower[self.params] = space.lower * space.scale
        self.upper[self.params] = space.upper * space.scale

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        sums = (self.sum_rows[:, None], self.params), (self.sum_rows, self.g)
        return Pattern(
            [*self.markets.jacobian_entries(), *sums, self.restrictions.jacobian_entries]
        )

    @cached_property
    def hessian_pattern(self) -> Pattern:
        corners = map(lower_triangle, (self.markets.theta, self.g))
        return Pattern(
            [*self.markets.hessian_entries(), *corners, self.restrictions.hessian_entries]
        )

    def parameters(self, x: Array) -> Array:
        return x[self.params] / self.space.scale

    def variables(self, solution: Solution, params: Array) -> Array:
        """The feasible x at parameters whose markets are solved."""
        x = np.zeros(len(self.lower))
        x[: self.markets.size] = self.markets.unknowns(solution)
        x[self.params], x[self.g] = params * self.space.scale, self.system.sums(solution, params)
        return self.restrictions.with_means(x)

    def units(self, x: Array) -> tuple[Array, Array]:
        """The natural size of each variable and constraint. Markups and costs are in money."""
        variables, rows = np.ones(len(x)), np.ones(self.restrictions.first)
        variables[self.g] = rows[self.sum_rows] = self.system.moments.sum_units
        if "markup" in self.system.unknowns:
            variables[self.markets.columns_of("markup")] = self.system.problem.markets.money
        with_means, restricted = self.restrictions.units(x, variables)
        return with_means, np.concatenate([rows, restricted])
