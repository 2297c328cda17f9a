"""Delimited text as editors and spreadsheets save it."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from mpecblp.data import numerals
from mpecblp.data.ids import key
from mpecblp.data.table import Source
from mpecblp.errors import InputError, warn

_SAMPLE = 300  # rows from which the layout is worked out
# From pandas 3.1 on, floats are always parsed exactly.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes, name: str, encoding: str | None = None) -> tuple[str, bool]:
    """The text with plain line ends, and whether its encoding had to be assumed."""
    encoding = encoding or next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) // 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    for codec in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(codec).lstrip("\ufeff").rstrip("\x1a\x00")
        except UnicodeDecodeError as error:
            if codec == "utf-8" and not encoding and not raw.decode(codec, "ignore").isascii():
                _refuse_mixed(raw, error.start, name)
            continue
        except (LookupError, ValueError):
            raise InputError(f"There is no text encoding called {codec!r}.") from None
        if "\x00" in text:
            line = text.count("\n", 0, text.index("\x00")) + 1
            raise InputError(f"{name} is not a text file: line {line} holds a zero byte.")
        return text.replace("\r\n", "\n").replace("\r", "\n"), not encoding and codec != "utf-8"
    raise InputError(f"{name} is not valid {encoding} text.")


def _refuse_mixed(raw: bytes, position: int, name: str) -> None:
    """Refuse a file that is UTF-8 but for a few bytes: a code page would garble the rest."""
    text = raw.decode("utf-8", "replace")
    broken = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * broken:
        line = raw.count(b"\n", 0, position) + 1
        raise InputError(f"{name} is UTF-8 but for a stray byte on line {line}. Mend that line.")


def find_header(rows: Sequence[Sequence[str]], name: str) -> int:
    """The position of the header among the first rows, below any title."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        raise InputError(f"There are no rows in {name}.")
    usual = Counter(n for n in reversed(filled) if n).most_common(1)[0][0]
    wide = [i for i, n in enumerate(filled) if 2 * n > usual]
    above = list(itertools.takewhile(lambda i: not any(map(numerals.readings, rows[i])), wide))
    return max(above, key=lambda i: filled[i]) if above else wide[0]


@dataclass(frozen=True)
class _Record:
    cells: list[str]
    start: int  # lines[start:stop] hold it
    stop: int


def _records(lines: list[str], delimiter: str, name: str) -> Iterator[_Record]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield _Record(cells, start, reader.line_num)
            start = reader.line_num
    except csv.Error as error:
        raise InputError(f"Line {start + 1} of {name} cannot be read: {error}.") from None


def _delimiter(lines: list[str], name: str) -> str:
    """The delimiter that gives most rows the same number of cells, and more than one."""
    if stated := re.fullmatch(r'"?sep=([,;\t|])"?\s*', lines[0], re.IGNORECASE):
        return stated[1]

    def score(delimiter: str) -> int:
        records = itertools.islice(_records(lines, delimiter, name), _SAMPLE)
        widths = Counter(len(record.cells) for record in records)
        return max((count for width, count in widths.items() if width > 1), default=0)

    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    best = max(scores.values())
    if not best:
        return " " if 2 * score(" ") > min(len(lines), _SAMPLE) else ","
    # Decimal commas can look as regular as the true delimiter, so the comma comes last.
    return next(delimiter for delimiter, found in scores.items() if found >= 0.9 * best)


def read_delimited(raw: bytes, name: str, settings: Mapping[str, Any]) -> Source:
    text, assumed = decode(raw, name, settings.get("encoding"))
    lines = io.StringIO(text).readlines() or [""]
    delimiter = settings.get("delimiter") or _delimiter(lines, name)
    if delimiter == " ":
        lines = [line.strip() + "\n" for line in lines]
    records = _records(lines, delimiter, name)
    records = (record for record in records if record.start >= settings.get("header", 1) - 1)
    sample = list(itertools.islice(records, _SAMPLE))
    stated = "header" in settings and sample
    top = 0 if stated else find_header([record.cells for record in sample], name)
    header = sample[top].cells
    body, places = _body(itertools.chain(sample[top + 1 :], records), header, lines, name)
    cells = [cell for record in sample[top + 1 :] for cell in record.cells]
    marks = {settings["decimal"]} if "decimal" in settings else numerals.decimal_marks(cells)
    if not marks and delimiter == ",":
        marks = {"."}
    parse = partial(_parse, body, delimiter, len(header), name)
    frame = parse(dtype=None if marks == {"."} else str)
    if len(frame) != len(places):
        raise InputError(f"The quotes in {name} do not pair up, so its rows cannot be told apart.")
    remark = 'The file was read as Windows-1252; if that is wrong, give read={"encoding": ...}.'
    return Source(
        name,
        frame.set_axis(header, axis=1),
        places,
        "line",
        marks.pop() if len(marks) == 1 else None,
        partial(_spelled, parse),
        remark * assumed,
    )


def _body(
    records: Iterator[_Record], header: list[str], lines: list[str], name: str
) -> tuple[str, list[int]]:
    """The text of the data rows, and the line on which each starts."""
    named = max(i for i, cell in enumerate(header) if cell.strip()) + 1
    kept, places = [], []
    notes: list[_Record] = []

    def ragged(record: _Record) -> InputError:
        return InputError(
            f"Line {record.start + 1} of {name} has {len(record.cells)} cells and the header has "
            f'{named}. Mend the line, or give read={{"delimiter": ..., "header": LINE}}.'
        )

    for record in records:
        cells = record.cells
        if named > 2 and is_note(cells):
            notes.append(record)
        elif notes or len(cells) < named or any(cell.strip() for cell in cells[len(header) :]):
            raise ragged(notes[0] if notes else record)
        else:
            kept += lines[record.start : record.stop]
            places.append(record.start + 1)
    if any(note.stop - note.start > 1 for note in notes):
        raise InputError(f"A quote on line {notes[0].start + 1} of {name} is never closed.")
    if not kept:
        raise InputError(f"There are no rows below the header of {name}.")
    if notes:
        warn(f"The note below the data of {name}, from line {notes[0].start + 1}, was left out.")
    return "".join(kept), places


def is_note(cells: Sequence[str]) -> bool:
    """Whether a row is a remark: words in one cell, and nothing else."""
    if len(cells) > 1 and cells[0].strip() and cells[1].strip():
        return False
    filled = [cell for cell in cells if cell.strip()]
    return len(filled) == 1 and not numerals.readings(filled[0])


def _parse(body: str, delimiter: str, width: int, name: str, **options: Any) -> pd.DataFrame:
    padding = delimiter.join(["c"] * width) + "\n"
    options.setdefault("usecols", range(width))
    try:
        return pd.read_csv(
            io.StringIO(padding + body),
            sep=delimiter,
            index_col=False,
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
            **options | _EXACT,
        )
    except ValueError as error:
        raise InputError(f"{name} cannot be read: {error}") from None


def _spelled(parse: Any, position: int) -> pd.Series:
    """A column as ids: numbers if that loses nothing of their spelling, and text otherwise."""
    column = parse(dtype=str, usecols=[position]).iloc[:, 0].str.strip()
    keys = {cell: key(cell) for cell in column.dropna().unique()}
    for kind in (int, float):
        try:
            numbers = {cell: kind(name) for cell, name in keys.items()}
        except ValueError:
            continue
        if all(
            key(number) == keys[cell] and abs(number) < 2**53 for cell, number in numbers.items()
        ):
            return column.map(numbers)
    return column
