"""A declaration and its data, checked and frozen into arrays."""

import contextlib
import dataclasses
import itertools
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data import odd_rows
from mpecblp.data.absorb import Absorber
from mpecblp.data.agent_checks import warn_of_pooled_markets, warn_of_rows_by_product
from mpecblp.data.availability import refuse_oversold
from mpecblp.data.design import Design
from mpecblp.data.equation import Equation, build_equation
from mpecblp.data.error_covariance import ErrorCovariance
from mpecblp.data.exogeneity import instrumentable, review_exogeneity
from mpecblp.data.formulas import effect_columns
from mpecblp.data.innovations import Innovations, innovation_blocks
from mpecblp.data.instruments import expand_instruments
from mpecblp.data.markets import Markets
from mpecblp.data.ownership import Ownership, check_integrated
from mpecblp.data.paired_prices import built_from_price, held_price
from mpecblp.data.population import Population, build_population
from mpecblp.data.shares import checked_shares, read_shares, refuse_unavailable
from mpecblp.data.survey.moments import Frozen, SurveyMoments, survey_blocks
from mpecblp.data.table import MissingValuesError, Table, Tables
from mpecblp.data.terms import CONSTANT, matrix
from mpecblp.data.typos import warn_of_mistyped_ids, warn_of_several_markets, warn_of_summed_ids
from mpecblp.economics.moments import Cost, Moments, Stack
from mpecblp.errors import InputError, ModelWarning, listed, warn
from mpecblp.memory import require_memory
from mpecblp.spec.declarations import (
    Agents,
    Demand,
    Products,
    Supply,
    nest_columns,
    product_columns,
)
from mpecblp.spec.whole import Declaration


@dataclass(frozen=True)
class Problem:
    """Every array has one row a product, in the order of `markets.table`."""

    markets: Markets
    shares: Array
    equations: tuple[Equation, ...]  # demand, then supply if there is one
    further: tuple[Moments, ...] = ()  # blocks of moments that are not a linear equation's

    @cached_property
    def moments(self) -> Stack:
        """The first sums are of δ and then of the cost. Innovations replace the equations' own."""
        has_innovations = any(isinstance(block, Innovations) for block in self.further)
        own = () if has_innovations else self.equations
        return Stack((*own, *self.further), len(self.design.labels))

    @property
    def surveys(self) -> list[SurveyMoments]:
        return [block for block in self.further if isinstance(block, SurveyMoments)]

    @property
    def frozen(self) -> dict[str, Frozen]:
        return {block.survey.name: block.frozen for block in self.surveys}

    def with_surveys(self, frozen: dict[str, Frozen], markets: Markets | None = None) -> "Problem":
        """With its surveys built anew, perhaps for the same rows with other agents."""
        markets = markets or self.markets
        others = (block for block in self.further if not isinstance(block, SurveyMoments))
        with warnings.catch_warnings():  # they were given when the model was built
            warnings.simplefilter("ignore", ModelWarning)
            further = (*others, *survey_blocks(markets, self.shares, frozen))
        return dataclasses.replace(self, markets=markets, further=further)

    def on(self, markets: Markets) -> "Problem":
        """The same rows and moments, under the agents of `markets`."""
        return self if markets is self.markets else self.with_surveys(self.frozen, markets)

    @property
    def design(self) -> Design:
        return self.markets.design

    @property
    def table(self) -> Table:
        return self.markets.table

    @cached_property
    def clusters(self) -> Indices:
        cluster = self.design.products.cluster
        return (self.table.ids(cluster) if cluster else self.markets.ids).codes

    @property
    def cluster_count(self) -> int:
        return int(self.clusters.max()) + 1

    @cached_property
    def outside(self) -> Array:
        """The outside good's share, by market."""
        return self.markets.population.mass - self.markets.totals(self.shares)

    @cached_property
    def logit_delta(self) -> Array:
        return np.log(self.shares / self.outside[self.markets.ids.codes])

    @cached_property
    def regressors(self) -> list[Array] | None:
        """By level of the choice model. None if it has no inversion in closed form."""
        choice, market = self.design.choice, self.design.products.market
        groups = (self.table.ids(*market, *level.columns).codes for level in choice.levels)
        return choice.regressors(
            self.shares, [np.bincount(g, self.shares).astype(float)[g] for g in groups]
        )

    @cached_property
    def within_nests(self) -> Array:
        """Rows × ρ: what each takes off `logit_delta`, such as the log share within the nest."""
        within = self.regressors or [0 * self.shares] * len(self.design.choice.levels)
        own = [(d.term, d.level) for d in self.design.directions if d.level is not None]
        columns = [term.values(self.table) * within[level] for term, level in own]
        return np.reshape(columns, (len(own), len(self.shares))).T

    @property
    def nest_labels(self) -> list[str]:
        """Of the columns of `within_nests`."""
        labels = self.design.labels
        return ["log within-nest share" + labels[k].removeprefix("rho") for k in self.design.rho]

    @property
    def is_least_squares(self) -> bool:
        """Whether the shares within nests are their own instruments."""
        return any(label in self.equations[0].instruments for label in self.nest_labels)

    def by_least_squares(self, free: Mask) -> "Problem | None":
        """With those of the `free` ρ as such, if the declaration takes everything as exogenous."""
        design, (equation, *others), own = self.design, self.equations, free[self.design.rho]
        trusting = design.demand.endogenous == () and not design.demand.instruments
        if not trusting or not own.any() or design.is_random or others or self.further:
            return None
        labels = [*equation.instruments, *itertools.compress(self.nest_labels, own)]
        columns = np.hstack([equation.z @ equation.factor, self.within_nests[:, own]])
        return dataclasses.replace(self, equations=(equation.instrumented(labels, columns),))

    def ownership(self, purpose: str) -> Ownership:
        return Ownership(self.markets, purpose, self.design.products.ownership)


