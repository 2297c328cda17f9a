"""What a reader is told of the model, and what it finds."""

import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mpecblp.data.ids import Ids
from mpecblp.spec.expressions import mentioned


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
    remark: str = ""  # added to the error for a column that is not found
