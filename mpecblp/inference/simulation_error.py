"""How much the moments vary with the draw of the agents."""

import warnings
from dataclasses import replace

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.markets import Markets
from mpecblp.data.population import Population, build_population
from mpecblp.data.problem import Problem
from mpecblp.errors import ConvergenceError, InputError, ModelWarning
from mpecblp.estimators.system import System
from mpecblp.inference import covariance
from mpecblp.inference.estimate import Estimate
from mpecblp.runtime import Runtime
from mpecblp.spec.declarations import QUADRATURES, Agents
from mpecblp.spec.methods import NFXP, FitOptions


def _is_crossed(population: Population) -> bool:
    own = population.origin[population.starts[0] :][: population.counts[0]]
    return len(np.unique(own)) < len(own)


def has_sampled_rows(population: Population, agents: Agents) -> bool:
    """Weighted rows that are crossed with nodes are taken for cells of the whole population."""
    return population.people is not None and (not _is_crossed(population) or agents.weight is None)


def simulated_parts(markets: Markets, agents: Agents) -> tuple[bool, bool]:
    """Whether a rule draws nodes for every row, and whether the rows are a sample."""
    population = markets.population
    nodes = _is_crossed(population) and agents.rule not in QUADRATURES and population.rule is None
    rows = has_sampled_rows(population, agents)
    if not nodes and not rows:
        raise InputError(
            "`resample_agents` needs simulated agents, and this model has none. For the error of "
            "a quadrature, see check_integration."
        )
    return nodes, rows


def _resampled(population: Population, rescale: bool, rng: np.random.Generator) -> Population:
    """Each set of rows drawn from itself with replacement, which only changes the weights."""
    weights = population.weights.copy()
    for start, count in np.unique(np.c_[population.starts, population.counts], axis=0):
        own = weights[start : start + count]
        rows = np.unique(population.origin[start : start + count], return_inverse=True)[1]
        mass, size = own.sum(), rows.max() + 1
        own *= rng.multinomial(size, np.full(size, 1 / size))[rows]
        own *= mass / own.sum() if rescale else 1.0
    return replace(population, weights=weights)


def _redrawn(markets: Markets, agents: Agents, rng: np.random.Generator) -> Markets:
    (nodes, rows), population = simulated_parts(markets, agents), markets.population
    if nodes:
        rule = "scrambled_halton" if agents.rule == "halton" else agents.rule
        again = replace(agents, rule=rule, seed=int(rng.integers(2**62)))
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            new = build_population(
                markets.design, markets.ids, again, population.people, population.pairs
            )
        population = replace(new, coverage=population.coverage)
    return markets.with_population(
        _resampled(population, not agents.importance, rng) if rows else population
    )


def with_simulation_error(
    problem: Problem, agents: Agents, options: FitOptions, estimate: Estimate, runtime: Runtime
) -> Estimate:
    """The moments' covariance gains their variance over draws of the agents, at the estimate."""
    found: list[Array] = []
    method = NFXP(kernels=options.method.kernels)
    runtime.progress.begin("simulation error")
    for k in range(count := options.resample_agents or 0):
        markets = _redrawn(problem.markets, agents, np.random.default_rng([options.seed, k, 1995]))
        system = System(problem.on(markets), runtime, method)
        if (solution := system.solve(estimate.params)) is None:
            raise ConvergenceError("The shares cannot be inverted with the agents drawn anew.")
        found.append(system.moment_values(solution, estimate.params))
        runtime.progress.show(f"{k + 1} of {count} draws")
    extra = np.atleast_2d(np.cov(found, rowvar=False))
    more = covariance.sandwich(estimate.jacobian, estimate.weight, extra, estimate.directions)
    changed = replace(estimate, cov=estimate.cov + more, moment_cov=estimate.moment_cov + extra)
    return changed.noting(efficient_weight=False)
