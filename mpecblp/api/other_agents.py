"""A fit's markets under other agents: finer ones, or an importance sample."""

import dataclasses

import numpy as np
import pandas as pd

from mpecblp.analysis.designs import with_example
from mpecblp.api.fitting import Prepared
from mpecblp.arrays import Array
from mpecblp.data.markets import Markets
from mpecblp.data.pairs import Pairs
from mpecblp.data.population import build_population
from mpecblp.data.problem import Problem
from mpecblp.data.readers import read_agents, read_pairs
from mpecblp.economics.demand import DemandGraph
from mpecblp.errors import ConvergenceError, InputError
from mpecblp.estimators.system import System
from mpecblp.memory import require_memory
from mpecblp.runtime import Runtime
from mpecblp.spec.declarations import Agents

WEIGHT, NODE = "importance_weight", "importance_node"


def under(prepared: Prepared, agents: Agents | None, factor: int) -> tuple[Markets, Agents]:
    """Under other agents, or else `factor` times as many of the model's own."""
    markets = prepared.problem.markets
    design, people, pairs = markets.design, prepared.agents, markets.design.pairs
    if not design.is_random:
        raise InputError("This model has no random coefficients, so nothing is integrated.")
    if agents is None and markets.population.rule is not None:
        chooser = prepared.chooser()
        return chooser.under(chooser.finer(factor)), prepared.declared.agents
    if agents is None:
        agents = prepared.declared.agents
    else:
        agents = with_example(agents)
        factor, people = 1, read_agents(agents, design.products.market)
        table = read_pairs(agents, design.products)
        if pairs and (not people or not table or bool(agents.available) != design.has_availability):
            raise InputError(
                "The other agents need `by_product` and `available` as the model's do."
            )
        pairs = (
            Pairs(table, people, agents, design.products) if pairs and table and people else None
        )
    if design.demographics and people is None:
        raise InputError("`demographics` needs agent data: give Agents(data, ...).")
    population = build_population(design, markets.ids, agents, people, pairs, factor)
    population = dataclasses.replace(population, coverage=markets.population.coverage)
    return Markets(design, markets.given, population), agents


def _buying(problem: Problem, params: Array, runtime: Runtime) -> dict[int, Array]:
    """By market, each agent's probability of buying something, once the shares are matched."""
    markets, system = problem.markets, System(problem, runtime)
    if (solution := system.solve(params)) is None:
        raise ConvergenceError("The shares cannot be inverted with the candidate agents.")
    view, found = markets.view(), dict[int, Array]()
    graph, delta = DemandGraph.of(view.economy), system.outcomes(solution, params)[0]
    for batch, inputs in zip(markets.batches, markets.inputs(view, {"delta": delta}), strict=True):
        inside = graph.run(inputs | {"theta": view.theta(params)}, graph.probabilities(False))[0]
        found |= dict(zip(batch.markets.tolist(), inside.sum(axis=1), strict=True))
    return found


def importance_sample(
    candidates: Problem, declared: Agents, params: Array, size: int, seed: int, runtime: Runtime
) -> Agents:
    """Draw by weight times the probability of buying, and undo the latter in the weights."""
    markets, population, rng = (
        candidates.markets,
        candidates.markets.population,
        np.random.default_rng(seed),
    )
    if (population.weights < 0).any():
        raise InputError("Importance sampling needs candidates whose weights are not negative.")
    people = population.people
    columns = population.draws.shape[1] + len(people.columns if people else ())
    subject = f"Keeping {size:,} agents in each of {len(markets):,} markets"
    require_memory(len(markets) * size * (8 + 2 * columns), subject, "Lower `size`.")
    rows, weights = [], []
    for t, buying in sorted(_buying(candidates, params, runtime).items()):
        order = np.argsort(buying[: population.counts[t]])  # so that the strata differ
        edges = np.cumsum(population.weights[population.starts[t] + order] * buying[order])
        points = (np.arange(size) + 1 - rng.random(size)) * edges[-1] / size
        picked = order[np.searchsorted(edges, points).clip(max=len(order) - 1)]
        rows.append(population.starts[t] + picked)
        weights.append(edges[-1] / (size * buying[picked]))
    chosen, design = np.concatenate(rows), markets.design
    firsts = np.unique(markets.ids.codes, return_index=True)[1].repeat(size)
    found = {name: markets.table.ids(name).by_row()[firsts] for name in design.products.market}
    if people is not None:
        shown = people.shown([name for name in people.columns if name not in found])
        found |= {name: column[population.origin[chosen]] for name, column in shown.items()}
    nodes = {f"{NODE}{k}": population.draws[chosen, k] for k in range(design.dimensions)}
    frame = pd.DataFrame(found | nodes | {WEIGHT: np.concatenate(weights)})
    return dataclasses.replace(
        declared,
        data=frame,
        weight=WEIGHT,
        nodes=list(nodes),
        rule=None,
        size=None,
        importance=True,
    )
