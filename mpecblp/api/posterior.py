"""Draws from the Bayesian posterior, and what follows from them."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mpecblp.api import fitting
from mpecblp.api.draws import Draws
from mpecblp.api.fit import Fit
from mpecblp.api.fitting import Fitted, Prepared
from mpecblp.arrays import Array
from mpecblp.blas import one_blas_thread
from mpecblp.errors import listed, require, warn
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.likelihood.errors_model import linear_part
from mpecblp.estimators.likelihood.sampler import Chain, Priors, run_chain
from mpecblp.estimators.space import build_space
from mpecblp.estimators.starts import starting_values
from mpecblp.estimators.system import System
from mpecblp.figures import axes
from mpecblp.inference import mixing
from mpecblp.inference.bootstrap import flattened
from mpecblp.inference.tastes import in_logs, lognormal_means, taste_products
from mpecblp.parallel import connected, run_tasks
from mpecblp.reporting.estimates import IN_LOGS, LOGNORMAL_NOTE, MEAN
from mpecblp.reporting.sheet import Cell, Number, Sheet
from mpecblp.runtime import Progress, running
from mpecblp.spec import checks
from mpecblp.spec.kinds import Label, Statistic
from mpecblp.spec.methods import FitOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_R_HAT, MIN_EFFECTIVE = 1.05, 100
_MEAN_DRAWS = 2000  # from which the mean of a lognormal coefficient is summarised


@dataclass(frozen=True)
class _Settings:
    prepared: Prepared
    priors: Priors
    start: Mapping[str, float]
    warmup: int
    draws: int
    seed: int


def _one_chain(settings: _Settings, number: int) -> tuple[Array, float]:
    problem = settings.prepared.problem
    with running(1, progress=True) as runtime:
        runtime.progress.begin(f"chain {number + 1}")
        system = System.by_product(problem, runtime)
        space = build_space(system, {}, {})
        start = starting_values(system, space, settings.start)[system.theta]
        rng = np.random.default_rng([settings.seed, number])
        chain = Chain(system, linear_part(problem, "The sampler"), settings.priors, rng)
        return run_chain(chain, start, space.scale[system.theta], settings.warmup, settings.draws)


def sample(
    prepared: Prepared,
    draws: int,
    chains: int,
    warmup: int | None,
    seed: int,
    priors: Any,
    start: Any,
    executor: Any,
) -> Posterior:
    began, design = time.perf_counter(), prepared.problem.design
    linear = linear_part(prepared.problem, "The sampler")
    priors = checks.table_of(checks.positive)("priors", priors)
    checks.known_keys("`priors`", priors, [field.name for field in fields(Priors)])
    draws, chains = checks.whole(8, 10**7)("draws", draws), checks.whole(1, 1000)("chains", chains)
    warmup = draws // 2 if warmup is None else checks.whole(0, 10**7)("warmup", warmup)
    start = checks.table_of(checks.number)("start", start)
    settings = _Settings(
        prepared, Priors(**priors), start, warmup, draws, checks.whole(0)("seed", seed)
    )
    found, progress = {}, Progress()
    with connected(executor) as client:
        for number, result in run_tasks(client, _one_chain, settings, range(chains)):
            found[number] = result
            progress.show(f"{len(found)} of {chains} chains done")
    progress.clear()
    index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
    labels = design.labels + linear.first_stage_labels + linear.covariance_labels
    frame = pd.DataFrame(np.vstack([found[k][0] for k in range(chains)]), index, labels)
    if design.demand.correlated:
        values = frame.to_numpy()
        products = {
            name: sum(values[:, a] * values[:, b] for a, b in pairs)
            for name, pairs in taste_products(design).items()
        }
        frame = pd.concat([frame, pd.DataFrame(products, index)], axis=1)
    notes = {"acceptance": [found[k][1] for k in range(chains)], "warmup": warmup}
    posterior = Posterior(prepared, frame, notes | {"seconds": time.perf_counter() - began})
    if not posterior.converged:
        table = posterior.table
        warn(
            f"The chains have not mixed for {listed(posterior._unmixed())}: the largest R-hat is "
            f"{table['r_hat'].max():.3f} (it should be below {MAX_R_HAT}) and the smallest "
            "effective "
            f"sample size {table['ess'].min():.0f} (at least {MIN_EFFECTIVE}). Take more draws."
        )
    return posterior


class Posterior:
    """`draws` has a row for each chain and draw; `table` summarises each of its columns.

    Parameters
    ----------
    prepared, draws, diagnostics
        The model, the draws, and "acceptance", "warmup" and "seconds". `Model.sample` supplies
        them.

    Examples
    --------
    The methods' examples use this `posterior`.

    >>> posterior = small.sample(draws=1000, chains=1)
    >>> print(posterior.params["beta[p]"].round(1))
    -2.0
    """

    diagnostics: dict[str, Any]

    def __init__(
        self, prepared: Prepared, draws: pd.DataFrame, diagnostics: dict[str, object]
    ) -> None:
        self._prepared, self.draws, self.diagnostics = prepared, draws, diagnostics
        self.table = _described(draws, 0.95)
        self.table["ess"] = [mixing.effective_size(self._by_chain(label)) for label in draws]
        self.table["r_hat"] = [mixing.r_hat(self._by_chain(label)) for label in draws]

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
        problem, options = self._prepared.problem, FitOptions(threads=1)
        count = min(checks.whole(2)("draws", draws), len(self.draws))
        values = self.draws[problem.design.labels].to_numpy()
        chosen = values[np.linspace(0, len(values) - 1, count).astype(int)]
        estimate = fitting.evaluate(problem, options, dict(enumerate(chosen[count // 2])))
        centre = Fitted(self._prepared, problem, options, estimate).state()
        near = Draws(self._prepared, problem, options, None, centre, None)
        rows = [flattened(function(Fit(near.at(params)))) for params in chosen]
        frame = pd.DataFrame(np.array([row.to_numpy() for row in rows]), columns=rows[0].index)
        return _described(frame, checks.fraction("level", level))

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
        chains, draws = self.draws.index.levshape
        title = [
            f"Posterior from {chains} chains of {draws:,} draws, after "
            f"{self.diagnostics['warmup']:,} of warm-up"
        ]
        title += [] if self.converged else ["THE CHAINS HAVE NOT MIXED"]
        note = "Acceptance rates: " + ", ".join(
            f"{rate:.2f}" for rate in self.diagnostics["acceptance"]
        )
        return Sheet(header, rows, footer, title, [*notes, note])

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
