"""Every market's agents: their weights, nodes and demographics."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices
from mpecblp.data import integration
from mpecblp.data.formulas import expand_list
from mpecblp.data.ids import Ids
from mpecblp.data.table import Table
from mpecblp.data.terms import Term, matrix
from mpecblp.errors import InputError, listed, warn
from mpecblp.spec.declarations import QUADRATURES, Agents


@dataclass(frozen=True)
class Population:
    """Market t's agents are the `counts[t]` rows from `starts[t]`; markets may share rows."""

    weights: Array
    draws: Array  # agents × (nodes, demographics, a column of ones)
    starts: Indices
    counts: Indices
    coverage: Array  # by market: the part of the population that the product rows account for

    def take(self, markets: Indices) -> Population:
        chosen = {name: getattr(self, name)[markets] for name in ("starts", "counts", "coverage")}
        return dataclasses.replace(self, **chosen)

    @property
    def mass(self) -> Array:
        """The sum of the weights in each market."""
        edges = np.column_stack([self.starts, self.starts + self.counts]).ravel()
        return np.add.reduceat(np.append(self.weights, 0.0), edges)[::2] * self.coverage

    def stack(self, markets: Indices, size: int, columns: Sequence[int]) -> tuple[Array, Array]:
        """Weights (T × 1 × I) and draws (T × P × I), padded with weightless copies of an agent.

        Draws that every market shares have no first axis.
        """
        starts, counts = self.starts[markets, None], self.counts[markets, None]
        if (starts == starts[0]).all():
            starts, counts = starts[:1], counts[:1]
        rows = starts + np.minimum(np.arange(size), counts - 1)
        weights = self.weights[rows] * (np.arange(size) < counts) * self.coverage[markets, None]
        draws = np.stack([self.draws[rows, column] for column in columns], axis=1)
        return weights[:, None], draws[0] if len(draws) == 1 else draws


def build_population(
    agents: Agents,
    table: Table | None,
    markets: Ids,
    market_columns: Sequence[str],
    dimensions: int,
    demographics: Sequence[Term],
) -> Population:
    """`dimensions` is the number of coefficients with a σ."""
    everyone = np.zeros(len(markets), dtype=np.intp)
    if table is None:
        return _from_rule(agents, everyone, dimensions)
    present = [k for k, column in enumerate(market_columns) if table.has(column)]
    if 0 < len(present) < len(market_columns):  # such as by city, for markets of city and year
        groups = Ids.crossed(
            [Ids.of(pd.Series(markets.labels.get_level_values(k))) for k in present]
        )
        columns = [market_columns[k] for k in present]
        return build_population(agents, table, groups, columns, dimensions, demographics).take(
            groups.codes
        )
    common = not present
    if not common:
        table, counts = _by_market(table, markets, market_columns)
    elif agents.nodes or integration.is_common(agents):
        counts = np.array([len(table)])
    else:
        common, counts = False, everyone + len(table)
        table = table.take(np.tile(np.arange(len(table)), len(markets)))
    if agents.size is not None and (counts != agents.size).any():
        raise InputError(f"Each row of {table.name} gets one node, so leave `size` out.")
    if agents.nodes:
        terms = expand_list(agents.nodes, table)
        if len(terms) < dimensions:
            raise InputError(
                f"`nodes` gives {len(terms)} columns ({listed(t.label for t in terms)}) and "
                f"`random` has {dimensions} terms. They are paired in order, so list as many."
            )
        if spare := [term.label for term in terms[dimensions:]]:
            warn(f"`random` has {dimensions} terms, so the nodes {listed(spare)} are not used.")
        nodes = matrix(terms[:dimensions], table)
    else:
        nodes = integration.draws(agents, counts, dimensions)
    weights = table.numbers(agents.weight) if agents.weight else np.repeat(1 / counts, counts)
    draws = np.column_stack([nodes, matrix(list(demographics), table), np.ones(len(table))])
    population = _assemble(weights, draws, counts, everyone, common)
    mass = population.mass
    if (off := np.abs(mass - 1) > 1e-6).any():
        warn(
            f"Agent weights do not sum to 1 in {off.sum():,} of {len(off):,} markets: in market "
            f"{listed(markets.labels[off][:1])} they sum to {mass[off][0]:.6g}. They are used as "
            "given, "
            "which is right for importance sampling; otherwise rescale them."
        )
    return population


def _assemble(
    weights: Array, draws: Array, counts: Indices, everyone: Indices, common: bool
) -> Population:
    starts = everyone if common else np.cumsum(counts) - counts
    return Population(weights, draws, starts, everyone + counts, np.ones(len(everyone)))


def _from_rule(agents: Agents, everyone: Indices, dimensions: int) -> Population:
    common = integration.is_common(agents) or not dimensions
    if agents.rule in QUADRATURES:
        size = agents.size or integration.DEFAULT_SIZES[agents.rule]
        nodes, weights = integration.quadrature(agents.rule, size, dimensions)
        counts = np.array([len(weights)])
    else:
        size = (agents.size or integration.DEFAULT_DRAWS) if dimensions else 1
        counts = np.full(1 if common else len(everyone), size)
        nodes = integration.draws(agents, counts, dimensions)
        weights = np.full(len(nodes), 1 / size)
    return _assemble(
        weights, np.column_stack([nodes, np.ones(len(nodes))]), counts, everyone, common
    )


def _by_market(table: Table, markets: Ids, columns: Sequence[str]) -> tuple[Table, Indices]:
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
    return table.take(np.argsort(codes, kind="stable")[unused.sum() :]), counts
