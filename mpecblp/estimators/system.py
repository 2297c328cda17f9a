"""A problem's market equations and moments, as functions of all its parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecblp.arrays import Array, Mask
from mpecblp.data.markets import Batch
from mpecblp.data.problem import Problem
from mpecblp.economics.economy import Direct
from mpecblp.economics.moments import COST_FLOOR, Scores
from mpecblp.economics.rules import MarginRule
from mpecblp.errors import ConvergenceError, InputError
from mpecblp.estimators.memory import KEPT_CELLS, check_memory, is_large
from mpecblp.graphs.graph import Values
from mpecblp.markets.agent_form import AgentForm
from mpecblp.markets.determinant import Determinant
from mpecblp.markets.engines import ClusterEngine, Engine, LocalEngine
from mpecblp.markets.form import Form
from mpecblp.markets.inversion import Start
from mpecblp.markets.logit_form import LogitForm
from mpecblp.markets.product_form import ProductForm
from mpecblp.markets.rule_form import RuleForm
from mpecblp.markets.shard import Shard, Solved, Sums
from mpecblp.runtime import Runtime
from mpecblp.search.criterion import TIGHT
from mpecblp.spec.methods import MPEC, NFXP


@dataclass(frozen=True)
class Solution:
    """Every market solved at one θ."""

    theta: Array
    parts: Any
    sums: Sums


Near = Solution | list[Start] | None
"""What warms an inversion: an earlier solution, or a guess for each shard."""


class System:
    """The sums are g = z′ outcome(θ) − `linear` · params, and the moments a function of them.

    `quantities` adds "markup" or "elasticity" to each market's unknowns. Without random
    coefficients or such unknowns, the shares invert in closed form and there are no shards,
    unless `inverted` asks for them. With a Dask `client`, its workers hold the shards.
    """

    def __init__(
        self,
        problem: Problem,
        runtime: Runtime,
        method: MPEC | NFXP = TIGHT,
        quantities: tuple[str, ...] = (),
        inverted: bool = False,
        client: Any = None,
    ) -> None:
        self.problem, self.runtime, self.moments = problem, runtime, problem.moments
        design, moments = problem.design, problem.moments
        wanted = {*quantities, *(["markup"] if design.supply else [])}
        self.unknowns = ("delta", *(name for name in ("markup", "elasticity") if name in wanted))
        self.is_regression = not (design.is_random or design.supply)  # but for any `quantities`
        self.is_regression &= all(each.outcome == Direct() for each in moments.sums)
        self.is_regression &= problem.regressors is not None
        self.closed_form = self.is_regression and not (quantities or inverted)
        self.view = problem.markets.view(self.unknowns, tuple(s.outcome for s in moments.sums))
        self.theta = self.view.parameters[: 0 if self.closed_form else None]
        self.is_linear = ~moments.bent & ~np.isin(np.arange(len(design.labels)), self.theta)
        self.offset, self.linear = np.zeros(moments.size), moments.linear.copy()
        if self.closed_form:
            self.offset = np.concatenate([s.z.T @ problem.logit_delta for s in moments.sums])
            self.linear[:, design.rho] = np.vstack(
                [s.z.T @ problem.within_nests for s in moments.sums]
            )
            self.is_linear[design.rho] = not problem.further
        plain = self.closed_form and not problem.further
        self.constant = self.linear if plain else moments.constant  # −∂m/∂(linear ones)
        self._dense = inverted
        self.shards = [] if self.closed_form else self._shards(method)
        local = LocalEngine(self.shards, runtime)
        self.engine: Engine = local
        if client is not None and self.shards:
            self.engine = ClusterEngine(local, client)
        self.inversions = self.steps = self.jacobians = self.curvatures = self.failures = 0

    @staticmethod
    def by_product(problem: Problem, runtime: Runtime, kernels: str = "auto") -> System:
        """The system that a likelihood needs: one with ∂s/∂δ for every market."""
        return System(problem, runtime, MPEC(form="products", kernels=kernels), inverted=True)

    def _form(self, batch: Batch, choice: str, kernels: str) -> Form:
        economy = self.view.economy
        if not economy.is_plain:
            if choice == "agents":
                raise InputError(
                    'form="agents" cannot have nests, supply, surveys or other further moments, '
                    "`by_product`, or restrictions on elasticities, markups or costs. Use "
                    'form="auto".'
                )
            by_rule = isinstance(economy.game, MarginRule) and "markup" in self.unknowns
            return (RuleForm if by_rule else ProductForm).of(economy, kernels)
        by_agent = choice == "agents" or (choice == "auto" and batch.products > 1.25 * batch.agents)
        return (AgentForm if by_agent else LogitForm).of(economy, kernels)

    def _shards(self, method: MPEC | NFXP) -> list[Shard]:
        choice, program = (method.form, True) if isinstance(method, MPEC) else ("auto", False)
        problem, markets = self.problem, self.problem.markets
        columns = {"share": problem.shares}
        if len(self.unknowns) > 1:
            price = problem.design.require_price("A restriction on this quantity")
            columns["price"] = markets.table.numbers(price)
            columns["cost_floor"] = COST_FLOOR * np.abs(columns["price"])
            columns["x_slope"] = markets.slopes(self.view, price)
            if isinstance(self.view.economy.game, MarginRule):
                columns["x_bend"] = markets.slopes(self.view, price, 2)
                columns["kept"] = np.ones(len(problem.shares))
            if self.view.economy.estimated:
                columns["x_conduct"] = np.ones(columns["x_slope"].shape)
        owners = problem.ownership("A markup or cost") if "markup" in self.unknowns else None
        forms = [self._form(batch, choice, method.kernels) for batch in markets.batches]
        columns |= {forms[0].z(e).name: each.z for e, each in enumerate(self.moments.sums)}
        check_memory(markets, forms, len(self.offset), program)
        keep = sum(len(b.markets) * b.products * b.agents for b in markets.batches) <= KEPT_CELLS
        outside = problem.outside / markets.population.mass
        shards, nested = [], problem.within_nests.sum(axis=1)
        inputs = markets.inputs(self.view, columns)
        for k, (batch, form, data) in enumerate(zip(markets.batches, forms, inputs, strict=True)):
            part = outside[batch.markets, None, None]
            if form.axis == "J":
                cold = batch.stack(problem.logit_delta)
            else:
                cold = np.repeat(-np.log(part), batch.agents, axis=1)
            data["outside_share"] = problem.outside[batch.markets, None, None]
            data |= owners.inputs(batch) if owners else {}
            data |= self._further_inputs(k, {*data, "theta", *self.unknowns})
            within = batch.stack(nested) if problem.design.rho else 0.0
            shards.append(
                Shard(
                    form,
                    data,
                    cold,
                    within,
                    self.moments.spans,
                    keep,
                    is_large(batch, form) and not self._dense,
                )
            )
        return shards

    def _further_inputs(self, k: int, taken: set[str]) -> Values:
        batch = self.problem.markets.batches[k]
        agents = self.problem.markets.population.rows(batch.markets, batch.agents)[:, None]
        found: Values = {}
        for each in self.moments.sums:
            own = {name: batch.stack(values) for name, values in each.by_product.items()}
            own |= {name: values[agents] for name, values in each.by_agent.items()}
            own |= {name: values[k] for name, values in each.by_batch.items()}
            for name, values in own.items():
                if name in taken or not np.array_equal(found.setdefault(name, values), values):
                    raise ValueError(f"Two inputs of a graph are both called {name!r}.")
        return found

    def linear_slopes(self) -> tuple[Array, Mask]:
        """−∂m/∂parameters, and those in which the moments are linear: with a φ, at any one φ."""
        if not (phi := list(self.problem.design.phi.values())):
            return self.constant, self.is_linear
        g = -self.linear[:, phi] @ np.linspace(0.3, 0.6, len(phi))
        others = ~np.isin(np.arange(len(self.is_linear)), [*phi, *self.theta])
        return self.moments.linear_slopes(g, self.linear), others

    def solve(self, params: Array, near: Near = None, inner: NFXP = TIGHT) -> Solution | None:
        """None if some market's equations could not be solved."""
        theta = self.view.theta(params)
        if self.closed_form:
            return Solution(theta, [], Sums(self.offset, self.linear[:, :0], 0.0, 0, 0))
        found = self.engine.solve(theta, near.parts if isinstance(near, Solution) else near, inner)
        self.inversions += 1
        if found is None:
            self.failures += 1
            return None
        self.steps += found[1].steps
        self.jacobians += found[1].jacobians
        return Solution(theta, *found)

    def solve_from(self, params: Array, delta: Array) -> Solution | None:
        """The same, from mean utilities that are nearly right."""
        starts = []
        for shard, batch in zip(self.shards, self.problem.markets.batches, strict=True):
            starts.append(Start(batch.stack(delta) if shard.form.axis == "J" else shard.cold))
        return self.solve(params, starts) or self.solve(params)

    @property
    def work(self) -> float:
        """The counts so far, weighted by their usual times. A warm inversion takes about one."""
        counts = self.inversions, self.steps, self.jacobians, self.curvatures, self.failures
        return float(np.dot(counts, (0.3, 0.08, 0.25, 0.5, 15.0)))

    def sums(self, solution: Solution, params: Array) -> Array:
        """g."""
        return solution.sums.totals - self.linear @ params

    def sum_jacobian(self, solution: Solution) -> Array:
        jacobian = -self.linear
        jacobian[:, self.theta] += solution.sums.slope[:, : len(self.theta)]
        return jacobian

    def moment_values(self, solution: Solution, params: Array) -> Array:
        return self.moments.values(self.sums(solution, params))

    def moment_jacobian(self, solution: Solution, params: Array) -> Array:
        """G, the M × parameters derivative of the moments."""
        return self.moments.pushed(self.sums(solution, params), self.sum_jacobian(solution))

    def curvature(self, solution: Solution, params: Array, pull: Array) -> Array:
        """The Hessian of pull′·m in all parameters."""
        hessian, g = np.zeros((len(params),) * 2), self.sums(solution, params)
        if not self.closed_form:
            self.curvatures += 1
            found = self.engine.curvature(solution.parts, self.moments.pulled(g, pull))
            hessian[np.ix_(self.theta, self.theta)] = found[: len(self.theta), : len(self.theta)]
        return hessian + self.moments.curvature(g, pull, self.sum_jacobian(solution))

    def outcomes(self, solution: Solution, params: Array) -> list[Array]:
        """By row: mean utility, with supply the cost or its log, and then any further ones."""
        return self.by_row([part.outcomes for part in self.engine.gather(solution.parts)], params)

    def by_row(self, parts: Sequence[Sequence[Array]], params: Array) -> list[Array]:
        """The same, from each shard's."""
        problem = self.problem
        if self.closed_form:
            delta = problem.logit_delta - problem.within_nests @ params[problem.design.rho]
            return [delta] * len(self.moments.sums)
        return [np.concatenate(each, axis=None) for each in zip(*parts, strict=True)]

    def error_slopes(self, params: Array) -> Array:
        """`outcome_slopes`, at parameters that have yet to be solved."""
        if (solution := self.solve(params)) is None:
            raise ConvergenceError("The shares cannot be inverted at these parameters.")
        return self.outcome_slopes(solution)

    def outcome_slopes(self, solution: Solution) -> Array:
        """Equations × rows × parameters: ∂outcome/∂θ, to which the linear terms must be added."""
        return self.by_parameter([part.slopes for part in self.engine.gather(solution.parts)])

    def by_parameter(self, parts: Sequence[Sequence[Array]]) -> Array:
        """The same, from each shard's slopes in θ."""
        problem, count = self.problem, len(self.theta)
        slopes = np.zeros((len(problem.equations), len(problem.shares), len(self.is_linear)))
        if self.closed_form:
            slopes[0][:, problem.design.rho] = -problem.within_nests
        for e, slope in enumerate(slopes if count else ()):
            slope[:, self.theta] = np.vstack([part[e].reshape(-1, count) for part in parts])
        return slopes

    def determinants(self, solution: Solution) -> list[Determinant]:
        """By shard, of a system that is `by_product`."""

        def one(shard: Shard, solved: Solved) -> Determinant:
            return Determinant(shard.form, solved.values, solved.inverses[0])

        return self.runtime.map(one, self.shards, solution.parts)

    def curvatures_by(
        self, one: Callable[[int, Shard, Solved], Array], solution: Solution
    ) -> Array:
        """The sum of a Hessian over the shards, which must be in this process."""
        self.curvatures += 1
        found = self.runtime.map(one, range(len(self.shards)), self.shards, solution.parts)
        return np.asarray(np.sum(found, axis=0))

    def spreads(self, solution: Solution, params: Array) -> list[Scores | Array]:
        """By block of moments. An equation's has ξ or ω, net of absorbed effects."""
        return self.moments.spreads(self.outcomes(solution, params), params)
