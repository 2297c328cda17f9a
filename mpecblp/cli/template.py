"""A first model file, written from guesses at a table's columns."""

import json
import os
import textwrap
from collections import Counter
from pathlib import Path

from mpecblp.cli.guesses import Guesses, guess, term
from mpecblp.data.readers import read_table


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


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


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 98, initial_indent="# ", subsequent_indent="#   ")


def _products(found: Guesses) -> list[str]:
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
        line("market", "a column, or a list of columns", True),
        *sales,
        line("price", "every term that involves it is endogenous"),
        line("product", "labels the elasticities"),
        line("firm", "needed for markups and mergers"),
        line("cluster", 'for covariance = "clustered"; the default is the market'),
        line("where", 'keeps some rows, such as "year < 2009"'),
    ]


def _demand(found: Guesses, columns: list[str]) -> list[str]:
    linear = [found.roles["price"]] if "price" in found.roles else []
    linear += found.features
    spare = ", ".join(map(_quoted, found.spare))
    return [
        *(
            _comment(f"Left out, as ids, market totals or kin of the price: {spare}")
            if spare
            else []
        ),
        f"linear = {_quoted(' + '.join(map(term, linear)) or '1')}",
        "# Excluded instruments: one for each endogenous term and each random coefficient. Also",
        '# "sum_rivals(x)", "gh_local(x)" and the other builders.',
        f"instruments = {_quoted(_abbreviated(found.instruments, columns))}",
        "# As it stands this is plain logit. For random coefficients or fixed effects:",
        f"# random = {_quoted(linear[:2])}",
        f"# absorb = {_quoted([found.roles.get('product', 'product')])}",
    ]


def model_file_text(data: Path, folder: Path, sheet: str | None) -> str:
    table = read_table(data, str(data), {"sheet": sheet} if sheet else {})
    columns = [column for column in table.columns if column]
    found = guess(table)
    no_products = not {"share", "quantity", "price"} & found.roles.keys()
    return "\n".join(
        [
            f"# Guessed from {len(table):,} rows. Check every line, then run `mpecblp fit` on this "
            "file.",
            *_comment(f"The columns: {', '.join(map(_quoted, columns))}"),
            *["# No column looks like sales or a price. If the rows are agents, use [agents]."]
            * no_products,
            "",
            "[products]",
            f"data = {_quoted(Path(os.path.relpath(data, folder)).as_posix())}",
            *[f"read = {{ sheet = {_quoted(sheet)} }}"] * bool(sheet),
            *_products(found),
            "",
            "[demand]",
            *_demand(found, columns),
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
