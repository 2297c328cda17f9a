"""Numbers as people write them: either decimal mark, digit groups, percent and currency signs."""

import re
from collections.abc import Iterable

import numpy as np

MISSING = re.compile(r"|\.[a-z]?|-+|[–—]|#?n/?a|nan|null|none|<na>", re.IGNORECASE)
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_DECORATION = str.maketrans({"−": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_DECORATION |= {code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}  # full-width forms
_NEGATIVE = re.compile(r"\((.*\d.*)\)|([^-]*\d)-")  # as accountants write it
_SIGNED = re.compile(r"([+-]?) ?[$€£¥]? ?([+-]?)([\d.,' ]*\d[.,]?)([eE][+-]?\d+)? ?(%|[$€£¥])?")
_DIGITS = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{group}' ]\d{{3}})+)(\{mark}\d*)?")
    for mark, group in (".,", ",.")
}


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


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves, by being a number under that mark alone."""
    found = (readings(cell) for cell in cells if "," in cell or "." in cell)
    return {mark for values in found if len(values) == 1 for mark in values}
