"""Where a counterfactual may not be what the change was meant to be."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.anchored import Anchored
from mpecblp.analysis.cost_doubts import warn_of_costs
from mpecblp.analysis.scenario import Scenario
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array
from mpecblp.data.formulas import effect_parts
from mpecblp.errors import listed, warn
from mpecblp.spec.declarations import nest_columns, product_columns
from mpecblp.spec.expressions import mentioned


def warn_of_doubts(
    scenario: Scenario, observed: DemandState, given: Mapping[str, Anchored]
) -> None:
    price = scenario.problem.design.products.price
    observed.warn_of_omissions(price)
    observed.swallowed.warn_of_other_changes(
        scenario.table, scenario.origin, _heeded_columns(scenario)
    )
    _warn_of_given_effects(scenario, observed, given["xi"].given)
    _warn_of_unmatched(scenario)
    _warn_of_two_changes(scenario)
    warn_of_costs(scenario, observed, given["costs"])
    if scenario.conducts[0].retailer:
        observed.warn_of_losing_manufacturers(observed.margins, np.ones(len(observed.table)))
    if price is None:
        return
    given_prices, before = scenario.table.numbers(price), observed.prices[scenario.origin]
    moved = (scenario.origin >= 0) & ~scenario.fixed
    moved &= ~np.isclose(given_prices, before, rtol=1e-6, atol=0)
    if moved.any():
        warn(
            f"The price was changed in {scenario.table.where(moved)}, but firms set it anew. To "
            "impose it, use `fixed_prices`; to search from it, `start_prices`."
        )


def _warn_of_two_changes(scenario: Scenario) -> None:
    """A merger under another game is more often meant than a merger that changes the game."""
    changes, (before, after) = scenario.changes, scenario.conducts
    told = changes.observed_conduct or scenario.problem.design.supply or changes.costs is not None
    if changes.merge and not told and (after.kind == "cournot" or after.retailer):
        warn(
            f"Besides the merger, conduct changes from {before} to {after}. If that held "
            "before the merger too, give it as `observed_conduct`."
        )


def _warn_of_unmatched(scenario: Scenario) -> None:
    """Most products leaving as others enter is the sign of ids that are spelled otherwise."""
    old, entering = scenario.problem.markets, scenario.origin < 0
    present = np.isin(old.ids.codes, scenario.market_codes).sum()
    product = product_columns(old.design.products)
    if product and 2 * (~entering).sum() < min(present, len(entering)):
        new = scenario.table.take(np.flatnonzero(entering)).ids(*product).labels
        warn(
            f"{entering.sum():,} of {len(entering):,} rows match no estimated product, so they "
            f"enter as new ones, without their ξ. Their ids are {listed(new, 3)}, and those of "
            f"the estimation {listed(old.table.ids(*product).labels, 3)}."
        )


def _heeded_columns(scenario: Scenario) -> list[str]:
    """The columns whose change acts in some way other than as a term of demand."""
    design, products = scenario.problem.design, scenario.problem.design.products
    names: list[Any] = [
        *products.market,
        *product_columns(products),
        products.firm,
        products.cluster,
    ]
    names += [products.price, products.share, products.quantity, *nest_columns(design.demand)]
    names += [conduct.retailer for conduct in scenario.conducts]
    names += [name for term in design.costs for name in term.variables]
    names += [name for term in design.linear + design.costs for name, _ in term.levels]
    for equation in scenario.problem.equations:
        for entry in equation.absorb.effects:
            names += effect_parts(entry, scenario.problem.table)
    options = [products.market_size, *vars(scenario.changes).values()]
    names += [value.name if isinstance(value, pd.Series) else value for value in options]
    texts = [name for name in names if isinstance(name, str)]
    return texts + [name for text in texts for name in mentioned(text)]  # a computed column's


def _warn_of_given_effects(scenario: Scenario, observed: DemandState, xi: Array) -> None:
    """Where an effect is unknown, `xi` stands for it, which is easy to get wrong."""
    effects = scenario.effects[0]
    if not effects.unknown.any():
        return
    absorbed, _ = scenario.absorbed(0, observed.params, observed.delta)
    low, high = absorbed.min(), absorbed.max()
    seems_net = np.abs(xi) < max(low, -high) / 2
    seems_net |= (xi == 0) & bool(observed.swallowed.labels)
    # absorbed_effects() puts the constant in the first effect, so later ones lack it.
    doubtful = seems_net | effects.unlinked.any(axis=0) | ~effects.unseen[0]
    if (doubtful := doubtful & effects.unknown).any():
        warn(
            f"In {scenario.table.where(doubtful)}, `xi` stands for an effect that was not "
            "estimated, so it must include the constant and any mean taste that the effects "
            f"swallow. In the data they sum to between {low:.4g} and {high:.4g}, with a mean "
            f"of {absorbed.mean():.4g}."
        )
