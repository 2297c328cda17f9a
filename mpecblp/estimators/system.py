"""A problem's market equations and moments, as functions of all its parameters."""

from __future__ import annotations

import functools
import itertools
import operator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.markets import Batch
from mpecblp.data.problem import Problem
from mpecblp.errors import ConvergenceError, InputError
from mpecblp.estimators.inversion import Start
from mpecblp.estimators.memory import KEPT_CELLS, check_memory
from mpecblp.estimators.shard import Shard, Solved, Sums, shard_curvature, solve_shard
from mpecblp.graphs.agent_form import AgentForm
from mpecblp.graphs.form import Form
from mpecblp.graphs.logit_form import LogitForm
from mpecblp.graphs.product_form import ProductForm
from mpecblp.runtime import Runtime
from mpecblp.spec.methods import MPEC, NFXP

COST_FLOOR = 1e-3  # of the price: below it, log cost continues as a quadratic
TIGHT = NFXP()


class Engine(Protocol):
    """Where the shards are solved. `parts` is whatever it needs to find a solution again."""

    def solve(self, theta: Array, near: Any, inner: NFXP) -> tuple[Any, Sums] | None: ...
    def curvature(self, parts: Any, pull: Array) -> Array: ...
    def gather(self, parts: Any) -> list[Solved]: ...


@dataclass(frozen=True)
class LocalEngine:
    shards: list[Shard]
    runtime: Runtime

    def solve(self, theta: Array, near: Any, inner: NFXP) -> tuple[list[Solved], Sums] | None:
        failed: list[bool] = []

        def one(shard: Shard, previous: Solved | None) -> Any:
            solved = None if failed else solve_shard(shard, theta, previous, inner)
            if solved is None:
                failed.append(True)
            return solved

        parts = self.runtime.map(one, self.shards, near or [None] * len(self.shards))
        return None if failed else (parts, functools.reduce(operator.add, (p.sums for p in parts)))

    def curvature(self, parts: Any, pull: Array) -> Array:
        each = functools.partial(shard_curvature, pull=pull)
        return np.sum(self.runtime.map(each, self.shards, parts), axis=0)

    def gather(self, parts: Any) -> list[Solved]:
        return list(parts)


@dataclass(frozen=True)
class Solution:
    """Every market solved at one θ."""

    theta: Array
    parts: Any
    sums: Sums


Near = Solution | list[Start] | None
"""What warms an inversion: an earlier solution, or a guess for each shard."""


