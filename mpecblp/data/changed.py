"""The columns of changed data, read as those of the estimation were."""

import dataclasses

import numpy as np
import pandas as pd

from mpecblp.data import numerals
from mpecblp.data.computed import PRICE
from mpecblp.data.ids import Ids, key
from mpecblp.data.source import Source
from mpecblp.data.stata_time import respelled
from mpecblp.data.table import Table
from mpecblp.errors import InputError, listed


def aligned(source: Source, estimated: Table) -> Table:
    """What was an id stays one, and a value label stands for its code."""
    table, frame, ids = Table.of(source), source.frame.copy(deep=False), {}
    if estimated.has(PRICE) and table.has(PRICE) and (price := estimated.expression(PRICE)):
        raise InputError(
            f"The price is {price.text}, so the column {PRICE!r} of {table.name} would not be "
            f"used. Change {listed(price.names())} instead."
        )
    for name in filter(table.has, estimated.uses.ids):
        i, old = table.position(name), estimated.ids_with_gaps(name)
        dated = i in source.times or frame.iloc[:, i].dtype.kind == "M"
        if dated and (labels := respelled((new := table.ids_with_gaps(name)).labels, old.labels)):
            ids[i] = new.renamed(labels)
            if pd.api.types.is_numeric_dtype(old.labels):
                frame.isetitem(i, np.append(np.array(labels, dtype=float), np.nan)[new.codes])
            continue
        if i in source.labels or pd.api.types.is_numeric_dtype(old.labels):
            continue
        if any(map(numerals.MISSING.fullmatch, old.positions)):
            column = source.spelled(i) if source.spelled else frame.iloc[:, i]
            ids[i] = Ids.of(column, known=old.positions)
        if name in estimated.uses.numbers and not estimated.is_categorical(name):
            new = ids[i] if i in ids else table.ids_with_gaps(name)
            ids[i], values = _with_codes(new, old, estimated.numbers_with_gaps(name))
            frame.isetitem(i, values)
    return Table.of(dataclasses.replace(source, frame=frame, ids=ids)).defining(
        estimated.definitions
    )


def _with_codes(new: Ids, old: Ids, codes: np.ndarray) -> tuple[Ids, np.ndarray]:
    """The ids and the numbers of a column that may give either for each row."""
    numbers = np.empty(len(old))
    numbers[old.codes[old.codes >= 0]] = codes[old.codes >= 0]
    known = {
        key(number): (label, number)
        for label, number in zip(old.labels, numbers, strict=True)
        if not numerals.readings(str(label))  # 7 does not stand for 007
    }
    known |= {name: (old.labels[k], numbers[k]) for name, k in old.positions.items()}
    pairs = [
        known.get(name, (new.labels[k], numerals.readings(name).get(".", np.nan)))
        for name, k in new.positions.items()
    ]
    values = np.array([*(number for _, number in pairs), np.nan])
    return new.renamed([label for label, _ in pairs]), values[new.codes]
