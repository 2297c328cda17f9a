"""Turn a frame or a file of any supported kind into a `Table`."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mpecblp.data import examples, formats, frames, statistical
from mpecblp.data.changed import aligned
from mpecblp.data.computed import Definitions
from mpecblp.data.delimited import read_delimited
from mpecblp.data.selection import selected, selected_again, selected_agents
from mpecblp.data.source import Needs, Source
from mpecblp.data.table import Table
from mpecblp.data.workbooks import read_workbook
from mpecblp.errors import InputError, nearest
from mpecblp.spec.declarations import Agents, Declaration, Products
from mpecblp.spec.expressions import mentioned


def read_table(
    data: Any, role: str, settings: Mapping[str, Any] | None = None, needs: Needs | None = None
) -> Table:
    """`role` names a frame in messages."""
    settings, needs = settings or {}, needs or Needs()
    if isinstance(data, str) and data.startswith(examples.PREFIX):
        return Table.of(read_delimited(examples.example_path(data).read_bytes(), data, {}, needs))
    if isinstance(data, str | os.PathLike):
        return Table.of(_read_file(Path(data), settings, needs))
    return Table.of(Source(role, frames.as_frame(data, role), decimal=settings.get("decimal")))


def read_declared(declared: Declaration) -> tuple[Table, Table | None]:
    """The product data, and the agent data if there is any."""
    products, demand = declared.products, declared.demand
    groups = [*filter(None, [demand.nest]), *demand.absorb]
    terms = [demand.linear, *demand.instruments, *demand.random, *map(str, demand.demographics)]
    if supply := declared.supply:
        groups, terms = [*groups, *supply.absorb], [*terms, supply.linear, *supply.instruments]
    whole = _read_products(products, groups, terms)
    table = selected(whole, products)
    demographics = [term for entries in demand.demographics.values() for term in entries]
    agents = read_agents(declared.agents, products.market, demographics)
    return table, agents and selected_agents(agents, whole, table, products.market)


def read_products(products: Products) -> Table:
    """The product data of a model that has no terms."""
    return selected(_read_products(products, (), ()), products)


def read_agents(agents: Agents, markets: Sequence[str], terms: Sequence[str] = ()) -> Table | None:
    if agents.data is None:
        return None
    weight = [agents.weight] if agents.weight else []
    needs = Needs(weight, markets, _names([*weight, *agents.nodes, *terms]))
    table = read_table(agents.data, "the agent data", agents.read, needs)
    return table.defining(Definitions(tuple(weight)))


def read_changed(data: Any, products: Products, estimated: Table) -> Table:
    """The data of a counterfactual, read as the `estimated` rows were.

    Computed columns are computed anew, and the rows that `where` left out stay out.
    """
    needs = Needs(products.market, estimated.uses.ids, estimated.uses.numbers)
    source = read_table(data, "the changed data", products.read, needs).source
    return selected_again(aligned(source, estimated), estimated, products)


def _read_products(products: Products, groups: Sequence[str], terms: Sequence[str]) -> Table:
    sales = [*filter(None, [products.share, products.quantity, products.price])]
    numbers = [*sales, *[size for size in [products.market_size] if isinstance(size, str)]]
    groups = [*filter(None, [products.firm, products.cluster]), *groups]
    groups += [part.strip() for group in groups if ":" in group for part in group.split(":")]
    categories = re.findall(r"\bC\(([^()]*)\)", " ".join(terms))
    ids = [*products.market, *filter(None, [products.product]), *_names([*groups, *categories])]
    where = [products.where] if products.where else []
    needs = Needs([*products.market, *sales], ids, _names([*numbers, *terms, *where]))
    table = read_table(products.data, "the product data", products.read, needs)
    return table.defining(Definitions((*numbers, *groups), products.price))


def _names(texts: Sequence[str]) -> list[str]:
    """Each text may be a column, or mention some."""
    return [name for text in texts for name in (text, *mentioned(text))]


def _read_file(path: Path, settings: Mapping[str, Any], needs: Needs) -> Source:
    name, path = str(path), Path(os.path.expanduser(path))
    try:
        if path.is_dir():
            return _numbered(name, frames.read_parquet_folder(path, name), settings)
        if not path.is_file():
            siblings = [item.name for item in path.parent.glob(f"*{path.suffix}")]
            hint = nearest(path.name, siblings) if siblings else ""
            raise InputError(f"There is no data file {name}. {hint}".strip())
        raw, suffix = formats.unpacked(path.read_bytes(), name, settings)
        match kind := formats.kind_of(raw, suffix, name):
            case "text":
                return read_delimited(raw, name, settings, needs)
            case "workbook":
                return read_workbook(raw, name, settings, needs)
            case "parquet" | "feather":
                return _numbered(name, frames.read_arrow(raw, kind, name), settings)
            case "stata":
                return statistical.read_stata(raw, name, settings, needs)
            case "rds" | "rda":
                return statistical.read_r(raw, kind, name, settings, needs)
        return statistical.read_sas_or_spss(raw, kind, name, settings)
    except InputError:
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise InputError(f"Cannot read {name}: {error}") from error


def _numbered(name: str, frame: pd.DataFrame, settings: Mapping[str, Any]) -> Source:
    return Source(name, frame, range(1, len(frame) + 1), decimal=settings.get("decimal"))
