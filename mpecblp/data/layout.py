"""What the first and last rows of a text file or a sheet say about it."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence

from mpecblp.data import numerals
from mpecblp.data.source import Needs
from mpecblp.errors import InputError, warn

SAMPLE = 300  # rows from which the layout is worked out
NO_HEADER = (
    "Its first row holds numbers, so it seems to have no header line. Give the column names as "
    'read={"names": [...]}.'
)
_DATE = re.compile(r"(19|20)\d\d[.,]\d\d?|\d\d?[.,](19|20)\d\d|\d\d\.\d\d\.")


def find_header(rows: Sequence[Sequence[str]], name: str) -> int:
    """The position of the header among the first rows, below any title."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        raise InputError(f"There are no rows in {name}.")
    usual = Counter(n for n in reversed(filled) if n).most_common(1)[0][0]
    wide = [i for i, n in enumerate(filled) if 2 * n > usual]
    above = list(itertools.takewhile(lambda i: not any(map(numerals.readings, rows[i])), wide))
    return max(above, key=lambda i: filled[i]) if above else wide[0]


def lacks_header(names: Sequence[str]) -> bool:
    """Whether the names of the columns look like a row of data. Years can be names."""
    filled = [name for name in names if name]
    numbers = [name for name in filled if numerals.readings(name)]
    others = [name for name in numbers if not re.fullmatch(r"(19|20)\d\d", name)]
    return bool(others) and 3 * len(numbers) >= len(filled)


def warn_of_header(
    first_row: Sequence[str], later_rows: Sequence[Sequence[str]], name: str
) -> None:
    """For a file whose columns the user has named."""
    has_numbers = [any(map(numerals.readings, row)) for row in (first_row, *later_rows[:5])]
    if not has_numbers[0] and has_numbers[1:] and all(has_numbers[1:]):
        warn(
            f"`names` is given, so the first row of {name} is read as data, but it looks like a "
            'header. To replace a header, give its line too: read={"header": 1, "names": [...]}.'
        )


def is_note(cells: Sequence[str]) -> bool:
    """Whether a row is a remark: words in one cell, and nothing else."""
    if len(cells) > 1 and cells[0].strip() and cells[1].strip():
        return False
    filled = [cell for cell in cells if cell.strip()]
    return len(filled) == 1 and not numerals.readings(filled[0])


def decimal_mark(
    header: Sequence[str], columns: Sequence[Sequence[str]], needs: Needs, usual: str | None = None
) -> str | None:
    """The mark that a file's numbers agree on, which settles the 1,234 of another column.

    Ids and dates, such as 2021.01, prove nothing. Nor does a column that the model leaves aside,
    unless its mark is the `usual` one for this kind of file.
    """
    used: set[str] = set()
    spare: set[str] = set()
    for name, column in zip(header, columns, strict=False):
        cells = list(itertools.filterfalse(numerals.MISSING.fullmatch, map(str.strip, column)))
        if needs.is_id(name) or all(map(_DATE.fullmatch, cells)):
            continue
        forms = Counter(map(numerals.form, cells))
        if 2 * sum(count for form, count in forms.items() if numerals.readings(form)) > len(cells):
            (used if needs.is_number(name) else spare).update(numerals.decimal_marks(forms))
    if used:
        return used.pop() if len(used) == 1 else None
    return usual if spare == {usual} else None
