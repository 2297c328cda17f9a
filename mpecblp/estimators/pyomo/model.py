"""The demand program as a Pyomo model that users can read, extend and solve elsewhere.

This restates the logit share in Pyomo's algebra, because a CasADi graph cannot be exported as
one. Whatever comes back is checked on the graphs.
"""

from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Array
from mpecblp.data.markets import Batch
from mpecblp.data.problem import Problem
from mpecblp.errors import InputError, require
from mpecblp.estimators.objective import GMMPoint

MAX_CELLS = 200_000  # products × agents over all markets: each is a term of two constraints
FIXED_WEIGHT = 'Pyomo\'s program has a fixed weight, so it takes no steps="continuous".'
OWN_VARIABLES = ("theta", "delta", "taste", "inclusive_value", "g")
OWN_CONSTRAINTS = ("tastes", "choices", "shares", "moments")


def check_covered(problem: Problem) -> None:
    design = problem.design
    kinds = {direction.kind for direction in design.directions}
    lacking = {
        "a supply side": design.supply,
        "nests": design.rho,
        "surveys or other further moments": problem.further or design.surveys,
        "`by_product`": design.pairs,
        "lognormal or logit-normal coefficients": kinds - {"normal", "rho", "paired"},
    }
    if found := [name for name, present in lacking.items() if present]:
        raise InputError(
            f"The Pyomo model covers logit demand with normal random coefficients, not "
            f'{" or ".join(found)}. Use solver="ipopt" or "cyipopt".'
        )
    cells = problem.markets.cells
    if cells > MAX_CELLS:
        raise InputError(
            f"The Pyomo model would have {cells:,} product-agent terms, and the limit is "
            f'{MAX_CELLS:,}. Use fewer agents, or solver="ipopt" or "cyipopt".'
        )


def _plain(labels: pd.Index) -> list[Any]:
    """Labels that Pyomo takes as one index each."""
    return [
        x
        if isinstance(x, str | int | float)
        else "/".join(map(str, x))
        if isinstance(x, tuple)
        else str(x)
        for x in labels.tolist()
    ]


def build_pyomo(point: GMMPoint) -> Any:
    """The model under the point's weighting matrix, with its variables set to the point."""
    pyo = require("pyomo.environ", "pyomo")
    system, space = point.criterion.system, point.criterion.space
    problem, markets, labels = system.problem, system.problem.markets, system.problem.design.labels
    names = _plain(markets.ids.labels)
    products = _plain(markets.product_labels(slice(None)))
    rows = [(names[t], product) for t, product in zip(markets.ids.codes, products, strict=True)]
    if len(set(rows)) < len(rows):
        raise InputError("The Pyomo model is indexed by product: give Products(product=...).")

    m = pyo.ConcreteModel(name="BLP demand")
    m.markets = pyo.Set(initialize=names)
    m.products = pyo.Set(initialize=rows, dimen=2, doc="(market, product)")
    counts = zip(names, markets.population.counts, strict=True)
    m.agents = pyo.Set(initialize=[(t, i) for t, n in counts for i in range(n)], dimen=2)
    m.parameters = pyo.Set(initialize=labels)
    m.characteristics = pyo.Set(initialize=[d.term.label for d in problem.design.directions])
    m.instruments = pyo.Set(initialize=problem.moments.labels, doc="orthonormalised in order")

    m.theta = pyo.Var(m.parameters, doc="every parameter, by its label")
    for label, low, high in zip(labels, space.lower, space.upper, strict=True):
        if low == high:  # without bounds, so that it can be freed or fixed elsewhere
            m.theta[label].fix(float(low))
        else:
            m.theta[label].bounds = tuple(float(x) if np.isfinite(x) else None for x in (low, high))
    m.delta = pyo.Var(m.products, doc="mean utility")
    m.taste = pyo.Var(m.agents, m.characteristics, doc="each agent's deviation from the mean")
    m.inclusive_value = pyo.Var(m.agents)
    m.g = pyo.Var(m.instruments, doc="the moments")
    set_values(m, point)

    m.tastes = pyo.Constraint(m.agents, m.characteristics)
    m.choices = pyo.Constraint(m.agents, doc="each agent's probabilities sum to one")
    m.shares = pyo.Constraint(m.products, doc="predicted shares equal observed shares")
    x = markets.loadings(system.view)
    for batch in markets.batches:
        for k in range(len(batch.markets)):
            _add_market(pyo, m, problem, batch.single(k), rows, x)

    m.moments = pyo.Constraint(m.instruments, doc="g = z′(δ − xβ)")
    for name, z, linear in zip(m.instruments, problem.equations[0].z.T, system.linear, strict=True):
        m.moments[name] = m.g[name] == _dot(pyo, z, m.delta.values()) - _dot(
            pyo, linear, m.theta.values()
        )
    g = list(m.g.values())
    weighted = (a * _dot(pyo, row, g) for a, row in zip(g, point.criterion.weight, strict=True))
    m.objective = pyo.Objective(expr=pyo.quicksum(weighted))
    return m


