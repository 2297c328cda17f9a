"""The cells of one column, read as numbers or as ids."""

import re

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data import numerals
from mpecblp.data.ids import DOUBTFUL, Ids, key
from mpecblp.data.source import Source


class StrayCellError(ValueError):
    """The `cell`, which is in the `rows`, cannot be read as a number."""

    def __init__(self, cause: str, cell: object, rows: Mask) -> None:
        super().__init__(cause)
        self.cell, self.rows = cell, rows


def is_single(column: pd.Series) -> bool:
    return bool(getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32)


def are_categories(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if pd.api.types.is_numeric_dtype(column):
        return False
    cells = [str(cell).strip() for cell in column.dropna().unique()[:1000]]
    cells = [cell for cell in cells if not numerals.MISSING.fullmatch(cell)]
    numeric = sum(bool(numerals.readings(c) or re.match(r"\W*\d+[.,]\d", c)) for c in cells)
    return 2 * numeric < len(cells)


def numbers(column: pd.Series, source: Source) -> Array:
    if pd.api.types.is_numeric_dtype(column) and column.dtype.kind != "c":
        return column.to_numpy(float, na_value=np.nan)
    codes, distinct = pd.factorize(column.to_numpy(object))
    text = np.array([isinstance(cell, str) for cell in distinct], dtype=bool)
    values = np.full(len(distinct) + 1, np.nan)
    for i in np.flatnonzero(~text):
        cell = distinct[i]
        if not hasattr(cell, "__float__") or isinstance(cell, complex | np.complexfloating):
            raise StrayCellError("is not a number", cell, codes == i)
        values[i] = float(cell)
    try:
        values[:-1][text] = numerals.parse(distinct[text].tolist(), source.decimal, source.points)
    except numerals.UnreadableError as error:
        i = np.flatnonzero(text)[error.position]
        raise StrayCellError(str(error), distinct[i], codes == i) from None
    return values[codes]


def ids(source: Source, position: int, rows: Indices | slice) -> Ids:
    if position in source.ids:
        return source.ids[position].take(rows)
    if source.spelled:
        return Ids.of(source.spelled(position).iloc[rows]).from_text()
    coded = Ids.of(source.frame.iloc[rows, position])
    if not (labels := source.labels.get(position)):
        return coded
    whole = [int(c) if isinstance(c, float) and c.is_integer() else c for c in coded.labels]
    named = [labels.get(code, code) for code in whole]
    distinct = len(set(map(key, named)) - {""}) == len(named)
    return coded.renamed(named) if distinct else coded


def are_exact_floats(found: Ids, limit: int = 2**53) -> bool:
    """Whether the ids are numbers that floats keep apart."""
    labels = found.labels
    return pd.api.types.is_numeric_dtype(labels) and not (np.abs(labels * 1.0) >= limit).any()


def doubt(found: Ids, single: bool) -> str:
    """Why these ids may not be the ones that the user means, as the end of a sentence."""
    if pair := found.lookalikes():
        return f"has both {pair[0]!r} and {pair[1]!r}. They count as different ids."
    if found.labels.dtype.kind == "O" and "+" not in found.positions:
        for mark in filter(DOUBTFUL.fullmatch, found.positions):
            return (
                f"holds {mark!r}, which counts as an id. If it is a missing value, leave it empty."
            )
    if found.labels.dtype.kind == "f" and not are_exact_floats(found, 2 ** (24 if single else 53)):
        return (
            f"holds ids as {'single-precision ' * single}floats, which cannot keep all the digits "
            f"of one as large as {np.abs(found.labels).max():.0f}, so distinct ids may have "
            "merged. Store them as integers or text."
        )
    return ""
