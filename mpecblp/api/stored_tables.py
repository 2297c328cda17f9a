"""A table in a saved fit. Columns are stored as they were understood, and never read anew."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.data.cells import Cells, Uses
from mpecblp.data.computed import Definitions
from mpecblp.data.ids import THOUSANDS, Ids
from mpecblp.data.source import Source
from mpecblp.data.table import Table
from mpecblp.errors import InputError

_REMARK = "A saved fit holds only the columns that it used, and those given to save(columns=...)."


def stored_table(table: Table, names: Sequence[str]) -> dict[str, Any]:
    uses, columns = table.uses, {}
    for name in filter(None, dict.fromkeys(names)):
        # No call can use a column whose name is repeated, or whose cells are lists.
        with contextlib.suppress(InputError, TypeError, NotImplementedError):
            columns[name] = _stored_column(table, name, name in uses.ids)
    return {
        "name": table.name,
        "index": table.index,
        "columns": columns,
        "uses": {"numbers": uses.numbers, "ids": uses.ids},
        "definitions": {"texts": table.definitions.texts, "price": table.definitions.price},
        "left_out": table.left_out,
        "as_version_5": table.source.is_version_5,
    }


def _stored_column(table: Table, name: str, is_id: bool) -> dict[str, Any]:
    position = table.position(name)
    column = table.source.frame.iloc[:, position]
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
    numbers = column.to_numpy()[table.rows] if plain else None
    if not plain:
        with contextlib.suppress(InputError):  # it holds words
            numbers = table.numbers_with_gaps(name)
    has_labels = position in table.source.labels or position in table.source.ids
    ids = table.ids_with_gaps(name) if is_id or has_labels or not plain else None
    repeated_labels = table.labels_set_aside(name)
    return {
        "numbers": numbers,
        "ids": None if ids is None else (ids.codes, ids.labels),
        "categorical": table.is_categorical(name),
        "single": table.is_single(name),
        "time_unit": table.source.times.get(position),
        "value_labels": [(float(code), str(label)) for code, label in repeated_labels.items()],
    }


def restored_table(stored: dict[str, Any]) -> Table:
    values, ids = {}, {}
    for i, (name, column) in enumerate(stored["columns"].items()):
        if column["ids"] is not None:
            ids[i] = Ids(*column["ids"])
        if column["categorical"]:
            values[name] = pd.Categorical.from_codes(ids[i].codes, ids[i].labels)
        else:
            values[name] = ids[i].by_row() if column["numbers"] is None else column["numbers"]
    frame = pd.DataFrame(values, index=range(len(stored["index"]))).set_axis(stored["index"])
    columns = dict(enumerate(stored["columns"].values()))
    source = Source(
        stored["name"],
        frame,
        ids=ids,
        labels={i: dict(x["value_labels"]) for i, x in columns.items() if x["value_labels"]},
        times={i: x["time_unit"] for i, x in columns.items() if x["time_unit"]},
        singles={i for i, x in columns.items() if x["single"]},
        remark=_REMARK,
        is_version_5=stored["as_version_5"],
    )
    uses = Uses(stored["uses"]["numbers"], stored["uses"]["ids"])
    table = Table(Cells(source, uses=uses), np.arange(len(frame)), stored["left_out"])
    definitions = stored["definitions"]
    return table.defining(Definitions(definitions["texts"], definitions["price"]))


def from_version_5(stored: dict[str, Any] | None) -> dict[str, Any] | None:
    """That version says nothing of how a column was stored, beyond the type of its numbers."""
    if stored is None:
        return None
    plain: dict[str, Any] = {"single": False, "time_unit": None, "value_labels": []}
    columns = {name: column | plain for name, column in stored["columns"].items()}
    return stored | {"columns": columns, "as_version_5": True}


def from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    """That version holds only the columns used, and took the text 1.000 for the id 1."""
    columns = stored["columns"]
    for column in columns.values():
        if column["ids"] is None:
            column["categorical"] = False
        elif any(THOUSANDS.fullmatch(str(label).strip()) for label in column["ids"][1]):
            codes, labels = column["ids"]
            whole = [m[1] if (m := THOUSANDS.fullmatch(str(x).strip())) else x for x in labels]
            column["ids"] = codes, pd.Index(whole)
    uses = {
        role: tuple(name for name, column in columns.items() if column[role] is not None)
        for role in ("numbers", "ids")
    }
    definitions = {"texts": (), "price": None}
    return stored | {"uses": uses, "definitions": definitions, "left_out": np.empty(0, np.uint64)}
