"""The tables that a model reads from frames or files: products, agents, and changed data."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.data import examples, numerals
from mpecblp.data.computed import PRICE, Definitions
from mpecblp.data.delimited import read_delimited
from mpecblp.data.foreign import as_frame
from mpecblp.data.formats import read_file
from mpecblp.data.ids import Ids, key
from mpecblp.data.joins import Match, joined
from mpecblp.data.selection import selected, selected_again, selected_agents
from mpecblp.data.source import Needs, Reading, Source
from mpecblp.data.stata_time import respelled
from mpecblp.data.table import Table, Tables
from mpecblp.errors import InputError, listed
from mpecblp.spec.declarations import Agents, Products, joins_of, nest_columns, product_columns
from mpecblp.spec.expressions import mentioned
from mpecblp.spec.survey import Survey
from mpecblp.spec.whole import Declaration


def read_table(
    data: Any, role: str, settings: Mapping[str, Any] | None = None, needs: Needs | None = None
) -> Table:
    """`role` names a frame in messages."""
    settings, needs = settings or {}, needs or Needs()
    if isinstance(data, str) and data.startswith(examples.PREFIX):
        raw = examples.example_path(data).read_bytes()
        return Table.of(read_delimited(raw, Reading(data, needs)))
    if isinstance(data, str | os.PathLike):
        return Table.of(read_file(Reading(str(Path(data)), needs, **settings)))
    return Table.of(Source(role, as_frame(data, role), decimal=settings.get("decimal")))


def _with_joins(
    table: Table, products: Products, needs: Needs, *, only_new: bool = False
) -> tuple[Table, list[Match]]:
    """With the columns of `join`, and how its tables match. `only_new` is for changed data."""
    source = table.source
    matches = []
    for join in joins_of(products):
        keys = join["on"]
        own_needs = Needs(keys, [*keys, *needs.ids], needs.numbers)
        other = read_table(join["data"], "the table of `join`", join["read"], own_needs)
        matches.append(Match.of(source, other, keys))
        source = joined(source, matches[-1], only_new=only_new)
    return Table.of(source), matches


def read_declared(declared: Declaration) -> Tables:
    products, demand = declared.products, declared.demand
    groups = [*nest_columns(demand), *demand.absorb]
    groups += [retailer] if isinstance(retailer := declared.conduct.retailer, str) else []
    terms = [demand.linear, *demand.instruments, *demand.random, *map(str, demand.demographics)]
    if supply := declared.supply:
        groups, terms = [*groups, *supply.absorb], [*terms, supply.linear, *supply.instruments]
    for more in (demand.more_moments, supply.more_moments if supply else {}):
        terms += [entry for entries in more.values() for entry in entries]
    surveyed = [text for survey in declared.surveys for text in survey._texts]
    terms += [*surveyed, *(supply.covariance_instruments if supply else ())]
    groups += [
        *filter(None, (survey.removes for survey in declared.surveys)),
        *(products.series or ()),
        *_parts_of_ids(terms),
    ]
    whole, table = _read_products(products, groups, terms)
    demographics = [term for entries in demand.demographics.values() for term in entries]
    agents = read_agents(declared.agents, products.market, demographics + surveyed)
    return Tables(
        table,
        agents and selected_agents(agents, whole, table, products.market),
        read_pairs(declared.agents, products),
        tuple(_read_records(survey, declared) for survey in declared.surveys),
    )


def read_pairs(agents: Agents, products: Products) -> Table | None:
    if agents.by_product is None:
        return None
    ids = [*filter(None, [agents.agent]), *product_columns(products)]
    needs = Needs(ids, [*products.market, *ids])
    return read_table(agents.by_product, "the table `by_product`", agents.read, needs)


def _read_records(survey: Survey, declared: Declaration) -> Table | None:
    if survey.data is None:
        return None
    products = declared.products
    choice = [survey.choice] if survey.choice else product_columns(products)
    ids = *products.market, *choice, survey.second, declared.agents.agent
    needs = Needs((), list(filter(None, ids)))
    table = read_table(survey.data, "the table of records", survey.read, needs)
    return table.defining(Definitions(_parts_of_ids(survey._texts)))


def read_products(products: Products) -> Table:
    """The product data of a model that has no terms."""
    return _read_products(products, (), ())[1]


def read_agents(agents: Agents, markets: Sequence[str], terms: Sequence[str] = ()) -> Table | None:
    if agents.data is None:
        return None
    weight = [agents.weight] if agents.weight else []
    ids = [*markets, *filter(None, [agents.agent]), *_names(_parts_of_ids(terms))]
    needs = Needs(weight, ids, _names([*weight, *agents.nodes, *terms]))
    table = read_table(agents.data, "the agent data", agents.read, needs)
    return table.defining(Definitions((*weight, *_parts_of_ids(terms))))


def read_changed(data: Any, products: Products, estimated: Table) -> Table:
    """The data of a counterfactual, read as the `estimated` rows were.

    Computed columns are computed anew, and the rows that `where` left out stay out.
    """
    needs = Needs(products.market, estimated.uses.ids, estimated.uses.numbers)
    table = _read_again(data, products, needs)
    matches: list[Match] = []
    joined_columns = [estimated.columns[i] for i in estimated.source.borrowed]
    used = {*estimated.uses.ids, *estimated.uses.numbers}
    if not all(map(table.has, used.intersection(joined_columns))):
        table, matches = _with_joins(table, products, needs, only_new=True)
    kept = selected_again(_aligned(table.source, estimated), estimated, products)
    for match in matches:
        match.check(kept)
    return kept


def _read_again(data: Any, products: Products, needs: Needs) -> Table:
    """The `names` are for the raw file, and not for one that was written from `fit.data`."""
    if "names" in products.read:
        settings = {key: value for key, value in products.read.items() if key != "names"}
        with contextlib.suppress(InputError):
            table = read_table(data, "the changed data", settings, needs)
            if any(map(table.has, needs.numbers)) and all(map(table.has, products.market)):
                return table
    return read_table(data, "the changed data", products.read, needs)


def _read_products(
    products: Products, groups: Sequence[str], terms: Sequence[str]
) -> tuple[Table, Table]:
    """All the rows, and those that `where` keeps."""
    sales = [*filter(None, [products.share, products.quantity, products.price])]
    numbers = [*sales, *[size for size in [products.market_size] if isinstance(size, str)]]
    groups = [*filter(None, [products.firm, products.cluster]), *groups]
    groups += [part.strip() for group in groups if ":" in group for part in group.split(":")]
    categories = re.findall(r"\bC\(([^()]*)\)", " ".join(terms))
    keys = [column for join in joins_of(products) for column in join["on"]]
    ids = [*products.market, *product_columns(products), *keys, *_names([*groups, *categories])]
    where = [products.where] if products.where else []
    needs = Needs(keys or [*products.market, *sales], ids, _names([*numbers, *terms, *where]))
    table = read_table(products.data, "the product data", products.read, needs)
    table, matches = _with_joins(table, products, needs)
    whole = table.defining(Definitions((*numbers, *groups), products.price))
    kept = selected(whole, products)
    for match in matches:
        match.check(kept)
    return whole, kept


def _parts_of_ids(texts: Sequence[str]) -> tuple[str, ...]:
    return tuple(re.findall(r"\b(?:left|right)\([^()]*\)", " ".join(texts)))


def _names(texts: Sequence[str]) -> list[str]:
    """Each text may be a column, or mention some."""
    return [name for text in texts for name in (text, *mentioned(text))]


def _stored_alike(source: Source, estimated: Table) -> Source:
    """A frame forgets Stata's types and labels, which decide what a condition means."""
    singles = set()
    times = dict(source.times)
    labels = dict(source.labels)
    ids = dict(source.ids)
    for i, name in enumerate(source.columns):
        column = source.frame.iloc[:, i]
        if len(estimated.source.find(name)) != 1 or not pd.api.types.is_numeric_dtype(column):
            continue
        if estimated.is_single(name):
            singles.add(i)
        if unit := estimated.source.times.get(estimated.position(name)):
            times.setdefault(i, unit)
        if repeated := estimated.labels_set_aside(name):
            labels[i] = repeated
            ids[i] = Ids.of(column)
    is_old = estimated.source.is_version_5
    return dataclasses.replace(
        source, singles=singles, times=times, labels=labels, ids=ids, is_version_5=is_old
    )


