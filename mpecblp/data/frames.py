"""Frames of other libraries, and Arrow's files, as pandas frames that keep every digit of an id."""

import io
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from mpecblp.data.parser import whole_numbers
from mpecblp.errors import InputError, require

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def as_frame(data: Any, role: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        levels = [name for name in data.index.names if name and name not in data.columns]
        return data.assign(**{str(name): data.index.get_level_values(name) for name in levels})
    if type(data).__module__.startswith("polars"):  # its to_pandas would need pyarrow
        data = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas(integer_object_nulls=True), role)
    try:
        return data.to_pandas() if hasattr(data, "to_pandas") else pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        kind = type(data).__name__
        raise InputError(f"Cannot make a table of {role}, of type {kind}: {error}") from None


def _from_polars(column: Any) -> Any:
    if column.dtype.is_integer() and column.null_count():  # NumPy would make floats of them
        return pd.array(column.to_list())
    return column.to_numpy()


def read_arrow(raw: bytes, kind: str, name: str) -> pd.DataFrame:
    """`kind` is "parquet" or "feather"."""
    return as_frame(require(f"pyarrow.{kind}", "files").read_table(io.BytesIO(raw)), name)


def read_parquet_folder(folder: Path, name: str) -> pd.DataFrame:
    """The files of a folder as one table, with a column for each key=value in their paths."""
    if (folder / "_delta_log").exists():  # it keeps the files of deleted rows
        raise InputError(f"{name} is a Delta Lake table. Save it as Parquet, or pass a frame.")
    inside = (path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file())
    paths = [p for p in inside if not any(part.startswith(("_", ".")) for part in p.parts)]
    paths = [p for p in paths if p.suffix.lower() in (".parquet", ".parq", ".pq", "")]
    if not paths:
        raise InputError(f"{name} is a folder without Parquet files. Name the data file in it.")
    parquet = require("pyarrow.parquet", "files")
    tables = [parquet.ParquetFile(io.BytesIO((folder / p).read_bytes())).read() for p in paths]
    if len({frozenset(table.column_names) for table in tables}) > 1:
        raise InputError(f"The files in the folder {name} differ in their columns. Name one.")
    whole = require("pyarrow", "files").concat_tables(tables, promote_options="permissive")
    frame = as_frame(whole, name)
    # Arrow would make a category of a year, and one id of 007 and 7.
    pairs = [dict(x.split("=", 1) for x in path.parent.parts if "=" in x) for path in paths]
    keys = pd.DataFrame(pairs, dtype=object).map(unquote, na_action="ignore")
    for column in keys.columns.difference(frame.columns):
        text = keys[column].where(keys[column] != _NO_PARTITION)
        values = text if (numbers := whole_numbers(text)) is None else numbers
        frame[unquote(column)] = np.repeat(values.to_numpy(), [len(table) for table in tables])
    return frame if frame.index.is_unique else frame.reset_index(drop=True)
