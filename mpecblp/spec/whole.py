"""A whole model, as it was declared."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mpecblp.errors import InputError
from mpecblp.spec import checks
from mpecblp.spec.conduct import Conduct, conduct_of
from mpecblp.spec.declarations import Agents, Demand, Products, Supply, has_lags
from mpecblp.spec.survey import Survey


@dataclass(frozen=True)
class Declaration:
    products: Products
    demand: Demand
    agents: Agents
    supply: Supply | None
    surveys: tuple[Survey, ...] = ()
    is_calibrated: bool = False  # whether targets, and not the data, settle the price's effect

    @property
    def conduct(self) -> Conduct:
        return conduct_of("conduct", self.supply.conduct) if self.supply else Conduct()

    @staticmethod
    def of(products: Any, demand: Any, agents: Any, supply: Any, surveys: Any = ()) -> Declaration:
        agents = Agents() if agents is None else agents
        parts = {Products: products, Demand: demand, Agents: agents, Supply: supply}
        for kind, given in parts.items():
            if not isinstance(given, kind) and not (kind is Supply and given is None):
                name, found = kind.__name__, type(given).__name__
                raise InputError(f"`{name.lower()}` must be {name}(...), not a {found}.")
        declared = Declaration(products, demand, agents, supply, _surveys(surveys))
        if agents.by_product is not None and products.product is None:
            raise InputError("`by_product` matches products by name: give Products(product=...).")
        if demand.expenditure and products.price is None:
            raise InputError("Constant expenditure needs a price: give Products(price=...).")
        declared._check_lags()
        return declared

    def _check_lags(self) -> None:
        supply = self.supply
        if not has_lags(self.demand) and not has_lags(supply):
            if supply and supply.cross_lags:
                raise InputError('`cross_lags` needs moments in "innovations" or "differenced".')
            return
        if self.products.period is None:
            raise InputError("Moments in innovations need lags: give Products(period=...).")
        if self.demand.absorb or (supply and supply.absorb):
            raise InputError(
                "Moments in innovations cannot be combined with `absorb`, which would put later "
                'shocks into each error. Remove a product\'s effect by moments="differenced", and '
                "put others in the formula, as C(column)."
            )
        if supply and supply.covariance_instruments:
            raise InputError(
                "Moments in innovations cannot be combined with `covariance_instruments`."
            )


def _surveys(given: Any) -> tuple[Survey, ...]:
    found = [given] if isinstance(given, Survey) else [] if given is None else given
    if not isinstance(found, list | tuple) or not all(isinstance(x, Survey) for x in found):
        raise checks.wrong("surveys", "a list of Survey(...)", given)
    for k, survey in enumerate(found):
        if survey.name in (other.name for other in found[:k]):
            raise InputError(f"Two surveys are both called {survey.name!r}. Rename one.")
        if not survey.moments and not survey.optimal:
            raise InputError(f"The survey {survey.name!r} has no `moments`.")
    return tuple(found)
