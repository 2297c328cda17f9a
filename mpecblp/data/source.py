"""What a reader is told of the model, and what it finds."""

import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Indices
from mpecblp.data.ids import Ids
from mpecblp.errors import InputError, listed, nearest
from mpecblp.spec.expressions import mentioned

MISREAD = "The release that made this fit read"  # opens a warning that `load` repeats
_WORKBOOKS = (".xlsx", ".xls", ".ods", ".xlsb")


def folded(name: object) -> str:
    """A column's name without regard to case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


@dataclass(frozen=True)
class Needs:
    """The columns that a model names, which help a reader where a file leaves a choice."""

    wanted: Sequence[str] = ()  # these pick one table of several
    ids: Sequence[str] = ()
    numbers: Sequence[str] = ("*",)  # names, or patterns that end in *

    def held_by(self, columns: Collection[object]) -> bool:
        """Whether each wanted text is one of the columns, or an expression in them."""
        present = set(map(folded, columns))
        return all(
            folded(text) in present or present.issuperset(map(folded, mentioned(text) or [text]))
            for text in self.wanted
        )

    def is_id(self, column: str) -> bool:
        return folded(column) in map(folded, self.ids)

    def is_number(self, column: str) -> bool:
        names, column = [folded(name) for name in self.numbers], folded(column)
        return column in names or any(n.endswith("*") and column.startswith(n[:-1]) for n in names)

    def spells_out(self, column: str) -> bool:
        return folded(column) in map(folded, [*self.ids, *self.numbers])


@dataclass(frozen=True)
class Reading:
    """How to read the file called `name`: what the model needs, and the user's `read` settings."""

    name: str
    needs: Needs
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None  # its line or row, from 1
    sheet: str | None = None
    names: Sequence[str] = ()  # of the columns, in place of a header's

    def named(self, width: int) -> list[str]:
        """The `names`, for rows with so many cells."""
        if len(self.names) != width:
            raise InputError(
                f"`names` lists {len(self.names)} columns, and {self.name} has {width}."
            )
        return list(self.names)

    def chosen(self, part: str, titles: Sequence[str], likely: Sequence[str]) -> str:
        """The one sheet, file or table to read, of those that the file holds."""
        name, title = self.name, self.sheet
        if title in titles:
            return str(title)
        only = titles if len(titles) == 1 else likely
        # `sheet` may be meant for a workbook inside an archive.
        if len(only) == 1 and (title is None or only[0].endswith(_WORKBOOKS)):
            return only[0]
        if title is not None:
            raise InputError(f"{name} has no {part} {title!r} with data. {nearest(title, titles)}")
        if not titles:
            raise InputError(f"There are no rows in {name}.")
        raise InputError(
            f'{name} has the {part}s {listed(titles)}. Give read={{"sheet": ...}}, or --sheet to '
            "init."
        )


@dataclass(frozen=True)
class Borrowed:
    """A column of another source, which is read there. `rows` has each row's match, or −1."""

    source: "Source"
    position: int
    rows: Indices


@dataclass(frozen=True)
class Source:
    """A table as a reader found it. The mappings are by the position of a column."""

    name: str
    frame: pd.DataFrame
    places: Sequence[Any] | None = None  # where each row is in its file; else its index label
    place: str = "row"
    decimal: str | None = None  # the decimal mark, if the file as a whole settles it
    points: bool = False  # whether 1.234 has a decimal point even so, as between commas
    spelled: Callable[[int], pd.Series] | None = None  # a column as a text file spells it
    labels: Mapping[int, Mapping[float, str]] = field(default_factory=dict)  # value labels
    ids: Mapping[int, Ids] = field(default_factory=dict)  # those that are settled already
    times: Mapping[int, str] = field(default_factory=dict)  # the units of Stata's time variables
    borrowed: Mapping[int, Borrowed] = field(default_factory=dict)  # by `join`
    singles: Collection[int] = ()  # the columns that stand for ones in single precision
    remark: str = ""  # added to the error for a column that is not found
    is_version_5: bool = False  # whether terms are read as they were for a saved fit that old

    @cached_property
    def columns(self) -> list[str]:
        return [str(column).strip() for column in self.frame.columns]

    @cached_property
    def folded_columns(self) -> list[str]:
        return [folded(column) for column in self.columns]

    def find(self, name: str) -> list[int]:
        """The columns with exactly this name or, failing that, regardless of case and spacing."""
        exact, wanted = [i for i, column in enumerate(self.columns) if column == name], folded(name)
        return exact or [i for i, column in enumerate(self.folded_columns) if column == wanted]

    def where(self, rows: Indices) -> str:
        """Name some rows, as the user would look them up."""
        places = self.frame.index if self.places is None else self.places
        rest = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
        plural = "s" * (len(rows) > 1)
        first = listed(places[row] for row in np.sort(rows)[:5])
        return f"{self.place}{plural} {first}{rest}"
