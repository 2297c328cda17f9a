"""A survey's values in one batch, laid out as markets × first choices × second choices × agents.

An axis that a value does not depend on has length one. The first choice is the outside good.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data.choices import Joint
from mpecblp.data.conditions import Column, Evaluation
from mpecblp.data.markets import Markets
from mpecblp.data.survey.values import AGENT, SECOND, Factor, Factors, Split, Value


class Grid:
    def __init__(self, markets: Markets, number: int) -> None:
        self.markets, self.number, self.batch = markets, number, markets.batches[number]
        self.weights = markets.population.stack(self.batch.markets, self.batch.agents, [-1])[0]
        self._raw: dict[Factor, Array] = {}
        self._defined: dict[Factor, Array] = {}

    @cached_property
    def origin(self) -> Indices:
        """T × I: each agent's row of the agent data."""
        population = self.markets.population
        return population.origin[population.rows(self.batch.markets, self.batch.agents)]

    @cached_property
    def places(self) -> Indices:
        """T × J × I: each pair's row of `by_product`."""
        return self.markets.pair_rows(self.batch)

    def by_choice(self, values: Array, second: bool = False) -> Array:
        """From T × J × (1 or I), with zero for the outside good."""
        found = np.concatenate([np.zeros_like(values[:, :1]), values], axis=1)
        return found[:, None] if second else found[:, :, None]

    def _locate(self, name: str) -> Column | Array:
        kind, _, column = name.partition(":")
        batch, population, second = self.batch, self.markets.population, kind.startswith(SECOND)
        if not column:
            return self.by_choice(np.ones((len(batch.markets), batch.products, 1)), second)
        if kind == AGENT:
            assert population.people is not None
            return Column(population.people, column, lambda x: x[self.origin][:, None, None])
        if kind.endswith("pair"):
            assert population.pairs is not None
            return population.pairs.column(column, lambda x: self.by_choice(x[self.places], second))
        if kind == "market":
            return Column(self.markets.table, column, lambda x: batch.stack(x)[:, :1, None])
        return Column(self.markets.table, column, lambda x: self.by_choice(batch.stack(x), second))

    def raw(self, factor: Factor) -> Array:
        """It may be undefined in places."""
        if factor not in self._raw:
            found = None if factor.node is None else Evaluation(*factor.node, self._locate).values
            self._raw[factor] = factor.arrays[self.number] if found is None else found
        return self._raw[factor]

    def product(self, factors: Factors) -> Array:
        """With zero where it is undefined, which `undefined` shows to be harmless."""
        found = np.ones((len(self.batch.markets), 1, 1, 1))
        for factor in factors:
            if factor not in self._defined:
                raw = self.raw(factor)
                is_finite = np.isfinite(raw)
                self._defined[factor] = raw if is_finite.all() else np.where(is_finite, raw, 0.0)
            found = found * self._defined[factor]
        return found

    def whole(self, value: Value) -> Array | None:
        """None if it depends on the agent and on both choices."""
        if len(value.axes) > 2:
            return None
        terms = (coefficient * self.product(factors) for factors, coefficient in value.terms)
        return sum(terms, np.zeros((1, 1, 1, 1)))

    def undefined(self, factors: Factors) -> Iterator[tuple[Factor, Array]]:
        """Each factor that is undefined where no other is zero, and where."""
        for factor in factors:
            if (bad := ~np.isfinite(self.raw(factor))).any():
                for other in (*map(self.raw, factors), *self._offered(factor)):
                    lacking = tuple(k for k in (1, 2, 3) if bad.shape[k] == 1)
                    bad = bad & (other != 0).any(axis=lacking, keepdims=True)
                if bad.any():
                    yield factor, bad

    def _offered(self, factor: Factor) -> list[Array]:
        pairs = self.markets.population.pairs
        if pairs is None or pairs.available is None:
            return []
        return [1 - self.by_choice(1 - pairs.available[self.places], SECOND in factor.axes)]

    def cells(self, term: Split, joint: Joint) -> Array:
        """T × C × I: a term without its own factors, summed over second choices."""
        found = joint.first
        if term.has_second:
            found = joint.over_second(
                self.product(term.far)[:, 0], self.product(term.between)[..., 0]
            )
        return found * (self.product(term.near)[:, :, 0] * self.weights)

    def both_choices(self, term: Split, joint: Joint) -> Array:
        """T × C × C: a term without its own factors, summed over agents."""
        near = self.product(term.near)[:, :, 0] * self.weights
        table = joint.table(near, self.product(term.far)[:, 0])
        return table * self.product(term.between)[..., 0]

    def totals(self, values: list[Value], joint: Joint) -> Array:
        """Values × markets: each one's sum over agents and choices, under their probabilities."""
        found = np.zeros((len(values), len(self.batch.markets)))
        masses: dict[tuple[Factors, ...], Array] = {}
        for total, value in zip(found, values, strict=True):
            for factors, coefficient in value.terms:
                term = Split.of(factors)
                if term[1:] not in masses:
                    masses[term[1:]] = self.cells(term, joint).sum(axis=2)
                total += coefficient * (masses[term[1:]] * self.product(term.own)[..., 0, 0]).sum(
                    axis=1
                )
        return found
