"""Which demand terms, and which columns behind them, are endogenous."""

from collections.abc import Collection, Sequence

from mpecblp.data.table import Table
from mpecblp.data.terms import Term, locate
from mpecblp.spec.declarations import Products


class Endogeneity:
    """`declared` entries are terms, patterns, or columns, which stand for every term they enter.

    `added` has the labels of further terms, which are built from the price, share or quantity.
    `named` lists the columns that `declared` shows to be endogenous, and `columns` the numbers
    behind the endogenous terms, which optimal instruments must predict.
    """

    def __init__(
        self,
        declared: Sequence[str] | None,
        terms: Sequence[Term],
        products: Products,
        table: Table,
        added: Collection[str] = (),
    ) -> None:
        priced = [term for term in terms if term.involves(table, products.price)]
        self.named, labelled = _resolved(declared or (), terms, table)
        self._stated = {*labelled, *(priced if declared is None else ())}
        self._stated |= {term for term in terms for name in self.named if term.uses(table, name)}
        self.terms = self._stated | {term for term in terms if term.label in added}
        # The price has one equation, however many terms it enters.
        self.price = products.price if self.terms & set(priced) else None
        self.others = [term for term in terms if term in self.terms and term not in priced]

        exogenous = {name for term in terms if term not in self.terms for name in term.variables}

        def behind(chosen: Sequence[Term]) -> list[str]:
            return [name for term in chosen for name in term.variables if name not in exogenous]

        price = [self.price] if self.price else []
        sales = [name for name in (products.share, products.quantity) if name and table.has(name)]
        self._barred = price + sales + behind([t for t in self.others if t in self._stated])
        for term in labelled:
            if not any(term.uses(table, name) for name in price + sales + self.named):
                self.named += term.columns if len(set(term.columns)) == 1 else behind([term])
        names = dict.fromkeys(price + behind(self.others) + self.named + sales)
        self.columns = [name for name in names if name in price or not table.is_categorical(name)]

    def __contains__(self, term: Term) -> bool:
        return term in self.terms

    def bars(self, term: Term, table: Table) -> bool:
        """Whether the term is refused as an instrument."""
        return term in self._stated or any(term.involves(table, name) for name in self._barred)


def _resolved(
    declared: Sequence[str], terms: Sequence[Term], table: Table
) -> tuple[list[str], list[Term]]:
    """The entries that are columns of some term, and the terms that the other entries label."""
    columns, labelled = [], []
    for entry in declared:
        for name in table.matching(entry):
            if table.has(name) and any(term.uses(table, name) for term in terms):
                columns.append(name)
            else:
                labelled.append(terms[locate(name, [t.label for t in terms], "`endogenous`")])
    return columns, labelled
