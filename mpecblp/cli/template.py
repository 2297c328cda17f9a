"""A first model file, written from what the names and values of a table's columns suggest."""

import json
import re
import textwrap
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices
from mpecblp.data.ids import natural
from mpecblp.data.layout import lacks_header
from mpecblp.data.precision import SINGLE
from mpecblp.data.readers import read_table
from mpecblp.data.source import folded
from mpecblp.data.table import Table
from mpecblp.errors import InputError, listed
from mpecblp.files import path_from

_ID = r"( ?(ids?|code|name|no|number))?"
_PLACE = rf"(city|region|state|county|country|store|dma){_ID}"
_TIME = rf"(period|year|yr|quarter|month|week|date|time){_ID}"
# For each role, the likeliest names come first. They are matched with spaces for underscores.
_NAMES = {
    "market": [rf"(market|mkt){_ID}", "cdid|t"],
    "share": [r"(market ?|mkt ?|m)?shares?", "s|sh|s ?jt?"],
    "price": [r"prices?|prix|preis|precio", "p|pr|p ?jt?", r"(\w+ )?prices?( .*)?"],
    "product": [
        rf"(product|prod|item|sku|upc){_ID}",
        rf"(car|model|co|j){_ID}",
        rf"(brand|type){_ID}|name|id",
    ],
    "firm": [rf"(firm|owner|manufacturer|maker|company){_ID}", rf"f{_ID}"],
    "cluster": [rf"cluster(ing)?{_ID}"],
    "quantity": [
        r"quantit(y|ies)|qty|qu?|units|move",
        r"\w+ sold|sales|(unit )?sales( units)?|volume",
    ],
    "market_size": [r"(market|mkt|m) ?size", r"(\w+ )?(pop|population|households)", "m|size"],
}
_INSTRUMENT = (
    r"(demand ?instruments?|instruments?|inst|iv|z|w|cost ?shifters?) ?\d*"
    r"|(?!supply).* (instrument|iv) ?\d*|(iv|z) .*"
)
_NO_FEATURE = r".*( ids?| code|instruments?\d*)|xi|omega|delta|revenue|(.* )?(shares?|sales)( .*)?"


@dataclass(frozen=True)
class _Guesses:
    roles: dict[str, Any]  # the arguments of Products
    size_is_made_up: bool
    features: list[str]
    instruments: list[str]
    spare: list[str]  # the columns of numbers that are no part of the model