def build_problem(declared: Declaration, tables: Tables) -> Problem:
    """Check everything that can be checked before solving."""
    odd = _odd_rows(declared, tables.products)
    try:
        problem = _with_complete_rows(declared, tables)
    except InputError as error:
        if odd and odd not in str(error):
            raise InputError(f"{error} {odd}") from None
        raise
    if odd:
        warn(odd)
    return problem


def _odd_rows(declared: Declaration, table: Table) -> str:
    """Whatever else is wrong with the table is left to the checks that follow."""
    with contextlib.suppress(InputError):
        shares = read_shares(declared.products, table, declared.demand.expenditure)
        return odd_rows.OddRows(declared.products, table, shares).described()
    return ""


def _with_complete_rows(declared: Declaration, tables: Tables) -> Problem:
    kept = table = tables.products
    while True:
        try:
            problem = _build(declared, dataclasses.replace(tables, products=kept), table)
        except MissingValuesError as error:
            if error.source is not table.source:
                raise InputError(f"{error} Fill them in, or remove those agents.") from None
            if declared.products.missing != "drop":
                raise InputError(f'{error} Fill them in, or give missing="drop".') from None
            kept = kept.take(np.flatnonzero(~np.isin(kept.rows, error.rows)))
            if not len(kept):
                raise InputError(f"{error} No complete row is left.") from None
            continue
        except MemoryError as error:  # under a limit that the estimates came just short of
            raise InputError(
                "The model does not fit in memory. Use fewer terms, instruments or agents."
            ) from error
        if len(kept) < len(table):
            place = table.where(~np.isin(table.rows, kept.rows))
            bias = (
                " Under nests or random coefficients the dropped products then no longer compete "
                "with the rest, which can bias the estimates: fill the values in if you can."
            )
            unsurveyed = (
                " The model's survey moments leave out the buyers of those products, so the "
                "observed ones must too."
            )
            warn(
                f"Dropped {len(table) - len(kept):,} of {len(table):,} rows of {table.name} for "
                f"missing values: {place}. The outside shares are as they were."
                + bias * bool(problem.design.directions)
                + unsurveyed * bool(declared.surveys)
            )
        return problem