class System:
    """The moments are m(params) = z′ outcome(θ) − `linear` · params, with orthonormal z.

    `quantities` adds "markup" or "elasticity" to each market's unknowns. Without random
    coefficients or such unknowns, the shares invert in closed form and there are no shards,
    unless `inverted` asks for them.
    """

    def __init__(
        self,
        problem: Problem,
        runtime: Runtime,
        method: MPEC | NFXP = TIGHT,
        quantities: tuple[str, ...] = (),
        inverted: bool = False,
    ) -> None:
        self.problem, self.runtime = problem, runtime
        design = problem.design
        wanted = {*quantities, *(["markup"] if design.supply else [])}
        self.unknowns = ("delta", *(name for name in ("markup", "elasticity") if name in wanted))
        self.closed_form = not (design.is_random or wanted or inverted)
        self.view = problem.markets.view(self.unknowns)
        self.theta = self.view.parameters[: 0 if self.closed_form else None]
        edges = np.cumsum([0, *(equation.z.shape[1] for equation in problem.equations)])
        self.moments = tuple(itertools.starmap(slice, itertools.pairwise(edges.tolist())))
        self.linear = np.zeros((edges[-1], len(design.labels)))
        for rows, equation in zip(self.moments, problem.equations, strict=True):
            self.linear[rows, equation.parameters] = equation.z.T @ equation.x
        self.offset = np.zeros(edges[-1])
        self.units = np.repeat(problem.error_units, np.diff(edges))  # of each moment
        if self.closed_form:
            self.offset = problem.equations[0].z.T @ problem.logit_delta
            self.linear[:, design.rho] = problem.equations[0].z.T @ problem.within_nests
        self.shards = [] if self.closed_form else self._shards(method)
        self.engine: Engine = LocalEngine(self.shards, runtime)
        self.inversions = self.steps = self.jacobians = self.curvatures = self.failures = 0

    @staticmethod
    def by_product(problem: Problem, runtime: Runtime) -> System:
        """The system that a likelihood needs: one with ∂s/∂δ for every market."""
        return System(problem, runtime, MPEC(form="products"), inverted=True)

    def _form(self, batch: Batch, choice: str) -> Form:
        structure = self.view.structure
        if structure.nests or len(self.unknowns) > 1:
            if choice == "agents":
                raise InputError(
                    'form="agents" cannot have nests, supply or restrictions on elasticities, '
                    'markups or costs. Use form="auto".'
                )
            return ProductForm.of(structure)
        by_agent = choice == "agents" or (choice == "auto" and batch.products > 1.25 * batch.agents)
        return (AgentForm if by_agent else LogitForm).of(structure)

    def _shards(self, method: MPEC | NFXP) -> list[Shard]:
        choice, program = (method.form, True) if isinstance(method, MPEC) else ("auto", False)
        problem, markets = self.problem, self.problem.markets
        columns = {"share": problem.shares}
        columns |= {f"z{e}": equation.z for e, equation in enumerate(problem.equations)}
        if len(self.unknowns) > 1:
            price = problem.design.require_price("A restriction on this quantity")
            columns["price"] = markets.table.numbers(price)
            columns["cost_floor"] = COST_FLOOR * np.abs(columns["price"])
            columns["x_slope"] = markets.slopes(self.view, markets.table, price)
        owners = problem.ownership("A markup or cost") if "markup" in self.unknowns else None
        forms = [self._form(batch, choice) for batch in markets.batches]
        check_memory(markets, forms, len(self.offset), program)
        keep = sum(len(b.markets) * b.products * b.agents for b in markets.batches) <= KEPT_CELLS
        outside = problem.outside / markets.population.mass
        shards, nested = [], problem.within_nests.sum(axis=1)
        inputs = markets.inputs(self.view, columns)
        for batch, form, data in zip(markets.batches, forms, inputs, strict=True):
            part = outside[batch.markets, None, None]
            if form.axis == "J":
                cold = batch.stack(problem.logit_delta)
            else:
                cold = np.repeat(-np.log(part), batch.agents, axis=1)
            data["outside_share"] = problem.outside[batch.markets, None, None]
            data |= owners.inputs(batch) if owners else {}
            within = batch.stack(nested) if problem.design.rho else 0.0
            shards.append(Shard(form, data, cold, within, self.moments, keep))
        return shards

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

    @property
    def work(self) -> float:
        """The counts so far, weighted by their usual times. A warm inversion takes about one."""
        counts = self.inversions, self.steps, self.jacobians, self.curvatures, self.failures
        return float(np.dot(counts, (0.3, 0.08, 0.25, 0.5, 15.0)))

    def moment_values(self, solution: Solution, params: Array) -> Array:
        return solution.sums.moments - self.linear @ params

    def moment_jacobian(self, solution: Solution) -> Array:
        """G, the M × parameters derivative of the moments."""
        jacobian = -self.linear
        jacobian[:, self.theta] += solution.sums.slope[:, : len(self.theta)]
        return jacobian

    def curvature(self, solution: Solution, pull: Array) -> Array:
        """The Hessian of pull′·m in all parameters."""
        hessian = np.zeros((self.linear.shape[1],) * 2)
        if not self.closed_form:
            self.curvatures += 1
            hessian[np.ix_(self.theta, self.theta)] = self.engine.curvature(solution.parts, pull)
        return hessian

    def outcomes(self, solution: Solution, params: Array) -> list[Array]:
        """Mean utility, and with supply the cost or its log, by row."""
        problem = self.problem
        if self.closed_form:
            return [problem.logit_delta - problem.within_nests @ params[problem.design.rho]]
        parts = self.engine.gather(solution.parts)
        equations = range(len(self.moments))
        return [np.concatenate([part.outcomes[e].ravel() for part in parts]) for e in equations]

    def error_slopes(self, params: Array) -> Array:
        """Equations × rows × parameters: ∂outcome/∂θ, to which the linear terms must be added."""
        problem = self.problem
        slopes = np.zeros((len(self.moments), len(problem.shares), len(params)))
        if self.closed_form:
            slopes[0][:, problem.design.rho] = -problem.within_nests
            return slopes
        if (solution := self.solve(params)) is None:
            raise ConvergenceError("The shares cannot be inverted at these parameters.")
        for e, slope in enumerate(slopes):
            pairs = zip(self.shards, solution.parts, strict=True)
            parts = [
                shard.form.run(part.values, ("outcome_tangent", e))[0] for shard, part in pairs
            ]
            slope[:, self.theta] = np.vstack([part.reshape(-1, part.shape[2]) for part in parts])
        return slopes

    def errors(self, solution: Solution, params: Array) -> list[Array]:
        """ξ, and with supply ω, by row and net of absorbed effects."""
        pairs = zip(self.problem.equations, self.outcomes(solution, params), strict=True)
        return [equation.errors(outcome, params) for equation, outcome in pairs]
