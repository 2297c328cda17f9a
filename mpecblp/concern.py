"""A reason to doubt a result: its text, its kind, and its place among the others."""

from __future__ import annotations

from collections.abc import Iterable

from mpecblp.printing import spelled

# Gravest first. Programs and saved fits rely on these names, so none may change.
KINDS = (
    # The numbers are not those of the declared model.
    "unmixed_chains",
    "divergences",
    "unsolved_shares",
    "missed_target",
    "integration",
    "sales_term",
    "price_by_product",
    # The data do not determine them.
    "unidentified",
    "weak_instruments",
    "weak_identification",
    "rival_optimum",
    # They contradict the economics of the model.
    "rho_range",
    "nest_order",
    "not_profit_maximum",
    "negative_markups",
    "rising_demand",
    "negative_costs",
    # The data contradict the model.
    "rejected_moments",
    "missed_survey",
    # The estimates or their errors lean on something that is doubtful.
    "prior_conflict",
    "incidental_effects",
    "unbalanced_weight",
    "serial_correlation",
    "few_clusters",
    "robust_set",
    "at_bound",
    "at_zero",
    "other",
)


class Concern(str):
    """A text that names a cause and its cure. `kind` is one of `KINDS`."""

    kind: str

    def __new__(cls, kind: str, text: str) -> Concern:
        if kind not in KINDS:
            raise ValueError(f"There is no kind of concern called {kind!r}.")
        self = super().__new__(cls, text)
        self.kind = kind
        return self

    def __reduce__(self) -> tuple[type[Concern], tuple[str, str]]:
        return Concern, (self.kind, super().__str__())

    def __str__(self) -> str:
        return spelled(super().__str__())

    def __repr__(self) -> str:
        return repr(str(self))


def gravest_first(concerns: Iterable[Concern]) -> list[Concern]:
    """In the order of `KINDS`, with each text once."""
    return sorted(dict.fromkeys(concerns), key=lambda concern: KINDS.index(concern.kind))
