"""Stata's time variables are numbers. A date stands for the number that Stata would store."""

from collections.abc import Collection, Iterator, Sequence
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.data.ids import key

UNITS = ("ty", "th", "tq", "tm", "tw", "td", "tc")
_EPOCH = pd.Timestamp("1960-01-01")


def unit_of(display: str) -> str | None:
    """The unit that a display format such as %tq shows, if it is one of time."""
    name = display.lstrip("%-")
    unit = "td" if name.startswith("d") else name[:2].lower()
    return unit if unit in UNITS else None


def is_date(value: Any) -> bool:
    return isinstance(value, date | np.datetime64)


def stored_number(value: Any, unit: str) -> int:
    """The period that holds a date."""
    time = pd.Timestamp(value).tz_localize(None)
    years, months = time.year - 1960, time.month - 1
    return {
        "ty": time.year,
        "th": 2 * years + months // 6,
        "tq": 4 * years + months // 3,
        "tm": 12 * years + months,
        "tw": 52 * years + min((time.day_of_year - 1) // 7, 51),
        "td": (time - _EPOCH).days,
        "tc": (time - _EPOCH) // pd.Timedelta(milliseconds=1),
    }[unit]


def other_spellings(label: Any) -> Iterator[Any]:
    """An id, or a tuple of ids, with its dates as the numbers of each unit."""
    parts = label if isinstance(label, tuple | list) else [label]
    for unit in UNITS if any(map(is_date, parts)) else ():
        yield [stored_number(part, unit) if is_date(part) else part for part in parts]


def respelled(labels: Sequence[Any], known: Collection[Any]) -> list[Any] | None:
    """Dates as the `known` numbers, or numbers as the known dates; None if no unit links them."""
    dated, old = all(map(is_date, labels)), list(known)
    if not len(labels) or dated == all(map(is_date, old)):
        return None
    for unit in UNITS:
        if dated:
            found, numbers = [stored_number(x, unit) for x in labels], set(map(key, old))
            if numbers.intersection(map(key, found)) and len(set(found)) == len(found):
                return found
        elif (dates := {key(stored_number(x, unit)): x for x in old}).keys() & map(key, labels):
            return [dates.get(key(label), label) for label in labels]
    return None
