"""Instrument the terms that are built from a price, share or quantity, or warn of them."""

from collections.abc import Iterable, Sequence

from mpecblp.data.design import Design
from mpecblp.data.equation import Equation
from mpecblp.data.formulas import effect_columns
from mpecblp.data.instruments import Instrument, expand_instruments
from mpecblp.data.outcomes import Origin, Outcomes
from mpecblp.data.table import Table
from mpecblp.data.terms import Term
from mpecblp.errors import listed, warn
from mpecblp.spec.declarations import Demand, Supply

Suspects = Iterable[tuple[str, list[Origin]]]  # labels, each with the outcomes it is built from


def instrumentable(
    design: Design, table: Table, equations: Sequence[Equation]
) -> dict[str, list[str]]:
    """By equation, the terms that should become endogenous and have the instruments for it."""
    outcomes, found = Outcomes(design, table), {}
    in_demand = [
        term
        for term in design.terms
        if design.demand.endogenous is None
        if term not in design.endogenous and outcomes.named(term.columns)
    ]
    in_costs = [t for t in design.costs if any(o.is_sales for o in outcomes.named(t.columns))]
    spare = sum(equation.z.shape[1] for equation in equations) - len(design.labels)
    means = [direction.term for direction in design.lognormal_means]
    for equation, terms, regressors in zip(
        equations, (in_demand, in_costs), (design.linear + means, design.costs), strict=False
    ):
        lost = sum(term in regressors for term in terms)  # each was its own instrument
        if terms and (not lost or lost <= min(spare, equation.z.shape[1] - len(regressors))):
            found[equation.name] = [term.label for term in terms]
            spare -= lost
    return found


def review_exogeneity(design: Design, table: Table) -> None:
    """Warn of all that is still treated as exogenous although it is built from an outcome."""
    outcomes, demand = Outcomes(design, table), design.demand
    trusted = _trusts_price(design)
    # Where the price has had a warning of its own, it needs no second one.
    told = _warn_of_exogenous_price(design, table, outcomes)
    terms = [term for term in design.terms if term not in design.endogenous]
    remedy = "List it in `endogenous` along with the price, and give it an instrument."
    _warn("The demand term", _of_terms(terms, outcomes), trusted or told, remedy)
    if demand.nest is not None:
        nests = [(demand.nest, outcomes.traced([demand.nest]))]
        _warn("The nest", nests, trusted, "Group the products by something else.")
    _review_equation(demand, outcomes, trusted)
    if design.supply is not None:  # firms set prices knowing ω, whatever demand assumes of ξ
        pairs = zip(design.costs, design.endogenous_costs, strict=True)
        suspects = _of_terms([term for term, endogenous in pairs if not endogenous], outcomes)
        remedy = (
            "Take it out. A term in the declared share or quantity is instrumented if Supply has "
            "enough `instruments`."
        )
        _warn("The cost term", suspects, False, remedy)
        _review_equation(design.supply, outcomes, False)


def review_predictors(design: Design, table: Table, predictors: Sequence[Instrument]) -> None:
    suspects = _of_instruments(predictors, Outcomes(design, table))
    trusted = _trusts_price(design) and design.supply is None
    _warn("In `optimal_instruments`, the term", suspects, trusted, "Take it out.")


def _trusts_price(design: Design) -> bool:
    """Whether the user has said that the price is exogenous in demand."""
    return design.demand.endogenous is not None and not design.demand.endogenous


def _warn_of_exogenous_price(design: Design, table: Table, outcomes: Outcomes) -> bool:
    price, chosen = design.products.price, design.endogenous.terms
    priced = [term for term in design.terms if term.involves(table, price)]
    if chosen and (left_out := [term.label for term in priced if term not in chosen]):
        shown = listed(dict.fromkeys(left_out))
        warn(f"`endogenous` leaves out {shown}, so the price is treated as exogenous there.")
        return True
    if design.demand.endogenous is not None:
        return False
    if any(o.kind == "price" for term in chosen for o in outcomes.named(term.columns)):
        return False
    if not price and not any("price" in term.label.lower() for term in design.terms):
        return False
    cause = f"No term involves {price!r}" if price else "Products has no `price`"
    warn(
        f"{cause}, so every {'other ' * bool(chosen)}term is treated as exogenous. Name the "
        "endogenous terms in `endogenous`, or give endogenous=[] if there is none."
    )
    return True


def _review_equation(declared: Demand | Supply, outcomes: Outcomes, trusted: bool) -> None:
    name = "supply" if isinstance(declared, Supply) else "demand"
    design, table = outcomes.design, outcomes.table
    instruments = expand_instruments(declared.instruments, table, design, True)
    _warn(f"The {name} instrument", _of_instruments(instruments, outcomes), trusted, "Take it out.")
    effects = [(e, outcomes.traced(effect_columns([e], table))) for e in declared.absorb]
    _warn(f"The absorbed {name} effect", effects, trusted, "Take it out of `absorb`.")


def _of_terms(terms: Sequence[Term], outcomes: Outcomes) -> Suspects:
    return ((term.label, outcomes.traced(term.columns)) for term in terms)


def _of_instruments(instruments: Sequence[Instrument], outcomes: Outcomes) -> Suspects:
    """Hausman's argument is for what firms set in other markets, and not for what they sell."""
    for instrument in instruments:
        elsewhere = [o for o in outcomes.traced(instrument.uses_elsewhere) if o.is_sales]
        yield instrument.label, outcomes.traced(instrument.uses) + elsewhere


def _warn(subject: str, suspects: Suspects, but_price: bool, remedy: str) -> None:
    """One warning for each outcome, however many labels are built from it."""
    labels: dict[Origin, list[str]] = {}
    for label, origins in suspects:
        if found := [origin for origin in origins if origin.kind != "price" or not but_price]:
            labels.setdefault(found[0], []).append(label)
    for origin, (first, *rest) in labels.items():
        also = f" The same holds for {listed(rest)}." if rest else ""
        warn(
            f"{subject} {first} is treated as exogenous, but is built from {origin}. That biases "
            f"the estimates. {remedy}{also}"
        )
