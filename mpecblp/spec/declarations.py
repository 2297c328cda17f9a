"""The four parts of a model: products, demand, agents and supply."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import pandas as pd

from mpecblp.errors import InputError
from mpecblp.spec import checks
from mpecblp.spec.checks import Check, Checked

RULES = ("sobol", "halton", "scrambled_halton", "mlhs", "monte_carlo")
QUADRATURES = ("gauss_hermite", "sparse_grid")
_READING: dict[str, Check] = {
    "encoding": checks.text,
    "delimiter": checks.one_of((",", ";", "\t", "|", " ")),
    "decimal": checks.one_of((".", ",")),
    "header": checks.whole(1),
    "sheet": checks.text,
}


def reading(name: str, value: Any) -> dict[str, Any]:
    """Check the settings that settle how an ambiguous file is read."""
    given = checks.table_of(lambda _, item: item)(name, value)
    checks.known_keys(f"`{name}`", given, _READING)
    return {key: _READING[key](key, item) for key, item in given.items()}


def profit_weights(name: str, value: Any) -> dict[Any, dict[Any, float]]:
    """Check a firm-by-firm matrix, given as a frame or as a table of tables."""
    if isinstance(value, pd.DataFrame):
        value = dict(value.iterrows())
    return dict(checks.table_of(checks.table_of(checks.number))(name, value))


def _column_or_number(name: str, value: Any) -> str | float:
    return checks.text(name, value) if isinstance(value, str) else checks.positive(name, value)


@dataclass(frozen=True, eq=False)
class Products(Checked):
    """The product data, one row for each product in each market, and what its columns mean.

    `data` is a frame, a path or "example:NAME". Give `share`, or `quantity` with `market_size`.
    These and `price` are columns or expressions, such as "pop / 4". `where` keeps the rows for
    which a condition holds, such as "year < 2009".
    `ownership[f][g]` is the weight that firm f puts on firm g's profit. `missing="drop"` drops
    incomplete rows. `read` settles an ambiguous file: encoding, delimiter, decimal, header, sheet.
    """

    data: Any = field(repr=False)
    _: KW_ONLY
    market: str | Sequence[str]
    share: str | None = None
    quantity: str | None = None
    market_size: str | float | None = None
    price: str | None = None
    product: str | None = None
    firm: str | None = None
    cluster: str | None = None
    ownership: Any = None
    where: str | None = None
    missing: str = "error"
    read: Mapping[str, Any] = field(default_factory=dict)

    _checks: ClassVar[Mapping[str, Check]] = {
        **dict.fromkeys(("share", "quantity", "price", "product", "firm", "cluster"), checks.text),
        "market": checks.texts,
        "market_size": _column_or_number,
        "ownership": profit_weights,
        "where": checks.text,
        "missing": checks.one_of(("error", "drop")),
        "read": reading,
    }

    def _check_together(self) -> None:
        if not self.market:
            raise InputError("`market` must name at least one column.")
        if (self.quantity is None) != (self.market_size is None) or (self.share and self.quantity):
            raise InputError("Products takes either `share`, or `quantity` with `market_size`.")
        if self.ownership is not None and self.firm is None:
            raise InputError("`ownership` weighs firms' profits, so Products needs `firm` too.")


@dataclass(frozen=True)
class Demand(Checked):
    """Utility: a formula for the mean, the terms with random coefficients, and the instruments."""

    linear: str
    _: KW_ONLY
    instruments: Sequence[str] = ()
    endogenous: Sequence[str] | None = None
    absorb: Sequence[str] = ()
    random: Sequence[str] = ()
    demographics: Mapping[str, Sequence[str]] = field(default_factory=dict)
    correlated: bool | Sequence[str] = False
    distributions: Mapping[str, str] = field(default_factory=dict)
    nest: str | None = None
    rho_by_nest: bool = False

    _checks: ClassVar[Mapping[str, Check]] = {
        **dict.fromkeys(("instruments", "endogenous", "absorb", "random"), checks.texts),
        "linear": checks.text,
        "demographics": checks.table_of(checks.texts),
        "correlated": lambda n, v: v if isinstance(v, bool) else checks.texts(n, v),
        "distributions": checks.table_of(checks.one_of(("normal", "lognormal", "-lognormal"))),
        "nest": checks.text,
        "rho_by_nest": checks.flag,
    }

    def _check_together(self) -> None:
        if self.rho_by_nest and self.nest is None:
            raise InputError("`rho_by_nest` needs `nest`, the column that names each nest.")


@dataclass(frozen=True, eq=False)
class Agents(Checked):
    """The consumers that shares are integrated over: data, an integration rule, or both.

    With a quadrature or a `size`, each row of `data` is crossed with the rule's nodes. Otherwise,
    or if `size` is every market's number of rows, each row gets one draw.
    """

    data: Any = field(default=None, repr=False)
    _: KW_ONLY
    weight: str | None = None
    nodes: Sequence[str] = ()
    rule: str | None = None
    size: int | None = None
    seed: int = 0
    burn: int = 15
    read: Mapping[str, Any] = field(default_factory=dict)

    _checks: ClassVar[Mapping[str, Check]] = {
        "weight": checks.text,
        "nodes": checks.texts,
        "rule": checks.one_of(RULES + QUADRATURES),
        "size": checks.whole(1),
        "seed": checks.whole(0),
        "burn": checks.whole(0, 1_000_000),
        "read": reading,
    }

    def _check_together(self) -> None:
        if self.data is None and (self.weight or self.nodes):
            raise InputError("`weight` and `nodes` name columns, so Agents needs `data` too.")
        if self.nodes and (self.rule or self.size):
            raise InputError("Agents takes either `nodes` or a `rule` with its `size`, not both.")


@dataclass(frozen=True)
class Supply(Checked):
    """Multi-product Bertrand pricing, with a formula for marginal cost or its logarithm."""

    linear: str
    _: KW_ONLY
    instruments: Sequence[str] = ()
    absorb: Sequence[str] = ()
    costs: str = "linear"

    _checks: ClassVar[Mapping[str, Check]] = {
        "linear": checks.text,
        "instruments": checks.texts,
        "absorb": checks.texts,
        "costs": checks.one_of(("linear", "log")),
    }


@dataclass(frozen=True)
class Declaration:
    """A whole model."""

    products: Products
    demand: Demand
    agents: Agents
    supply: Supply | None

    @staticmethod
    def of(products: Any, demand: Any, agents: Any, supply: Any) -> "Declaration":
        agents = Agents() if agents is None else agents
        parts = {Products: products, Demand: demand, Agents: agents, Supply: supply}
        for kind, given in parts.items():
            if not isinstance(given, kind) and not (kind is Supply and given is None):
                name, found = kind.__name__, type(given).__name__
                raise InputError(f"`{name.lower()}` must be {name}(...), not a {found}.")
        return Declaration(products, demand, agents, supply)
