"""Draws from the Bayesian posterior, and what follows from them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.api import concerns, fitting, storage
from mpecblp.api.draws import Draws
from mpecblp.api.fit import Fit
from mpecblp.api.fitting import Prepared
from mpecblp.api.prior_conflict import prior_conflicts
from mpecblp.api.what_if import WhatIf
from mpecblp.arrays import Array
from mpecblp.blas import one_blas_thread
from mpecblp.concern import Concern, gravest_first
from mpecblp.errors import ConvergenceError, listed, require
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.system import System
from mpecblp.figures import axes
from mpecblp.files import PathLike, write_atomically
from mpecblp.inference import mixing
from mpecblp.inference.bootstrap import Bootstrap, flattened
from mpecblp.inference.tastes import in_logs, logit_normal, lognormal_means
from mpecblp.reporting.archive import write_archive
from mpecblp.reporting.estimates import IN_LOGS, LOGNORMAL_NOTE, MEAN, Remarks
from mpecblp.reporting.report import posterior_page
from mpecblp.reporting.sheet import Cell, Number, Sheet
from mpecblp.runtime import running
from mpecblp.spec import checks
from mpecblp.spec.kinds import Label, Statistic
from mpecblp.spec.methods import FitOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_R_HAT, MIN_EFFECTIVE = 1.05, 100
MANY_DIVERGENCES = 0.005  # of the draws
_MEAN_DRAWS = 2000  # from which the mean of a lognormal coefficient is summarised


class Posterior(WhatIf):
    """`draws` has a row for each chain and draw; `table` summarises each of its columns.

    Parameters
    ----------
    prepared, draws, diagnostics
        The model, the draws, and the record of the run. `Model.sample` and `load` supply them.

    Examples
    --------
    The methods' examples use this `posterior`.

    >>> posterior = small.sample(draws=300, chains=1)
    >>> print(posterior.params["beta[p]"].round(1))
    -2.0
    """

    diagnostics: dict[str, Any]
    _drawn_from = "the posterior"

    def __init__(
        self, prepared: Prepared, draws: pd.DataFrame, diagnostics: dict[str, object]
    ) -> None:
        self._model, self._problem = prepared, prepared.problem
        self.draws, self.diagnostics = draws, diagnostics
        self.table = _described(draws, 0.95)
        self.table["ess"] = [mixing.effective_size(self._by_chain(label)) for label in draws]
        self.table["r_hat"] = [mixing.r_hat(self._by_chain(label)) for label in draws]

    @property
    def _prepared(self) -> Prepared:
        return self._model

    @cached_property
    def _state(self) -> DemandState:
        """At the posterior mean."""
        with running(1) as runtime:
            system = System(self._problem, runtime)
            params = self.params[self._problem.design.labels].to_numpy()
            if (solution := system.solve(params)) is None:
                raise ConvergenceError(fitting.UNSOLVED)
        return DemandState(
            Setting(self._problem.markets), params, system.outcomes(solution, params)[0]
        )

    def _by_chain(self, label: str) -> Array:
        return np.asarray(self.draws[label].to_numpy().reshape(self.draws.index.levshape))

    def _unmixed(self) -> list[str]:
        return list(
            self.table.index[
                ~((self.table["r_hat"] < MAX_R_HAT) & (self.table["ess"] >= MIN_EFFECTIVE))
            ]
        )

    @property
    def converged(self) -> bool:
        """Whether every R-hat is below 1.05 and every effective sample size at least 100."""
        return not self._unmixed()

    @cached_property
    @one_blas_thread()
    def _economic(self) -> list[Concern]:
        try:
            state = self._state
        except ConvergenceError:  # which must not cost the draws
            text = (
                "The shares cannot be inverted at the posterior mean. Look at the traces in "
                "`plot`, and use `derived` for measures."
            )
            return [Concern("unsolved_shares", text)]
        found = concerns.of_demand(state.markets, state.params, state.delta)
        return [Concern(each.kind, f"At the posterior mean: {each}") for each in found]

    @property
    def concerns(self) -> list[Concern]:
        """What to know before trusting these draws, gravest first. Each was also a warning."""
        found = list(self.diagnostics.get("concerns", ()))
        table = self.table
        if not self.converged:
            text = (
                f"The chains have not mixed for {listed(self._unmixed())}: the largest R-hat is "
                f"{table['r_hat'].max():.3f} (it should be below {MAX_R_HAT}) and the smallest "
                f"effective sample size {table['ess'].min():.0f} (at least {MIN_EFFECTIVE}). Take "
                "more draws."
            )
            found.append(Concern("unmixed_chains", text))
        diverged = sum(self.diagnostics["divergences"])
        if diverged > MANY_DIVERGENCES * len(self.draws):
            text = (
                f"{diverged:,} of {len(self.draws):,} paths diverged, so the draws may miss a "
                "narrow part of the posterior. Take a longer `warmup`, or compare with "
                'sampler="random_walk".'
            )
            found.append(Concern("divergences", text))
        found += prior_conflicts(self._problem, self.diagnostics["priors"], self.draws)
        return gravest_first([*found, *self._economic, *concerns.of_effects(self._problem)])

    @property
    def params(self) -> pd.Series:
        """Posterior means."""
        return self.table["mean"].copy()

    @one_blas_thread()
    def derived(
        self, function: Callable[[Fit], Statistic], *, draws: int = 200, level: float = 0.95
    ) -> pd.DataFrame:
        """The posterior of `function(fit)`, in the columns "mean", "sd", "lower" and "upper".

        Parameters
        ----------
        function
            Takes the `Fit` at one draw and returns a number, an array, a Series or a frame.
        draws
            How many of the chains' draws to use, evenly spaced.
        level
            The posterior probability of the interval, which has equal tails.

        Examples
        --------
        >>> found = posterior.derived(lambda f: f.consumer_surplus().mean(), draws=10)
        """
        level = checks.fraction("level", level)
        return _described(self._drawn(function, draws, 0, None).draws, level)

    def _drawn(
        self, function: Callable[[Any], Any], draws: int, seed: int, executor: Any
    ) -> Bootstrap:
        """The draws are evenly spaced, and so need no seed."""
        count = min(checks.whole(2)("draws", draws), len(self.draws))
        values = self.draws[self._problem.design.labels].to_numpy()
        chosen = values[np.linspace(0, len(values) - 1, count).astype(int)]
        near = Draws(
            self._model,
            self._problem,
            FitOptions(threads=1),
            None,
            self._state,
            1 if executor else None,
        )
        at_mean = flattened(function(Fit(near.at(self._state.params))))
        return near.each(Fit, function, at_mean, list(chosen), executor)

    def own_elasticities(self, *, wrt: str | None = None, draws: int = 200) -> pd.DataFrame:
        """By product row: the posterior mean, standard deviation and 95% interval.

        Parameters
        ----------
        wrt
            A column of demand to change in place of the price.
        draws
            How many of the chains' draws to use, evenly spaced.

        Examples
        --------
        >>> widest = posterior.own_elasticities(draws=10)["sd"].max()
        """
        return self.derived(lambda fit: fit.own_elasticities(wrt=wrt), draws=draws)

    def elasticities(
        self, market: Label | None = None, *, wrt: str | None = None, draws: int = 200
    ) -> pd.DataFrame:
        """The posterior mean of one market's elasticities. `derived` gives their intervals.

        Parameters
        ----------
        market
            The market's id, or a tuple of ids. It may be left out if there is only one market.
        wrt
            A column of demand to change in place of the price.
        draws
            How many of the chains' draws to use, evenly spaced.

        Examples
        --------
        >>> posterior.elasticities(0, draws=10).shape
        (10, 10)
        """
        means = self.derived(lambda fit: fit.elasticities(market, wrt=wrt), draws=draws)["mean"]
        markets = self._prepared.problem.markets
        labels = markets.product_labels(markets.find(market).rows)
        return pd.DataFrame(means.to_numpy().reshape(len(labels), -1), labels, labels)

    def plot(self, labels: list[str] | None = None) -> Figure:
        """A figure of the chains' traces.

        Parameters
        ----------
        labels
            The columns of `draws` to show; by default all but the first stage.

        Examples
        --------
        >>> figure = posterior.plot(["beta[p]", "sigma[x1]"])
        """
        chosen = labels or [label for label in self.draws if not label.startswith("first_stage[")]
        checks.known_keys("The posterior", chosen, list(self.draws))
        columns = min(len(chosen), 3)
        panels = axes(columns, -(-len(chosen) // columns), (4.0, 1.7))
        for panel, label in zip(panels, chosen, strict=False):
            traces = self._by_chain(label).T
            step = max(len(traces) // 2000, 1)
            panel.plot(np.arange(0, len(traces), step), traces[::step], linewidth=0.4, alpha=0.8)
            panel.set_title(label, fontsize=10, parse_math=False)
        for panel in panels[len(chosen) :]:
            panel.set_visible(False)
        return panels[0].figure

    def to_arviz(self) -> Any:
        """The draws as ArviZ's own type, with one variable a label."""
        arviz = require("arviz", "arviz")
        draws = {
            label.replace("/", "÷"): self._by_chain(label) for label in self.draws
        }  # xarray forbids "/"
        return (
            arviz.from_dict(posterior=draws)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict({"posterior": draws})
        )

    def summary(self) -> Sheet:
        """Means, intervals and mixing, as a table that prints and has `to_latex` and the like."""
        design, rows = self._prepared.problem.design, _rows(self.table)
        header = ["", "Mean", "Std. dev.", "2.5%", "97.5%", "Effective size", "R-hat"]
        endogenous = [term.label for term in design.terms if term in design.endogenous]
        notes, footer = [f"Endogenous: {', '.join(endogenous) or 'none'}"], []
        if logged := in_logs(design):
            header.append("Note")
            rows = [[*row, IN_LOGS * (row[0] in logged)] for row in rows]
            footer = [[*row, "", "", MEAN] for row in _rows(self._lognormal_means())]
            notes.append(LOGNORMAL_NOTE)
        notes += Remarks(logit_normal=logit_normal(design)).notes
        chains, draws = self.draws.index.levshape
        title = [
            f"Posterior from {chains} chain{'s' * (chains > 1)} of {draws:,} draws, after "
            f"{self.diagnostics['warmup']:,} of warm-up"
        ]
        title += [] if self.converged else ["THE CHAINS HAVE NOT MIXED"]
        note = "Acceptance rates: " + ", ".join(
            f"{rate:.2f}" for rate in self.diagnostics["acceptance"]
        )
        if self.diagnostics["sampler"] == "hmc":
            note += f"; {sum(self.diagnostics['divergences']):,} divergences"
        worries = [f"Concern: {concern}" for concern in self.concerns]
        return Sheet(header, rows, footer, title, [*notes, note, *worries])

    @one_blas_thread()
    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page of the table, the traces and the elasticities.

        Parameters
        ----------
        path
            The file to write, or to replace.

        Examples
        --------
        >>> posterior.report("posterior.html")
        """
        notes = {name: x for name, x in self.diagnostics.items() if name != "concerns"}
        write_atomically(path, posterior_page(self.summary(), notes, self.plot(), self._state))

    def save(self, path: PathLike, *, columns: Sequence[str] = ()) -> None:
        """Write one file, from which `load` gives back these draws and their model.

        Parameters
        ----------
        path, columns
            As in `Fit.save`.

        Examples
        --------
        >>> posterior.save("posterior.blp")
        """
        values = self.draws.to_numpy().reshape(*self.draws.index.levshape, -1)
        chains = {"labels": list(self.draws), "draws": values, "diagnostics": self.diagnostics}
        content = storage.stored_model(self._model, self._problem, FitOptions(), columns)
        write_archive(path, content | {"kind": "posterior", "chains": chains})

    def _lognormal_means(self) -> pd.DataFrame:
        markets = self._prepared.problem.markets
        values = self.draws[markets.design.labels].to_numpy()
        values = values[:: max(len(values) // _MEAN_DRAWS, 1)]
        means = (lognormal_means(markets, params, ZeroColumns()) for params in values)
        return _described(pd.DataFrame({k: v[0] for k, v in m.items()} for m in means), 0.95)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def by_chain_and_draw(values: Array, labels: Sequence[str]) -> pd.DataFrame:
    """From chains × draws × labels."""
    index = pd.MultiIndex.from_product(map(range, values.shape[:2]), names=["chain", "draw"])
    return pd.DataFrame(values.reshape(len(index), -1), index, labels)


def restored_posterior(prepared: Prepared, content: dict[str, Any]) -> Posterior:
    stored = content["chains"]
    return Posterior(
        prepared, by_chain_and_draw(stored["draws"], stored["labels"]), stored["diagnostics"]
    )


def _rows(table: pd.DataFrame) -> list[list[Cell]]:
    patterns = ("{:#.5g}", "{:#.4g}", "{:#.4g}", "{:#.4g}", "{:,.0f}", "{:.3f}")
    pairs = zip(table.index, table.to_numpy(), strict=True)
    return [[label, *map(Number, row, patterns)] for label, row in pairs]


def _described(draws: pd.DataFrame, level: float) -> pd.DataFrame:
    values = draws.to_numpy()
    limits = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {
        "mean": values.mean(axis=0),
        "sd": values.std(axis=0, ddof=1),
        "lower": limits[0],
        "upper": limits[1],
    }
    return pd.DataFrame(columns, draws.columns)
