"""The program of Dubé, Fox and Su (2012):

    minimise     g′Wg                                 over y, the parameters and g
    subject to   c(y, θ) = 0                          the market equations: s(δ, θ) = S, in logs
                 z′outcome(y, θ) − z′x·β − g = 0      the moments
                 floor ≤ r(y, parameters) ≤ ceiling   the user's restrictions

y is δ, or the agents' inclusive values; with supply it holds the markups too.
"""

from collections.abc import Callable

import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.market_constraints import MarketConstraints
from mpecblp.estimators.objective import Point
from mpecblp.estimators.restricted import RestrictionRows
from mpecblp.estimators.restrictions import Restrictions
from mpecblp.estimators.shard import with_multipliers
from mpecblp.estimators.space import Space
from mpecblp.estimators.system import System
from mpecblp.solvers.program import Pattern, Program


class GMMProgram(Program):
    """x = (y, scale∘parameters, g, the means that restrictions use).

    Far from a solution `damping` may add to the Hessian's θθ corner, to keep the step short.
    """

    def __init__(self, system: System, space: Space, restrictions: Restrictions | None) -> None:
        self.system, self.space = system, space
        self.markets = markets = MarketConstraints(system)
        moments, count = system.linear.shape
        self.params = markets.size + np.arange(count)
        self.theta = self.params[system.theta]
        self.g = markets.size + count + np.arange(moments)
        self.moment_rows = markets.size + np.arange(moments)
        self.weight: Array = np.eye(moments)
        self.damping: Callable[[Array], Array | float] = lambda x: 0.0

        self.jacobian_pattern, self.hessian_pattern = first, second = Pattern(), Pattern()
        markets.declare(first, second, self.theta, space.scale[system.theta], self.moment_rows)
        self._by_params = first.add(self.moment_rows[:, None], self.params)
        self._by_g = first.add(self.moment_rows, self.g)
        self._corner = second.add(
            *np.sort(self.theta[np.array(np.tril_indices(len(self.theta)))], 0)[::-1]
        )
        self._weights = second.add(*self.g[np.array(np.tril_indices(moments))])
        self.restricted = RestrictionRows(restrictions, markets, space, self.params, first, second)

        self.lower = np.full(markets.size + count + moments + self.restricted.means, -np.inf)
        self.upper = -self.lower
        self.lower[self.params] = space.lower * space.scale
        self.upper[self.params] = space.upper * space.scale
        equalities = np.zeros(markets.size + moments)
        self.floor = np.concatenate([equalities, self.restricted.floor])
        self.ceiling = np.concatenate([equalities, self.restricted.ceiling])

    def objective(self, x: Array) -> float:
        return float(x[self.g] @ self.weight @ x[self.g])

    def gradient(self, x: Array) -> Array:
        gradient = np.zeros(len(x))
        gradient[self.g] = 2 * self.weight @ x[self.g]
        return gradient

    def constraints(self, x: Array) -> Array:
        c = np.empty(len(self.floor))
        z_outcome = self.markets.evaluate(x, c)
        c[self.moment_rows] = z_outcome - self.system.linear @ self.parameters(x) - x[self.g]
        self.restricted.evaluate(x, c)
        return c

    def jacobian(self, x: Array) -> Array:
        entries = np.empty(self.jacobian_pattern.size)
        by_params = -self.system.linear / self.space.scale
        by_params[:, self.system.theta] += self.markets.jacobian(x, entries)
        entries[self._by_params], entries[self._by_g] = by_params.ravel(), -1.0
        self.restricted.jacobian(x, entries)
        return entries

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Array:
        entries = np.empty(self.hessian_pattern.size)
        corner = self.markets.hessian(x, multipliers, multipliers[self.moment_rows], entries)
        corner += weight * self.damping(x)
        entries[self._corner] = corner[np.tril_indices(len(corner))]
        entries[self._weights] = 2 * weight * self.weight[np.tril_indices(len(self.g))]
        self.restricted.hessian(x, multipliers, entries)
        return entries

    def parameters(self, x: Array) -> Array:
        return x[self.params] / self.space.scale

    def units(self, x: Array) -> tuple[Array, Array]:
        """The natural size of each variable and constraint. Markups and costs are in money."""
        variables, rows = np.ones(len(x)), np.ones(len(self.floor))
        variables[self.g] = rows[self.moment_rows] = self.system.units
        if "markup" in self.system.unknowns:
            block = self.system.unknowns.index("markup")
            for blocks in self.markets.indices:
                variables[blocks[block]] = self.system.problem.money
        self.restricted.measure(x, variables, rows)
        return variables, rows

    def start_from(self, point: Point) -> tuple[Array, Array]:
        """The feasible x at a point whose shares are inverted, and its multipliers."""
        x, multipliers = np.zeros(len(self.lower)), np.zeros(len(self.floor))
        x[self.params] = point.params * self.space.scale
        x[self.g] = self.system.moment_values(point.solution, point.params)
        multipliers[self.moment_rows] = point.pull
        parts = self.system.engine.gather(point.solution.parts)
        for shard, solved, blocks in zip(
            self.system.shards, parts, self.markets.indices, strict=True
        ):
            values = with_multipliers(shard, solved, point.pull)
            for a, (name, block) in enumerate(zip(shard.form.unknowns, blocks, strict=True)):
                x[block], multipliers[block] = values[name], values[f"multiplier{a}"]
        self.restricted.set_means(x)
        return x, multipliers
