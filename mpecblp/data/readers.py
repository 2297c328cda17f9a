"""Turn a frame or a file of any supported kind into a `Table`."""

import bz2
import gzip
import io
import lzma
import os
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from mpecblp.data import examples, numerals
from mpecblp.data.delimited import find_header, is_note, read_delimited
from mpecblp.data.table import Source, Table
from mpecblp.errors import InputError, listed, nearest, require, warn
from mpecblp.spec.declarations import Declaration

_COMPRESSED = {".gz": gzip.decompress, ".bz2": bz2.decompress, ".xz": lzma.decompress}


def read_table(
    data: Any, role: str, settings: Mapping[str, Any] | None = None, wanted: Sequence[str] = ()
) -> Table:
    """`role` names a frame in messages. `wanted` columns pick the sheet of a workbook."""
    settings = settings or {}
    if isinstance(data, str) and data.startswith(examples.PREFIX):
        return Table(read_delimited(examples.example_path(data).read_bytes(), data, {}))
    if isinstance(data, str | os.PathLike):
        return Table(_read_file(Path(data), settings, wanted))
    return Table(Source(role, _as_frame(data, role), decimal=settings.get("decimal")))


def read_declared(declared: Declaration) -> tuple[Table, Table | None]:
    """The product data, and the agent data if there is any."""
    products, agents = declared.products, declared.agents
    wanted = [*products.market, *filter(None, [products.share, products.quantity, products.price])]
    table = read_table(products.data, "the product data", products.read, wanted)
    if agents.data is None:
        return table, None
    return table, read_table(
        agents.data, "the agent data", agents.read, [agents.weight] if agents.weight else []
    )


def _as_frame(data: Any, role: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        levels = [name for name in data.index.names if name and name not in data.columns]
        return data.assign(**{str(name): data.index.get_level_values(name) for name in levels})
    if type(data).__module__.startswith("polars"):  # its to_pandas would need pyarrow
        data = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({column.name: column.to_numpy() for column in data.get_columns()})
    try:
        return data.to_pandas() if hasattr(data, "to_pandas") else pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        kind = type(data).__name__
        raise InputError(f"Cannot make a table of {role}, of type {kind}: {error}") from None


def _read_file(path: Path, settings: Mapping[str, Any], wanted: Sequence[str]) -> Source:
    name = str(path)
    try:
        if not path.expanduser().is_file():
            siblings = [item.name for item in path.parent.glob(f"*{path.suffix}")]
            hint = nearest(path.name, siblings) if siblings else ""
            raise InputError(f"There is no data file {name}. {hint}".strip())
        raw = path.expanduser().read_bytes()
        if path.suffix.lower() in _COMPRESSED:
            raw, path = _COMPRESSED[path.suffix.lower()](raw), path.with_suffix("")
        if raw.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
            return _read_stata(raw, name)
        if raw.startswith((b"PAR1", b"ARROW1")):
            require("pyarrow", "files")
            reader = pd.read_parquet if raw.startswith(b"PAR1") else pd.read_feather
            frame = _as_frame(reader(io.BytesIO(raw)), name)
            return Source(name, frame, range(1, len(frame) + 1), decimal=settings.get("decimal"))
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _read_workbook(raw, name, settings, wanted)
        return read_delimited(raw, name, settings)
    except InputError:
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise InputError(f"Cannot read {name}: {error}") from error


def _read_stata(raw: bytes, name: str) -> Source:
    """Numbers keep their codes, as in Stata; ids take their value labels, if distinct."""
    frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    return Source(name, frame, range(1, len(frame) + 1), spelled=partial(_labelled, raw, frame))


def _labelled(raw: bytes, frame: pd.DataFrame, position: int) -> pd.Series:
    codes = frame.iloc[:, position]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pd.read_stata(io.BytesIO(raw), columns=[codes.name]).iloc[:, 0]
    except ValueError:  # two codes share a label
        return codes


def _read_workbook(
    raw: bytes, name: str, settings: Mapping[str, Any], wanted: Sequence[str]
) -> Source:
    calamine = require("python_calamine", "files")
    options = {"header": None, "dtype": object, "keep_default_na": False, "engine": "calamine"}
    sheets = pd.read_excel(io.BytesIO(raw), sheet_name=None, **options)
    sheets = {title: cells for title, cells in sheets.items() if len(cells) > 1}
    if "sheet" in settings:
        if (title := settings["sheet"]) not in sheets:
            raise InputError(f"{name} has no sheet {title!r} with data. {nearest(title, sheets)}")
        sheets = {title: sheets[title]}
    if len(sheets) > 1:
        names = {column.casefold() for column in wanted}
        tops = {t: c.head(50).map(lambda x: str(x).strip().casefold()) for t, c in sheets.items()}
        holding = [title for title, top in tops.items() if names <= set(top.to_numpy().ravel())]
        if len(holding) != 1:
            raise InputError(
                f'{name} has the sheets {listed(sheets)}. Give read={{"sheet": ...}}, or --sheet '
                "to init."
            )
        sheets = {holding[0]: sheets[holding[0]]}
    if not sheets:
        raise InputError(f"There are no rows in {name}.")
    title, cells = sheets.popitem()
    sheet = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw)).get_sheet_by_name(title)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or []:  # an id that spans its rows
        if top < len(cells) and left < cells.shape[1]:
            cells.iloc[top : bottom + 1, left] = cells.iat[top, left]
    return _read_sheet(cells.fillna(""), f"{name} (sheet {title})", settings)


def _read_sheet(cells: pd.DataFrame, name: str, settings: Mapping[str, Any]) -> Source:
    text = cells.map(lambda cell: str(cell).strip())
    top = settings.get("header", 0) - 1
    if top < 0:
        top = find_header(text.head(300).to_numpy().tolist(), name)
    rows = [row for row in text.index[(text != "").any(axis=1)] if row > top]
    notes = []
    while rows and text.shape[1] > 2 and is_note(text.loc[rows[-1]].tolist()):
        notes.append(rows.pop())
    if notes:
        warn(f"The note below the data of {name}, from row {notes[-1] + 1}, was left out.")
    frame = cells.loc[rows].set_axis(text.loc[top].tolist(), axis=1).reset_index(drop=True)
    typed = (cell for cell in frame.head(300).to_numpy().ravel() if isinstance(cell, str))
    marks = numerals.decimal_marks(typed)
    decimal = settings.get("decimal") or (marks.pop() if len(marks) == 1 else None)
    return Source(name, frame.infer_objects(), [row + 1 for row in rows], decimal=decimal)