def arrange(declared: Declaration, tables: Tables) -> tuple[Design, Population]:
    """Resolve the terms, check the ids and find each market's agents."""
    products, table, agents = declared.products, tables.products, tables.agents
    markets = table.ids(*products.market)
    for column in (products.firm, products.cluster, *nest_columns(declared.demand)):
        if column is not None:
            table.ids(column)
    if products.price is not None:
        table.numbers(products.price)
    refuse_duplicates(products, table)
    warn_of_several_markets(products, table)
    design = Design(declared, tables)
    for level in design.choice.levels:
        table.ids(*level.columns)
    if declared.supply is not None:
        design.require_price("A supply side")
        design.require_firm("A supply side")
        if isinstance(design.conduct.retailer, str):
            table.ids(design.conduct.retailer)
    warn_of_summed_ids(declared, table)
    if design.demand.expenditure:
        _review_log_price(design, table)
    given = (declared.agents, agents, design.pairs) if design.is_random else (Agents(), None, None)
    population = build_population(design, markets, *given)
    if design.pairs is not None and not (
        design.paired or design.has_availability or design.surveys
    ):
        warn("`by_product` is not used: name its columns in `demographics`, or as `available`.")
    if design.is_random and agents is not None:
        warn_of_rows_by_product(agents, products, table)
        warn_of_pooled_markets(agents, products, table)
    return design, population


def _review_log_price(design: Design, table: Table) -> None:
    prices = table.numbers(price := design.require_price("Constant expenditure"))
    if (prices <= 0).any():
        raise InputError(
            f"Constant expenditure needs a positive price in {table.where(prices <= 0)}."
        )
    for term in design.terms:
        slope, bend = (term.derivative(table, price, order) for order in (1, 2))
        if not np.allclose(-prices * bend, slope, rtol=1e-9, atol=0):
            warn(
                f"Under constant expenditure the price should enter utility as log({price}), "
                f"unlike in {term.label}. As it is, buyers maximise no utility of that kind."
            )


def refuse_duplicates(products: Products, table: Table) -> None:
    if products.product is None:
        return
    markets = table.ids(*products.market)
    names = table.ids(*product_columns(products))
    pairs = markets.codes * len(names) + names.codes
    ordered = np.sort(pairs)
    if len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        market, name = divmod(repeated[0], len(names))
        place = f"market {listed(markets.labels[[market]])}" if products.market else "the market"
        raise InputError(
            f"Product {listed(names.labels[[name]])} appears more than once in {place}: see "
            f"{table.where(pairs == repeated[0])} of {table.name}. Remove the duplicates, or add "
            "the column that tells them apart to `market` or to `product`."
        )


def _build(declared: Declaration, tables: Tables, whole: Table) -> Problem:
    (design, population), table = arrange(declared, tables), tables.products
    if len(table) < len(whole):
        population = _without_dropped(population, declared, table, whole)
    problem = with_equations(Markets(design, table, population))
    if terms := instrumentable(design, problem.table, problem.equations):
        design = Design(declared, tables, terms)
        with warnings.catch_warnings():  # they have just been given
            warnings.simplefilter("ignore", ModelWarning)
            problem = with_equations(Markets(design, table, population))
    _refuse_idle_levels(design, table)
    _review_data(problem.markets, problem.shares)
    review_exogeneity(design, problem.table)
    effects = [*design.demand.absorb, *(design.supply.absorb if design.supply else ())]
    for column in effect_columns(effects, table):
        warn_of_mistyped_ids(column, table)
    return _with_further(problem, {})


def _review_data(markets: Markets, shares: Array) -> None:
    refuse_oversold(markets, shares)
    if doubt := odd_rows.of_outside_shares(markets, shares):
        warn(doubt)
    if terms := built_from_price(markets):
        warn(held_price(terms))


def _refuse_idle_levels(design: Design, table: Table) -> None:
    for outer, inner in itertools.pairwise(design.choice.levels):
        counts = (len(table.ids(*design.products.market, *x.columns)) for x in (outer, inner))
        if len(set(counts)) == 1:
            raise InputError(
                f"The nest {inner.columns[-1]!r} splits no group of {outer.columns[-1]!r} in any "
                "market. List the nests from the outermost to the innermost."
            )
    columns = nest_columns(design.demand)
    if len(columns) > 1 and len(table.ids(*design.products.market, *columns)) == len(table):
        raise InputError(f"Every product is alone in its nest {columns[-1]!r}. Take it out.")


