"""Every market's agents: their weights, nodes and demographics."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices
from mpecblp.data import integration
from mpecblp.data.agent_checks import warn_of_few_draws
from mpecblp.data.design import Design
from mpecblp.data.formulas import expand_list
from mpecblp.data.ids import Ids
from mpecblp.data.node_rules import NodeRule, first_rule
from mpecblp.data.pairs import Pairs
from mpecblp.data.table import Table
from mpecblp.data.terms import CONSTANT, Term, matrix
from mpecblp.errors import InputError, listed, warn
from mpecblp.memory import require_memory
from mpecblp.spec.declarations import QUADRATURES, Agents, chooses_nodes


@dataclass(frozen=True)
class Population:
    """Market t's agents are the `counts[t]` rows from `starts[t]`; markets may share rows."""

    weights: Array
    draws: Array  # agents × (nodes, demographics, a column of ones)
    starts: Indices
    counts: Indices
    coverage: Array  # by market: the part of the population that the product rows account for
    origin: Indices  # by agent: its row of `people`
    people: Table | None = None
    pairs: Pairs | None = None
    rule: NodeRule | None = None  # of the nodes, unless the user chose them

    def take(self, markets: Indices) -> Population:
        chosen = {name: getattr(self, name)[markets] for name in ("starts", "counts", "coverage")}
        return dataclasses.replace(self, **chosen)

    @property
    def mass(self) -> Array:
        """The sum of the weights in each market."""
        edges = np.column_stack([self.starts, self.starts + self.counts]).ravel()
        return np.add.reduceat(np.append(self.weights, 0.0), edges)[::2] * self.coverage

    def asymmetry(self, node: int) -> float:
        """The root mean square over markets of a node's mean, which a symmetric rule makes zero."""
        totals = np.append(0, np.cumsum(self.weights * self.draws[:, node]))
        sums = totals[self.starts + self.counts] - totals[self.starts]
        means = sums * self.coverage / self.mass
        return float(np.sqrt((means**2).mean()))

    def rows(self, markets: Indices, size: int) -> Indices:
        """T × I: each market's agents, with the last repeated up to `size`."""
        counts = self.counts[markets, None]
        return self.starts[markets, None] + np.minimum(np.arange(size), counts - 1)

    def stack(self, markets: Indices, size: int, columns: Sequence[int]) -> tuple[Array, Array]:
        """Weights (T × 1 × I) and draws (T × P × I), padded with weightless copies of an agent.

        Draws that every market shares have no first axis.
        """
        rows, real = self.rows(markets, size), np.arange(size) < self.counts[markets, None]
        weights = self.weights[rows] * real * self.coverage[markets, None]
        if (rows[:, 0] == rows[0, 0]).all():
            rows = rows[:1]
        draws = np.stack([self.draws[rows, column] for column in columns], axis=1)
        return weights[:, None], draws[0] if len(draws) == 1 else draws


def build_population(
    design: Design,
    markets: Ids,
    agents: Agents,
    people: Table | None,
    pairs: Pairs | None,
    factor: int = 1,
) -> Population:
    """A `factor` above 1 gives that many times the draws, or a quadrature two sizes larger.

    Under rule="auto" the nodes are those on which a search begins.
    """
    if chooses_nodes(agents) and design.dimensions:
        rows = agent_rows(design, markets, agents, people, pairs)
        rule = first_rule(design.dimensions, np.bincount(markets.codes), rows.counts)
        return crossed_with(rows, rule)
    arguments = design.products.market, design.dimensions, design.demographics, factor
    return dataclasses.replace(
        _built(agents, people, markets, *arguments), people=people, pairs=pairs
    )


def agent_rows(
    design: Design, markets: Ids, agents: Agents, people: Table | None, pairs: Pairs | None
) -> Population:
    """The rows of the agent data, or one row for everyone, before they are given any nodes."""
    plain = dataclasses.replace(agents, rule="sobol", size=None, nodes=())
    rows = _built(plain, people, markets, design.products.market, 0, design.demographics, 1)
    return dataclasses.replace(rows, people=people, pairs=pairs)


def crossed_with(rows: Population, rule: NodeRule) -> Population:
    """Each of the `agent_rows` with every node, under the product of their weights."""
    nodes, masses = rule.nodes
    size = len(masses)
    distinct = np.unique(rows.starts, return_index=True)[1]  # markets may share their rows
    _require_room(rows.counts[distinct] * size, nodes.shape[1] + rows.draws.shape[1])
    draws = np.hstack([np.tile(nodes, (len(rows.weights), 1)), rows.draws.repeat(size, axis=0)])
    return dataclasses.replace(
        rows,
        weights=np.outer(rows.weights, masses).ravel(),
        draws=draws,
        starts=rows.starts * size,
        counts=rows.counts * size,
        origin=rows.origin.repeat(size),
        rule=rule,
    )


