"""Spreadsheets: Excel and OpenDocument."""

import io
from collections.abc import Mapping
from typing import Any

import pandas as pd

from mpecblp.data.formats import chosen
from mpecblp.data.layout import SAMPLE, decimal_mark, find_header, is_note
from mpecblp.data.source import Needs, Source
from mpecblp.errors import require, warn


def read_workbook(raw: bytes, name: str, settings: Mapping[str, Any], needs: Needs) -> Source:
    calamine = require("python_calamine", "files")
    options = {"header": None, "dtype": object, "keep_default_na": False, "engine": "calamine"}
    sheets = pd.read_excel(io.BytesIO(raw), sheet_name=None, **options)
    sheets = {title: cells for title, cells in sheets.items() if len(cells) > 1}
    holding = [t for t, cells in sheets.items() if needs.held_by(cells.head(50).to_numpy().ravel())]
    title = chosen(name, "sheet", list(sheets), holding, settings)
    cells = sheets[title]
    sheet = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw)).get_sheet_by_name(title)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or []:  # an id that spans its rows
        if top < len(cells) and left < cells.shape[1]:
            cells.iloc[top : bottom + 1, left] = cells.iat[top, left]
    return _read_sheet(cells.where(cells.notna(), ""), f"{name} (sheet {title})", settings, needs)


def _read_sheet(
    cells: pd.DataFrame, name: str, settings: Mapping[str, Any], needs: Needs
) -> Source:
    text = cells.map(lambda cell: str(cell).strip())
    top = settings.get("header", 0) - 1
    if top < 0:
        top = find_header(text.head(SAMPLE).to_numpy().tolist(), name)
    rows = [row for row in text.index[(text != "").any(axis=1)] if row > top]
    notes = []
    while rows and text.shape[1] > 2 and is_note(text.loc[rows[-1]].tolist()):
        notes.append(rows.pop())
    if notes:
        warn(f"The note below the data of {name}, from row {notes[-1] + 1}, was left out.")
    header = text.loc[top].tolist()
    frame = cells.loc[rows].set_axis(header, axis=1).reset_index(drop=True)
    typed = [[c for c in column if isinstance(c, str)] for column in frame[:SAMPLE].to_numpy().T]
    decimal = settings.get("decimal") or decimal_mark(header, typed, needs)
    return Source(name, frame.infer_objects(), [row + 1 for row in rows], decimal=decimal)