def assemble(markets: Markets, frozen: dict[str, Frozen] | None = None) -> Problem:
    return _with_further(with_equations(markets), frozen or {})


def _with_further(problem: Problem, frozen: dict[str, Frozen]) -> Problem:
    markets, supply, further = problem.markets, problem.design.supply, list[Moments]()
    if problem.design.phi:
        further += innovation_blocks(markets, problem.equations)
    if supply is not None and supply.covariance_instruments:
        further.append(ErrorCovariance(markets, problem.equations))
    further += [*problem.further, *survey_blocks(markets, problem.shares, frozen)]
    return dataclasses.replace(problem, further=tuple(further))


def with_equations(markets: Markets) -> Problem:
    design = markets.design
    shares = checked_shares(markets)
    matrix([direction.term for direction in design.directions], markets.table)  # all are defined
    refuse_unavailable(markets, shares)
    equations = [_equation(markets, part) for part in (design.demand, design.supply) if part]
    problem = Problem(markets, shares, tuple(equations))
    if design.products.ownership is not None:
        problem.ownership("`ownership`")
    check_integrated(design.conduct, markets)
    return problem


def _without_dropped(
    population: Population, declared: Declaration, kept: Table, whole: Table
) -> Population:
    """Take the buyers of dropped products out of the market, so that the outside share stays."""
    products, lost = declared.products, np.zeros(len(population.counts))
    markets = kept.ids(*products.market)
    dropped = whole.take(np.flatnonzero(~np.isin(whole.rows, kept.rows)))
    while len(dropped):
        try:
            ids = dropped.ids(*products.market)
        except MissingValuesError as error:  # a row without a market is in no market's total
            dropped = dropped.take(np.flatnonzero(~np.isin(dropped.rows, error.rows)))
            continue
        codes = markets.find(ids)[ids.codes]
        shares = np.nan_to_num(read_shares(products, dropped, declared.demand.expenditure))
        np.add.at(lost, codes[codes >= 0], shares[codes >= 0])
        break
    return dataclasses.replace(population, coverage=1 - lost / population.mass)


def _equation(markets: Markets, declared: Demand | Supply) -> Equation:
    design, table = markets.design, markets.table
    name, terms, parameters = "demand", design.linear, design.beta
    endogenous = [term in design.endogenous for term in terms]
    if isinstance(declared, Supply):
        name, terms, parameters = "supply", design.costs, design.gamma
        endogenous = design.endogenous_costs
    constant = CONSTANT in terms or bool(declared.absorb)
    instruments = expand_instruments(declared.instruments, table, design, constant)
    moments = endogenous.count(False) + sum(instrument.count for instrument in instruments)
    require_room(f"The {name} equation", table, len(terms), moments, bool(declared.absorb))
    excluded = [column for instrument in instruments for column in instrument.build()]
    for direction in design.lognormal_means if name == "demand" else []:
        if direction.term not in design.endogenous:  # an instrument, though it is not linear
            excluded.insert(0, (direction.term.label, direction.term.values(table)))
    labels, absorb = [term.label for term in terms], Absorber(declared.absorb, table)
    x, mask = matrix(terms, table), np.array(endogenous, dtype=bool)
    is_calibrated = design.is_calibrated and name == "demand"
    calibrated = np.flatnonzero(design.priced).tolist() if is_calibrated else None
    equation = build_equation(
        name, parameters, labels, x, mask, excluded, absorb, table, calibrated
    )
    if isinstance(declared, Supply):
        in_logs = declared.costs == "log"
        unit = 1.0 if in_logs else markets.money
        return dataclasses.replace(equation, outcome=Cost(in_logs), unit=unit)
    return equation


def require_room(subject: str, table: Table, terms: int, moments: int, absorbs: bool) -> None:
    """Refuse an equation whose columns, with the copies that estimation makes, do not fit."""
    require_memory(
        len(table) * ((1 + absorbs) * terms + (2.3 + absorbs) * moments),
        f"{subject}, with {terms:,} terms and {moments:,} instruments on {len(table):,} rows,",
        "Move large categories to `absorb`, or use fewer instruments.",
    )
