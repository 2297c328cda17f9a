"""The rows of delimited text: where each is, and whether it has the right number of cells."""

import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Indices, Mask
from mpecblp.data.layout import is_note
from mpecblp.errors import InputError

_BLOCK = 1 << 22


@dataclass(frozen=True)
class Record:
    cells: list[str]
    line: int  # on which it starts, from 1
    start: int  # raw[start:stop] holds it
    stop: int


@dataclass(frozen=True)
class Body:
    """The rows below a header, as a parser can take them: `raw` from `start` on."""

    raw: bytes
    start: int
    width: int
    lines: Sequence[int]
    note: int | None  # the line on which a note below the data starts
    short: Mask | None = None  # the lines without a delimiter; None if csv has checked every row


def records(raw: bytes, start: int, delimiter: str, name: str) -> Iterator[Record]:
    """The rows that are not empty."""
    stream, line = io.BytesIO(raw), 0
    stream.seek(start)
    reader = csv.reader(map(bytes.decode, stream), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield Record(cells, line + 1, start, stream.tell())
            line, start = reader.line_num, stream.tell()
    except csv.Error as error:
        raise InputError(f"Line {line + 1} of {name} cannot be read: {error}.") from None


def regular_body(raw: bytes, first: Record, delimiter: str, named: int) -> Body | None:
    """The body if each row is one line with as many cells as the first, found without parsing."""
    stop, note = _end_of_data(raw, first, delimiter, named)
    others = bytes(set(range(256)) - set(f'{delimiter}"\n'.encode()))
    blocks = (raw[at : min(at + _BLOCK, stop)] for at in range(first.start, stop, _BLOCK))
    marks = np.frombuffer(b"".join(b.translate(None, others) for b in blocks) + b"\n", np.uint8)
    if (quotes := marks == ord('"')).any():
        quoted = np.logical_xor.accumulate(quotes)
        if (quoted & (marks == ord("\n"))).any():
            return None
        marks = marks[~(quoted | quotes)]
    widths = np.diff(np.flatnonzero(marks == ord("\n")), prepend=-1)
    width = len(first.cells)
    if width < named or not ((widths == width) | (widths == 1)).all():
        return None
    lines = range(first.line, first.line + len(widths))
    note_line = None if note is None else lines[-1] + raw.count(b"\n", stop, note)
    return Body(raw, first.start, width, lines, note_line, widths < width)


def _end_of_data(raw: bytes, first: Record, delimiter: str, named: int) -> tuple[int, int | None]:
    """Where the last row ends, and where a note below it starts."""
    stop, note = len(raw), None
    while (start := raw.rfind(b"\n", 0, stop) + 1) > first.start:
        line = raw[start:stop].decode()
        if line.count('"') % 2 or len(line) > csv.field_size_limit():
            break
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if any(map(str.strip, cells)):
            if named <= 2 or not is_note(cells):
                break
            note = start
        stop = start - 1
    return stop, note


def are_empty(body: Body, rows: Indices, delimiter: str) -> Mask:
    """Whether each of these lines of a regular body holds nothing but delimiters and spaces."""
    if not len(rows):
        return np.zeros(0, dtype=bool)
    text = np.frombuffer(body.raw, np.uint8)
    blocks = range(body.start, len(text), _BLOCK)
    ends = [at + np.flatnonzero(text[at : at + _BLOCK] == ord("\n")) for at in blocks]
    edges = np.concatenate([[body.start - 1], *ends, [len(text)]])
    spans = zip((edges[rows] + 1).tolist(), edges[rows + 1].tolist(), strict=True)
    filler = f'{delimiter}" \t\r'.encode()
    return np.array([not body.raw[start:stop].strip(filler) for start, stop in spans])


def checked_body(raw: bytes, rows: Iterator[Record], named: int, width: int, name: str) -> Body:
    """The body of any file, row by row. The header has `width` cells, up to `named` with names."""
    kept, lines = io.BytesIO(), []
    notes: list[Record] = []
    for record in rows:
        cells = record.cells
        if named > 2 and is_note(cells):
            notes.append(record)
        elif notes or len(cells) < named or any(cell.strip() for cell in cells[width:]):
            ragged = notes[0] if notes else record
            raise InputError(
                f"Line {ragged.line} of {name} has {len(ragged.cells)} cells and the header has "
                f'{named}. Mend the line, or give read={{"delimiter": ..., "header": LINE}}.'
            )
        else:
            kept.write(raw[record.start : record.stop])
            lines.append(record.line)
    if any(b"\n" in raw[note.start : note.stop].rstrip() for note in notes):
        raise InputError(f"A quote on line {notes[0].line} of {name} is never closed.")
    if not lines:
        raise InputError(f"There are no rows below the header of {name}.")
    return Body(kept.getvalue(), 0, named, lines, notes[0].line if notes else None)
