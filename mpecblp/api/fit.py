"""The result of an estimation."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.other_conduct import Imposed
from mpecblp.api import concerns, storage, surveyed
from mpecblp.api.competition import Competition
from mpecblp.api.conduct import ConductTests
from mpecblp.api.draws import Drawn
from mpecblp.api.robustness import Robustness
from mpecblp.blas import one_blas_thread
from mpecblp.concern import Concern
from mpecblp.errors import InputError
from mpecblp.estimators.space import by_position
from mpecblp.estimators.weighting import declared_weight
from mpecblp.files import PathLike, write_atomically
from mpecblp.inference.first_stage import instrumented
from mpecblp.inference.tastes import in_logs, logit_normal, taste_means
from mpecblp.reporting.estimates import (
    Estimates,
    LognormalMeans,
    Remarks,
    scouting_line,
)
from mpecblp.reporting.report import fit_page, optima_table
from mpecblp.reporting.sheet import Cell, Number, Sheet
from mpecblp.runtime import running
from mpecblp.spec import checks
from mpecblp.spec.conduct import Conduct
from mpecblp.spec.survey import Survey


class Fit(ConductTests, Robustness, Competition, Estimates):
    """Estimates, and all that follows from them.

    Parameters
    ----------
    fitted
        The model and its estimate. `Model.fit`, `Model.evaluate` and `load` supply it.

    Examples
    --------
    >>> print(f"{fit.objective:.2f}", fit.converged)
    4.56 True
    """

    @property
    def params(self) -> pd.Series:
        return pd.Series(
            self._source.params, self._problem.design.labels, name="estimate", copy=True
        )

    @property
    def _imposed(self) -> Imposed:
        fixed = list(by_position(self._problem.design, self._options.fixed, "fixed"))
        if isinstance(self._source, Drawn):  # its fit has been warned of the conditions
            return Imposed(fixed)
        notes = self._estimate.diagnostics
        binding = [item["restriction"] for item in notes.restrictions or () if item["binding"]]
        return Imposed(fixed, [*binding, *(item["target"] for item in notes.targets or ())])

    @property
    def cov(self) -> pd.DataFrame:
        labels = self._problem.design.labels
        cov = pd.DataFrame(self._estimate.cov, labels, labels, copy=True)
        zero = [labels.index(label) for label in self._estimate.diagnostics.at_zero or ()]
        cov.iloc[zero] = cov.iloc[:, zero] = np.nan  # what is held there is for the variance
        return cov

    @property
    def objective(self) -> float:
        """N·ḡ′Wḡ, which is ξ′Z(Z′Z)⁻¹Z′ξ in step one."""
        return self._estimate.objective

    @property
    def converged(self) -> bool:
        """Whether the share equations and the first- and second-order conditions were verified."""
        return self._estimate.converged

    @property
    def concerns(self) -> list[Concern]:
        """What to know before trusting this fit. Each was also a warning; a sound fit has none."""
        found = self._estimate.diagnostics.concerns
        if found is None and self.converged:  # saved in format version 1
            with running(1):
                found = concerns.of_gmm(self._problem, self._options, self._estimate)
        return list(found or ())

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The sizes and the record of the search, such as "iterations", "seconds" and "trace"."""
        markets = self._problem.markets
        sizes = {"rows": len(markets.table), "markets": len(markets)}
        sizes |= {
            "agents": int(markets.population.counts.max()),
            "moments": len(self._estimate.moments),
        }
        agents = self._prepared.declared.agents
        sizes |= {"burn": agents.burn} if agents.rule in ("halton", "scrambled_halton") else {}
        return sizes | copy.deepcopy(self._estimate.diagnostics.as_dict())

    @property
    def weighting_matrix(self) -> pd.DataFrame:
        """The last step's W, by instrument. It can be passed back as `weighting`."""
        return declared_weight(self._problem, self._estimate.weight)

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct optima of the first GMM step, best first, with their counts of starts."""
        return optima_table(self._estimate.diagnostics.optima or [], self._problem.design.labels)

    @property
    def restrictions(self) -> pd.DataFrame:
        """Whether each restriction binds, its multiplier and its slack."""
        columns = ["restriction", "binding", "rows_binding", "multiplier", "slack"]
        return pd.DataFrame(self._estimate.diagnostics.restrictions, columns=columns).set_index(
            "restriction"
        )

    @property
    def delta(self) -> pd.Series:
        """Mean utilities."""
        return self._problem.markets.by_row(self._source.delta, "delta")

    @property
    def xi(self) -> pd.Series:
        """Unobserved quality, net of the absorbed effects."""
        return self._problem.markets.by_row(self._estimate.errors[0], "xi")

    @property
    def omega(self) -> pd.Series:
        """The error of the cost equation, net of its absorbed effects."""
        if self._problem.design.supply is None:
            raise InputError("ω belongs to a supply side, and this model has none.")
        return self._problem.markets.by_row(self._estimate.errors[1], "omega")

    def survey_moments(self) -> pd.DataFrame:
        """By survey and moment: the `observed` statistic, its `std_error`, and the `model`'s."""
        return surveyed.survey_table(self._problem, self._estimate)

    @one_blas_thread()
    def simulate_survey(
        self, survey: Survey, *, second: bool = False, seed: int = 0
    ) -> pd.DataFrame:
        """Records drawn from this model: each respondent's market, agent data and choice.

        Parameters
        ----------
        survey
            Its `size` and who it samples. It needs no moments.
        second
            Draw second choices too, as `removes` also does.
        seed
            Seeds the draws.

        Examples
        --------
        >>> records = fit.simulate_survey(blp.Survey("buyers", size=500, where="inside"))
        """
        if not isinstance(survey, Survey):
            raise checks.wrong("survey", "Survey(...)", survey)
        options = checks.flag("second", second), checks.whole(0)("seed", seed)
        agents = self._prepared.declared.agents
        return surveyed.simulate_survey(self._problem, agents, self._estimate, survey, *options)

    def summary(self, level: float = 0.95) -> Sheet:
        """The table of estimates. It prints, and has `to_latex`, `to_markdown` and `to_csv`.

        Parameters
        ----------
        level
            The probability with which an interval covers the true value.

        Examples
        --------
        >>> latex = fit.summary(0.9).to_latex()
        """
        design, notes = self._problem.design, self.diagnostics
        name = "random-coefficients " * design.is_random + design.choice.name
        name += " with constant expenditure" * design.demand.expenditure
        conduct = [f"Conduct: {design.conduct}"] * (design.conduct != Conduct())
        if self._is_calibrated:
            lines = [f"Target {x['target']}: {x['model']:.6g}" for x in notes["targets"]]
            sizes = f"{notes['rows']:,} rows, {notes['markets']:,} market" + "s" * (
                notes["markets"] > 1
            )
            title = [f"{name.capitalize()}, calibrated", f"{sizes}; no standard errors"]
            return self._sheet(level, title, [*conduct, *lines])
        how = (
            "in closed form" if notes["form"] == "closed form" else f"by {notes['method'].upper()}"
        )
        steps, agents = (
            len(notes["step_objectives"]),
            f", {notes['agents']:,} agents" * design.is_random,
        )
        instruments = "optimal instruments" if "optimal_rounds" in notes else "moments"
        instruments = instruments.removesuffix("s" * (notes["moments"] == 1))
        title = [
            f"{name.capitalize()}{' with supply' * bool(design.supply)}, "
            + (
                "at given parameters"
                if notes["method"] == "evaluate"
                else "by least squares"
                if self._problem.is_least_squares
                else f"continuously updated GMM {how}"
                if self._options.steps == "continuous" and steps > 2
                else f"GMM in {steps} step{'s' * (steps > 1)} {how}"
            ),
            f"{notes['rows']:,} rows, {notes['markets']:,} markets{agents}, {notes['moments']} "
            f"{instruments}; "
            f"{self._options.covariance} errors"
            + ", with simulation error"
            * bool(self._options.resample_agents and self.converged),
        ]
        lines = [*conduct, f"Objective = {self.objective:.6f}; {self.hansen_test()}"]
        if self.converged:
            lines.append(
                f"Converged: share residual {notes['share_residual']:.0e}, projected gradient "
                f"{notes['projected_gradient']:.0e}"
            )
        elif notes["method"] != "evaluate":
            title.append("NOT CONVERGED")
            lines.append(f"Not converged: {'; '.join(notes['faults'])}")
        if "scout_starts" in notes:
            lines.append(scouting_line(notes))
        if "failed_starts" in notes:
            counts = [optimum["starts"] for optimum in notes["optima"]] or [0]
            lines.append(
                f"Starts: {counts[0]} reached this optimum, {sum(counts[1:])} another, "
                f"{notes['failed_starts']} none"
            )
        for item in notes["restrictions"]:
            state = f"binds, multiplier {item['multiplier']:.4g}" if item["binding"] else "is slack"
            lines.append(f"Restriction {item['restriction']} {state}")
        for (survey, moment), row in self.survey_moments().iterrows():
            lines.append(
                f"{survey}: {moment} is {row['observed']:.4g} (s.e. {row['std_error']:.2g}) in the "
                f"survey and {row['model']:.4g} in the model"
            )
        more = self.taste_covariance()._rows(level) if design.demand.correlated else []
        return self._sheet(level, title, lines, more)

    def _remarks(self) -> Remarks:
        markets, estimate = self._problem.markets, self._estimate
        means = LognormalMeans(*taste_means(markets, estimate.params, estimate.cov, self._zero))
        design = markets.design
        endogenous = None if self._is_calibrated else instrumented(self._problem)
        return Remarks(in_logs(design), means, endogenous, self.concerns, logit_normal(design))

    def _statistics(self) -> dict[str, Cell]:
        found: dict[str, Cell] = {
            "Observations": Number(len(self._problem.shares), "{:,}"),
            "Markets": Number(len(self._problem.markets), "{:,}"),
        }
        if self._is_calibrated:
            return found | {"Calibrated": "yes"}
        found |= {
            "Objective": Number(self.objective, "{:.4f}"),
            "Hansen's J, p": Number(self.hansen_test().pvalue, "{:.3f}"),
        }
        return found if self.converged else found | {"Converged": "no"}

    @one_blas_thread()
    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page of estimates, diagnostics and plots.

        Parameters
        ----------
        path
            The file to write, or to replace.

        Examples
        --------
        >>> small.fit().report("report.html")
        """
        tables = {"First stage": self.first_stage()}
        tables |= {} if self._is_calibrated else {"Identification": self.identification()}
        write_atomically(path, fit_page(self, self._state, tables, self.survey_moments()))

    def save(self, path: PathLike, *, columns: Sequence[str] = ()) -> None:
        """Write one file, from which `load` gives back this fit without the original data.

        Parameters
        ----------
        path
            The file to write, or to replace. It holds the columns of your data that the fit used.
        columns
            More columns to keep, for later calls; "*" is all.

        Examples
        --------
        >>> fit.save("cereal.blp", columns=["city_ids"])
        """
        storage.save(self._fitted, path, columns)
