"""Choose integration nodes for demand at given parameters, by comparing rules with finer ones."""

from __future__ import annotations

import copy
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from mpecblp.analysis.integration_error import Discrepancy, Response
from mpecblp.arrays import Array
from mpecblp.data.markets import Markets
from mpecblp.data.node_rules import (
    NodeRule,
    ProductRule,
    SobolRule,
    affordable_nodes,
    first_rule,
    ladder,
    sobol_rule,
)
from mpecblp.data.population import Population, agent_rows, build_population, crossed_with
from mpecblp.economics.tastes import LOGNORMAL_SIGN
from mpecblp.errors import ConvergenceError, InputError, ModelWarning
from mpecblp.spec.declarations import Agents

_CHECK_FACTOR = 4  # times the user's nodes, in the rule that checks them
_CHEAP_CHECK = 4_000_000  # products × agents
_CHEAP_CHECK_IN_A_MARKET = 250_000
_AMPLE = {1: 100, 2: 1000}  # nodes, by the number of tastes, beyond which a check gains nothing
_LEAST_CHECK = {1: 40, 2: 200, 3: 512}  # and below which it might miss an error
_MOST_ROUNDS = 4
_R = TypeVar("_R")
Point = tuple[Array, Array]
"""Parameters, and the δ that goes with them."""


def utility_spreads(markets: Markets, params: Array) -> Array:
    """By node ν_k: how far one standard deviation of it moves utility.

    With coefficients b = f(mean + Σν), ∂u_j/∂ν_k = Σ_d x_jd · f′_d · Σ_dk. The spread is its 4-norm
    over the rows, with f′ at the mean. A curved f adds its own Σ_dk.
    """
    design = markets.design
    population = markets.population
    mean_draws = population.weights @ population.draws / population.weights.sum()
    sigma = np.zeros((len(design.directions), design.dimensions))
    mean_index = np.zeros(len(design.directions))
    for loading in design.loadings:
        if 0 <= loading.draw < design.dimensions:
            sigma[loading.direction, loading.draw] = params[loading.parameter]
        else:
            mean_index[loading.direction] += params[loading.parameter] * mean_draws[loading.draw]
    slopes = np.ones(len(design.directions))
    for d, direction in enumerate(design.directions):
        if direction.kind in LOGNORMAL_SIGN:
            slopes[d] = np.exp(min(mean_index[d], 100.0))
        elif direction.kind == "logit-normal":
            slopes[d] = 0.25
    is_curved = np.array([direction.kind != "normal" for direction in design.directions])
    x = markets.loadings(markets.view())[:, : len(slopes)]  # without the weights of conduct
    by_row = (x * slopes) @ sigma  # rows × nodes
    return np.asarray((by_row**4).mean(axis=0) ** 0.25 + np.abs(sigma[is_curved]).sum(axis=0))


def share_tolerance(size: int) -> float:
    """The error in log shares that a rule of this many nodes may have: little if they are few."""
    return float(np.clip(1e-5 * (size / 64) ** 2, 1e-6, 1e-2))


@dataclass(frozen=True)
class Choice:
    """A rule, and how it differs from the next finer one at the same δ."""

    rule: NodeRule
    discrepancy: Discrepancy

    @property
    def is_accurate(self) -> bool:
        return self.discrepancy.is_small() and (
            self.discrepancy.log_shares < share_tolerance(self.rule.size)
        )