def _aligned(source: Source, estimated: Table) -> Table:
    """What was an id stays one, and a value label stands for its code."""
    source = _stored_alike(source, estimated)
    table = Table.of(source)
    frame = source.frame.copy(deep=False)
    ids = dict(source.ids)
    if estimated.has(PRICE) and table.has(PRICE) and (price := estimated.expression(PRICE)):
        raise InputError(
            f"The price is {price.text}, so the column {PRICE!r} of {table.name} would not be "
            f"used. Change {listed(price.names())} instead."
        )
    for name in filter(table.has, estimated.uses.ids):
        i, old = table.position(name), estimated.ids_with_gaps(name)
        dated = i in source.times or frame.iloc[:, i].dtype.kind == "M"
        if dated and (labels := respelled((new := table.ids_with_gaps(name)).labels, old.labels)):
            ids[i] = new.renamed(labels)
            if pd.api.types.is_numeric_dtype(old.labels):
                frame.isetitem(i, np.append(np.array(labels, dtype=float), np.nan)[new.codes])
            continue
        if i in source.labels or pd.api.types.is_numeric_dtype(old.labels):
            continue
        if any(map(numerals.MISSING.fullmatch, old.positions)):
            spelled = None if i in source.borrowed else source.spelled
            column = spelled(i) if spelled else frame.iloc[:, i]
            ids[i] = Ids.of(column, known=old.positions)
        if _has_codes(estimated, name):
            new = ids[i] if i in ids else table.ids_with_gaps(name)
            ids[i], values = _with_codes(new, old, estimated.numbers_with_gaps(name))
            frame.isetitem(i, values)
    return Table.of(dataclasses.replace(source, frame=frame, ids=ids)).defining(
        estimated.definitions
    )


def _has_codes(table: Table, name: str) -> bool:
    """Whether a column of ids holds numbers as well, as one with value labels does."""
    if name in table.uses.numbers:
        return not table.is_categorical(name)
    position = table.position(name)
    is_labelled = position in table.source.labels or position in table.source.ids
    return is_labelled and table.source.frame.dtypes.iloc[position].kind in "iuf"


def _with_codes(new: Ids, old: Ids, codes: np.ndarray) -> tuple[Ids, np.ndarray]:
    """The ids and the numbers of a column that may give either for each row."""
    numbers = np.empty(len(old))
    numbers[old.codes[old.codes >= 0]] = codes[old.codes >= 0]
    known = {
        key(number): (label, number)
        for label, number in zip(old.labels, numbers, strict=True)
        if not numerals.readings(str(label))  # 7 does not stand for 007
    }
    known |= {name: (old.labels[k], numbers[k]) for name, k in old.positions.items()}
    pairs = [
        known.get(name, (new.labels[k], numerals.readings(name).get(".", np.nan)))
        for name, k in new.positions.items()
    ]
    values = np.array([*(number for _, number in pairs), np.nan])
    return new.renamed([label for label, _ in pairs]), values[new.codes]
