"""Identifiers. `1`, `1.0` and `"1"` are one id; `007` and `7` are two; `#N/A` is none."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices
from mpecblp.data.numerals import MISSING

THOUSANDS = re.compile(r"(-?[1-9]\d{0,2})[.,]000")  # 1,000 is not the id 1
_INTEGER = re.compile(r"(-?[1-9]\d*|0)([.,]0+)?")
SEPARATOR = "\x1f"  # in the key of an id of several columns
_ALSO_WORDS = re.compile(r"(?i:na|none)|Nan|Null")  # North America, no trim level, a Thai province
DOUBTFUL = re.compile(r"(?i:n/a)|-+|[–—]")  # among words, perhaps "does not apply"
_LETTER = re.compile(r"(?![eE][+-]\d)[^\W\d_]")  # R writes the id 100000 as 1e+05
_NUMBER, _DIGITS = re.compile(r"-?\d{1,30}(\.\d+)?"), re.compile(r"(\d{1,30})")


def key(value: Any) -> str:
    """The spelling by which an id is matched between files and calls."""
    if isinstance(value, str):
        text = unicodedata.normalize("NFC", value).strip()
        whole = _INTEGER.fullmatch(text)
        return whole[1] if whole and not THOUSANDS.fullmatch(text) else text
    if isinstance(value, tuple | list):
        return SEPARATOR.join(map(key, value))
    if isinstance(value, date | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return key(str(value))


def _missing(keys: Collection[str]) -> set[str]:
    """The keys that mark a missing value. Those that are also words do so only among numbers."""
    marks = set(filter(MISSING.fullmatch, keys))
    words = {mark for mark in marks if _ALSO_WORDS.fullmatch(mark) or DOUBTFUL.fullmatch(mark)}
    others = [name for name in keys if name not in marks] if words else []
    numeric = any(map(_DIGITS.search, others)) and not any(map(_LETTER.search, others))
    return marks if numeric else marks - words


def natural(text: str) -> tuple[Any, ...]:
    """A sort key that puts z2 before z10, and plain numbers in the order of their values."""
    if _NUMBER.fullmatch(text):
        return 0, float(text), text
    parts: list[Any] = _DIGITS.split(text.casefold())
    parts[1::2] = map(int, parts[1::2])
    return 1, parts, text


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


def is_single(column: pd.Series) -> bool:
    return bool(getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32)


def were_single(values: Array) -> bool:
    """Whether these numbers come from single precision: they fit it, and use its last four bits.

    Small whole numbers and halves fit it too, and do not count.
    """
    values = values[np.isfinite(values)]
    values = values[(values != np.round(values)) | (np.abs(values) > 2**24)]
    with np.errstate(over="ignore"):
        singles = values.astype(np.float32)
    return bool((singles == values).all() and (singles.view(np.uint32) % 16).any())


@dataclass(frozen=True)
class Ids:
    """A code for each row (−1 where missing) into `labels`, which are in natural order."""

    codes: Indices
    labels: pd.Index

    @staticmethod
    def of(values: pd.Series, known: Collection[str] = ()) -> Ids:
        """The `known` keys are ids, even if they look like marks of a missing value."""
        if is_single(values):
            codes, seen = pd.factorize(values.to_numpy(np.float32, na_value=np.nan), sort=True)
            # 1.1 in single precision is still the id 1.1, and a whole number keeps every digit.
            exact = np.where(seen == np.round(seen), seen, seen.astype(str).astype(float))
            return Ids(codes, pd.Index(exact))
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf":
            return Ids(*pd.factorize(values, sort=True))
        codes, seen = pd.factorize(values)
        seen = seen.tolist()
        keys = [key(value) for value in seen]
        first = dict(zip(reversed(keys), reversed(seen), strict=True))
        for name, value in zip(keys, seen, strict=True):
            if isinstance(first[name], str) and value == first[name].strip():
                first[name] = value  # the spelling without stray spaces, if it occurs
        ordered = sorted(first.keys() - _missing(first).difference(known), key=natural)
        position = {name: i for i, name in enumerate(ordered)}
        recode = np.array([*(position.get(name, -1) for name in keys), -1])
        spellings = [first[name] for name in ordered]
        labels = pd.Index(spellings, tupleize_cols=False)
        if not labels.is_unique:  # large whole numbers beside a fraction were made floats
            labels = pd.Index(spellings, dtype=object, tupleize_cols=False)
        return Ids(recode[codes], labels)

    @staticmethod
    def crossed(parts: Sequence[Ids]) -> Ids:
        """One id for each combination that occurs."""
        if len(parts) == 1:
            return parts[0]
        codes = parts[0].codes
        for part in parts[1:]:
            codes = pd.factorize(codes * len(part) + part.codes, sort=True)[0]
        first = np.unique(codes, return_index=True)[1]
        return Ids(codes, pd.MultiIndex.from_arrays([p.labels[p.codes[first]] for p in parts]))

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def positions(self) -> dict[str, int]:
        """The code of each id, by its key."""
        return {key(label): i for i, label in enumerate(self.labels.tolist())}

    def find(self, other: Ids) -> Indices:
        """The code here of each of the other's labels, or −1."""
        return np.array([self.positions.get(name, -1) for name in other.positions], dtype=np.intp)

    def take(self, rows: Indices | slice) -> Ids:
        """The ids of some rows, without the labels that no longer occur."""
        codes = self.codes[rows]
        present = np.bincount(codes + 1, minlength=len(self) + 1)[1:] > 0
        if present.all():
            return Ids(codes, self.labels)
        recode = np.append(np.cumsum(present) - 1, -1)
        return Ids(recode[codes], self.labels[present])

    def from_text(self) -> Ids:
        """Ids that a file spells: numbers if that loses nothing, and trimmed text otherwise."""
        if pd.api.types.is_numeric_dtype(self.labels):
            return self
        cells = [cell.strip() for cell in self.labels.tolist()]
        if all(cell.endswith((".000", ",000")) for cell in cells):  # printed to three decimals
            cells = [match[1] if (match := THOUSANDS.fullmatch(c)) else c for c in cells]
        for kind in (int, float):
            try:
                numbers = [kind(key(cell)) for cell in cells]
            except ValueError:
                continue
            pairs = zip(numbers, cells, strict=True)
            if all(key(number) == key(cell) and abs(number) < 2**53 for number, cell in pairs):
                labels = pd.Index(numbers)
                break
        else:
            labels = pd.Index(cells)
        return Ids(self.codes, labels if labels.is_unique else self.labels)

    def renamed(self, labels: Sequence[Any]) -> Ids:
        """The ids under a new label for each. Those that get the same label become one."""
        named = Ids.of(pd.Series(labels, dtype=object), known=set(map(key, labels)))
        return Ids(np.append(named.codes, -1)[self.codes], named.labels)

    def lookalikes(self) -> list[Any]:
        """Two labels that differ only in letter case, spacing or a final stop, if there are any."""
        seen: dict[str, Any] = {}
        for label in [] if pd.api.types.is_numeric_dtype(self.labels) else self.labels.tolist():
            words = unicodedata.normalize("NFKC", str(label)).casefold().split()
            folded = "".join(words).rstrip(".,;")
            if seen.setdefault(folded, label) != label:
                return [seen[folded], label]
        return []

    def by_row(self) -> pd.Index:
        if (self.codes >= 0).all():
            return self.labels[self.codes]
        return pd.Index([*self.labels, None], dtype=object)[self.codes]
