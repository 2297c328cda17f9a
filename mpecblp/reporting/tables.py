"""Tables for a paper."""

from collections.abc import Mapping, Sequence

import pandas as pd

from mpecblp.reporting.estimates import IN_LOGS, LOGNORMAL_NOTE, MEAN, Estimates, Remarks
from mpecblp.reporting.sheet import Cell, Number, Sheet
from mpecblp.spec import checks

_KINDS = ("beta", "sigma", "pi", "mean", "rho", "gamma")


def table(
    content: Estimates | Sequence[Estimates] | Mapping[str, Estimates] | pd.DataFrame | pd.Series,
    *,
    digits: int = 3,
) -> Sheet:
    """Fits side by side with standard errors in brackets, or any labelled frame.

    Give one fit, a list, or a dict by column title. The result has `to_latex`, `to_markdown` and
    `to_csv`.
    """
    pattern = f"{{:.{checks.whole(0, 15)('digits', digits)}f}}"
    if isinstance(content, pd.DataFrame | pd.Series):
        return Sheet.of(pd.DataFrame(content), pattern)
    content = [content] if isinstance(content, Estimates) else content
    if isinstance(content, list | tuple):
        content = {f"({k})": fit for k, fit in enumerate(content, 1)}
    if (
        not isinstance(content, Mapping)
        or not content
        or not all(isinstance(f, Estimates) for f in content.values())
    ):
        raise checks.wrong("content", "a fit, a list or dict of fits, or a frame", content)
    return _side_by_side({str(name): fit for name, fit in content.items()}, pattern)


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
    for key in keys:
        found = [column.get(key) for column in columns]
        rows.append([key[0], *(Number(x[0], pattern) if x else "" for x in found)])
        rows.append(["", *(error(x[1]) if x else "" for x in found)])
        rows[-2] += [key[1]] * marked
        rows[-1] += [""] * marked
    statistics = [fit._statistics() for fit in fits.values()]
    for each, remark in zip(statistics, remarks.values(), strict=True):
        if remark.instrumented is not None:
            each["Endogenous"] = ", ".join(remark.instrumented) or "none"
    names = dict.fromkeys(name for each in statistics for name in each)
    footer = [[n, *(each.get(n, "") for each in statistics), *[""] * marked] for n in names]
    notes = ["Standard errors in parentheses.", *[LOGNORMAL_NOTE] * marked]
    notes += [f"Concern in {n}: {text}" for n, each in remarks.items() for text in each.concerns]
    return Sheet(["", *fits, *["Note"] * marked], rows, footer, (), notes)
