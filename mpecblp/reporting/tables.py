"""Tables for a paper."""

from collections.abc import Mapping, Sequence

import pandas as pd

from mpecblp.reporting.estimates import Estimates
from mpecblp.reporting.sheet import Cell, Number, Sheet
from mpecblp.spec import checks

_KINDS = ("beta", "sigma", "pi", "rho", "gamma")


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
    fits = list(content.values())
    labels = list(dict.fromkeys(label for fit in fits for label in fit.params.index))
    labels.sort(key=lambda label: (*_KINDS, kind := label.partition("[")[0]).index(kind))
    columns = [(fit.params, fit.std_errors) for fit in fits]
    rows: list[list[Cell]] = []
    for label in labels:
        rows.append(
            [
                label,
                *(
                    Number(params[label], pattern) if label in params else ""
                    for params, _ in columns
                ),
            ]
        )
        errors = (errors.get(label) for _, errors in columns)
        rows.append(
            [
                "",
                *(
                    "" if e is None else Number(e, f"({pattern})") if e else "(fixed)"
                    for e in errors
                ),
            ]
        )
    statistics = [fit._statistics() for fit in fits]
    names = dict.fromkeys(name for each in statistics for name in each)
    footer = [[name, *(each.get(name, "") for each in statistics)] for name in names]
    return Sheet(["", *map(str, content)], rows, footer, (), ["Standard errors in parentheses."])
