"""The order of periods in time, and which of them are neighbours."""

import contextlib
import re
from datetime import date, datetime

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices
from mpecblp.data.source import MISREAD
from mpecblp.data.table import Table
from mpecblp.errors import InputError, listed, warn

_YEAR_FIRST = re.compile(r"\D*\d+$|\d{4}(\D+\d+)+\D*$")  # as "t12", "2001q3" or "2001-09-30"
_IN_A_YEAR = {"h": 2, "q": 4, "m": 12, "": 12}
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_MONTH_NUMBERS = {"sept": 9}
_MONTH_NUMBERS |= {name[:n]: k for k, name in enumerate(_MONTHS, 1) for n in (3, len(name))}


def period_numbers(table: Table, column: str) -> Indices:
    """By row, whole numbers that differ by one between neighbouring periods."""
    ids = table.ids(column)
    try:
        times, is_spaced = _times(ids.labels)
    except ValueError:
        if not table.source.is_version_5:
            texts = (label for label in ids.labels if isinstance(label, str))
            raise InputError(
                f"The order of the periods {listed(texts)} in {column!r} cannot be told. Use "
                'numbers, dates, or text of one form with the year first, such as "2001q3".'
            ) from None
        times = np.zeros(len(ids))
        is_spaced = False
    if table.source.is_version_5 and not (np.diff(times) > 0).all():
        warn(f"{MISREAD} the periods of {column!r} in the order of their spelling.")
        return ids.codes
    order = np.argsort(times)
    gaps = np.diff(times[order])
    skips = gaps > 1.5 * gaps.min() if is_spaced and len(gaps) else np.zeros(len(gaps), dtype=bool)
    if skips.any():
        warn(
            f"The period {column!r} skips after {listed(ids.labels[order][:-1][skips])}, so the "
            "next one has no lags. If none is missing, number the periods 1, 2, 3 and so on."
        )
    numbers = np.empty(len(ids), dtype=np.intp)
    numbers[order] = np.append(0, np.cumsum(1 + skips))
    return numbers[ids.codes]


def _times(labels: pd.Index) -> tuple[Array, bool]:
    """Distinct numbers in the order of time, and whether they are spaced as the periods are.

    Raises `ValueError` if the order cannot be told.
    """
    if pd.api.types.is_numeric_dtype(labels):
        return labels.to_numpy(float), True
    if all(isinstance(label, pd.Period) for label in labels):
        return np.array([label.ordinal for label in labels], dtype=float), True
    if all(isinstance(label, date) for label in labels):
        return np.array([pd.Timestamp(label).timestamp() for label in labels]), True
    texts = [str(label).strip().casefold() for label in labels]
    is_spaced = True
    if all(any(word in _MONTH_NUMBERS for word in _words(text)) for text in texts):
        times = _of_named_months(texts)
    else:
        times, is_spaced = _of_numerals(texts)
    if len(np.unique(times)) < len(times):
        raise ValueError("two spellings of one period")
    return times, is_spaced


def _words(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W\d_]+", text))


def _numerals(text: str) -> list[str]:
    return re.findall(r"\d+", text)


def _of_named_months(texts: list[str]) -> Array:
    """Such as "March 2020", "Mar-20" or "5 Mar 2020"."""
    times = []
    has_short_years = False
    for text in texts:
        (word,) = _words(text)
        month = _MONTH_NUMBERS[word]
        match sorted(_numerals(text), key=len):
            case [year] if len(year) == 4:
                times.append(12 * int(year) + month)
            case [year] if len(year) == 2 and text.startswith(word):
                times.append(12 * datetime.strptime(year, "%y").year + month)
                has_short_years = True
            case [day, year] if len(year) == 4:
                times.append(date(int(year), month, int(day)).toordinal())
            case _:
                raise ValueError("no year")
    # Mar-20 could be a day of March, unless the months follow each other without a break.
    if has_short_years and (np.diff(np.sort(times)) != 1).any():
        raise ValueError("perhaps days")
    if len({len(_numerals(text)) for text in texts}) > 1:
        raise ValueError("days beside months")
    return np.array(times, dtype=float)


def _of_numerals(texts: list[str]) -> tuple[Array, bool]:
    """Such as "t12" or "2001q3". Their words must be the same, since words have no order."""
    parts = [tuple(map(int, _numerals(text))) for text in texts]
    if not all(map(_YEAR_FIRST.match, texts)) or len(set(map(_words, texts))) > 1:
        raise ValueError("no common form")
    if all(len(numbers) == 1 for numbers in parts):
        if len({"-" in text for text in texts}) > 1:  # as t-1 beside t0
            raise ValueError("perhaps negative")
        return np.array(parts, dtype=float).ravel(), True
    if all(len(numbers) == 2 and (numbers[1] - numbers[0]) % 100 == 1 for numbers in parts):
        return np.array([numbers[0] for numbers in parts], dtype=float), True  # as 2014-15
    with contextlib.suppress(ValueError, OverflowError):
        times = np.array([_on_calendar(text) for text in texts])
        if (np.diff(times[sorted(range(len(parts)), key=parts.__getitem__)]) > 0).all():
            return times, True
    ranks = {numbers: rank for rank, numbers in enumerate(sorted(parts))}
    return np.array([ranks[numbers] for numbers in parts], dtype=float), False


def _on_calendar(text: str) -> float:
    letter = "".join(_words(text))[-1:]
    match list(map(int, _numerals(text))):
        case [year, week] if letter == "w":
            return date.fromisocalendar(year, 1, 1).toordinal() + 7 * week
        case [year, part] if letter in _IN_A_YEAR:
            return year * _IN_A_YEAR[letter] + part
    return pd.Timestamp(text.upper()).timestamp()
