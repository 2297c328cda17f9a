"""Notice an id that occurs once and is nearly the same text as a frequent one."""

import re

import numpy as np

from mpecblp.data.table import Table
from mpecblp.errors import listed, warn

_FREQUENT = 5
_MOST_LONE = 200  # among more, some resemble another id by chance
_SHORTEST_WORD = 5
_LOOK_ALIKE = str.maketrans("ol", "01")


def warn_of_mistyped_ids(column: str, table: Table) -> None:
    """An absorbed effect fits a lone row exactly, so a slip takes that row out of the estimate."""
    ids = table.ids(column)
    counts = np.bincount(ids.codes)
    lone = [label for label in ids.labels[counts == 1] if isinstance(label, str)]
    if not 0 < len(lone) <= _MOST_LONE:
        return
    frequent: dict[str, list[str]] = {}
    for label in map(str, ids.labels[counts >= _FREQUENT]):
        for form in _forms(label):
            frequent.setdefault(form, []).append(label)
    pairs = []
    for label in lone:
        near = {other for form in _forms(label) for other in frequent.get(form, [])}
        # An id that is as near to several others is one of a family of codes.
        if len(near) == 1 and _is_slip(label, other := near.pop()):
            pairs.append(f"{label} (like {other})")
    if pairs:
        warn(
            f"The {column} effect has just one row for {listed(pairs)}, which it fits exactly. "
            "If that is a slip, correct the id."
        )


def _forms(label: str) -> set[str]:
    """Spellings that two ids share if they look alike, or if one letter of a long word differs."""
    text = label.casefold()
    forms = {text, _as_seen(text)}
    for word in re.finditer(rf"[^\W\d_]{{{_SHORTEST_WORD},}}", text):
        forms |= {text[:k] + text[k + 1 :] for k in range(*word.span())}
    return forms


def _as_seen(text: str) -> str:
    """Without punctuation between words, and with a digit for each letter that looks like one."""
    return re.sub(r"(?<!\d)[ _-]+|[ _-]+(?!\d)", "", text).translate(_LOOK_ALIKE)


def _is_slip(label: str, other: str) -> bool:
    first, second = label.casefold(), other.casefold()
    if "".join(first.split()) == "".join(second.split()):
        return False  # case and spacing have a warning of their own
    # A last letter tells members of a family apart, as in storeA and storeB.
    return _as_seen(first) == _as_seen(second) or first[:-1] != second[:-1]
