"""How much demand differs between two sets of integration nodes, and the concern about it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array
from mpecblp.concern import Concern
from mpecblp.data.markets import Markets
from mpecblp.economics.demand import DemandGraph
from mpecblp.errors import InputError

# What finer nodes may change.
MOST_STD_ERRORS = 0.1  # any estimate
MOST_IN_MEAN = 0.01  # the mean own elasticity, relative to the mean of their sizes
MOST_IN_ONE = 0.1  # any own elasticity, relative to its size or to that mean, whichever is more
MOST_LOG_SHARES = 0.02  # in root mean square, where there are no standard errors


@dataclass(frozen=True)
class Response:
    """Shares and own-price elasticities by row, under one set of nodes."""

    log_shares: Array
    elasticities: Array | None  # None without a price

    @staticmethod
    def of(markets: Markets, params: Array, delta: Array, threads: int | None) -> Response:
        state = DemandState(Setting(markets), params, delta, threads=threads)
        elasticities = None
        with np.errstate(all="ignore"):
            try:
                slopes, shares = state.responses(state.price, DemandGraph.own_derivatives)
                elasticities = slopes * state.prices / shares + state.design.purchase.elasticity
            except InputError:  # demand has no price, or no derivative in it
                shares = state.shares
            return Response(np.log(shares), elasticities)


@dataclass(frozen=True)
class Discrepancy:
    """What finer nodes change. Each pair has the value under the own nodes, then the finer one."""

    log_shares: float  # the root mean square of the change
    mean_elasticity: tuple[float, float] | None = None
    worst_elasticity: tuple[float, float] | None = None
    typical_elasticity: float = 1.0
    std_errors: float | None = None  # the largest move of an estimate
    parameter: str | None = None  # the one that moves most
    failure: str | None = None  # why nothing could be compared

    @staticmethod
    def unknown(failure: str) -> Discrepancy:
        return Discrepancy(np.inf, std_errors=np.inf, failure=failure)

    @staticmethod
    def between(own: Response, finer: Response) -> Discrepancy:
        with np.errstate(all="ignore"):
            changes = finer.log_shares - own.log_shares
        defined = np.isfinite(changes)  # a share can be too small for a float
        log_shares = float(np.sqrt(np.mean(changes[defined] ** 2))) if defined.any() else 0.0
        if own.elasticities is None or finer.elasticities is None:
            return Discrepancy(log_shares)
        defined = np.isfinite(own.elasticities) & np.isfinite(finer.elasticities)
        before = own.elasticities[defined]
        after = finer.elasticities[defined]
        if not before.any():
            return Discrepancy(log_shares)
        typical = float(np.abs(before).mean())
        worst = np.argmax(np.abs(after - before) / np.maximum(np.abs(before), typical))
        means = float(before.mean()), float(after.mean())
        pair = float(before[worst]), float(after[worst])
        return Discrepancy(log_shares, means, pair, typical)

    @property
    def _in_mean(self) -> float:
        before, after = self.mean_elasticity or (0.0, 0.0)
        return abs(after - before) / self.typical_elasticity

    @property
    def _in_one(self) -> float:
        before, after = self.worst_elasticity or (0.0, 0.0)
        return abs(after - before) / max(abs(before), self.typical_elasticity)

    @property
    def excess(self) -> float:
        """The largest change over what is allowed of it, so that above one is too much."""
        if self.std_errors is None:
            in_estimates = self.log_shares / MOST_LOG_SHARES
        else:
            in_estimates = self.std_errors / MOST_STD_ERRORS
        return max(in_estimates, self._in_mean / MOST_IN_MEAN, self._in_one / MOST_IN_ONE)

    def is_small(self) -> bool:
        """Within half of what is allowed, since the finer nodes have an error of their own."""
        return self.excess < 0.5

    def changes(self) -> list[str]:
        """Those that are too large, in words."""
        if self.failure:
            return [self.failure]
        changes = []
        if self.std_errors is not None and self.std_errors > MOST_STD_ERRORS:
            changes.append(
                f"{self.parameter} moves by about {self.std_errors:,.2f} standard errors"
            )
        elif self.std_errors is None and self.log_shares > MOST_LOG_SHARES:
            changes.append(f"log shares change by {self.log_shares:.2g} in root mean square")
        if self.mean_elasticity and self._in_mean > MOST_IN_MEAN:
            before, after = self.mean_elasticity
            changes.append(f"the mean own elasticity goes from {before:.3g} to {after:.3g}")
        if self.worst_elasticity and self._in_one > MOST_IN_ONE:
            before, after = self.worst_elasticity
            changes.append(f"one product's own elasticity goes from {before:.3g} to {after:.3g}")
        return changes


def of_integration(discrepancy: Discrepancy | None, markets: Markets) -> Iterator[Concern]:
    """The concern, if finer nodes than those of `markets` change too much."""
    if discrepancy is None or discrepancy.excess <= 1:
        return
    if markets.population.rule is not None:
        cure = (
            'That is as far as rule="auto" could refine. Take a term out of `random`, or give '
            "`Agents` a rule with more nodes and compare."
        )
    elif markets.population.people is None:
        cure = 'Give Agents(rule="auto"), or a larger `size`.'
    else:
        cure = 'Give Agents(data, rule="auto"), which crosses each row with accurate nodes.'
    agents = markets.population.counts.max()
    yield Concern(
        "integration",
        f"Integration error: with finer nodes than the {agents:,} agents of a market, "
        f"{', and '.join(discrepancy.changes())}. Exact integration may be further off. {cure}",
    )
