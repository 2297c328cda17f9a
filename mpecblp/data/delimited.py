"""Delimited text as editors and spreadsheets save it. Its first rows tell pandas how to read it."""

import codecs
import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Indices
from mpecblp.data.encoding import as_utf8, mention_guess
from mpecblp.data.layout import SAMPLE, decimal_mark, find_header
from mpecblp.data.parser import Parser, whole_numbers
from mpecblp.data.records import (
    Body,
    Record,
    are_empty,
    checked_body,
    named_cells,
    records,
    regular_body,
)
from mpecblp.data.source import Needs, Source
from mpecblp.errors import InputError, warn

_USUAL_MARKS = {",": ".", ";": ","}


def read_delimited(raw: bytes, name: str, settings: Mapping[str, Any], needs: Needs) -> Source:
    raw, guessed = as_utf8(raw, name, settings.get("encoding"))
    start = 0
    while raw.startswith(codecs.BOM_UTF8, start):
        start += len(codecs.BOM_UTF8)
    delimiter = settings.get("delimiter") or _delimiter(raw, start, name)
    if delimiter == " " and re.search(rb"\n | \r?(\n|\Z)", raw):
        raw, start = b"\n".join(line.strip() for line in raw[start:].split(b"\n")), 0
    rows = (r for r in records(raw, start, delimiter, name) if r.line >= settings.get("header", 1))
    sample = list(itertools.islice(rows, SAMPLE))
    top = 0 if "header" in settings and sample else find_header([r.cells for r in sample], name)
    heading, sample = sample[top], sample[top + 1 :]
    if not sample:
        raise InputError(f"There are no rows below the header of {name}.")
    header = [""] * _has_row_names(raw, heading, sample, delimiter) + heading.cells
    named = named_cells(header)
    columns = [[r.cells[i] for r in sample if len(r.cells) >= named] for i in range(named)]
    usual = _USUAL_MARKS.get(delimiter)
    decimal = settings.get("decimal") or decimal_mark(header, columns, needs, usual)
    ids = [i for i in range(named) if needs.is_id(header[i])]
    parser = Parser.of(name, delimiter, decimal, columns, ids)

    body = regular_body(raw, sample[0], delimiter, named)
    if body is None or (parsed := _regular(parser, body, len(header))) is None:
        body = checked_body(raw, itertools.chain(sample, rows), header, name)
        parsed = parser.frame(body), slice(None)
    frame, kept = parsed
    if len(frame) != len(body.lines):
        raise InputError(f"The quotes in {name} do not pair up, so its rows cannot be told apart.")
    if body.note:
        warn(f"The note below the data of {name}, from line {body.note}, was left out.")
    frame = frame.iloc[kept, :named].reset_index(drop=True)
    spelled = {i: frame[i] for i in range(named) if not pd.api.types.is_numeric_dtype(frame[i])}
    for i in ids:
        if (numbers := whole_numbers(frame[i])) is not None:
            spelled[i] = numbers
        frame[i] = frame[i].astype(object) if numbers is None else numbers
    if guessed and (example := _unconfirmed(raw, heading, needs)):
        mention_guess(name, example)
    remark = 'The file was read as Windows-1252; if that is wrong, give read={"encoding": ...}.'
    return Source(
        name,
        frame.set_axis(header[:named], axis=1),
        body.lines if isinstance(kept, slice) else np.asarray(body.lines)[kept].tolist(),
        "line",
        decimal,
        points=usual == ".",
        spelled=partial(_spelled, spelled, partial(parser.text, body, kept)),
        remark=remark * guessed,
    )


def _delimiter(raw: bytes, start: int, name: str) -> str:
    """The delimiter that gives most rows the same number of cells, and more than one."""
    if stated := re.compile(rb'"?sep=([,;\t|])"?\s*\n', re.IGNORECASE).match(raw, start):
        return stated[1].decode()

    def widths(delimiter: str) -> Counter[int]:
        sample = itertools.islice(records(raw, start, delimiter, name), SAMPLE)
        return Counter(len(record.cells) for record in sample)

    def score(delimiter: str) -> int:
        return max((n for width, n in widths(delimiter).items() if width > 1), default=0)

    # Decimal commas can look as regular as the true delimiter, so the comma comes last.
    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    best = max(scores.values())
    found = next(d for d, count in scores.items() if count >= 0.9 * best) if best else ","
    head = next(records(raw, start, found, name), None)
    if not best or (found == "," and head and head.cells[0].count('"') > 1):  # as R writes
        spaced = score(" ")
        return " " if 2 * spaced > widths(" ").total() and spaced >= 0.9 * best else ","
    return found


def _has_row_names(raw: bytes, heading: Record, sample: Sequence[Record], delimiter: str) -> bool:
    """Whether rows begin with a name that the header lacks, as R's write.table leaves them."""
    rows = [record.cells for record in sample]
    if {len(cells) for cells in rows} != {len(heading.cells) + 1}:
        return False
    names = [cells[0] for cells in rows]
    if len(set(names)) < len(names) or not any(cells[-1].strip() for cells in rows):
        return False
    # Between commas, a bare count could be an id in rows that a decimal comma has lengthened.
    counted = delimiter != "," and all(map(str.isdigit, names))
    return counted or raw.startswith(b'"', sample[0].start)


def _regular(parser: Parser, body: Body, width: int) -> tuple[pd.DataFrame, Indices | slice] | None:
    """The parsed body and its rows that are not empty, or None if it is not as it seemed."""
    frame = parser.frame(body)
    if len(frame) != len(body.lines) or body.short is None:
        return None
    if any(cell.strip() for i in frame.columns[width:] for cell in frame[i].dropna().unique()):
        return None
    doubtful = np.arange(len(frame))
    for i in [*parser.numeric, *frame.columns.difference(parser.numeric)]:
        cells = frame[i].iloc[doubtful]
        is_numeric = pd.api.types.is_numeric_dtype(cells)
        doubtful = doubtful[(cells.isna() if is_numeric else cells.isin(["", "\t"])).to_numpy()]
    empty = np.zeros(len(frame), dtype=bool)
    empty[doubtful] = are_empty(body, doubtful, parser.delimiter)
    if (body.short & ~empty).any():
        return None
    return frame, np.flatnonzero(~empty) if empty.any() else slice(None)


def _spelled(known: Mapping[int, pd.Series], read: Any, position: int) -> pd.Series:
    return known[position] if position in known else read(position)


def _unconfirmed(raw: bytes, heading: Record, needs: Needs) -> str:
    """A word whose letters depend on the code page, unless the model spells it just so."""
    if found := re.compile(rb"[\x80-\xff]").search(raw, heading.stop):
        line = raw[raw.rfind(b"\n", 0, found.start()) + 1 : found.start() + 80]
        return re.findall(r"\w*[^\x00-\x7f][^\s,;|\"]*", line.decode(errors="ignore"))[0]
    return next((c for c in heading.cells if not c.isascii() and not needs.spells_out(c)), "")
