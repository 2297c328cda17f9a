"""Conducts whose margins take dense algebra on J × J matrices, and not just sums over agents."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array
from mpecblp.economics.demand import DemandGraph
from mpecblp.economics.economy import Game, Market
from mpecblp.graphs.cells import Cell
from mpecblp.graphs.graph import Values, node
from mpecblp.graphs.matrix import Matrix

_STEPS = 200


@dataclass(frozen=True)
class MarginRule(Game, ABC):
    """Equilibrium is η = `margins`. All derivatives are automatic: see `graphs/automatic.py`."""

    @property
    def is_implicit(self) -> bool:
        """Whether `margins` reads `market.markup`, so that η is its fixed point."""
        return False

    @abstractmethod
    def margins(self, market: RuleGraph) -> Matrix:
        """J × 1: the margins at which the players would set the present prices."""

    @abstractmethod
    def hessians(self, market: RuleGraph, moved: Matrix) -> dict[str, Matrix]:
        """For "firms" or "retailers", a J × J matrix with each one's Hessian as its block.

        `moved` is the Jacobian in prices of the actual margins less the rule's, at equilibrium.
        A product's entries must be of the order of its sales.
        """

    def wholesale(self, market: RuleGraph) -> Matrix | None:
        """The manufacturers' part of `market.markup`, if there are two tiers."""
        return None

    def marginal_profit(self, market: Market) -> Cell:
        """The part of (rule − η) that is a sum over agents, in units of a typical price."""
        return -market.bought * market.markup * Cell(market.input("money", "11").reciprocal())


class RuleGraph(DemandGraph):
    """What a rule is written in. Row k, column j of a matrix is the response of k to j."""

    @property
    def rule(self) -> MarginRule:
        assert isinstance(self.economy.game, MarginRule)
        return self.economy.game

    @cached_property
    def responses(self) -> Matrix:
        """D = ∂q/∂p."""
        return self.jacobian_of(self.bought, self.in_prices)

    @property
    def kept_part(self) -> Matrix:
        """Of each price, what an ad valorem tax leaves to the seller."""
        return self.input("kept", "J1")

    @cached_property
    def profit_weights(self) -> Matrix:
        """O: the weight of product k's profit for the firm that owns product j."""
        own = self.owners.mask
        assert own is not None
        if not self.rule.weighs_rivals:
            return own
        return own + self.parameter("rivals").value * (-own + 1.0)

    def solved_margins(self, values: Values) -> Array:
        """The rule's, by iteration if it is implicit. NaN where that does not settle."""
        found: Array = np.zeros((*values["x"].shape[:2], 1))
        for _ in range(_STEPS):
            last, found = found, self.run(values | {"markup": found}, self.rule_margins())[0]
            moving = np.abs(found - last).max(axis=1) > 1e-12 * np.abs(found).max(axis=1)
            if not self.rule.is_implicit or not moving.any():
                return found
        return np.where(moving[..., None], np.nan, found)

    @node
    def rule_margins(self) -> Matrix:
        return self.rule.margins(self)

    @node
    def wholesale_margins(self) -> Matrix | None:
        return self.rule.wholesale(self)

    @cached_property
    def _hessians(self) -> dict[str, Matrix]:
        return self.rule.hessians(self, self.input("moved", "JJ"))

    @node
    def players_hessian(self, players: str) -> Matrix | None:
        return self._hessians.get(players)
