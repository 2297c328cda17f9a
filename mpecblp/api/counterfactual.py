"""The outcome of a counterfactual, beside the observed one."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mpecblp.analysis import welfare
from mpecblp.analysis.conditions import Pricing
from mpecblp.analysis.coverage import Coverage
from mpecblp.analysis.measures import Measures, Observed
from mpecblp.analysis.scenario import Scenario
from mpecblp.analysis.simulated_change import SimulatedChange
from mpecblp.analysis.state import DemandState
from mpecblp.analysis.summary import CounterfactualSummary
from mpecblp.analysis.tally import Tally, changes_in, with_limits
from mpecblp.arrays import Array
from mpecblp.blas import one_blas_thread
from mpecblp.data.per_row import complete, per_row
from mpecblp.errors import InputError, listed, noted, warn
from mpecblp.files import PathLike, check_writable, write_atomically
from mpecblp.inference.bootstrap import Bootstrap
from mpecblp.reporting.merger import described, firm_sheet, integration_notes, merger_page
from mpecblp.reporting.sheet import Sheet
from mpecblp.spec import checks
from mpecblp.spec.kinds import Conducts, Executor, Label


class Source(Protocol):
    """What a counterfactual asks of its fit."""

    @property
    def _state(self) -> DemandState: ...
    @property
    def _drawn_from(self) -> str: ...
    def _drawn(self, function: Any, draws: int, seed: int, executor: Any) -> Bootstrap: ...
    def summary(self) -> Sheet: ...


def _drawn_changes(scenario: Scenario, change: SimulatedChange, tally: Tally, fit: Any) -> Array:
    observed = scenario.observed(fit._state)
    return changes_in(tally.tables(observed, *change.at_draw(observed)))


class Counterfactual(Measures):
    """Equilibrium after a change, with the measures of a fit. Series follow the new product data.

    Parameters
    ----------
    fit, scenario
        The fit and the change. `Fit.counterfactual` supplies them.

    Examples
    --------
    >>> print((after.prices / fit.data["prices"] - 1).mean().round(3))
    0.102
    """

    def __init__(self, fit: Source, scenario: Scenario) -> None:
        self._fit = fit
        self._asked = scenario
        self._observed = scenario.observed(fit._state)
        with noted() as self._doubts:
            self._change = SimulatedChange(scenario, self._observed)
        if not scenario.fixed.all():
            self._warn_of_equilibrium()
        self._scenario = self._change.part.scenario  # without any markets that were skipped
        self._faced = self._change.pricing
        self._bootstraps: dict[tuple[Any, ...], Bootstrap] = {}

    @property
    def _state(self) -> DemandState:
        return self._change.state

    @property
    def _observed_state(self) -> DemandState:
        return self._observed

    def _costs_and_margins(self) -> tuple[Array, Array]:
        if np.isnan(self._pricing.costs).all():
            raise InputError("This needs costs: declare `price` and `firm`, or give `costs`.")
        return self._pricing.costs, self._pricing.margins(self._state.prices)

    @property
    def _pricing(self) -> Pricing:
        return self._faced

    @property
    def _kept_part(self) -> Array:
        return self._faced.kept

    def _warn_of_equilibrium(self) -> None:
        for doubt in self._change.doubts:
            warn(doubt)

    def _warn_of_saddles(self) -> None:
        """Where all prices are imposed, only the costs are in doubt. Otherwise it has been said."""
        if self._asked.fixed.all():
            self._warn_of_equilibrium()

    def _under(self, conduct: Conducts | None) -> Measures:
        if conduct is not None:
            raise InputError("A counterfactual has its own costs: give `conduct` when making it.")
        return self

    @property
    def prices(self) -> pd.Series:
        """What buyers pay, with taxes."""
        return self._state.markets.by_row(self._state.prices, "price")

    @property
    def status(self) -> pd.DataFrame:
        """By market, skipped or not: its `ending`, and whether it `continues_observed` prices."""
        return self._change.branch.status.copy()

    @property
    def shares(self) -> pd.Series:
        """By row, the shares of the whole potential market at the new prices."""
        return self._state.markets.by_row(self._state.shares, "share")

    @property
    def quantities(self) -> pd.Series:
        """By row, the units sold: in all if the market size is known, or else for a size of 1."""
        state, size = self._state, self._state.design.products.market_size or 1.0
        sizes = complete(per_row(size, "market_size", state.table), "market_size", state.table)
        return state.markets.by_row(state.quantities * sizes, "quantity")

    def _by_group(self, values: welfare.ByAgent, by: str | None, name: str) -> Any:
        """Nothing is left of the surplus of a market that was emptied."""
        found, coverage = super()._by_group(values, by, name), self._scenario.coverage
        if not len(coverage.emptied):
            return found
        index = self._observed.markets.by_market(np.zeros(len(self._observed.markets)), "").index
        found = found.set_axis(coverage.kept).reindex(coverage.counted, fill_value=0.0)
        return found.set_axis(index[coverage.counted])

    @one_blas_thread()
    def compensating_variation(self, *, by: str | None = None) -> pd.Series | pd.DataFrame:
        """By market, the mean payment that would leave buyers as well off as before.

        It is the fall in surplus. Where the price enters nonlinearly it is an integral of demand,
        and nothing but prices may change for buyers.

        Parameters
        ----------
        by
            As in `consumer_surplus`.

        Examples
        --------
        >>> by_income = after.compensating_variation(by="income > 0").mean()
        """
        old, new, coverage = self._observed, self._state, self._scenario.coverage
        if welfare.surpluses(new) is not None:
            self._warn_of_omissions()
            if doubt := self._surplus_doubt(coverage):
                warn(doubt)
            before = Observed(old)._surplus(by).iloc[coverage.counted]
            after = self._surplus(by)
            after = after if len(coverage.emptied) else after.iloc[np.argsort(coverage.kept)]
            found = before - after.set_axis(before.index)
            return found.rename("compensating_variation") if by is None else found
        paid = welfare.compensations(old, new, self._scenario.origin)
        if paid is None or len(coverage.emptied):
            raise InputError(
                "Where the price enters nonlinearly, the compensating variation is known only for "
                "a change in prices, and not in the products or their qualities."
            )
        self._warn_of_omissions()
        return self._by_group(paid, by, "compensating_variation")

    @one_blas_thread()
    def summary(
        self,
        *,
        draws: int = 0,
        seed: int = 0,
        level: float = 0.95,
        executor: Executor | None = None,
        emptied: Iterable[Label] | None = None,
    ) -> CounterfactualSummary:
        """Changes in prices, shares, profits and surplus: in all, by firm and by market.

        Parameters
        ----------
        draws, seed, level
            With `draws`, each change gets a bootstrap interval of that `level`, drawn from `seed`.
            After a posterior it is the posterior interval, from so many of the chains' draws.
        executor
            Shares out the draws: a Dask client, a scheduler's address or a number of local workers.
        emptied
            The markets that have no rows because nothing is sold there any more. By default they
            are those whose products were all withdrawn from the other markets too.

        Examples
        --------
        >>> price_rises = after.summary().by_firm["price_change_pct"]
        """
        markets = self._observed.markets
        coverage = self._scenario.coverage
        if emptied is not None:
            coverage = coverage.told(markets, emptied)
        if len(coverage.doubtful):
            warn(
                f"Market {listed(markets.ids.labels[coverage.doubtful])} sold only what was "
                "withdrawn, but is left out like the other markets without rows. Say which "
                "markets count as emptied: summary(emptied=[...])."
            )
        tally = Tally(self._scenario, coverage)
        tables = tally.tables(self._observed, self._state, self._pricing)
        self._warn_of_saddles()
        notes = list(self._change.doubts)
        if "surplus_before" in tables["by_market"] and (doubt := self._surplus_doubt(coverage)):
            warn(doubt)
            notes.append(doubt)
        if draws:
            level = checks.fraction("level", level)
            found = self._bootstrap(tally, coverage, draws, seed, executor)
            tables = with_limits(tables, found.conf_int(level).to_numpy())
            used = f"{len(found.draws):,} draws of {self._fit._drawn_from}"
            notes += [f"Intervals cover {100 * level:g}%, by {used}.", *found.notes]
        summary = tally.summary(tables)
        return replace(summary, notes=(*summary.notes, *notes))

    def _surplus_doubt(self, coverage: Coverage) -> str:
        """A change in prices alone has a value for every agent, whatever the slope."""
        doubt = welfare.doubt(self._state) or welfare.doubt(self._observed)
        if doubt and not len(coverage.emptied):
            origin = self._scenario.origin
            return "" if welfare.differs_in_prices(self._observed, self._state, origin) else doubt
        return doubt

    def _bootstrap(
        self, tally: Tally, coverage: Coverage, draws: int, seed: int, executor: Executor | None
    ) -> Bootstrap:
        """Every change in the tables. The summary, the table and the report share one set."""
        draws = checks.whole(2)("draws", draws)
        key = draws, checks.whole(0)("seed", seed), *coverage.emptied
        if key not in self._bootstraps:
            changes = partial(_drawn_changes, self._asked, self._change, tally)
            self._bootstraps[key] = self._fit._drawn(changes, draws, seed, executor)
        return self._bootstraps[key]

    def table(
        self,
        *,
        draws: int = 0,
        seed: int = 0,
        level: float = 0.95,
        executor: Executor | None = None,
    ) -> Sheet:
        """Prices, shares, margins and the HHI before and after, by firm and in all, for print.

        Parameters
        ----------
        draws, seed, level, executor
            The bootstrap of the intervals, as in `summary`.

        Examples
        --------
        >>> latex = after.table().to_latex()
        """
        return self._table(self.summary(draws=draws, seed=seed, level=level, executor=executor))

    def _table(self, summary: CounterfactualSummary) -> Sheet:
        sheet = firm_sheet(summary, described(self._asked))
        return replace(
            sheet,
            notes=[
                *sheet.notes,
                *integration_notes(self._scenario, summary),
                summary.notes[0],
                *summary.notes[3:],
            ],
        )

    def _page(self, summary: CounterfactualSummary) -> str:
        others = tuple(note for note in summary.notes if note not in self._change.doubts)
        return merger_page(
            replace(summary, notes=others),
            [
                *described(self._asked),
                *integration_notes(self._scenario, summary),
                *self._doubts,
                *self._change.doubts,
            ],
            self._fit.summary(),
        )

    def report(
        self,
        path: PathLike,
        *,
        draws: int = 0,
        seed: int = 0,
        level: float = 0.95,
        executor: Executor | None = None,
    ) -> None:
        """Write one self-contained HTML page of the change, its tables and plots, and the model.

        Parameters
        ----------
        path
            The file to write, or to replace.
        draws, seed, level, executor
            The bootstrap of the intervals, as in `summary`.

        Examples
        --------
        >>> after.report("merger.html")
        """
        check_writable(path)
        summary = self.summary(draws=draws, seed=seed, level=level, executor=executor)
        write_atomically(path, self._page(summary))

    def __repr__(self) -> str:
        return repr(self.summary())
