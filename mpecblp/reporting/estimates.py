"""Labelled estimates with normal standard errors, and the tables that show them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.reporting.sheet import Cell, Number, Sheet
from mpecblp.spec import checks

IN_LOGS, MEAN = "lognormal: in logs", "lognormal: implied mean"
LOGNORMAL_NOTE = (
    "A lognormal coefficient is ±exp(index). Its rows in logs are those of the index, where zero "
    "does not mean no effect, and mean[...] is the mean of the coefficient itself."
)
_KINDS = ("beta", "sigma", "pi", "mean", "rho", "conduct", "gamma", "phi")


@dataclass(frozen=True)
class Remarks:
    """What every table of some estimates must say beside the numbers."""

    in_logs: Sequence[str] = ()  # the labels of the parameters of a lognormal's logarithm
    means: Estimates | None = None  # of the lognormal coefficients
    instrumented: Sequence[str] | None = None
    concerns: Sequence[str] = ()
    logit_normal: Sequence[str] = ()  # the terms that have such a coefficient

    @property
    def notes(self) -> list[str]:
        return [
            f"The coefficient of {term} is 1/(1 + exp(−index)), and its rows are the index's."
            for term in self.logit_normal
        ]


def scouting_line(notes: Mapping[str, Any]) -> str:
    count = len(notes["optima"])
    return (
        f"Search: NFXP scouts tried {notes['scout_starts']} starts and found {count} "
        f"{'optimum' if count == 1 else 'optima'}; {notes['method'].upper()} finished"
    )


class Estimates(ABC):
    """Estimates by label. A fixed parameter has a standard error of zero, and no z or p."""

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The estimates, by labels such as "beta[prices]" and "sigma[sugar]"."""

    @property
    @abstractmethod
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, labelled on both sides."""

    @property
    def std_errors(self) -> pd.Series:
        """The square roots of the diagonal of `cov`."""
        return pd.Series(np.sqrt(np.diag(self.cov).clip(0)), self.params.index, name="std_error")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, for the hypothesis that each parameter is zero."""
        from scipy.special import ndtr

        return (2 * ndtr(-self._zvalues().abs())).rename("pvalue")

    def _zvalues(self) -> pd.Series:
        return self.params / self.std_errors.where(self.std_errors > 0)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Normal confidence intervals, in the columns "lower" and "upper".

        Parameters
        ----------
        level
            The probability with which an interval covers the true value.

        Examples
        --------
        >>> lower, upper = fit.conf_int(0.9).loc["beta[prices]"]
        """
        from scipy.special import ndtri

        half = ndtri(0.5 + checks.fraction("level", level) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def _rows(self, level: float) -> list[list[Cell]]:
        lower, upper = self.conf_int(level).T.to_numpy()
        columns = (self.params, self.std_errors, self._zvalues(), self.pvalues, lower, upper)
        patterns = ("{:#.6g}", "{:#.5g}", "{:.2f}", "{:.3f}", "{:#.5g}", "{:#.5g}")
        rows: list[list[Cell]] = []
        for label, *values in zip(self.params.index, *columns, strict=True):
            cells = list(map(Number, values, patterns))
            rows.append([label, *cells] if values[1] else [label, cells[0], "(fixed)", *[""] * 4])
        return rows

    def _sheet(
        self,
        level: float,
        title: Sequence[str],
        notes: Sequence[str],
        more: Sequence[list[Cell]] = (),
    ) -> Sheet:
        percent = f"{100 * level:g}%"
        header = ["", "Estimate", "Std. err.", "z", "p", f"{percent} lower", f"{percent} upper"]
        rows, remarks = self._rows(level), self._remarks()
        if remarks.instrumented is not None:
            notes = [f"Endogenous: {', '.join(remarks.instrumented) or 'none'}", *notes]
        if remarks.in_logs:
            header.append("Note")
            rows = [[*row, IN_LOGS * (row[0] in remarks.in_logs)] for row in rows]
            more = [[*row, IN_LOGS * (row[0] in remarks.in_logs)] for row in more]
            more += [[*row, MEAN] for row in (remarks.means._rows(level) if remarks.means else ())]
            notes = [*notes, LOGNORMAL_NOTE]
        concerns = [f"Concern: {concern}" for concern in remarks.concerns]
        return Sheet(header, rows, more, title, [*notes, *remarks.notes, *concerns])

    def _remarks(self) -> Remarks:
        return Remarks()

    def summary(self, level: float = 0.95) -> Sheet:
        """The table of estimates. It prints, and has `to_latex`, `to_markdown` and `to_csv`.

        Parameters
        ----------
        level
            The probability with which an interval covers the true value.

        Examples
        --------
        >>> latex = fit.taste_covariance().summary(0.9).to_latex()
        """
        return self._sheet(level, (), ())

    def _statistics(self) -> dict[str, Cell]:
        """The lines below the estimates when several fits stand side by side."""
        return {}

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class DerivedEstimates(Estimates):
    """Quantities computed from a fit, with standard errors, intervals and a table of their own.

    Parameters
    ----------
    values, cov
        The quantities by label, and their covariance matrix.
    in_logs
        The labels that tables mark as those of a lognormal coefficient's logarithm.

    Examples
    --------
    >>> sweetness = fit.minimum_distance("sugar + mushy").conf_int().loc["beta[sugar]"]
    """

    def __init__(self, values: pd.Series, cov: np.ndarray, in_logs: Sequence[str] = ()) -> None:
        self._values, self._cov = values, cov
        self._in_logs = [label for label in in_logs if label in values]

    def _remarks(self) -> Remarks:
        return Remarks(self._in_logs)

    @property
    def params(self) -> pd.Series:
        return self._values.rename("estimate")

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._cov, self._values.index, self._values.index, copy=True)


class LognormalMeans(DerivedEstimates):
    """Their intervals are normal in the logarithm, and so keep the coefficient's sign."""

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        relative = super().conf_int(level).div(self.params, axis=0) - 1
        return np.exp(relative).mul(self.params, axis=0)


