"""Columns of the user's table that the model does not use, and that a counterfactual may name."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from mpecblp.analysis.matching import observed_rows
from mpecblp.arrays import Array, Indices
from mpecblp.data.cells import Cells
from mpecblp.data.ids import Ids
from mpecblp.data.markets import Markets
from mpecblp.data.numerals import readings
from mpecblp.data.table import Table
from mpecblp.errors import InputError
from mpecblp.spec.expressions import mentioned


def with_named_columns(changed: Table, observed: Markets, texts: Iterable[str]) -> Table:
    """Changed data with the unused columns that it lacks and that some texts name.

    A row has the value of the observed row that it continues, and an entrant has none.
    """
    old = observed.table
    used = {old.position(name) for name in (*old.uses.numbers, *old.uses.ids)}
    named = dict.fromkeys(name for text in texts for name in (text, *mentioned(text)))
    lacking = [name for name in named if old.source.find(name) and not changed.has(name)]
    positions = sorted({old.position(name) for name in lacking} - used)
    if not positions:
        return changed
    origin = np.full(len(changed.source.frame), -1)
    origin[changed.rows] = observed_rows(observed, changed)
    source = changed.source
    for position in positions:
        name = old.columns[position]
        values, ids = _carried(old, name, origin)
        added = len(source.columns)
        labels = old.labels_set_aside(name)
        unit = old.source.times.get(position)
        source = replace(
            source,
            frame=source.frame.assign(**{name: values}),
            ids={**source.ids, added: ids},
            labels={**source.labels, added: labels} if labels else source.labels,
            times={**source.times, added: unit} if unit else source.times,
            singles={*source.singles, added} if old.is_single(name) else source.singles,
        )
    return replace(changed, cells=Cells(source, changed.cells.scope)).defining(changed.definitions)


def _carried(old: Table, name: str, origin: Indices) -> tuple[Array | pd.Categorical, Ids]:
    """A column's cells and its ids, for rows with this `origin`."""
    ids = old.ids_with_gaps(name)
    carried = Ids(np.append(ids.codes, -1)[origin], ids.labels)
    if not old.is_categorical(name):
        with suppress(InputError):  # some cell is a word
            return np.append(old.numbers_with_gaps(name), np.nan)[origin], carried
    return pd.Categorical.from_codes(carried.codes, carried.labels), carried


def with_saved_columns(table: Table, requested: Sequence[str]) -> pd.DataFrame:
    """The columns that were used, and for a loaded fit those that were saved on request."""
    frame = table.understood()
    if not requested:
        return frame
    frame = frame.assign(**{name: _cells(table, name) for name in requested})
    return frame[sorted(frame.columns, key=table.position)]


def _cells(table: Table, name: str) -> Array | pd.Index:
    """Numbers, unless that would lose a value label or the zeros of an id such as 007."""
    position = table.position(name)
    if position not in table.source.ids:
        return table.source.frame.iloc[table.rows, position].to_numpy()
    ids = table.ids_with_gaps(name)
    texts = [label for label in ids.labels if isinstance(label, str)]
    are_amounts = all(map(readings, texts)) and not all(text.isdigit() for text in texts)
    if are_amounts and not table.is_categorical(name):
        with suppress(InputError):
            return table.numbers_with_gaps(name)
    return ids.by_row()
