"""pandas' parser of delimited text, set up so that it neither guesses nor respells."""

from __future__ import annotations

import dataclasses
import io
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Indices
from mpecblp.data import numerals
from mpecblp.data.records import Body
from mpecblp.errors import InputError

# From pandas 3.1 on, floats are always parsed exactly.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_NO_MARK = "\x01"  # with this as the decimal mark, pandas reads only whole numbers
_COMMON_GAPS = ("", ".", ".a", ".b", "-", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null")
_LONGEST = 24  # bytes; a longer id or grouped number is read as text
_ONES = bytes.maketrans(b"023456789", b"1" * 9)


@dataclass(frozen=True)
class Parser:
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
    ) -> Parser:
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
        return Parser(name, delimiter, mark, numeric, grouped, sizes)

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

    def text(self, body: Body, rows: Indices | slice, position: int) -> pd.Series:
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
        numbers = dataclasses.replace(self, delimiter=";")._read(lines, {0: None})[0][1:]
        return numbers.to_numpy() if pd.api.types.is_numeric_dtype(numbers) else None

    def _read(self, body: Body, kinds: Mapping[int, str | None]) -> Any:
        """`kinds` has the type of each column to read, or None for numbers."""
        stream = io.BytesIO(body.raw)
        stream.seek(body.start)
        try:
            with warnings.catch_warnings():  # `frame` reads a column of mixed types again
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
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


def whole_numbers(text: pd.Series) -> pd.Series | None:
    """A column of text as integers, if they spell every cell just as it was."""
    if not all(re.fullmatch(r"-?[0-9]{1,15}", str(cell)) for cell in text.iloc[:10]):
        return None
    codes, cells = pd.factorize(text)
    try:
        numbers = np.array(cells, dtype=object).astype(np.int64)
    except (ValueError, OverflowError):
        return None
    same = list(map(str, numbers.tolist())) == cells.tolist() and np.abs(numbers).max() < 2**53
    return pd.Series(numbers[codes], text.index) if same and codes.min() >= 0 else None
