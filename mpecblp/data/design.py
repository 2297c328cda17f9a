"""A declaration resolved against the data's columns: its terms and its labelled parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data import games
from mpecblp.data.endogeneity import Endogeneity
from mpecblp.data.formulas import expand_formula, expand_list
from mpecblp.data.pairs import Pairs
from mpecblp.data.table import Table, Tables
from mpecblp.data.terms import CONSTANT, Term, locate, squeezed
from mpecblp.economics.economy import ChoiceModel, Direct, Economy, Level, Outcome
from mpecblp.economics.logit import Logit
from mpecblp.economics.nest_tree import NestTree
from mpecblp.economics.nested_logit import NestedLogit
from mpecblp.economics.purchases import ConstantExpenditure, Purchase
from mpecblp.economics.tastes import Kind
from mpecblp.errors import InputError
from mpecblp.spec.conduct import Conduct, estimated
from mpecblp.spec.declarations import Demand, Supply, has_lags, nest_columns
from mpecblp.spec.whole import Declaration

ONES = -1  # the column of the agents' draws that is 1 for everyone
_MOST_PARAMETERS = 12_000


def choice_model(demand: Demand) -> ChoiceModel:
    if len(columns := nest_columns(demand)) < 2:
        return NestedLogit((Level(columns, "rho", demand.rho_by_nest),)) if columns else Logit()
    return NestTree(tuple(Level(columns[: n + 1], f"rho[{x}]") for n, x in enumerate(columns)))


@dataclass(frozen=True)
class Direction:
    """Something that a coefficient multiplies; see `Economy`."""

    kind: Kind
    term: Term
    priced: bool = False
    level: int | None = None  # of the choice model, for its own parameters
    pair: int | None = None  # the variable of agent and product that it multiplies


@dataclass(frozen=True)
class Loading:
    """A parameter that adds θ·draw to the coefficient of a direction."""

    parameter: int
    direction: int
    draw: int


@dataclass(frozen=True)
class View:
    """The part of a design that one market graph sees."""

    economy: Economy
    directions: tuple[Direction, ...]
    parameters: Indices  # the position of each θ among all parameters
    draws: tuple[int, ...]

    def theta(self, params: Array) -> Array:
        return params[self.parameters, None] if len(self.parameters) else np.zeros((1, 1))


class Design:
    """Parameters are ordered β, Σ (row by row), Π, ρ, those of conduct, γ, φ.

    `instrumented` gives, for "demand" and "supply", the labels of the terms that are endogenous
    although the declaration does not say so.
    """

    def __init__(
        self,
        declared: Declaration,
        tables: Tables,
        instrumented: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        products, demand, supply = declared.products, declared.demand, declared.supply
        self.products, self.demand, self.supply = products, demand, supply
        table, self.agents, self.pairs = tables.products, tables.agents, None
        if tables.pairs is not None and tables.agents is not None:
            self.pairs = Pairs(tables.pairs, tables.agents, declared.agents, products)
        self.is_calibrated = declared.is_calibrated
        self.agent_weight = declared.agents.weight
        self.surveys = list(zip(declared.surveys, tables.records, strict=True))
        self.paired: list[Term] = []  # the demographics that differ by product
        self.choice, self.conduct = choice_model(demand), declared.conduct
        self.purchase = ConstantExpenditure() if demand.expenditure else Purchase()
        self.instrumented = dict(instrumented or {})
        self.labels: list[str] = []
        self.loadings: list[Loading] = []
        self.demographics: list[Term] = []
        random = _distinct(expand_list(demand.random, table), "random")
        self.dimensions = len(random)
        interacted = self._interactions(table)
        known = {squeezed(term.label) for term in random}
        varying = random + [term for term in interacted if squeezed(term.label) not in known]
        names = [term.label for term in varying]
        kinds = {locate(k, names, "`distributions`"): v for k, v in demand.distributions.items()}
        self.directions = [
            Direction(
                cast(Kind, kinds.get(k, "normal")), term, term.involves(table, products.price)
            )
            for k, term in enumerate(varying)
        ]
        self._add_means(table)
        self._add_sigmas(names[: len(random)])
        self._add_pis({squeezed(term.label): found for term, found in interacted.items()})
        self._add_rhos(table)
        self.weights = {x: self._parameter(f"conduct[{x}]") for x in estimated(self.conduct)}
        self._add_costs(table)
        self._add_phis()
        self.priced = [term.involves(table, products.price) for term in self.linear]
        self.terms = list(dict.fromkeys(self.linear + varying))
        in_demand, in_costs = (self.instrumented.get(name, ()) for name in ("demand", "supply"))
        self.endogenous = Endogeneity(demand.endogenous, self.terms, products, table, in_demand)
        stated = Endogeneity(
            (supply and supply.endogenous) or (), self.costs, products, table, in_costs
        )
        self.endogenous_costs = [term in stated for term in self.costs]

    def _parameter(self, label: str, direction: int | None = None, draw: int = ONES) -> int:
        if len(self.labels) == _MOST_PARAMETERS:
            raise InputError(
                f"The model has more than {_MOST_PARAMETERS:,} parameters, of which {label} is the "
                "next. Use fewer terms, demographics or `correlated` tastes."
            )
        if label in self.labels:
            raise InputError(f"Two parameters are both labelled {label}. Rename a column.")
        if direction is not None:
            self.loadings.append(Loading(len(self.labels), direction, draw))
        self.labels.append(label)
        return len(self.labels) - 1

    def _demographic(self, entry: str, table: Table, beside: Sequence[str]) -> list[Term]:
        if self.pairs is None or (terms := self.pairs.terms(entry)) is None:
            return expand_list([entry], self.agents or table, constant=True, beside=beside)
        self.paired += [term for term in terms if term not in self.paired]
        return terms

    def _interactions(self, table: Table) -> dict[Term, list[Term]]:
        found: dict[Term, list[Term]] = {}
        for entry, entries in self.demand.demographics.items():
            if self.agents is None and set(entries) - {"1"}:
                raise InputError("`demographics` needs agent data: give Agents(data, ...).")
            terms = [term for each in entries for term in self._demographic(each, table, entries)]
            for term in expand_list([str(entry)], table) if terms else []:
                found[term] = _distinct(found.get(term, []) + terms, f"demographics[{entry}]")
        return found

    def _add_means(self, table: Table) -> None:
        """The β of a lognormal or logit-normal is the mean of its index, and so is not linear."""
        lognormal = {
            squeezed(d.term.label): k for k, d in enumerate(self.directions) if d.kind != "normal"
        }
        self.linear: list[Term] = []
        self.beta: list[int] = []
        self.lognormal_means: list[Direction] = []
        for term in _terms(self.demand, table):
            k = lognormal.get(squeezed(term.label))
            position = self._parameter(f"beta[{term.label}]", k)
            if k is None:
                self.linear.append(term)
                self.beta.append(position)
            else:
                self.lognormal_means.append(self.directions[k])

    def _add_sigmas(self, names: list[str]) -> None:
        correlated = self.demand.correlated
        chosen = (names if correlated else []) if isinstance(correlated, bool) else correlated
        joint = sorted({locate(name, names, "`correlated`") for name in chosen})
        for k, name in enumerate(names):
            for other in joint[: joint.index(k)] if k in joint else []:
                self._parameter(f"sigma[{name},{names[other]}]", k, other)
            self._parameter(f"sigma[{name}]", k, k)

    def _add_pis(self, interacted: dict[str, list[Term]]) -> None:
        located = {loading.direction for loading in self.loadings if loading.draw == ONES}
        for k, direction in enumerate(list(self.directions)):
            name = direction.term.label
            terms = interacted.get(squeezed(name), [])
            if k in located and CONSTANT in terms:
                raise InputError(
                    f"beta[{name}] is already the mean of this {direction.kind} taste's index. "
                    'Take "1" out of its demographics, or the term out of the linear formula.'
                )
            if direction.kind != "normal" and k not in located and CONSTANT not in terms:
                terms = [CONSTANT, *terms]
            for term in terms:
                if term in self.paired:
                    self._add_pair(direction, term)
                    continue
                if term != CONSTANT and term not in self.demographics:
                    self.demographics.append(term)
                draw = ONES if term == CONSTANT else self.dimensions + self.demographics.index(term)
                self._parameter(f"pi[{name},{term.label}]", k, draw)

    def _add_pair(self, base: Direction, term: Term) -> None:
        if base.kind != "normal":
            raise InputError(
                f"{term.label} differs by product, so it cannot shift the {base.kind} coefficient "
                f"of {base.term.label}."
            )
        self._parameter(f"pi[{base.term.label},{term.label}]", len(self.directions))
        self.directions.append(replace(base, kind="paired", pair=self.paired.index(term)))

    def _add_phis(self) -> None:
        """`phi` gives, by equation and lagged equation, the parameter."""
        names, crossed = ("xi", "omega"), bool(self.supply and self.supply.cross_lags)
        self.phi = {
            (a, b): self._parameter(f"phi[{names[a]}{f',{names[b]}' * (a != b)}]")
            for a, part in enumerate((self.demand, self.supply))
            for b in range(2)
            if has_lags(part) and (a == b or crossed)
        }

    def _add_rhos(self, table: Table) -> None:
        self.rho: list[int] = []  # the choice model's own parameters
        for n, level in enumerate(self.choice.levels):
            terms, column = [Term(level.label)], level.columns[-1]
            if level.by_group:
                groups = table.ids(column).positions
                terms = [Term(f"{level.label}[{h}]", (), ((column, h),)) for h in groups]
            for term in terms:
                self.rho.append(self._parameter(term.label, len(self.directions)))
                self.directions.append(Direction("rho", term, level=n))

    def _add_costs(self, table: Table) -> None:
        self.costs = [] if self.supply is None else _terms(self.supply, table)
        self.gamma = [self._parameter(f"gamma[{term.label}]") for term in self.costs]
        if any(term.involves(table, self.products.price) for term in self.costs):
            raise InputError("The price cannot be a term of the cost equation.")
        if self.demand.expenditure and any(
            t.involves(table, self.products.share) for t in self.costs
        ):
            raise InputError(
                "Costs depend on the units sold, and not on the share of the budget: declare "
                "`quantity` and `market_size`, and write the cost term in the quantity."
            )

    @property
    def is_random(self) -> bool:
        """Whether agents differ."""
        return self.has_availability or any(d.kind != "rho" for d in self.directions)

    @property
    def has_availability(self) -> bool:
        return self.pairs is not None and self.pairs.available is not None

    def carries_mean(self, loading: Loading) -> bool:
        """Whether the parameter is a taste's mean, or that of its index."""
        return loading.draw == ONES and self.directions[loading.direction].kind != "paired"

    @property
    def is_priced(self) -> bool:
        return any(self.priced) or any(direction.priced for direction in self.directions)

    @property
    def sigma_columns(self) -> list[Indices]:
        """The parameters in each column of Σ, the diagonal's first."""
        draws = range(self.dimensions)
        return [np.array([x.parameter for x in self.loadings if x.draw == k]) for k in draws]

    def on_diagonal(self, loading: Loading) -> bool:
        """Whether the parameter is on the diagonal of Σ."""
        return loading.direction == loading.draw < self.dimensions

    def require_price(self, purpose: str) -> str:
        """The price column, after checking that demand responds to it."""
        if self.products.price is None:
            raise InputError(f"{purpose} needs a price: give Products(price=...).")
        if not self.is_priced:
            raise InputError(f"{purpose} needs {self.products.price!r} in some term of demand.")
        return self.products.price

    def require_firm(self, purpose: str) -> str:
        if self.products.firm is None:
            raise InputError(f"{purpose} needs to know who owns what: give Products(firm=...).")
        return self.products.firm

    def view(
        self,
        groups: Sequence[int],
        conduct: Conduct,
        unknowns: tuple[str, ...] = ("delta",),
        outcomes: tuple[Outcome, ...] = (Direct(),),
    ) -> View:
        """With unknowns beyond δ, the β of each term that involves the price joins θ.

        `groups` is the most that any market has at each level of the choice model.
        """
        directions, loadings = list(self.directions), list(self.loadings)
        for term, parameter, priced in zip(self.linear, self.beta, self.priced, strict=True):
            if priced and len(unknowns) > 1:
                loadings.append(Loading(parameter, len(directions), ONES))
                directions.append(Direction("slope", term, True))
        weights = []
        for name, parameter in self.weights.items():
            weights += [(name, len(directions))] * (name in estimated(conduct))
            loadings.append(Loading(parameter, len(directions), ONES))
            directions.append(Direction("conduct", CONSTANT))
        parameters = np.array([loading.parameter for loading in loadings], dtype=np.intp)
        if not loadings:  # plain logit: a coefficient that stays at zero
            directions, loadings = [Direction("normal", CONSTANT)], [Loading(0, 0, ONES)]
        own = [
            tuple(k for k, d in enumerate(directions) if d.level == n) for n in range(len(groups))
        ]
        economy = Economy(
            direction=tuple(loading.direction for loading in loadings),
            kinds=tuple(direction.kind for direction in directions),
            priced=tuple(direction.priced for direction in directions),
            choice=self.choice,
            game=games.game(conduct),
            purchase=self.purchase,
            estimated=tuple(weights),
            nests=tuple(zip(groups, own, strict=True)),
            unknowns=unknowns,
            outcomes=outcomes,
            pairs=tuple(
                tuple(k for k, d in enumerate(directions) if d.pair == n)
                for n in range(len(self.paired))
            ),
            availability=self.has_availability,
        )
        return View(economy, tuple(directions), parameters, tuple(x.draw for x in loadings))


def _terms(equation: Demand | Supply, table: Table) -> list[Term]:
    """The terms of a linear formula, without a constant that absorbed effects would swallow."""
    terms = expand_formula(equation.linear, table)
    return [term for term in terms if term != CONSTANT or not equation.absorb]


def _distinct(terms: list[Term], argument: str) -> list[Term]:
    for i, term in enumerate(terms):
        if squeezed(term.label) in (squeezed(other.label) for other in terms[:i]):
            raise InputError(f"`{argument}` lists {term.label!r} twice.")
    return terms