def set_values(m: Any, point: GMMPoint) -> None:
    """Give the model's own variables their values at a point whose shares are inverted."""
    system = point.criterion.system
    markets, design, population = (
        system.problem.markets,
        system.problem.design,
        system.problem.markets.population,
    )
    delta = system.outcomes(point.solution, point.params)[0]
    x = markets.loadings(system.view)[:, : len(design.directions)]
    coefficients = np.zeros((population.draws.shape[1], len(design.directions)))
    for loading in design.loadings:
        coefficients[loading.draw, loading.direction] = point.params[loading.parameter]
    tastes, inclusive = [], []
    for t, (start, count) in enumerate(zip(population.starts, population.counts, strict=True)):
        rows = markets.ids.codes == t
        tastes.append(population.draws[start : start + count] @ coefficients)
        inclusive.append(
            np.logaddexp.reduce(tastes[-1] @ x[rows].T + delta[rows], axis=1, initial=0.0)
        )
    found = (
        point.params,
        delta,
        np.vstack(tastes),
        np.concatenate(inclusive),
        system.moment_values(point.solution, point.params),
    )
    for variables, values in zip(own_variables(m), found, strict=True):
        for variable, value in zip(variables.values(), values.ravel().tolist(), strict=True):
            variable.set_value(value, skip_validation=True)


def own_variables(m: Any) -> list[Any]:
    return [m.component(name) for name in OWN_VARIABLES]


def _dot(pyo: Any, numbers: Array, variables: Any) -> Any:
    return pyo.quicksum(a * v for a, v in zip(numbers.tolist(), variables, strict=True) if a)


def _add_market(
    pyo: Any, m: Any, problem: Problem, batch: Batch, rows: list[Any], x: Array
) -> None:
    design, population = problem.design, problem.markets.population
    own, t = rows[batch.rows], batch.markets[0]
    market, agents = (
        own[0][0],
        slice(population.starts[t], population.starts[t] + population.counts[t]),
    )
    probabilities = []
    for i, draws in enumerate(population.draws[agents]):
        tastes = [m.taste[market, i, name] for name in m.characteristics]
        for k, (name, taste) in enumerate(zip(m.characteristics, tastes, strict=True)):
            loadings = [item for item in design.loadings if item.direction == k]
            parameters = [m.theta[design.labels[item.parameter]] for item in loadings]
            loads = draws[[item.draw for item in loadings]]
            m.tastes[market, i, name] = taste == _dot(pyo, loads, parameters)
        utilities = [
            m.delta[row] + _dot(pyo, xj[: len(tastes)], tastes)
            for row, xj in zip(own, x[batch.rows], strict=True)
        ]
        u = m.inclusive_value[market, i]
        probabilities.append([pyo.exp(utility - u) for utility in utilities])
        m.choices[market, i] = pyo.exp(-u) + pyo.quicksum(probabilities[-1]) == 1
    weights = population.weights[agents] * population.coverage[t]
    for row, share, each in zip(
        own, problem.shares[batch.rows], zip(*probabilities, strict=True), strict=True
    ):
        m.shares[row] = _dot(pyo, weights / share, each) == 1
