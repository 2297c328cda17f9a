"""Columns computed from others, such as "pop / 4", "year < 2009" and "left(product, 2)"."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecblp.arrays import Array
from mpecblp.data.conditions import Columns, Evaluation, in_table, part_of_ids
from mpecblp.data.ids import Ids
from mpecblp.data.source import Source
from mpecblp.errors import InputError
from mpecblp.spec.expressions import Expression, parse

PRICE = "price"  # what terms may call a computed price, if no column has the name


def squeezed(label: object) -> str:
    """How a label or a computed column is looked up: spacing and backticks do not count."""
    return "".join(str(label).replace("`", "").split())


@dataclass(frozen=True)
class Definitions:
    """The texts by which a model names its columns. Each may be an expression."""

    texts: Sequence[str] = ()
    price: str | None = None

    def resolved(self, source: Source) -> dict[str, Expression]:
        """Those that are expressions in existing columns, by their squeezed form."""
        found = {}
        for text in self.texts:
            try:
                expression = parse(text)
            except InputError:
                continue
            if (squeezed(text).isidentifier() and "`" not in text) or text.startswith("C("):
                continue
            if all(map(source.find, expression.names())):
                found[squeezed(text)] = found[f"({squeezed(text)})"] = expression
            elif text == self.price and source.find(text):  # as in simulated data
                found[PRICE] = Expression(text, ast.Name(text, ast.Load()))
        if self.price is not None and squeezed(self.price) in found:
            found[PRICE] = found[squeezed(self.price)]
        return found


def computed_ids(expression: Expression, table: Columns) -> Ids:
    if (part := part_of_ids(expression.tree)) is None:
        return Ids.of(pd.Series(Computed(expression, table).values))
    name, characters = part
    whole = table.ids_with_gaps(name)
    return whole.renamed([label[characters] for label in whole.positions])


class Computed:
    """The `values` of an expression, or of one node of it, with NaN where they are missing."""

    def __init__(
        self, expression: Expression, table: Columns, node: ast.expr | None = None
    ) -> None:
        found = Evaluation(expression, node or expression.tree, in_table(table), allows_gaps=True)
        self._table = table
        self._gaps = found.gaps
        self.unmatched = found.unmatched
        self.values: Array = np.broadcast_to(found.values, len(table)).astype(float)
        undefined = np.isnan(self.values)
        for gaps in self._gaps.values():
            undefined &= ~gaps
        if undefined.any():
            raise expression.fail(f"it is undefined in {table.where(undefined)} of {table.name}")

    def complete(self) -> Array:
        """The values. Where one is missing, the error names the column that lacks it."""
        for name, gaps in self._gaps.items():
            self._table.refuse_missing(name, gaps & np.isnan(self.values))
        return self.values
