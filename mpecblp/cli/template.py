"""A first model file, guessed from the names and values of a table's columns."""

import json
import os
import re
import textwrap
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from mpecblp.data.ids import natural
from mpecblp.data.readers import read_table
from mpecblp.data.table import Table
from mpecblp.errors import InputError

_ID = r"([ _]?(ids?|code|name))?"
_ROLES = {
    "market": rf"(market|mkt|t){_ID}",
    "share": r"(market[ _]?)?shares?|s|sh|mshare",
    "price": r"prices?|p|prix|preis|precio",
    "product": rf"(product|prod|car|model|item|sku|upc|j|brand){_ID}",
    "firm": rf"(firm|owner|manufacturer|maker|company|f){_ID}",
    "cluster": rf"cluster(ing)?{_ID}",
    "quantity": r"quantity|q|qty|sales|units",
    "market_size": r"market[ _]?size|msize|population|households|m",
}
_PLACE_OR_TIME = rf"(city|region|state|country|store|period|year|quarter|month|week|date){_ID}"
_INSTRUMENT = r"(demand[ _]?instruments?|instruments?|inst|iv|z|w|cost[ _]?shifters?)[ _]?\d*"


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _term(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _roles(columns: list[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for role, pattern in _ROLES.items():
        matches = [c for c in columns if re.fullmatch(pattern, c, re.IGNORECASE)]
        if matches:  # a name that spells the role out beats an abbreviation
            found[role] = max(matches, key=lambda c: c.lower().startswith(role[:4]))
    if parts := [c for c in columns if re.fullmatch(_PLACE_OR_TIME, c, re.IGNORECASE)]:
        found.setdefault("market", parts)
    if "share" in found or not {"quantity", "market_size"} <= found.keys():
        found = {role: c for role, c in found.items() if role not in ("quantity", "market_size")}
    return found


def _varies(table: Table, column: str) -> bool:
    try:
        values = table.numbers_with_gaps(column)
    except InputError:
        return False
    return not table.is_categorical(column) and len(np.unique(values[np.isfinite(values)])) > 1


def _abbreviated(names: list[str], columns: list[str]) -> list[str]:
    """Write z1, z2, z3 as z*, where that matches nothing else."""
    stems = Counter(name.rstrip("0123456789") for name in names)
    whole = {
        s
        for s, n in stems.items()
        if n > 2 and n == sum(c.lower().startswith(s.lower()) for c in columns)
    }
    shown = (f"{stem}*" if (stem := name.rstrip("0123456789")) in whole else name for name in names)
    return list(dict.fromkeys(shown))


def model_file_text(data: Path, folder: Path, sheet: str | None) -> str:
    table = read_table(data, str(data), {"sheet": sheet} if sheet else {})
    columns = [column for column in table.columns if column]
    roles = _roles(columns)
    numeric = [c for c in columns if c not in roles.values() and _varies(table, c)]
    instruments = sorted(
        (c for c in numeric if re.fullmatch(_INSTRUMENT, c, re.IGNORECASE)), key=natural
    )
    not_features = "|".join(
        [r".*([ _]ids?|instruments?\d*)|id|time|xi|omega|revenue", _PLACE_OR_TIME, *_ROLES.values()]
    )
    features = [
        c
        for c in numeric
        if c not in instruments and not re.fullmatch(not_features, c, re.IGNORECASE)
    ]
    linear = [roles["price"]] * ("price" in roles) + features if "price" in roles else features

    def line(role: str, remark: str, needed: bool = False) -> str:
        if role in roles:
            return f"{role} = {_quoted(roles[role])}  # {remark}"
        return f'# {role} = ""  # {"REQUIRED: " * needed}{remark}'

    sales = [line("share", "of the whole potential market; or give quantity and market_size", True)]
    if "quantity" in roles:
        sales = [line("quantity", "units sold"), line("market_size", "potential buyers")]
    listing = textwrap.wrap(", ".join(_quoted(column) for column in columns), 96)
    return "\n".join(
        [
            f"# Guessed from {len(table):,} rows. Check every line, then run `mpecblp fit` on this "
            "file.",
            "# The columns:",
            *(f"#   {text}" for text in listing),
            "",
            "[products]",
            f"data = {_quoted(Path(os.path.relpath(data, folder)).as_posix())}",
            *[f"read = {{ sheet = {_quoted(sheet)} }}"] * bool(sheet),
            line("market", "a column, or a list of columns", True),
            *sales,
            line("price", "every term that involves it is endogenous"),
            line("product", "labels the elasticities"),
            line("firm", "needed for markups and mergers"),
            line("cluster", 'for covariance = "clustered"; the default is the market'),
            "",
            "[demand]",
            f"linear = {_quoted(' + '.join(map(_term, linear)) or '1')}",
            "# Excluded instruments: one for each endogenous term and each random coefficient. "
            "Also",
            '# "sum_rivals(x)", "gh_local(x)" and the other builders.',
            f"instruments = {_quoted(_abbreviated(instruments, columns))}",
            "# As it stands this is plain logit. For random coefficients or fixed effects:",
            f"# random = {_quoted(linear[:2])}",
            f"# absorb = {_quoted([roles.get('product', 'product')])}",
            "",
            "[agents]",
            '# rule = "sobol"  # or data, weight and nodes, for agents of your own',
            "# size = 256",
            "",
            "[fit]",
            'method = "mpec"  # or "nfxp"',
            "steps = 2",
            'covariance = "robust"  # or "unadjusted", "clustered"',
            "",
        ]
    )