class NodeChooser:
    """Puts the rows of `markets` under other nodes, whatever their units and their order."""

    def __init__(self, markets: Markets, agents: Agents, threads: int | None = None) -> None:
        self.markets = markets
        self._agents = agents
        self.threads = threads

    def at(self, markets: Markets) -> NodeChooser:
        """For the same rows at other prices, or under other nodes."""
        other = copy.copy(self)
        vars(other).update(markets=markets, _rows=self._rows)
        return other

    @cached_property
    def _rows(self) -> Population:
        own = self.markets.population
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # given before
            rows = agent_rows(
                self.markets.design, self.markets.ids, self._agents, own.people, own.pairs
            )
        return replace(rows, coverage=own.coverage)

    @cached_property
    def most(self) -> int:
        """The budget, in nodes."""
        return affordable_nodes(np.bincount(self.markets.ids.codes), self._rows.counts)

    @cached_property
    def first(self) -> NodeRule:
        products = np.bincount(self.markets.ids.codes)
        return first_rule(self.markets.design.dimensions, products, self._rows.counts)

    def under(self, rule: NodeRule) -> Markets:
        return self.markets.with_population(crossed_with(self._rows, rule))

    def _rules(self, spreads: Array, most: int) -> Iterator[NodeRule]:
        """From coarse to fine, with up to `most` nodes. The last may be Sobol's, as many again."""
        rule: NodeRule | None = None
        if isinstance(self.first, ProductRule):
            rule = self.first
            yield rule
        for finer in ladder(spreads):
            if finer.size > most:
                break
            if rule is None or finer.size > rule.size:
                rule = finer
                yield rule
        if len(spreads) > 1 and not isinstance(rule, SobolRule):
            yield sobol_rule(spreads, most)

    def compared(self, rule: NodeRule, points: Sequence[Point]) -> Choice:
        """At the point where the rule does worst."""
        own_markets = self.under(rule)
        finer_markets = self.under(rule.finer())
        found = []
        for params, delta in points:
            own = Response.of(own_markets, params, delta, self.threads)
            finer = Response.of(finer_markets, params, delta, self.threads)
            found.append(Discrepancy.between(own, finer))
        return Choice(rule, max(found, key=lambda discrepancy: discrepancy.log_shares))

    def choose(
        self, points: Sequence[Point], most: int | None = None, tolerance: float = np.inf
    ) -> Choice:
        """The coarsest rule that is accurate at all points, or else the best of up to `most` nodes.

        `tolerance` may ask more of the log shares than `share_tolerance` does.
        """
        spreads = np.max([utility_spreads(self.markets, params) for params, _ in points], axis=0)
        tried = []
        for rule in self._rules(spreads, min(most or self.most, self.most)):
            choice = self.compared(rule, points)
            if choice.is_accurate and choice.discrepancy.log_shares < tolerance:
                return choice
            tried.append(choice)
        return min(tried[-2:], key=lambda choice: choice.discrepancy.log_shares)

    def finer(self, factor: int) -> NodeRule:
        """A finer rule than the automatic one at hand, with about `factor` times its nodes."""
        own = self.markets.population.rule
        assert own is not None
        rule = own.finer()
        while rule.size < 0.75 * factor * own.size and rule.can_grow:
            rule = rule.finer()
        return rule

    def reference(self, spreads: Array) -> Markets | None:
        """The markets under nodes that check those at hand. None for nodes that came as data."""
        markets = self.markets
        population = markets.population
        if population.rule is not None:
            return self.under(population.rule.finer())
        if self._agents.nodes:
            return None
        tastes = markets.design.dimensions
        cells = np.bincount(markets.ids.codes) * self._rows.counts  # by market, for each node
        own_size = markets.cells / cells.sum()
        # The check may take a few times the work of one step of the fit, and little more memory.
        room = min(_CHEAP_CHECK / cells.sum(), _CHEAP_CHECK_IN_A_MARKET / cells.max())
        least = _LEAST_CHECK.get(tastes, _LEAST_CHECK[3])
        if least > max(_CHECK_FACTOR * own_size, room):
            return self._more_draws()
        wanted = min(_CHECK_FACTOR * own_size, max(own_size, self.most), _AMPLE.get(tastes, np.inf))
        return self.under(self._at_least(spreads, max(wanted, least)))

    def against_reference(self, params: Array, delta: Array) -> Discrepancy | None:
        """How demand at this δ differs under the `reference`, if there is one."""
        if not self.markets.design.dimensions:
            return None
        try:
            finer = self.reference(utility_spreads(self.markets, params))
        except InputError:  # too many nodes, or too little memory
            return None
        if finer is None:
            return None
        own = Response.of(self.markets, params, delta, self.threads)
        return Discrepancy.between(own, Response.of(finer, params, delta, self.threads))

    def _at_least(self, spreads: Array, size: float) -> NodeRule:
        """With about `size` nodes or more, and more for every taste than the user's product has."""
        least_order = 0
        if self._agents.rule == "gauss_hermite":
            order = len(np.unique(self.markets.population.draws[:, 0]))
            least_order = ProductRule.of((order,) * len(spreads)).finer().orders[0]
        for rule in ladder(spreads, least_order):
            if rule.size >= 0.75 * size:
                break
        return rule

    def _more_draws(self) -> Markets:
        """More of the user's own kind, where crossing many rows with nodes would cost too much."""
        markets = self.markets
        own = markets.population
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            more = build_population(
                markets.design, markets.ids, self._agents, own.people, own.pairs, _CHECK_FACTOR
            )
        return markets.with_population(replace(more, coverage=own.coverage))


def on_accurate_nodes(
    chooser: NodeChooser,
    solve: Callable[[Markets], _R],
    point: Callable[[_R], tuple[Markets, Array, Array]],
) -> tuple[_R, Discrepancy | None]:
    """What `solve` gives on the nodes that suit its result, for work that has no standard errors.

    `point` gives a result's markets, parameters and δ. The nodes follow from those alone, so that
    shares which were simulated are inverted on the very same ones. The user's nodes stay.
    """
    markets = chooser.markets
    rule = markets.population.rule
    if rule is None:
        return solve(markets), None
    try:
        result = solve(markets)
    except ConvergenceError:  # perhaps for want of nodes
        rule = rule.finer()
        result = solve(chooser.under(rule))
    for number in itertools.count(1):
        solved, params, delta = point(result)
        there = chooser.at(solved)
        choice = there.choose([(params, delta)])
        if choice.rule == rule:
            break
        if number == _MOST_ROUNDS:
            choice = there.compared(rule, [(params, delta)])
            break
        rule = choice.rule
        result = solve(chooser.under(rule))
    return result, choice.discrepancy
