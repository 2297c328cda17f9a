"""A test between models of conduct: its inputs from a fit, and its result."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.scale import sales_column
from mpecblp.api.inference_concerns import FEW_CLUSTERS
from mpecblp.arrays import Array, Indices
from mpecblp.data.absorb import Absorber
from mpecblp.data.dependence import grouping
from mpecblp.data.equation import build_equation
from mpecblp.data.formulas import expand_formula
from mpecblp.data.instruments import expand_instruments
from mpecblp.data.problem import Problem
from mpecblp.data.terms import CONSTANT, matrix
from mpecblp.economics.moments import Scores
from mpecblp.errors import ConvergenceError, InputError, listed, warn
from mpecblp.estimators.system import System
from mpecblp.inference.covariance import influence
from mpecblp.inference.effective_f import POWERS, SIZES, critical_values
from mpecblp.inference.estimate import Estimate
from mpecblp.inference.rivers_vuong import Compared
from mpecblp.reporting.sheet import Sheet
from mpecblp.runtime import Runtime
from mpecblp.spec import checks
from mpecblp.spec.conduct import Conduct, conduct_of


def _short(conduct: Conduct) -> str:
    given = (f"{k}={v}" for k, v in vars(conduct).items() if k != "kind" and v)
    return ", ".join([conduct.kind, *given]).replace("retailer=True", "one retailer")


def named_models(given: Any) -> dict[str, Conduct]:
    if isinstance(given, Mapping):
        found = {str(name): conduct_of(f"models[{name}]", x) for name, x in given.items()}
    elif isinstance(given, list | tuple):
        names = [x if isinstance(x, str) else _short(conduct_of("models", x)) for x in given]
        found = {name: conduct_of("models", x) for name, x in zip(names, given, strict=True)}
    if not isinstance(given, Mapping | list | tuple) or not 2 <= len(found) == len(given):
        raise checks.wrong("models", "a list or dict of two or more different conducts", given)
    return found


class CostEquation:
    """The instruments `z`, orthonormal and without the cost shifters and effects."""

    def __init__(
        self, problem: Problem, formula: str, instruments: Sequence[str], absorb: Sequence[str]
    ) -> None:
        design, table = problem.design, problem.table
        terms = [t for t in expand_formula(formula, table) if t != CONSTANT or not absorb]
        outcomes = [x for x in (design.products.price, sales_column(design)) if x and table.has(x)]
        if built := [t.label for t in terms if any(t.involves(table, x) for x in outcomes)]:
            raise InputError(
                f"The conduct test takes the cost shifters as exogenous, unlike {listed(built)}."
            )
        given = expand_instruments(instruments, table, design, CONSTANT in terms or bool(absorb))
        if built := [
            x.label
            for x in given
            if set(map(table.position, outcomes)) & set(map(table.position, x.uses))
        ]:
            raise InputError(f"The instrument {listed(built)} is built from prices or sales.")
        excluded = [column for instrument in given for column in instrument.build()]
        labels, x = [term.label for term in terms], matrix(terms, table)
        self._absorb, exogenous = Absorber(absorb, table), np.zeros(len(terms), dtype=bool)
        equation = build_equation(
            "conduct test", (), labels, x, exogenous, excluded, self._absorb, table
        )
        self._shifters, self.z = np.hsplit(equation.z, [len(terms)])
        if not self.z.shape[1]:
            raise InputError(
                "The conduct test needs `instruments` that are not among the cost shifters, such "
                'as "sum_rivals(x)".'
            )

    def errors(self, costs: Array) -> Array:
        found = self._absorb(costs[:, None])[:, 0]
        return np.asarray(found - self._shifters @ (self._shifters.T @ found))


def margin_slopes(problem: Problem, conduct: Conduct, params: Array, runtime: Runtime) -> Array:
    """Rows × parameters, with the shares inverted anew."""
    other = dataclasses.replace(problem, markets=problem.markets.with_conduct(conduct))
    system = System(other, runtime, quantities=("markup",))
    if (solution := system.solve(params)) is None:
        raise ConvergenceError(f"The margins under {conduct} could not be differentiated.")
    found = np.zeros((len(problem.shares), len(params)))
    found[:, system.theta] = np.vstack([np.vstack(part.tangents[1]) for part in solution.parts])
    return found


def influences(problem: Problem, estimate: Estimate, runtime: Runtime) -> Array:
    """Each row's part of the estimates' error, and then rows for that of any surveys."""
    response = -influence(estimate.jacobian, estimate.weight, estimate.directions)
    response[list(estimate.zero_sigmas)] = 0.0
    if not np.isfinite(response).all() or not np.isfinite(np.diag(estimate.cov)).any():
        raise InputError("Demand has no standard errors to allow for. Give adjust=False.")
    system = System(problem, runtime)
    solution = system.solve(estimate.params)
    assert solution is not None
    by_row, further = np.zeros((len(problem.shares), len(response))), []
    spreads = system.spreads(solution, estimate.params)
    for rows, spread in zip(problem.moments.rows, spreads, strict=True):
        if isinstance(spread, Scores):
            by_row += (spread.z @ response[:, rows].T) * spread.errors[:, None]
        else:
            values, vectors = np.linalg.eigh(spread)
            further.append((response[:, rows] @ vectors * np.sqrt(values.clip(0))).T)
    return np.vstack([by_row - by_row.mean(axis=0), *further])


def clusters_of(problem: Problem, cluster: str | bool | None, kind: str, count: int) -> Indices:
    """For `count` rows, of which any beyond the data's stand alone. None follows the fit."""
    groups = grouping(problem, kind)
    if isinstance(cluster, str):
        codes = problem.table.ids(cluster).codes
    elif cluster is None and groups.kind == "clustered":
        codes = groups.codes
    else:
        codes = problem.clusters if cluster else np.arange(len(problem.shares))
    number = int(codes.max()) + 1
    if number < FEW_CLUSTERS:
        warn(
            f"With only {number} clusters, the conduct test rejects too often. Give a finer "
            "`cluster`, or cluster=False."
        )
    return np.append(codes, number + np.arange(count - len(codes)))


