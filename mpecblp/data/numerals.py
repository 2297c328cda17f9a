"""Numbers as people write them: either decimal mark, digit groups, percent and currency signs."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from mpecblp.arrays import Array

MISSING = re.compile(
    r"|\.[a-z]?|-+|[–—]|#?n/?a|#nv|nan|null|none|<na>|\\N|#(ref|value|div/0|num|null)!|#name\?",
    re.IGNORECASE,
)
# By decimal mark: the numerals that have at most a minus sign and marks between the thousands.
PLAIN = {
    mark: rf"-?(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{3}})+)(?:[{mark}][0-9]+)?"
    for mark, group in (".,", ",.")
}
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_DECORATION = str.maketrans({"−": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_DECORATION |= {code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}  # full-width forms
_ONES = str.maketrans("023456789", "1" * 9)
_NEGATIVE = re.compile(r"\((.*\d.*)\)|([^-]*\d)-")  # as accountants write it
_SIGNED = re.compile(r"([+-]?) ?[$€£¥]? ?([+-]?)([\d.,' ]*\d[.,]?)([eE][+-]?\d+)? ?(%|[$€£¥])?")
_DIGITS = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{group}' ]\d{{3}})+)(\{mark}\d*)?")
    for mark, group in (".,", ",.")
}


class UnreadableError(ValueError):
    """The text at `position` is no number, or could be two."""

    def __init__(self, position: int, cause: str) -> None:
        super().__init__(cause)
        self.position = position


def readings(text: str) -> dict[str, float]:
    """The value of the text under each decimal mark that makes it a number."""
    text = text.translate(_DECORATION).strip()
    if text.lower() in _WORDS:
        return dict.fromkeys(_DIGITS, _WORDS[text.lower()])
    if negative := _NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    match = _SIGNED.fullmatch(text)
    if not match or (match[1] and match[2]):
        return {}
    found = {}
    for mark, pattern in _DIGITS.items():
        if pattern.fullmatch(match[3]):
            digits = re.sub(rf"[^\d\{mark}]", "", match[3]).replace(",", ".")
            value = float(match[1] + match[2] + digits + (match[4] or ""))
            found[mark] = value / 100 if match[5] == "%" else value
    return found


def form(text: str) -> str:
    """Text of the same pattern. Cells have few forms, which say as much about the marks."""
    head = len(text) - len(text.lstrip("+-−($€£¥ ")) + 1  # a leading zero matters
    return text[:head] + text[head:].translate(_ONES)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves, by being a number under that mark alone."""
    found = (readings(cell) for cell in cells if "," in cell or "." in cell)
    return {mark for values in found if len(values) == 1 for mark in values}


def parse(cells: Sequence[str], decimal: str | None, points: bool) -> Array:
    """The numbers in one column, with NaN where missing.

    The column's own cells settle its mark. Failing that `decimal` does, and failing that `points`
    lets 1.234 be a little over one.
    """
    marks = decimal_marks(set(map(form, cells[:300])))
    if len(marks) == 1 and (values := _in_bulk(cells, *marks)) is not None:
        return values
    found = [{} if MISSING.fullmatch(cell.strip()) else readings(cell) for cell in cells]
    marks = {mark for options in found if len(options) == 1 for mark in options}
    settled = next(iter(marks)) if len(marks) == 1 else decimal
    values = np.full(len(cells), np.nan)
    for i, (cell, options) in enumerate(zip(cells, found, strict=True)):
        if not options:
            if MISSING.fullmatch(cell.strip()):
                continue
            raise UnreadableError(i, "is not a number")
        if len(marks) == 2 and "." not in options:
            raise UnreadableError(i, "mixes two decimal marks")
        mark = settled or ("." if points and "," not in cell else None)
        if mark not in options and len(set(options.values())) > 1:
            raise UnreadableError(
                i, 'could have a decimal mark or a thousands mark. Give read={"decimal": ...}'
            )
        values[i] = options[mark] if mark in options else next(iter(options.values()))
    return values


def mixed_units(cells: Sequence[str]) -> str:
    """Why a column's numbers may not be in one unit, as the end of a sentence; or else ""."""
    text = "".join(cells)
    signs = [sign for sign in "$€£¥%" if sign in text]
    if len(signs) > 1:
        return (
            f"mixes the signs {', '.join(signs)}. Its numbers are read as if they were in one "
            "unit. Convert them to one."
        )
    for cell in cells if signs == ["%"] else ():
        if "%" not in cell and any(abs(value) >= 1 for value in readings(cell).values()):
            return (
                f"has numbers with % and others without, such as {cell!r}. Only the first kind is "
                "divided by 100. Write them all alike."
            )
    return ""


def _in_bulk(cells: Sequence[str], mark: str) -> Array | None:
    """The numbers, if every cell is one under this mark. Plain numerals skip `readings`."""
    group, text = ",."[mark == ","], "\n".join(cells)
    if text.count("\n") != len(cells) - 1:
        return None
    digits = text.replace(group, "").replace(mark, ".").split("\n")
    position = start = 0
    for other in re.finditer(rf"\n(?!{PLAIN[mark]}\n)(?=.*\n)", text := f"\n{text}\n"):
        position, start = position + text.count("\n", start, other.start()), other.start()
        options = readings(cells[position])
        if mark not in options and not MISSING.fullmatch(cells[position].strip()):
            return None
        digits[position] = repr(options.get(mark, np.nan))
    return np.fromiter(map(float, digits), float, len(digits))
