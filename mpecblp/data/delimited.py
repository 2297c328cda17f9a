"""Delimited text as editors and spreadsheets save it. Its first rows tell pandas how to read it."""

from __future__ import annotations

import codecs
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mpecblp.arrays import Indices
from mpecblp.data import numerals
from mpecblp.data.encoding import as_utf8, mention_guess
from mpecblp.data.ids import whole_numbers
from mpecblp.data.layout import SAMPLE, decimal_mark, find_header, warn_of_header
from mpecblp.data.records import Body, Record, are_empty, checked_body, records, regular_body
from mpecblp.data.source import Needs, Reading, Source
from mpecblp.errors import InputError, warn

Rows = Indices | slice
_USUAL_MARKS = {",": ".", ";": ","}
# From pandas 3.1 on, floats are always parsed exactly.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_NO_MARK = "\x01"  # with this as the decimal mark, pandas reads only whole numbers
_COMMON_GAPS = ("", ".", ".a", ".b", "-", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null")
_LONGEST = 24  # bytes; a longer id or grouped number is read as text
_ONES = bytes.maketrans(b"023456789", b"1" * 9)


def read_delimited(raw: bytes, reading: Reading) -> Source:
    name, needs = reading.name, reading.needs
    raw, guessed = as_utf8(raw, name, reading.encoding)
    start = 0
    while raw.startswith(codecs.BOM_UTF8, start):
        start += len(codecs.BOM_UTF8)
    delimiter = reading.delimiter or _delimiter(raw, start, name)
    if delimiter == " " and re.search(rb"\n | \r?(\n|\Z)", raw):
        raw, start = b"\n".join(line.strip() for line in raw[start:].split(b"\n")), 0
    rows = (r for r in records(raw, start, delimiter, name) if r.line >= (reading.header or 1))
    sample = list(itertools.islice(rows, SAMPLE))
    heading, sample = _heading(sample, reading)
    if reading.names:
        header = reading.named(_usual_width(sample))
    else:
        header = [""] * _has_row_names(raw, heading, sample, delimiter) + heading.cells
    named = max(i for i, cell in enumerate(header) if cell.strip()) + 1
    columns = [[r.cells[i] for r in sample if len(r.cells) >= named] for i in range(named)]
    usual = _USUAL_MARKS.get(delimiter)
    decimal = reading.decimal or decimal_mark(header, columns, needs, usual)
    ids = [i for i in range(named) if needs.is_id(header[i])]
    parser = _Parser.of(name, delimiter, decimal, columns, ids)

    body = regular_body(raw, sample[0], delimiter, named)
    if body is None or (parsed := _regular(parser, body, len(header))) is None:
        body = checked_body(raw, itertools.chain(sample, rows), named, len(header), name)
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


def _heading(rows: list[Record], reading: Reading) -> tuple[Record, list[Record]]:
    """The header, which is empty if the file has none, and the rows below it."""
    if rows and reading.names and not reading.header:
        warn_of_header(rows[0].cells, [row.cells for row in rows[1:]], reading.name)
        return Record([], 0, 0, 0), rows
    top = 0 if reading.header and rows else find_header([row.cells for row in rows], reading.name)
    if top + 1 == len(rows):
        raise InputError(f"There are no rows below the header of {reading.name}.")
    return rows[top], rows[top + 1 :]


def _usual_width(rows: Sequence[Record]) -> int:
    """Without the empty cell that a delimiter at the end of every line leaves."""
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    is_last_empty = not any(row.cells[width - 1].strip() for row in rows if len(row.cells) == width)
    return width - is_last_empty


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


def _regular(parser: _Parser, body: Body, width: int) -> tuple[pd.DataFrame, Rows] | None:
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


def _spelled(known: Mapping[int, pd.Series], read: Callable, position: int) -> pd.Series:
    return known[position] if position in known else read(position)


def _unconfirmed(raw: bytes, heading: Record, needs: Needs) -> str:
    """A word whose letters depend on the code page, unless the model spells it just so."""
    if found := re.compile(rb"[\x80-\xff]").search(raw, heading.stop):
        line = raw[raw.rfind(b"\n", 0, found.start()) + 1 : found.start() + 80]
        return re.findall(r"\w*[^\x00-\x7f][^\s,;|\"]*", line.decode(errors="ignore"))[0]
    return next((c for c in heading.cells if not c.isascii() and not needs.spells_out(c)), "")


@dataclass(frozen=True)
class _Parser:
    """pandas' parser, set up so that it neither guesses nor respells."""

    name: str
    delimiter: str
    mark: str
    numeric: Sequence[int]  # the columns that look like plain numbers
    grouped: Sequence[int]  # those that look like numbers with marks between their thousands
    ids: Mapping[int, int]  # columns of short ids, and the bytes allowed for a cell of each

    @staticmethod
    def of(
        name: str,
        delimiter: str,
        decimal: str | None,
        sample: Sequence[Sequence[str]],
        ids: Sequence[int],
    ) -> _Parser:
        """`sample` has the first cells of each column. A number with a leading zero is text."""
        mark = decimal or ("." if delimiter == "," else _NO_MARK)
        number = re.compile(rf"[+-]?(?!0\d)\d*([{mark}]\d*)?([eE][+-]?\d+)?|(?i:true|false)")
        numeric = [
            i
            for i, cells in enumerate(sample)
            if i not in ids
            and all(map(number.fullmatch, set(map(str.strip, cells)).difference(_COMMON_GAPS)))
        ]
        others = set(range(len(sample))).difference(ids, numeric) if decimal else ()
        grouped = [i for i in sorted(others) if _are_grouped(sample[i], mark)]
        longest = {i: max((len(cell.encode()) for cell in sample[i]), default=0) for i in ids}
        # Later ids may be a few characters longer.
        sizes = {i: 8 * ((size + 3) // 8 + 1) for i, size in longest.items() if size < _LONGEST}
        return _Parser(name, delimiter, mark, numeric, grouped, sizes)

    def frame(self, body: Body) -> pd.DataFrame:
        """Numbers where every cell of a column is one, categories for ids, and text otherwise."""
        kinds = dict.fromkeys(self.numeric) | {i: f"S{size}" for i, size in self.ids.items()}
        kinds |= dict.fromkeys(self.grouped, f"S{_LONGEST}")
        frame = self._read(body, {i: kinds.get(i, "object") for i in range(body.width)})
        again = [i for i in self.numeric if not pd.api.types.is_numeric_dtype(frame[i])]
        for i, size in self.ids.items():
            if (coded := _coded(np.ascontiguousarray(frame[i], f"S{size}"))) is None:
                again.append(i)
            else:
                frame[i] = coded
        for i in self.grouped:
            if (numbers := self._ungrouped(np.ascontiguousarray(frame[i], kinds[i]))) is None:
                again.append(i)
            else:
                frame[i] = numbers
        if again:
            for i, text in self._read(body, dict.fromkeys(sorted(again), "object")).items():
                frame[i] = text
        return frame

    def text(self, body: Body, rows: Rows, position: int) -> pd.Series:
        return self._read(body, {position: "object"})[position].iloc[rows]

    def _ungrouped(self, cells: np.ndarray) -> np.ndarray | None:
        """The numbers, if all are well grouped. pandas itself would take 1.5 for fifteen."""
        letters = cells.view(np.uint8).reshape(len(cells), -1).copy()
        if letters[:, -1].any():
            return None
        letters[:, -1] = ord("\n")
        text = letters.tobytes().translate(None, b"\x00")
        forms = [form.decode() for form in set(text.translate(_ONES).split(b"\n"))]
        group = ",."[self.mark == ","]
        padded = re.search(rf"\n-?0[0-9{group}]".encode(), b"\n" + text)
        if padded or not _are_grouped(forms, self.mark):
            return None
        digits = b"0\n" + text.translate(None, group.encode())  # pandas wants a first line
        lines = Body(digits, 0, 1, range(len(cells) + 1), None)
        numbers = replace(self, delimiter=";")._read(lines, {0: None})[0][1:]
        return numbers.to_numpy() if pd.api.types.is_numeric_dtype(numbers) else None

    def _read(self, body: Body, kinds: Mapping[int, str | None]) -> pd.DataFrame:
        """`kinds` has the type of each column to read, or None for numbers."""
        stream = io.BytesIO(body.raw)
        stream.seek(body.start)
        try:
            # `frame` reads a column of mixed types again.
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                return pd.read_csv(
                    stream,
                    sep=self.delimiter,
                    decimal=self.mark,
                    header=None,
                    usecols=list(kinds),
                    nrows=len(body.lines),
                    dtype={i: kind for i, kind in kinds.items() if kind},
                    na_values={i: _COMMON_GAPS for i, kind in kinds.items() if not kind},
                    keep_default_na=False,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    **_EXACT,
                )
        except ValueError as error:
            raise InputError(f"{self.name} cannot be read: {error}") from None


def _are_grouped(cells: Sequence[str], mark: str) -> bool:
    number = re.compile(numerals.PLAIN[mark])
    return all(cell in _COMMON_GAPS or number.fullmatch(cell) for cell in cells)


def _coded(cells: np.ndarray) -> pd.Categorical | None:
    """Cells of a fixed size as categories, or None if one fills its size and may have been cut.

    Taken eight bytes at a time they are integers, which are told apart much faster than strings.
    """
    if cells.view(np.uint8)[cells.itemsize - 1 :: cells.itemsize].any():
        return None
    first, *rest = cells.view(np.uint64).reshape(len(cells), -1).T
    codes = pd.factorize(first)[0]
    for word in filter(np.any, rest):
        part, distinct = pd.factorize(word)
        codes = pd.factorize(codes * len(distinct) + part)[0]
    distinct = np.empty(codes.max() + 1, cells.dtype)
    distinct[codes] = cells
    labels = pd.Index([cell.decode() for cell in distinct.tolist()], dtype=object)
    return pd.Categorical.from_codes(codes, labels)
