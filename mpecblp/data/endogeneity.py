"""Which demand terms, and which columns behind them, are endogenous."""

from collections.abc import Sequence

from mpecblp.data.table import Table
from mpecblp.data.terms import Term, locate
from mpecblp.errors import listed, warn


class Endogeneity:
    """`declared` entries are terms, patterns, or columns, which stand for every term they enter."""

    def __init__(
        self, declared: Sequence[str] | None, terms: Sequence[Term], price: str | None, table: Table
    ) -> None:
        priced = [term for term in terms if term.involves(table, price)]
        chosen = list(priced) if declared is None else []
        for entry in declared or ():
            is_pattern = entry.endswith("*") and not table.has(entry)
            for name in table.matching(entry) if is_pattern else [entry]:
                found = [term for term in terms if table.has(name) and term.uses(table, name)]
                chosen += found or [terms[locate(name, [t.label for t in terms], "`endogenous`")]]
        self.terms = set(chosen)
        self._doubt = ""
        if left_out := [term.label for term in priced if chosen and term not in self.terms]:
            shown = listed(dict.fromkeys(left_out))
            self._doubt = (
                f"`endogenous` leaves out {shown}, so the price is treated as exogenous there."
            )
        elif (
            declared is None
            and not chosen
            and (price or any("price" in t.label.lower() for t in terms))
        ):
            cause = f"No term involves {price!r}" if price else "Products has no `price`"
            self._doubt = (
                f"{cause}, so every term is treated as exogenous. Name the endogenous terms in "
                "`endogenous`, or give endogenous=[] if there is none."
            )
        # The price has one equation, however many terms it enters.
        self.price = price if self.terms & set(priced) else None
        self.others = [t for t in dict.fromkeys(terms) if t in self.terms and t not in priced]
        exogenous = {name for term in terms if term not in self.terms for name in term.variables}
        names = [name for term in self.others for name in term.variables if name not in exogenous]
        self.columns = list(dict.fromkeys([*filter(None, [self.price]), *names]))

    def __contains__(self, term: Term) -> bool:
        return term in self.terms

    def warn_of_exogenous_price(self) -> None:
        if self._doubt:
            warn(self._doubt)
