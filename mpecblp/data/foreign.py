"""Tables that other libraries hold or read: frames, Arrow, workbooks, Stata, SAS, SPSS and R.

Ids keep every digit. Where there are value labels, numbers keep their codes and ids take labels.
"""

import contextlib
import dataclasses
import functools
import io
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from mpecblp.data.encoding import decoded, mention_guess
from mpecblp.data.ids import whole_numbers
from mpecblp.data.layout import SAMPLE, decimal_mark, find_header, is_note, warn_of_header
from mpecblp.data.source import Reading, Source
from mpecblp.data.stata_time import unit_of
from mpecblp.errors import InputError, require, warn

Labels = Mapping[str, Mapping[Any, str]]  # by column, the label of each code
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def as_frame(data: Any, role: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        levels = [name for name in data.index.names if name and name not in data.columns]
        return data.assign(**{str(name): data.index.get_level_values(name) for name in levels})
    if type(data).__module__.startswith("polars"):  # its to_pandas would need pyarrow
        data = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "to_pandas"):
        return as_frame(_from_arrow(data), role)
    try:
        return data.to_pandas() if hasattr(data, "to_pandas") else pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        kind = type(data).__name__
        raise InputError(f"Cannot make a table of {role}, of type {kind}: {error}") from None


def _from_polars(column: Any) -> Any:
    """One value for each row, whatever the column holds."""
    dtype = column.dtype
    is_wide = str(dtype) in ("Int128", "UInt128")  # which NumPy lacks
    if dtype.is_nested():  # NumPy would make a matrix of some
        return pd.Series(column.to_physical().to_list(), dtype=object)
    if dtype.is_integer() and (is_wide or column.null_count()):  # NumPy would make floats of them
        return _whole(column.to_list())
    return column.to_numpy()


def _whole(values: list[int | None]) -> Any:
    for dtype in ("Int64", "UInt64"):
        with contextlib.suppress(OverflowError, TypeError, ValueError):
            return pd.array(values, dtype=dtype)
    return pd.Series(values, dtype=object)


def _from_arrow(table: Any) -> pd.DataFrame:
    """A column that pandas cannot hold, such as a date past the year 9999, stays in Arrow."""
    try:
        return table.to_pandas(integer_object_nulls=True)
    except (ValueError, OverflowError, NotImplementedError):
        columns = [_from_arrow_column(column) for column in table.columns]
    return pd.concat(columns, axis=1, keys=table.column_names)


def _from_arrow_column(column: Any) -> pd.Series:
    try:
        return column.to_pandas(integer_object_nulls=True)
    except (ValueError, OverflowError, NotImplementedError):
        return column.to_pandas(types_mapper=pd.ArrowDtype)


def read_arrow(raw: bytes, kind: str, reading: Reading) -> Source:
    """`kind` is "parquet" or "feather"."""
    frame = as_frame(require(f"pyarrow.{kind}", "files").read_table(io.BytesIO(raw)), reading.name)
    return _numbered(frame, reading)


def read_parquet_folder(folder: Path, reading: Reading) -> Source:
    """The files of a folder as one table, with a column for each key=value in their paths."""
    name = reading.name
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
    return _numbered(frame if frame.index.is_unique else frame.reset_index(drop=True), reading)


def read_workbook(raw: bytes, reading: Reading) -> Source:
    """Excel and OpenDocument."""
    calamine = require("python_calamine", "files")
    options = {"header": None, "dtype": object, "keep_default_na": False, "engine": "calamine"}
    sheets = pd.read_excel(io.BytesIO(raw), sheet_name=None, **options)
    sheets = {title: cells for title, cells in sheets.items() if len(cells) > 1}
    held_by = reading.needs.held_by
    holding = [t for t, cells in sheets.items() if held_by(cells.head(50).to_numpy().ravel())]
    title = reading.chosen("sheet", list(sheets), holding)
    cells = sheets[title]
    sheet = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw)).get_sheet_by_name(title)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or []:  # an id that spans its rows
        if top < len(cells) and left < cells.shape[1]:
            cells.iloc[top : bottom + 1, left] = cells.iat[top, left]
    return _read_sheet(cells.where(cells.notna(), ""), f"{reading.name} (sheet {title})", reading)


def _read_sheet(cells: pd.DataFrame, name: str, reading: Reading) -> Source:
    text = cells.map(lambda cell: str(cell).strip())
    if reading.header:
        top = reading.header - 1
    elif reading.names:
        top = -1
        first, *later = text[(text != "").any(axis=1)].head(6).to_numpy().tolist()
        warn_of_header(first, later, name)
    else:
        top = find_header(text.head(SAMPLE).to_numpy().tolist(), name)
    rows = [row for row in text.index[(text != "").any(axis=1)] if row > top]
    notes = []
    while rows and text.shape[1] > 2 and is_note(text.loc[rows[-1]].tolist()):
        notes.append(rows.pop())
    if notes:
        warn(f"The note below the data of {name}, from row {notes[-1] + 1}, was left out.")
    header = reading.named(text.shape[1]) if reading.names else text.loc[top].tolist()
    frame = cells.loc[rows].set_axis(header, axis=1).reset_index(drop=True)
    typed = [[c for c in column if isinstance(c, str)] for column in frame[:SAMPLE].to_numpy().T]
    decimal = reading.decimal or decimal_mark(header, typed, reading.needs)
    return Source(name, frame.infer_objects(), [row + 1 for row in rows], decimal=decimal)


