"""The columns of the data that lie behind terms and absorbed effects."""

import contextlib
from collections.abc import Iterable

from mpecblp.arrays import Array
from mpecblp.data.table import Table
from mpecblp.data.terms import Term
from mpecblp.errors import InputError


def effect_columns(entry: str, table: Table) -> list[str]:
    """The columns behind one entry of `absorb`."""
    if table.has(entry):
        return [entry]
    parts = [part.strip() for part in entry.split(":")]
    return [(part[2:-1] if part.startswith("C(") else part).strip("`") for part in parts]


def numeric_columns(terms: Iterable[Term], table: Table) -> list[Array]:
    """The values of the columns that the terms name, less any text that they only compare."""
    found = []
    for name in dict.fromkeys(name for term in terms for name in term.variables):
        with contextlib.suppress(InputError):
            found += [] if table.is_categorical(name) else [table.numbers(name)]
    return found
