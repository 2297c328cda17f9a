"""Identifiers. `1`, `1.0` and `"1"` are one id; `007` and `7` are two; `NA` is an id."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Indices

_INTEGER = re.compile(r"(-?[1-9]\d*|0)([.,]0+)?")
_SEPARATOR = "\x1f"


def key(value: Any) -> str:
    """The spelling by which an id is matched between files and calls."""
    if isinstance(value, tuple | list):
        return _SEPARATOR.join(map(key, value))
    if isinstance(value, date | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    text = unicodedata.normalize("NFC", str(value)).strip()
    return match[1] if (match := _INTEGER.fullmatch(text)) else text


def natural(text: str) -> tuple[Any, ...]:
    """A sort key that puts z2 before z10, and plain numbers in the order of their values."""
    if re.fullmatch(r"-?\d{1,30}(\.\d+)?", text):
        return 0, float(text), text
    parts = re.split(r"(\d{1,30})", text)
    return 1, [int(part) if i % 2 else part.casefold() for i, part in enumerate(parts)], text


@dataclass(frozen=True)
class Ids:
    """A code for each row (−1 where missing) into `labels`, which are in natural order."""

    codes: Indices
    labels: pd.Index

    @staticmethod
    def of(values: pd.Series) -> Ids:
        if values.dtype == np.float32:  # 1.1 in single precision is still the id 1.1
            values = values.astype(str).astype(float)
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf":
            return Ids(*pd.factorize(values, sort=True))
        codes, seen = pd.factorize(values)
        seen = seen.tolist()
        keys = [key(value) for value in seen]
        first = dict(zip(reversed(keys), reversed(seen), strict=True))
        ordered = sorted(first.keys() - {"", "."}, key=natural)
        position = {name: i for i, name in enumerate(ordered)}
        recode = np.array([*(position.get(name, -1) for name in keys), -1])
        return Ids(recode[codes], pd.Index([first[name] for name in ordered], tupleize_cols=False))

    @staticmethod
    def crossed(parts: Sequence[Ids]) -> Ids:
        """One id for each combination that occurs."""
        codes = parts[0].codes
        for part in parts[1:]:
            codes = pd.factorize(codes * len(part) + part.codes, sort=True)[0]
        if len(parts) == 1:
            return parts[0]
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
        present = np.bincount(codes[codes >= 0], minlength=len(self)) > 0
        recode = np.append(np.cumsum(present) - 1, -1)
        return Ids(recode[codes], self.labels[present])

    def lookalikes(self) -> list[Any]:
        """Two labels that differ only in letter case, spacing or a final stop, if there are any."""
        seen: dict[str, Any] = {}
        for label in [] if pd.api.types.is_numeric_dtype(self.labels) else self.labels.tolist():
            folded = "".join(unicodedata.normalize("NFKC", str(label)).casefold().split()).rstrip(
                ".,;"
            )
            if seen.setdefault(folded, label) != label:
                return [seen[folded], label]
        return []

    def by_row(self) -> pd.Index:
        return self.labels[self.codes]