def read_stata(raw: bytes, reading: Reading) -> Source:
    """A time variable is the number that Stata stores, whatever its display format."""
    options = {"convert_categoricals": False, "convert_dates": False}
    with pd.read_stata(io.BytesIO(raw), iterator=True, **options) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public name for a variable's set of labels, or for its format.
        labels: Labels = {c: sets.get(s, {}) for c, s in zip(frame, reader._lbllist, strict=True)}
        times = {i: unit for i, shown in enumerate(reader._fmtlist) if (unit := unit_of(shown))}
    if not raw.startswith(b"<stata_dta>") or b"<release>117" in raw[:40]:  # before Stata 14
        frame, labels = _recoded(frame, labels, reading)
    return dataclasses.replace(_labelled(frame, labels, reading), times=times)


def _recoded(frame: pd.DataFrame, labels: Labels, reading: Reading) -> tuple[pd.DataFrame, Labels]:
    """Text that was read as Latin-1, since the file does not say its code page."""
    name, encoding, recoded = reading.name, reading.encoding, {}
    examples: list[str] = []
    for column in frame:
        is_text = not pd.api.types.is_numeric_dtype(frame[column])
        own_labels = labels.get(column, {})
        values = frame[column].unique() if is_text else []
        texts = [text for text in (*values, *own_labels.values()) if isinstance(text, str)]
        spelled = {text: text.encode("latin-1") for text in texts if not text.isascii()}
        try:
            right = {text: raw.decode(encoding or "utf-8") for text, raw in spelled.items()}
        except (UnicodeDecodeError, LookupError):
            right = {text: decoded(raw, name, encoding) for text, raw in spelled.items()}
            examples += right.values() if reading.needs.spells_out(column) else []
        if is_text and right:
            frame[column] = [right.get(text, text) for text in frame[column]]
        recoded[column] = {
            right.get(code, code): right.get(text, text) for code, text in own_labels.items()
        }
    if examples:
        mention_guess(name, examples[0])
    return frame, recoded


def read_sas_or_spss(raw: bytes, kind: str, reading: Reading) -> Source:
    """Values that the file declares as missing are missing."""
    pyreadstat = require("pyreadstat", "files")

    def read(**options: Any) -> tuple[pd.DataFrame, Any]:
        return getattr(pyreadstat, f"read_{kind}")(io.BytesIO(raw), **options)

    if kind == "por":  # which has a table of its own characters
        return _labelled(*_with_dates(read), reading)
    try:
        frame, labels = _with_dates(functools.partial(read, encoding=reading.encoding))
    except (UnicodeDecodeError, pyreadstat.ReadstatError):
        frame, labels = _with_dates(functools.partial(read, encoding="latin1"))
        frame, labels = _recoded(frame, labels, reading)
    return _labelled(frame, labels, reading)


def _with_dates(read: Callable[..., tuple[pd.DataFrame, Any]]) -> tuple[pd.DataFrame, Labels]:
    """A column with a date that no calendar has stays the numbers that the file stores."""
    with contextlib.suppress(OverflowError):
        frame, about = read()
        return frame, about.variable_value_labels
    frame, about = read(disable_datetime_conversion=True)
    untried = [list(frame.columns)]
    while untried:
        columns = untried.pop()
        try:
            frame[columns] = read(usecols=columns)[0][columns]
        except OverflowError:
            half = len(columns) // 2
            untried += [columns[:half], columns[half:]] if half else []
    return frame, about.variable_value_labels


def _integer64(values: Any, _: Any) -> Any:
    """data.table keeps a large whole number in the bits of a double."""
    whole = np.asarray(np.ma.getdata(values), np.float64).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def read_r(raw: bytes, kind: str, reading: Reading) -> Source:
    rdata = require("rdata", "files")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "integer64": _integer64}
    # It warns of each class, such as a tibble, that is read as its base.
    with warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(raw, extension=f".{kind}")
        found = rdata.conversion.convert(parsed, classes, default_encoding=reading.encoding)
    objects = found if isinstance(found, dict) else {reading.name: found}
    frames = {str(title): x for title, x in objects.items() if isinstance(x, pd.DataFrame)}
    if not frames:
        raise InputError(f"{reading.name} holds no data frame. In R, save one with saveRDS.")
    holding = [title for title, frame in frames.items() if reading.needs.held_by(frame.columns)]
    frame = frames[reading.chosen("data frame", list(frames), holding)]
    return _labelled(frame.rename(columns=str), {}, reading)


def _numbered(frame: pd.DataFrame, reading: Reading) -> Source:
    return Source(reading.name, frame, range(1, len(frame) + 1), decimal=reading.decimal)


def _labelled(frame: pd.DataFrame, labels: Labels, reading: Reading) -> Source:
    by_position = {i: labels[column] for i, column in enumerate(frame) if labels.get(column)}
    return dataclasses.replace(_numbered(frame.reset_index(drop=True), reading), labels=by_position)
