"""Which columns were rounded to single precision, whose rounding must not count as variation."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.ids import were_single
from mpecblp.data.source import folded
from mpecblp.data.table import Table

SINGLE = 3e-7  # relative to a column's length: a few roundings to 24 bits
_SAMPLE = 1000


def _has_digits(values: Array, digits: int) -> bool:
    """Whether so many significant digits give every value."""
    scaled = values / 10.0 ** (np.floor(np.log10(np.abs(values))) + 1 - digits)
    return bool((np.abs(scaled - np.round(scaled)) < 1e-5).all())


def is_rounded(values: Array) -> bool:
    """Also if the column has since become a double, or been written as text."""
    fractions = values[np.isfinite(values) & (values != np.round(values))]
    with np.errstate(all="ignore"):
        return were_single(values) or (_has_digits(fractions, 9) and not _has_digits(fractions, 6))


def rounded_columns(table: Table) -> frozenset[str]:
    """Their folded names. A saved fit from before this was allowed for has none."""
    source = table.source
    if source.is_version_5:
        return frozenset()
    sample = table.take(slice(None, None, max(len(table) // _SAMPLE, 1)))
    names = set()
    for position, dtype in enumerate(source.frame.dtypes):
        if dtype.kind == "f":
            values = source.frame.iloc[sample.rows, position].to_numpy(float, na_value=np.nan)
        elif dtype.kind == "O" and source.columns[position] in table.uses.numbers:
            values = sample.numbers_with_gaps(source.columns[position])  # as a saved fit has them
        else:
            continue
        if is_rounded(values):
            names.add(source.folded_columns[position])
    return frozenset(names)


def precisions(labels: Sequence[str], rounded: Collection[str]) -> Array:
    """By term or instrument: `SINGLE` if its label names a `rounded` column, and otherwise zero."""
    if not rounded:
        return np.zeros(len(labels))
    named = re.compile(rf"(?<!\w)({'|'.join(map(re.escape, rounded))})(?!\w)")
    return np.array([SINGLE if named.search(folded(label)) else 0.0 for label in labels])