def _term(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _named(columns: list[str], *patterns: str) -> list[str]:
    plain = {column: folded(column.replace("_", " ").replace(".", " ")) for column in columns}
    found = (c for pattern in patterns for c in columns if re.fullmatch(pattern, plain[c]))
    return list(dict.fromkeys(found))


def _numbers(table: Table, columns: list[str]) -> dict[str, Array]:
    """The columns of numbers, without those whose value labels show them to be categories."""
    found = {}
    for column in columns:
        try:
            if not table.is_categorical(column):
                found[column] = table.numbers_with_gaps(column)
        except InputError:
            continue
    labelled = [c for c in found if len(table.source.labels.get(table.position(c), ())) > 2]
    return {c: x for c, x in found.items() if c not in labelled and np.isfinite(x).any()}


def _varies(values: Array, groups: Indices) -> bool:
    spread = pd.Series(values).groupby(groups)
    return bool((spread.max() > spread.min()).any())


def _market_and_product(table: Table, columns: list[str]) -> dict[str, Any]:
    """A market takes in places and times until some product id occurs once in each."""
    own, parts = _named(columns, *_NAMES["market"])[:1], _named(columns, _PLACE, _TIME)
    choices = [own, own + _named(parts, _TIME), own + parts] if own else [parts]
    for market in filter(None, choices):
        for product in _named(columns, *_NAMES["product"]):
            if table.groups([*market, product]).max() + 1 == len(table):
                return {"market": market, "product": product}
    if own and np.bincount(table.groups(choices[1])).min() > 1:  # a place, and not yet a market
        return {"market": choices[1]}
    return {"market": choices[0]} if choices[0] else {}


def _market_size(
    numbers: dict[str, Array], quantity: str, markets: Indices
) -> tuple[str | None, bool]:
    """A column, times a round number if sales would exceed it, and whether that was needed."""
    totals = np.bincount(markets, np.nan_to_num(numbers[quantity]))[markets]
    for column in _named(list(numbers), *_NAMES["market_size"]):
        if not _varies(numbers[column], markets) and np.nanmin(numbers[column]) > 0:
            if (inside := np.nanmax(totals / numbers[column])) < 1:
                return column, False
            unit = 10 ** np.floor(np.log10(2 * inside))
            return f"{unit * np.ceil(2 * inside / unit):.0f} * {_term(column)}", True
    return None, False


def _follows(values: Array, price: Array, markets: Indices) -> bool:
    """Whether a column is the price in other units, or its logarithm."""
    frame = pd.DataFrame({"x": values, "p": price})
    ranks = frame.groupby(markets).rank()
    return bool((ranks["x"] == ranks["p"]).mean() > 0.95 and len(frame) > 3 * (markets.max() + 1))


def _independent(columns: dict[str, Array]) -> list[str]:
    """The columns that are no combination of a constant and earlier ones, as a last dummy is."""
    if not columns:
        return []
    x = np.column_stack(list(columns.values()))
    x = x[np.isfinite(x).all(axis=1)]
    if len(x) <= len(columns):
        return list(columns)
    lengths = np.linalg.norm(x, axis=0)
    left = np.abs(np.diag(np.linalg.qr(x - x.mean(axis=0), mode="r")))
    keep = left > 10 * SINGLE * lengths
    return [name for name, kept in zip(columns, keep, strict=True) if kept]


def _sums(features: list[str], table: Table, roles: dict[str, Any]) -> list[str]:
    """The instruments of Berry, Levinsohn and Pakes, for data that bring none."""
    names = ", ".join(map(_term, features))
    if not names or "price" not in roles:
        return []
    if "firm" not in roles:
        return [f"sum_others({names})"]
    several = np.bincount(table.groups([*roles.get("market", []), roles["firm"]])).max() > 1
    return [f"sum_own_firm({names})"] * int(several) + [f"sum_rivals({names})"]


def _guess(table: Table) -> _Guesses:
    columns = [c for c in table.columns if c and table.columns.count(c) == 1]
    numbers, roles = _numbers(table, columns), _market_and_product(table, columns)
    markets = table.groups(roles.get("market", []))
    instruments = sorted(_named(list(numbers), _INSTRUMENT), key=natural)
    measured = [column for column in numbers if column not in instruments]
    outcomes = [column for column in measured if _varies(numbers[column], markets)] or measured
    for role in ("share", "price", "quantity", "firm", "cluster"):
        among = {"firm": columns, "cluster": columns, "quantity": outcomes}.get(role, measured)
        if found := _named(among, *_NAMES[role]):
            roles[role] = found[0]
    size, made_up = None, False
    if "share" in roles:
        roles.pop("quantity", None)
        totals = np.bincount(markets, np.nan_to_num(numbers[roles["share"]]))
        if "market" in roles and 1.5 < totals.max() < 100:
            roles["share"] = f"{_term(roles['share'])} / 100"
    elif "quantity" in roles:
        size, made_up = _market_size(numbers, roles["quantity"], markets)
    roles |= {"market_size": size} if size else {}

    patterns = [p for role, names in _NAMES.items() if role != "market_size" for p in names]
    taken = _named(measured, _NO_FEATURE, _PLACE, _TIME, *patterns)
    free = [c for c in measured if c not in taken and _varies(numbers[c], markets)]
    if "price" in roles:
        free = [c for c in free if not _follows(numbers[c], numbers[roles["price"]], markets)]
    features = _independent({column: numbers[column] for column in free})
    instruments = [c for c in instruments if _varies(numbers[c], np.zeros_like(markets))]
    used = [*features, *instruments, *roles.values(), *roles.get("market", [])]
    instruments = instruments or _sums(features, table, roles)
    if len(roles.get("market", [])) == 1:
        roles["market"] = roles["market"][0]
    return _Guesses(roles, made_up, features, instruments, [c for c in numbers if c not in used])


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _abbreviated(names: list[str], columns: list[str]) -> list[str]:
    """Write z1, z2, z3 as z*, where that matches nothing else."""
    stems = {name: name.rstrip("0123456789") for name in names}
    counts = Counter(stems.values())

    def shown(name: str, stem: str) -> str:
        matches = sum(column.lower().startswith(stem.lower()) for column in columns)
        return f"{stem}*" if 2 < counts[stem] == matches else name

    return list(dict.fromkeys(shown(name, stem) for name, stem in stems.items()))


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 98, initial_indent="# ", subsequent_indent="#   ")


