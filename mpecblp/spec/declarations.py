"""The parts of a model: products, demand, agents and supply."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import pandas as pd

from mpecblp.errors import InputError, warn
from mpecblp.spec import checks
from mpecblp.spec.checks import Check, Checked
from mpecblp.spec.conduct import conduct_of
from mpecblp.spec.kinds import Conducts, Data, Join, ProfitWeights, ReadSettings

RULES = ("sobol", "halton", "scrambled_halton", "mlhs", "monte_carlo")
MOMENTS = ("levels", "innovations", "differenced")
QUADRATURES = ("gauss_hermite", "sparse_grid")
_PERCENTAGE = 5  # a profit weight from which on it is evidently one
_MOST_LEVELS = 30  # of nests
_READING: dict[str, Check] = {
    "encoding": checks.text,
    "delimiter": checks.one_of((",", ";", "\t", "|", " ")),
    "decimal": checks.one_of((".", ",")),
    "header": checks.whole(1),
    "sheet": checks.text,
    "names": checks.texts,
}


def reading(name: str, value: Any) -> dict[str, Any]:
    """Check the settings that settle how an ambiguous file is read."""
    given = checks.table_of(lambda _, item: item)(name, value)
    checks.known_keys(f"`{name}`", given, _READING)
    return {key: _READING[key](key, item) for key, item in given.items()}


def _joins(name: str, value: Any) -> tuple[dict[str, Any], ...]:
    given = [value] if isinstance(value, Mapping) else value or ()
    if not isinstance(given, list | tuple) or not all(isinstance(x, Mapping) for x in given):
        raise checks.wrong(name, 'a table such as {"data": "sizes.csv", "on": "year"}', value)
    joins = []
    for join in given:
        checks.known_keys(f"`{name}`", join, ("data", "on", "read"))
        keys = checks.texts("on", join.get("on"))
        if join.get("data") is None or not keys:
            raise InputError(f"`{name}` needs `data`, and in `on` the columns that match its rows.")
        joins.append({"data": join["data"], "on": keys, "read": reading("read", join.get("read"))})
    return tuple(joins)


def joins_of(products: Products) -> tuple[dict[str, Any], ...]:
    return _joins("join", products.join)


def profit_weights(name: str, value: Any) -> dict[Any, dict[Any, float]]:
    """Check a firm-by-firm matrix, given as a frame or as a table of tables."""
    if isinstance(value, pd.DataFrame):
        value = dict(value.iterrows())
    weights = dict(checks.table_of(checks.table_of(checks.number))(name, value))
    largest = max((weight for row in weights.values() for weight in row.values()), default=0)
    if largest >= _PERCENTAGE:
        warn(
            f"In `{name}`, a firm's own profit has the weight 1, so {largest:g} puts another's far "
            f"above it. For {largest:g}%, write {largest / 100:g}."
        )
    return weights


def _column_or_number(name: str, value: Any) -> str | float:
    return checks.text(name, value) if isinstance(value, str) else checks.positive(name, value)


def _one_or_several(name: str, value: Any) -> str | tuple[str, ...] | None:
    found = checks.texts(name, value)
    if len(set(found)) < len(found):
        raise checks.wrong(name, "a list of different columns", value)
    if len(found) > _MOST_LEVELS:
        raise InputError(f"`{name}` has {len(found):,} levels, and the limit is {_MOST_LEVELS}.")
    return found if len(found) > 1 else next(iter(found), None)


def nest_columns(demand: Demand) -> tuple[str, ...]:
    return checks.texts("nest", demand.nest)


def product_columns(products: Products) -> tuple[str, ...]:
    return checks.texts("product", products.product)


_MOMENT_CHECKS = {"moments": checks.one_of(MOMENTS), "more_moments": checks.table_of(checks.texts)}


def _check_moments(part: Demand | Supply) -> None:
    checks.known_keys("`more_moments`", part.more_moments, MOMENTS)
    if part.moments in part.more_moments:
        raise InputError(
            f"The {part.moments} take `instruments`, so leave them out of `more_moments`."
        )


def has_lags(part: Demand | Supply | None) -> bool:
    """Whether an equation has moments in innovations, and so a φ."""
    return part is not None and {part.moments, *part.more_moments} != {"levels"}


@dataclass(frozen=True, eq=False)
class Products(Checked):
    """The product data, one row for each product in each market, and what its columns mean.

    Parameters
    ----------
    data
        A frame, the path of a file, or "example:NAME".
    market
        The column that names the market, or several such as ["city", "year"]. Without it all rows
        are one market.
    share
        The share of the whole potential market: a column, or an expression such as "pct / 100".
    quantity, market_size
        In place of `share`: the units sold, and all that could be. Each is a column or an
        expression, such as "pop / 4", and the size may be a number.
    price
        A column or an expression. By default, every demand term that involves it is endogenous.
    product
        The column that labels elasticities and matches rows in a counterfactual, or several.
    firm
        The column of owners, which markups, mergers and `Supply` need.
    cluster
        The column for clustered weights and standard errors; by default the market.
    period, series
        For lags: the column of time, and those that tell a product's series from its others. By
        default these are the market's columns but the period.
    ownership
        `ownership[f][g]` is the weight that firm f puts on firm g's profit.
    where
        Keeps the rows for which a condition holds, such as "year < 2009".
    missing
        What an incomplete row leads to: "error" or "drop".
    read
        Settles an ambiguous file, by the keys encoding, delimiter, decimal, header and sheet.
        For a file without a header line, the key names lists its columns.
    join
        Adds the columns of a second table, as {"data": "sizes.csv", "on": "year"}, or of a list of
        such. Each may have its own `read`. Every row must match exactly one row there.

    Examples
    --------
    >>> cars = blp.Products("example:blp_products", market="market_ids", share="shares",
    ...                     price="prices", firm="firm_ids", where="market_ids < 1980")
    """

    data: Data = field(repr=False)
    _: KW_ONLY
    market: str | Sequence[str] = ()
    share: str | None = None
    quantity: str | None = None
    market_size: str | float | None = None
    price: str | None = None
    product: str | Sequence[str] | None = None
    firm: str | None = None
    cluster: str | None = None
    period: str | None = None
    series: Sequence[str] | None = None
    ownership: ProfitWeights | None = None
    where: str | None = None
    missing: str = "error"
    read: ReadSettings = field(default_factory=dict)
    join: Join | Sequence[Join] = field(default=(), repr=False)

    _checks: ClassVar[Mapping[str, Check]] = {
        **dict.fromkeys(("share", "quantity", "price", "firm", "cluster"), checks.text),
        "product": _one_or_several,
        "join": _joins,
        "market": checks.texts,
        "period": checks.text,
        "series": checks.texts,
        "market_size": _column_or_number,
        "ownership": profit_weights,
        "where": checks.text,
        "missing": checks.one_of(("error", "drop")),
        "read": reading,
    }

    def _check_together(self) -> None:
        if (self.quantity is None) != (self.market_size is None) or (self.share and self.quantity):
            raise InputError("Products takes either `share`, or `quantity` with `market_size`.")
        if self.period is not None and self.product is None:
            raise InputError("`period` follows each product over time, so it needs `product`.")
        if self.period is not None and not self.market:
            raise InputError("`period` needs `market`, which may be that same column.")
        if self.series is not None and self.period is None:
            raise InputError("`series` needs `period`, the column of time.")
        if self.ownership is not None and self.firm is None:
            raise InputError("`ownership` weighs firms' profits, so Products needs `firm` too.")


@dataclass(frozen=True)
class Demand(Checked):
    """Utility: a formula for the mean, the terms with random coefficients, and the instruments.

    Parameters
    ----------
    linear
        The formula for β. It has a constant unless it starts with "0 +" or effects are absorbed.
    instruments
        Excluded instruments: terms, patterns such as "z*", or builders such as "sum_rivals(x)".
    endogenous
        Replaces the default, which is every term that involves the price; [] means none.
    absorb
        The columns whose fixed effects are projected out; "city:year" crosses two.
    random
        The terms whose coefficient has a σ; "1" is the constant.
    demographics
        For a term, the terms of the agent data that shift its coefficient, each with a π.
    correlated
        True, or the random terms whose tastes are correlated. Σ is their Cholesky factor.
    distributions
        For a term, "normal" (the default), "lognormal", "-lognormal" as for a price, or
        "logit-normal" for a coefficient between 0 and 1.
    nest
        The column that names each product's nest, or for nests within nests several, the outermost
        first.
    rho_by_nest
        Estimate a ρ for each nest, and not one for all.
    moments
        What the instruments and exogenous terms are uncorrelated with: ξ ("levels"), its
        "innovations" ξ − φ·lag(ξ), or their "differenced" values.
    more_moments
        For each of the other two kinds, further instruments.
    expenditure
        Buyers spend a fixed budget, and do not buy one unit. The price should enter as log(price).
        `share` is then of the budget; or `market_size` is the budget, and `quantity` in units.

    Examples
    --------
    >>> tastes = blp.Demand("prices + sugar", instruments="demand_instruments*", random="prices")
    >>> blp.Model(products, tastes).labels
    ['beta[1]', 'beta[prices]', 'beta[sugar]', 'sigma[prices]']
    """

    linear: str
    _: KW_ONLY
    instruments: Sequence[str] = ()
    endogenous: Sequence[str] | None = None
    absorb: Sequence[str] = ()
    random: Sequence[str] = ()
    demographics: Mapping[str, Sequence[str]] = field(default_factory=dict)
    correlated: bool | Sequence[str] = False
    distributions: Mapping[str, str] = field(default_factory=dict)
    nest: str | Sequence[str] | None = None
    rho_by_nest: bool = False
    moments: str = "levels"
    more_moments: Mapping[str, Sequence[str]] = field(default_factory=dict)
    expenditure: bool = False

    _checks: ClassVar[Mapping[str, Check]] = {
        **dict.fromkeys(("instruments", "endogenous", "absorb", "random"), checks.texts),
        "linear": checks.text,
        "demographics": checks.table_of(checks.texts),
        "correlated": lambda n, v: v if isinstance(v, bool) else checks.texts(n, v),
        "distributions": checks.table_of(
            checks.one_of(("normal", "lognormal", "-lognormal", "logit-normal"))
        ),
        "nest": _one_or_several,
        "expenditure": checks.flag,
        "rho_by_nest": checks.flag,
        **_MOMENT_CHECKS,
    }

    def _check_together(self) -> None:
        _check_moments(self)
        if self.rho_by_nest and self.nest is None:
            raise InputError("`rho_by_nest` needs `nest`, the column that names each nest.")
        if self.rho_by_nest and len(nest_columns(self)) > 1:
            raise InputError("`rho_by_nest` is for one level of nests. Several have a ρ for each.")


@dataclass(frozen=True, eq=False)
class Agents(Checked):
    """The consumers that shares are integrated over: data, an integration rule, or both.

    With rule="auto", a quadrature or a `size`, each row of `data` is crossed with the rule's nodes.
    Otherwise, or if `size` is every market's number of rows, each row gets one draw.

    Parameters
    ----------
    data
        A row for each agent: a frame or a path. Without the market column it serves every market.
    weight
        The column of weights, which are never rescaled; by default they are equal.
    nodes
        In place of a rule, the columns of draws, paired in order with `Demand`'s `random`.
    rule
        "auto" chooses the nodes and checks their accuracy. Draws are by "sobol", "halton",
        "scrambled_halton", "mlhs" or "monte_carlo"; "gauss_hermite" and "sparse_grid" are
        quadratures. The default is "auto", or "sobol" if `data`, a `size` or a `seed` is given.
    size
        The number of draws (256), of Gauss–Hermite nodes a dimension (7), or the grid's level (5).
    seed
        Seeds the rules that are random or scrambled.
    burn
        How many points a Halton sequence skips.
    agent, by_product
        The column that names each agent, and a table with a row for each market, agent and
        product. Its columns, such as a distance, serve as demographics.
    available
        The column of `by_product` that is 1 where the agent can buy the product, and 0 where not.
    importance
        Whether the weights come from importance sampling, and so need not sum to one.
    read
        Settles an ambiguous file, as in `Products`.

    Examples
    --------
    >>> draws = blp.Agents(rule="halton", size=500)
    >>> cells = blp.Agents(pd.DataFrame({"income": [-1.0, 0.0, 1.5]}), rule="gauss_hermite")
    """

    data: Data | None = field(default=None, repr=False)
    _: KW_ONLY
    weight: str | None = None
    nodes: Sequence[str] = ()
    rule: str | None = None
    size: int | None = None
    seed: int = 0
    burn: int = 15
    agent: str | None = None
    by_product: Data | None = field(default=None, repr=False)
    available: str | None = None
    importance: bool = False
    read: ReadSettings = field(default_factory=dict)

    _checks: ClassVar[Mapping[str, Check]] = {
        **dict.fromkeys(("weight", "agent", "available"), checks.text),
        "importance": checks.flag,
        "nodes": checks.texts,
        "rule": checks.one_of(("auto", *RULES, *QUADRATURES)),
        "size": checks.whole(1),
        "seed": checks.whole(0),
        "burn": checks.whole(0, 1_000_000),
        "read": reading,
    }

    def _check_together(self) -> None:
        if self.data is None and (self.weight or self.nodes):
            raise InputError("`weight` and `nodes` name columns, so Agents needs `data` too.")
        if self.by_product is not None and (self.data is None or self.agent is None):
            raise InputError(
                "`by_product` needs `data`, and the column `agent` that links the two."
            )
        if self.available is not None and self.by_product is None:
            raise InputError("`available` names a column of `by_product`, so give that table too.")
        if self.nodes and (self.rule or self.size):
            raise InputError("Agents takes either `nodes` or a `rule` with its `size`, not both.")
        if self.rule == "auto" and (self.size or self.seed):
            raise InputError(
                'rule="auto" chooses the nodes itself, so it takes no `size` or `seed`. Leave '
                'those out, or name another rule, such as "sobol".'
            )


def chooses_nodes(agents: Agents) -> bool:
    """Whether the rule is "auto", by name or by default."""
    if agents.rule is None:
        return agents.data is None and agents.size is None and agents.seed == 0
    return agents.rule == "auto"


@dataclass(frozen=True)
class Supply(Checked):
    """How prices are set, with a formula for marginal cost or its logarithm.

    Parameters
    ----------
    linear
        The formula for γ. It has a constant unless it starts with "0 +" or effects are absorbed.
    instruments
        Excluded instruments of the cost equation, written like those of `Demand`.
    absorb
        The columns whose fixed effects are projected out of the cost equation.
    costs
        Whether the formula gives the cost itself, "linear", or its logarithm, "log".
    endogenous
        Replaces the default, which is every term in the share or quantity; [] means none.
    covariance_instruments, error_covariance
        Adds the moments E[z·(ξω − error_covariance)] = 0 for these terms z; "1" is the constant.
    moments, more_moments
        As in `Demand`, for ω.
    cross_lags
        Let each of ξ and ω depend on the other's lag too.
    conduct
        "bertrand", "cournot", "monopoly", "competitive", or a `Conduct`.

    Examples
    --------
    >>> supply = blp.Supply("log(hpwt) + air", instruments="supply_instruments*", costs="log")
    """

    linear: str
    _: KW_ONLY
    instruments: Sequence[str] = ()
    absorb: Sequence[str] = ()
    costs: str = "linear"
    endogenous: Sequence[str] | None = None
    covariance_instruments: Sequence[str] = ()
    error_covariance: float = 0.0
    moments: str = "levels"
    more_moments: Mapping[str, Sequence[str]] = field(default_factory=dict)
    cross_lags: bool = False
    conduct: Conducts = "bertrand"

    _checks: ClassVar[Mapping[str, Check]] = {
        "linear": checks.text,
        **dict.fromkeys(
            ("instruments", "absorb", "endogenous", "covariance_instruments"), checks.texts
        ),
        "costs": checks.one_of(("linear", "log")),
        "error_covariance": checks.number,
        "cross_lags": checks.flag,
        "conduct": conduct_of,
        **_MOMENT_CHECKS,
    }

    def _check_together(self) -> None:
        _check_moments(self)
        if self.error_covariance and not self.covariance_instruments:
            raise InputError('`error_covariance` needs `covariance_instruments`, such as ["1"].')
