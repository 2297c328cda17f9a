"""A scenario solved at the estimates, and again at the parameters of a draw."""

from dataclasses import replace

import numpy as np

from mpecblp.analysis import second_order
from mpecblp.analysis.branch import follow, from_other_prices
from mpecblp.analysis.conditions import Pricing
from mpecblp.analysis.doubts import warn_of_doubts
from mpecblp.analysis.equilibrium import Ending, Origin, warn_if_local
from mpecblp.analysis.scenario import Scenario
from mpecblp.analysis.skipping import SolvedPart
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Mask
from mpecblp.errors import ConvergenceError, listed, warn

SKIPPED = "Some markets are skipped."


class SimulatedChange:
    """`state` and `pricing` cover the markets that were solved, and `branch` all of them.

    `doubts` has what must be said wherever the result is shown.
    """

    def __init__(self, scenario: Scenario, observed: DemandState) -> None:
        self._scenario = scenario
        self.given = scenario.given(observed)
        pricing = scenario.pricing(observed, self.given["costs"])
        start = scenario.at_first_prices(observed, self.given["xi"], pricing)
        warn_of_doubts(scenario, observed, self.given)
        saddles = self._observed_saddles(observed, np.ones(len(scenario.markets), dtype=bool))
        branch = follow(
            start, pricing, Origin(observed, scenario.origin), self._was_maximum(observed, saddles)
        )
        if not np.isnan(scenario.start_prices).all():
            branch = from_other_prices(branch, start, pricing, scenario.start_prices)
        self.branch = branch
        self._start = start
        solution = branch.solution
        if solution.failed.all() or (
            solution.failed.any() and scenario.changes.failures == "raise"
        ):
            raise ConvergenceError(self._refusal(observed, saddles))
        self.doubts = self._of_saddles(observed, saddles) + self._of_endings()
        troubled = solution.failed | ~branch.was_maximum | (branch.distant & ~branch.from_given)
        if troubled.any():  # the cure is the same for all, and is given once
            self.doubts[-1] += f" {start.cure(troubled)}"
        else:
            warn_if_local(start, solution.state)
        self.part = SolvedPart(scenario, solution.failed)
        self.state = self.part.state(solution.state)
        self.pricing = self.part.pricing(pricing).at(self.state)

    def _observed_saddles(self, observed: DemandState, wanted: Mask) -> Mask:
        """By observed row, in the `wanted` markets of the scenario."""
        products = observed.design.products
        if products.price is None or products.firm is None:
            return np.zeros(len(observed.table), dtype=bool)
        return second_order.observed_saddles(observed, self._among_observed(wanted))

    def _among_observed(self, wanted: Mask) -> Mask:
        scenario = self._scenario
        return np.isin(np.arange(len(scenario.problem.markets)), scenario.market_codes[wanted])

    def _was_maximum(self, observed: DemandState, saddles: Mask) -> Mask:
        return observed.markets.totals(saddles * 1.0)[self._scenario.market_codes] == 0

    def _counted(self, observed: DemandState, saddles: Mask, wanted: Mask | None = None) -> str:
        """Among the `wanted` markets of the scenario, which by default are all."""
        if wanted is None:
            wanted = np.ones(len(self._scenario.markets), dtype=bool)
        return second_order.described(observed, saddles, self._among_observed(wanted))

    def _of_saddles(self, observed: DemandState, saddles: Mask) -> list[str]:
        if not saddles.any():
            return []
        return [
            f"{self._counted(observed, saddles)} The model is then no guide to prices there: "
            "those that continue the observed ones meet only the first-order conditions."
        ]

    def _refusal(self, observed: DemandState, saddles: Mask) -> str:
        before = f" {self._counted(observed, saddles)}" if saddles.any() else ""
        solution = self.branch.solution
        ways_out = "" if solution.failed.all() else ' failures="skip" returns the other markets.'
        if np.isnan(self._scenario.start_prices).all():
            ways_out += " `start_prices` looks for a distant equilibrium."
        cure = self._start.cure(solution.failed)
        return f"{solution.failures()}{before}{ways_out} {cure}"

    def _of_endings(self) -> list[str]:
        branch = self.branch
        solution = branch.solution
        labels = self._scenario.markets.ids.labels
        found = []
        if solution.failed.any():
            found.append(f"{SKIPPED} {solution.failures()}")
        if jumps := branch.jumps(self._start):
            found.append(jumps)
        if (flat := (solution.endings == Ending.STATIONARY) & branch.was_maximum).any():
            found.append(
                f"In market {listed(labels[flat])} the observed prices still meet the first-order "
                "conditions, but some firm's profit is no longer at a maximum."
            )
        return found

    def at_draw(self, observed: DemandState) -> tuple[DemandState, Pricing]:
        """The same markets at other parameters, with the costs and ξ that were given following.

        Where `start_prices` gave a distant equilibrium, a draw continues that one. Under
        failures="skip", a market that fails in this draw alone keeps the estimate's prices.
        """
        scenario = self._scenario
        codes = scenario.markets.ids.codes
        estimated = self.branch.solution
        pricing = scenario.pricing(observed, self.given["costs"])
        pricing = replace(pricing, fixed=pricing.fixed | estimated.failed[codes])
        start = scenario.at_first_prices(observed, self.given["xi"], pricing)
        origin: Origin | None = Origin(observed, scenario.origin)
        if (distant := self.branch.from_given).any():
            origin = None
            start = start.at_prices(np.where(distant[codes], estimated.state.prices, start.prices))
        saddles = self._observed_saddles(observed, ~estimated.failed)
        if saddles.any():
            cure = observed.cure(observed.markets.totals(saddles * 1.0) > 0)
            warn(f"{self._counted(observed, saddles, ~estimated.failed)} {cure}")
        branch = follow(start, pricing, origin, self._was_maximum(observed, saddles) | distant)
        if jumps := branch.jumps(start):
            warn(f"{jumps} {start.cure(branch.distant)}")
        solution = branch.solution
        state = solution.state
        if solution.failed.any():
            is_lost = (solution.failed | estimated.failed).all()
            if is_lost or scenario.changes.failures == "raise":
                hint = "" if is_lost else ' failures="skip" keeps such draws.'
                raise ConvergenceError(f"{solution.failures()}{hint} {start.cure(solution.failed)}")
            warn(f"{SKIPPED} {solution.failures()} They keep the prices of the estimate.")
            prices = np.where(solution.failed[codes], estimated.state.prices, state.prices)
            state = state.at_prices(prices)
        state = self.part.state(state)
        return state, self.part.pricing(pricing).at(state)
