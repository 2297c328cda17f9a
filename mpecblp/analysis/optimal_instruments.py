"""Chamberlain's optimal instruments, evaluated at ξ = ω = 0 (Berry, Levinsohn and Pakes 1999)."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from mpecblp.analysis.equilibrium import Pricing, solve_prices
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array
from mpecblp.data.equation import Equation
from mpecblp.data.instruments import instrument_columns
from mpecblp.data.problem import Problem
from mpecblp.data.table import Table
from mpecblp.data.terms import matrix
from mpecblp.errors import InputError
from mpecblp.estimators.system import System
from mpecblp.inference.estimate import Estimate
from mpecblp.runtime import Runtime


def _predictors(problem: Problem, terms: Sequence[str] | bool) -> Equation:
    """The demand equation with the instruments that predict the endogenous variables."""
    demand, design = problem.equations[0], problem.design
    if isinstance(terms, bool):
        return demand
    named = list(instrument_columns(terms, problem.table, design.products, design.demand, False))
    columns = np.column_stack([demand.x[:, ~demand.endogenous], *(values for _, values in named)])
    return demand.instrumented([str(k) for k in range(columns.shape[1])], columns)


def _fitted(predictors: Equation, values: Array) -> Array:
    within = predictors.absorb(values)
    return values - within + predictors.z @ (predictors.z.T @ within)


def _expected_table(problem: Problem, predictors: Equation) -> Table:
    """The data with each endogenous variable replaced by its prediction."""
    design, table = problem.design, problem.table
    flags = list(zip(design.linear, problem.equations[0].endogenous, design.priced, strict=True))
    exogenous = {name for term, endogenous, _ in flags if not endogenous for name in term.variables}
    names = {
        n for term, endogenous, priced in flags if endogenous and not priced for n in term.variables
    }
    if design.products.price is not None and design.demand.endogenous != ():
        names.add(design.products.price)
    for name in sorted(names - exogenous):
        table = table.replacing(name, _fitted(predictors, table.numbers(name)[:, None])[:, 0])
    return table


def _expected_state(
    problem: Problem, estimate: Estimate, terms: Sequence[str] | bool
) -> tuple[DemandState, Array]:
    """Demand without its errors, and the expectation of the linear terms."""
    design, demand, params = problem.design, problem.equations[0], estimate.params
    x, weights = matrix(design.linear, problem.table), design.products.ownership
    if design.supply is not None and terms is True:
        observed = DemandState(problem.markets, params, estimate.delta, weights)
        costs, omega, none = (
            observed.prices - observed.margins,
            estimate.errors[1],
            np.zeros(len(x)),
        )
        costs = costs * np.exp(-omega) if design.supply.costs == "log" else costs - omega
        start = DemandState(problem.markets, params, estimate.delta - estimate.errors[0], weights)
        state = solve_prices(start, Pricing(costs, none, none, none > 0))
        return state, matrix(design.linear, state.table)
    predictors = _predictors(problem, terms)
    expected = np.where(demand.endogenous, _fitted(predictors, x), x)
    delta = estimate.delta - estimate.errors[0] + (expected - x) @ params[design.beta]
    markets = problem.markets.with_table(_expected_table(problem, predictors))
    try:
        return DemandState(markets, params, delta, weights), expected
    except InputError as error:
        raise InputError(f"At the predicted values that optimal instruments use, {error}") from None


def with_optimal_instruments(
    problem: Problem, estimate: Estimate, terms: Sequence[str] | bool, runtime: Runtime
) -> Problem:
    """The problem with E[∂(ξ, ω)/∂θ] · Cov(ξ, ω)⁻¹ in place of its excluded instruments."""
    design = problem.design
    state, expected = _expected_state(problem, estimate, terms)
    world = Problem(state.markets, state.shares, problem.equations)
    slopes = System(world, runtime).error_slopes(estimate.params)
    slopes[0][:, design.beta] -= expected
    slopes = np.tensordot(
        np.linalg.inv(np.atleast_2d(np.cov(estimate.errors, bias=True))), slopes, 1
    )
    demand = problem.equations[0]
    exogenous = demand.parameters[~demand.endogenous].tolist()
    chosen = [k for k in np.flatnonzero(estimate.free) if k not in exogenous + design.gamma]
    # With supply, each equation also gets the other's exogenous terms, as in Conlon and Gortmaker.
    shifters = [
        (design.labels[k], x)
        for k, x in zip(exogenous, expected[:, ~demand.endogenous].T, strict=True)
    ]
    costs = [
        (design.labels[k], t.values(problem.table))
        for k, t in zip(design.gamma, design.costs, strict=True)
    ]
    equations = []
    for equation, slope, (own, other) in zip(
        problem.equations, slopes, [(shifters, costs), (costs, shifters)], strict=False
    ):
        named = own + [(design.labels[k], slope[:, k]) for k in chosen] + other
        columns = np.column_stack([values for _, values in named])
        equations.append(equation.instrumented([f"optimal {label}" for label, _ in named], columns))
    return dataclasses.replace(problem, equations=tuple(equations))
