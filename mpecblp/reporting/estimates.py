"""Labelled estimates with normal standard errors, and the table that shows them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Array
from mpecblp.reporting.sheet import Cell, Number, Sheet
from mpecblp.spec import checks

IN_LOGS, MEAN = "lognormal: in logs", "lognormal: implied mean"
LOGNORMAL_NOTE = (
    "A lognormal coefficient is ±exp(index). Its rows in logs are those of the index, where zero "
    "does not mean no effect, and mean[...] is the mean of the coefficient itself."
)


@dataclass(frozen=True)
class Remarks:
    """What every table of some estimates must say beside the numbers."""

    in_logs: Sequence[str] = ()  # the labels of the parameters of a lognormal's logarithm
    means: Estimates | None = None  # of the lognormal coefficients
    instrumented: Sequence[str] | None = None
    concerns: Sequence[str] = ()


def scouting_line(notes: Mapping[str, Any]) -> str:
    count = len(notes["optima"])
    return (
        f"Search: NFXP scouts tried {notes['scout_starts']} starts and found {count} "
        f"{'optimum' if count == 1 else 'optima'}; {notes['method'].upper()} finished"
    )


class Estimates(ABC):
    """A fixed parameter has a standard error of zero, and no z or p."""

    @property
    @abstractmethod
    def params(self) -> pd.Series: ...

    @property
    @abstractmethod
    def cov(self) -> pd.DataFrame: ...

    @property
    def std_errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.cov).clip(0)), self.params.index, name="std_error")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, for the hypothesis that each parameter is zero."""
        from scipy.special import ndtr

        return (2 * ndtr(-self._zvalues().abs())).rename("pvalue")

    def _zvalues(self) -> pd.Series:
        return self.params / self.std_errors.where(self.std_errors > 0)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        from scipy.special import ndtri

        half = ndtri(0.5 + checks.fraction("level", level) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def _rows(self, level: float) -> list[list[Cell]]:
        columns = (
            self.params,
            self.std_errors,
            self._zvalues(),
            self.pvalues,
            *self.conf_int(level).T.to_numpy(),
        )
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
        return Sheet(header, rows, more, title, [*notes, *concerns])

    def _remarks(self) -> Remarks:
        return Remarks()

    def summary(self, level: float = 0.95) -> Sheet:
        return self._sheet(level, (), ())

    def _statistics(self) -> dict[str, Cell]:
        """The lines below the estimates when several fits stand side by side."""
        return {}

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class DerivedEstimates(Estimates):
    """Quantities computed from a fit, with their covariance."""

    def __init__(self, values: pd.Series, cov: Array, in_logs: Sequence[str] = ()) -> None:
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