class ConductTest:
    """What `Fit.conduct_test` returns.

    Parameters
    ----------
    names, found, count, level
        The models, their comparison, the number of instruments and the confidence set's level.

    Examples
    --------
    >>> test = fit.conduct_test(["bertrand", "monopoly"], costs="sugar", absorb="firm_ids",
    ...                         instruments=["demand_instruments0", "demand_instruments1"])
    >>> test.confidence_set
    ['bertrand', 'monopoly']
    """

    def __init__(self, names: Sequence[str], found: Compared, count: int, level: float) -> None:
        self._names, self._found, self._count, self._level = list(names), found, count, level
        for a, b in itertools.combinations(range(len(names)), 2):
            if np.isnan(found.statistics[a, b]):
                warn(
                    f"{names[a]} and {names[b]} imply the same cost errors, so no test parts them."
                )

    @property
    def statistics(self) -> pd.DataFrame:
        """Model by model, and standard normal if both fit equally. Negative favours the row."""
        return pd.DataFrame(self._found.statistics, self._names, self._names, copy=True)

    @property
    def effective_f(self) -> pd.DataFrame:
        """Model by model, how well the instruments tell the two apart."""
        return pd.DataFrame(self._found.effective_f, self._names, self._names, copy=True)

    @property
    def pvalues(self) -> pd.Series:
        """By model, for the hypothesis that it is among those that fit best."""
        return pd.Series(self._found.pvalues, self._names, name="pvalue", copy=True)

    @property
    def confidence_set(self) -> list[str]:
        """The models that are not rejected."""
        return [name for name, p in self.pvalues.items() if p > 1 - self._level]

    @cached_property
    def _pairs(self) -> pd.DataFrame:
        found, rows = self._found, {}
        for pair in itertools.combinations(range(len(self._names)), 2):
            if np.isfinite(rho := found.rho[pair]):
                own = found.statistics[pair], found.effective_f[pair], rho
                rows[tuple(self._names[k] for k in pair)] = *own, *critical_values(self._count, rho)
        columns = ["statistic", "effective_f", "rho", *(f"size_{x:g}" for x in SIZES)]
        index = pd.MultiIndex.from_arrays(
            [[x[k] for x in rows] for k in (0, 1)], names=["model", "against"]
        )
        return pd.DataFrame(list(rows.values()), index, columns + [f"power_{x:g}" for x in POWERS])

    @property
    def pairs(self) -> pd.DataFrame:
        """By pair: the statistic, F and its ρ, and F's critical values by size and power."""
        return self._pairs.copy()

    def summary(self) -> Sheet:
        """The table of pairs, with the confidence set and any weak instruments below it."""
        pairs, notes = self._pairs, ["A negative statistic favours the first model."]
        each = (f"{name} {p:.3f}" for name, p in self.pvalues.items())
        notes.append(f"Confidence set ({100 * self._level:g}%): {'; '.join(self.confidence_set)}")
        notes.append(f"p-values: {'; '.join(each)}")
        for column, harm in (
            (f"size_{SIZES[1]:g}", "a 5% test may reject over 10% of the time"),
            (f"power_{POWERS[0]:g}", "the test may have little power, so a tie says little"),
        ):
            if len(weak := pairs.index[pairs["effective_f"] < pairs[column]]):
                notes.append(f"Weak instruments for {listed(weak)}: {harm}.")
        title = f"Rivers–Vuong tests of conduct, with {self._count} instrument"
        shown = pairs.rename(columns=lambda name: name.replace("_f", " F").replace("_", " "))
        return Sheet.of(shown, "{:.3f}", [title + "s" * (self._count > 1)], notes)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