def table(
    content: Estimates | Sequence[Estimates] | Mapping[str, Estimates] | pd.DataFrame | pd.Series,
    *,
    digits: int = 3,
) -> Sheet:
    """Fits side by side with standard errors in brackets, or any labelled frame, as a `Sheet`.

    Parameters
    ----------
    content
        One fit, a list of fits, a dict of them by column title, or a frame or Series.
    digits
        The decimal places shown. CSV keeps the whole value.

    Examples
    --------
    >>> plain = blp.Demand("prices", instruments="demand_instruments*", absorb="product_ids")
    >>> fits = {"Logit": blp.Model(products, plain).fit(), "Random tastes": fit}
    >>> latex = blp.table(fits, digits=2).to_latex()
    """
    pattern = f"{{:.{checks.whole(0, 15)('digits', digits)}f}}"
    if isinstance(content, pd.DataFrame | pd.Series):
        return Sheet.of(pd.DataFrame(content), pattern)
    content = [content] if isinstance(content, Estimates) else content
    if isinstance(content, list | tuple):
        content = {f"({k})": fit for k, fit in enumerate(content, 1)}
    fits = content if isinstance(content, Mapping) else {}
    if not fits or not all(isinstance(fit, Estimates) for fit in fits.values()):
        raise checks.wrong("content", "a fit, a list or dict of fits, or a frame", content)
    return _side_by_side({str(name): fit for name, fit in fits.items()}, pattern)


def _entries(fit: Estimates, remarks: Remarks) -> dict[tuple[str, str], tuple[float, float]]:
    """Estimates and errors by label and mark, so that a logarithm shares no row with a level."""
    parts = [(fit, ""), *([(remarks.means, MEAN)] if remarks.means else [])]
    return {
        (label, IN_LOGS if label in remarks.in_logs else mark): (value, error)
        for part, mark in parts
        for (label, value), error in zip(part.params.items(), part.std_errors, strict=True)
    }


def _side_by_side(fits: Mapping[str, Estimates], pattern: str) -> Sheet:
    remarks = {name: fit._remarks() for name, fit in fits.items()}
    columns = [_entries(fit, remarks[name]) for name, fit in fits.items()]
    keys = list(dict.fromkeys(key for column in columns for key in column))
    keys.sort(key=lambda key: (*_KINDS, kind := key[0].partition("[")[0]).index(kind))
    marked = any(mark for _, mark in keys)

    def error(value: float) -> Cell:
        return Number(value, f"({pattern})") if value else "(fixed)"

    rows: list[list[Cell]] = []
    for label, mark in keys:
        found = [column.get((label, mark)) for column in columns]
        rows.append([label, *(Number(x[0], pattern) if x else "" for x in found), *[mark] * marked])
        rows.append(["", *(error(x[1]) if x else "" for x in found), *[""] * marked])
    statistics = [fit._statistics() for fit in fits.values()]
    for each, remark in zip(statistics, remarks.values(), strict=True):
        if remark.instrumented is not None:
            each["Endogenous"] = ", ".join(remark.instrumented) or "none"
    names = dict.fromkeys(name for each in statistics for name in each)
    footer = [[n, *(each.get(n, "") for each in statistics), *[""] * marked] for n in names]
    notes = ["Standard errors in parentheses.", *[LOGNORMAL_NOTE] * marked]
    notes += [f"In {name}: {text}" for name, each in remarks.items() for text in each.notes]
    notes += [f"Concern in {n}: {text}" for n, each in remarks.items() for text in each.concerns]
    return Sheet(["", *fits, *["Note"] * marked], rows, footer, (), notes)
