"""Chamberlain's optimal instruments, evaluated at ξ = ω = 0 (Berry, Levinsohn and Pakes 1999)."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from mpecblp.analysis.conditions import Pricing
from mpecblp.analysis.equilibrium import solve_prices
from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array
from mpecblp.data.equation import Equation
from mpecblp.data.exogeneity import review_predictors
from mpecblp.data.instruments import expand_instruments
from mpecblp.data.problem import Problem, require_room
from mpecblp.data.terms import matrix
from mpecblp.errors import InputError, listed, warn
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.system import System
from mpecblp.inference.estimate import Estimate
from mpecblp.runtime import Runtime
from mpecblp.spec.methods import NFXP, FitOptions

_NOTHING_NEW = 1e-6  # of an instrument's length; above the error of absorbing several effects


def _predictors(problem: Problem, terms: Sequence[str] | bool) -> Equation:
    """The demand equation with the instruments that predict the endogenous variables."""
    demand, design = problem.equations[0], problem.design
    if isinstance(terms, bool):
        return demand
    instruments = expand_instruments(terms, problem.table, design, False)
    count = int((~demand.endogenous).sum()) + sum(instrument.count for instrument in instruments)
    require_room("`optimal_instruments`", problem.table, 0, count, bool(design.demand.absorb))
    given = [values for instrument in instruments for _, values in instrument.build()]
    review_predictors(design, problem.table, instruments)
    columns = np.column_stack([demand.x[:, ~demand.endogenous], *given])
    return demand.instrumented([str(k) for k in range(columns.shape[1])], columns)


def _fitted(predictors: Equation, values: Array) -> Array:
    within = predictors.absorb(values)
    return values - within + predictors.z @ (predictors.z.T @ within)


def _expected_costs(problem: Problem) -> Array:
    """The cost terms, with each endogenous one predicted by the supply instruments."""
    x = matrix(problem.design.costs, problem.table)
    if any(endogenous := problem.design.endogenous_costs):
        x[:, endogenous] = _fitted(problem.equations[1], x[:, endogenous])
    return x


def _expected_state(
    problem: Problem, estimate: Estimate, terms: Sequence[str] | bool
) -> tuple[DemandState, Array]:
    """Demand without its errors, and the expectation of the linear terms."""
    design, params, table = problem.design, estimate.params, problem.table
    predictors, x = _predictors(problem, terms), matrix(design.linear, problem.table)
    in_equilibrium = design.supply is not None and terms is True
    priced_terms = list(itertools.compress(design.linear, design.priced))
    # Every other term is predicted as a whole, which keeps the logarithm of a share defined.
    evaluated = priced_terms + [direction.term for direction in design.directions]
    for name in design.endogenous.columns:
        needed = any(term.involves(table, name) for term in evaluated)
        if needed and not (in_equilibrium and name == design.endogenous.price):
            table = table.replacing(
                name, _fitted(predictors, problem.table.numbers(name)[:, None])[:, 0]
            )
    priced = np.array(design.priced, dtype=bool)
    try:
        expected = np.where(problem.equations[0].endogenous, _fitted(predictors, x), x)
        if in_equilibrium:
            expected[:, priced] = matrix(priced_terms, table)
        delta = estimate.delta - estimate.errors[0] + (expected - x) @ params[design.beta]
        state = DemandState(Setting(problem.markets.with_table(table)), params, delta)
    except InputError as error:
        raise InputError(f"At the predicted values that optimal instruments use, {error}") from None
    if design.supply is None or not in_equilibrium:
        return state, expected
    observed = DemandState(Setting(problem.markets), params, estimate.delta)
    costs, none = observed.prices - observed.margins, np.zeros(len(x))
    unexpected = matrix(design.costs, problem.table) - _expected_costs(problem)
    omega = estimate.errors[1] + unexpected @ params[design.gamma]
    costs = costs * np.exp(-omega) if design.supply.costs == "log" else costs - omega
    state = solve_prices(state, Pricing(costs, none, none, none > 0))
    expected[:, priced] = matrix(priced_terms, state.table)
    return state, expected


def with_optimal_instruments(
    problem: Problem,
    estimate: Estimate,
    zero: ZeroColumns,
    options: FitOptions,
    runtime: Runtime,
) -> Problem:
    """The problem with E[∂(ξ, ω)/∂θ] · Cov(ξ, ω)⁻¹ in place of its excluded instruments."""
    design = problem.design
    state, expected = _expected_state(problem, estimate, options.optimal_instruments)
    world = Problem(state.markets, state.shares, problem.equations)
    system = System(world, runtime, NFXP(kernels=options.method.kernels))
    slopes = zero.error_slopes(system, estimate.params)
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
        (design.labels[k], x) for k, x in zip(design.gamma, _expected_costs(problem).T, strict=True)
    ]
    equations = []
    for equation, slope, (own, other) in zip(
        problem.equations, slopes, [(shifters, costs), (costs, shifters)], strict=False
    ):
        named = own + [(design.labels[k], slope[:, k]) for k in chosen] + other
        columns = np.column_stack([values for _, values in named])
        equations.append(equation.instrumented([f"optimal {label}" for label, _ in named], columns))
    labels = (design.labels[k] for k in chosen)
    lost = [x for x in labels if all(f"optimal {x}" in each.dropped for each in equations)]
    if lost and problem.further:  # without those, the count of instruments refuses the model
        warn(
            f"The optimal instrument for {listed(lost)} adds nothing to the others, and yours are "
            "no longer used. So the surveys or covariance restrictions alone identify that."
        )
    return dataclasses.replace(problem, equations=tuple(equations))


def with_sources(declared: Problem, used: Problem, terms: Sequence[str] | bool) -> Problem:
    """The problem whose instruments are the optimal ones of `used`, and all they were built from.

    An optimal instrument depends on the errors e through the first estimates and the predicted
    prices, which are functions of z′e for the instruments z of that round. Beside z it adds only
    its part orthogonal to z, whose product with e is independent of z′e. So its own error is gone.
    """
    sources = [_predictors(declared, terms)]
    if terms is True and declared.design.supply is not None:  # no regression predicts the price
        sources = []
    if any(declared.design.endogenous_costs):
        sources.append(declared.equations[1])
    equations = []
    for equation, optimal in zip(declared.equations, used.equations, strict=True):
        candidates = np.hstack([*(source.z for source in sources), optimal.z])
        added = _beyond(equation.z, equation.absorb(candidates))
        labels = [*equation.instruments, *(f"optimal {k}" for k in range(added.shape[1]))]
        columns = np.hstack([equation.z @ equation.factor, added])
        equations.append(equation.instrumented(labels, columns))
    return dataclasses.replace(used, equations=tuple(equations))


def _beyond(basis: Array, columns: Array) -> Array:
    """An orthonormal basis for what columns of at most unit length add to an orthonormal one."""
    left, values, _ = np.linalg.svd(columns - basis @ (basis.T @ columns), full_matrices=False)
    return np.asarray(left[:, values > _NOTHING_NEW])