def _products(found: _Guesses) -> list[str]:
    def line(role: str, remark: str, needed: bool = False) -> str:
        if role in found.roles:
            return f"{role} = {_quoted(found.roles[role])}  # {remark}"
        return f'# {role} = ""  # {"REQUIRED: " * needed}{remark}'

    sales = [line("share", "of the whole potential market; or give quantity and market_size", True)]
    if "quantity" in found.roles:
        size = 'all that could be sold: a number, a column, or an expression such as "pop / 4"'
        if found.size_is_made_up:
            size = "CHECK: the multiple is made up, so that sales stay below half the market"
        sales = [line("quantity", "units sold"), line("market_size", size, True)]
    return [
        line("market", "a column, or a list of columns; without it, all rows are one market"),
        *sales,
        line("price", "every term that involves it is endogenous"),
        line("product", "labels the elasticities"),
        line("firm", "needed for markups and mergers"),
        line("cluster", 'for covariance = "clustered"; the default is the market'),
        line("where", 'keeps some rows, such as "year < 2009"'),
    ]


def _one_sign(found: _Guesses) -> list[str]:
    if "price" not in found.roles:
        return []
    return [
        "# With a random price coefficient, keep the next line too. Under a normal one some buyers",
        "# like higher prices, and then markups and mergers may have no meaning.",
        f'# distributions = {{ {_quoted(found.roles["price"])} = "-lognormal" }}',
    ]


def _demand(found: _Guesses, columns: list[str]) -> list[str]:
    linear = [found.roles["price"]] if "price" in found.roles else []
    linear += found.features
    spare = ", ".join(map(_quoted, found.spare))
    left_out = _comment(f"Left out, as ids, market totals or kin of the price: {spare}")
    return [
        *(left_out if spare else []),
        f"linear = {_quoted(' + '.join(map(_term, linear)) or '1')}",
        "# Excluded instruments: one for each endogenous term and each random coefficient. Also",
        '# "sum_rivals(x)", "gh_local(x)" and the other builders.',
        f"instruments = {_quoted(_abbreviated(found.instruments, columns))}",
        "# As it stands this is plain logit. For random coefficients or fixed effects:",
        f"# random = {_quoted(linear[:2])}",
        *_one_sign(found),
        f"# absorb = {_quoted([found.roles.get('product', 'product')])}",
    ]


def model_file_text(data: Path, folder: Path, sheet: str | None) -> str:
    settings: dict[str, Any] = {"sheet": sheet} if sheet else {}
    table = read_table(data, str(data), settings)
    remarks = []
    if lacks_header(table.columns):
        settings["names"] = [f"column{k}" for k in range(1, len(table.columns) + 1)]
        remarks = _comment(
            f"CHECK: the data seem to have no header line, since the first row is "
            f"{listed(table.columns, 12)}. Give the columns their names in `read`."
        )
        table = read_table(data, str(data), settings)
    reading = ", ".join(f"{key} = {_quoted(value)}" for key, value in settings.items())
    columns = [column for column in table.columns if column]
    found = _guess(table)
    no_products = not {"share", "quantity", "price"} & found.roles.keys()
    return "\n".join(
        [
            f"# Guessed from {len(table):,} rows. Check every line, then run `mpecblp fit` on this "
            "file.",
            *_comment(f"The columns: {', '.join(map(_quoted, columns))}"),
            *["# No column looks like sales or a price. If the rows are agents, use [agents]."]
            * (no_products and not remarks),
            *remarks,
            "",
            "[products]",
            f"data = {_quoted(path_from(folder, data).as_posix())}",
            *([f"read = {{ {reading} }}"] if reading else []),
            *_products(found),
            "",
            "[demand]",
            *_demand(found, columns),
            "",
            "[agents]",
            "# By default the nodes of integration are chosen for you, and their accuracy checked.",
            '# For demographics, give data = "agents.csv" and rule = "auto".',
            "",
            "[fit]",
            'method = "mpec"  # or "nfxp"',
            "steps = 2",
            'covariance = "robust"  # or "unadjusted", "clustered"',
            "",
        ]
    )