def _built(
    agents: Agents,
    table: Table | None,
    markets: Ids,
    market_columns: Sequence[str],
    dimensions: int,
    demographics: Sequence[Term],
    factor: int,
) -> Population:
    if table is None:  # the rule alone: its nodes crossed with one row that everyone shares
        alike = _assemble(np.ones(1), np.ones((1, 1)), np.array([1]), len(markets), np.array([0]))
        return _crossed(alike, agents, dimensions, factor)
    present = [k for k, column in enumerate(market_columns) if table.has(column)]
    if 0 < len(present) < len(market_columns):  # such as by city, for markets of city and year
        groups = Ids.crossed(
            [Ids.of(pd.Series(markets.labels.get_level_values(k))) for k in present]
        )
        columns = [market_columns[k] for k in present]
        arguments = groups, columns, dimensions, demographics, factor
        return _built(agents, table, *arguments).take(groups.codes)
    origin, counts = np.arange(len(table)), np.array([len(table)])
    if present:
        origin, counts = _by_market(table, markets, market_columns)
    table = table.take(origin)
    weights = table.numbers(agents.weight) if agents.weight else np.repeat(1 / counts, counts)
    values = matrix([*demographics, CONSTANT], table)
    rows = _assemble(weights, values, counts, len(markets), origin)
    if not agents.importance:
        _check_mass(rows, markets)
    if agents.nodes:
        if factor > 1:
            raise InputError("The nodes came with the data, so give the larger set as `agents`.")
        nodes = _given_nodes(agents, table, dimensions)
        return dataclasses.replace(rows, draws=np.hstack([nodes, values]))
    if agents.rule in QUADRATURES or (agents.size and (counts != agents.size).any()):
        return _crossed(rows, agents, dimensions, factor)
    if dimensions and factor == 1:
        warn_of_few_draws(weights, values[:, :-1], counts, table.name)
    return _paired(rows, agents, dimensions, factor)


def _assemble(
    weights: Array, draws: Array, counts: Indices, markets: int, origin: Indices
) -> Population:
    """`counts` has an entry for each market, or one entry for rows that they all share."""
    everyone = np.zeros(markets, dtype=np.intp)
    starts = everyone + np.cumsum(counts) - counts
    return Population(weights, draws, starts, everyone + counts, np.ones(markets), origin)


def _check_mass(rows: Population, markets: Ids) -> None:
    mass = rows.mass
    if (off := np.abs(mass - 1) > 1e-6).any():
        cure = "For importance sampling say importance=True; otherwise rescale them."
        if np.allclose(mass, 100, rtol=0.02):
            cure = "They look like percentages: divide them by 100."
        warn(
            f"Agent weights do not sum to 1 in {off.sum():,} of {len(off):,} markets: in market "
            f"{listed(markets.labels[off][:1])} they sum to {mass[off][0]:.6g}. They are used as "
            f"given. {cure}"
        )


def _given_nodes(agents: Agents, table: Table, dimensions: int) -> Array:
    terms = expand_list(agents.nodes, table)
    if len(terms) < dimensions:
        raise InputError(
            f"`nodes` gives {len(terms)} columns ({listed(t.label for t in terms)}) and "
            f"`random` has {dimensions} terms. They are paired in order, so list as many."
        )
    if spare := [term.label for term in terms[dimensions:]]:
        warn(f"`random` has {dimensions} terms, so the nodes {listed(spare)} are not used.")
    return matrix(terms[:dimensions], table)


def _blocks(rows: Population, agents: Agents, dimensions: int) -> Population:
    """The markets that need agents of their own: just the first, if they can all share its."""
    same_nodes = integration.is_common(agents) or not dimensions
    return rows.take(np.array([0])) if same_nodes and not rows.starts.any() else rows


def _require_room(counts: Indices, columns: int) -> None:
    total = counts.sum(dtype=float)
    subject = f"A population of {total:,.0f} agents, with up to {counts.max():,} a market,"
    require_memory(total * (2 * columns + 1), subject, "Lower `size`, or give fewer rows.")


def _paired(rows: Population, agents: Agents, dimensions: int, copies: int) -> Population:
    """One node for each row, or for each of its copies."""
    blocks = _blocks(rows, agents, dimensions)
    counts = blocks.counts * copies
    _require_room(counts, dimensions + rows.draws.shape[1])
    nodes = integration.draws(agents, counts, dimensions)
    spans = zip(blocks.starts, blocks.counts, strict=True)
    source = np.concatenate([np.tile(start + np.arange(n), copies) for start, n in spans])
    draws = np.hstack([nodes, rows.draws[source]])
    return _assemble(
        rows.weights[source] / copies, draws, counts, len(rows.counts), rows.origin[source]
    )


def _crossed(rows: Population, agents: Agents, dimensions: int, factor: int) -> Population:
    """Each row with every node of its market, under the product of their weights."""
    blocks = _blocks(rows, agents, dimensions)
    nodes, masses = integration.nodes(agents, len(blocks.counts), dimensions, factor)
    size, columns = len(masses), dimensions + rows.draws.shape[1]
    _require_room(blocks.counts * size, columns)
    spans = zip(blocks.starts, blocks.counts, strict=True)
    source = np.concatenate([start + np.arange(n) for start, n in spans])
    draws = np.empty((len(source), size, columns))
    draws[..., :dimensions] = nodes if len(nodes) == 1 else np.repeat(nodes, blocks.counts, axis=0)
    draws[..., dimensions:] = rows.draws[source, None]
    weights = np.outer(rows.weights[source], masses).ravel()
    counts, origin = blocks.counts * size, rows.origin[source].repeat(size)
    return _assemble(weights, draws.reshape(-1, columns), counts, len(rows.counts), origin)


def _by_market(table: Table, markets: Ids, columns: Sequence[str]) -> tuple[Indices, Indices]:
    """The agents' rows in the order of the markets, and how many each market has."""
    ids = table.ids(*columns)
    codes = markets.find(ids)[ids.codes]
    counts = np.bincount(codes[codes >= 0], minlength=len(markets))
    if not counts.all():
        raise InputError(
            f"There are no agents in {table.name} for "
            f"market {listed(markets.labels[counts == 0])}. Its markets are {listed(ids.labels)}. "
            "Add their agents, or spell the market ids alike in both tables."
        )
    if (unused := codes < 0).any():
        names = listed(ids.take(np.flatnonzero(unused)).labels)
        warn(f"{unused.sum():,} agents are not used: there are no products in market {names}.")
    return np.argsort(codes, kind="stable")[unused.sum() :], counts
