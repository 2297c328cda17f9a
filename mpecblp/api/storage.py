"""What a saved fit holds: the declaration, the product data, the agents and the estimate.

Rows are stored in the user's order, so that the file does not depend on how markets are batched.
"""

import dataclasses
import warnings
from typing import Any

import numpy as np

from mpecblp.api.fitting import Fitted, Prepared
from mpecblp.api.stored_tables import from_version_1, restored_table, stored_table
from mpecblp.data.design import Design
from mpecblp.data.markets import Markets
from mpecblp.data.population import Population
from mpecblp.data.problem import assemble
from mpecblp.errors import ModelWarning
from mpecblp.estimators.restrictions import lost_restriction
from mpecblp.estimators.weighting import declared_weight, user_weight
from mpecblp.files import PathLike
from mpecblp.inference.estimate import Estimate
from mpecblp.reporting.archive import damaged, read_archive, write_archive
from mpecblp.spec.declarations import Agents, Declaration, Demand, Products, Supply
from mpecblp.spec.methods import MPEC, NFXP, FitOptions


def _fields(item: Any, *without: str) -> dict[str, Any]:
    return {
        f.name: getattr(item, f.name) for f in dataclasses.fields(item) if f.name not in without
    }


def save(fitted: Fitted, path: PathLike) -> None:
    prepared, options, estimate = fitted.prepared, fitted.options, fitted.estimate
    declared, markets = prepared.declared, prepared.problem.markets
    order = markets.input_order
    settings = _fields(options, "executor", "threads")
    settings["method"] = (type(options.method).__name__, _fields(options.method))
    settings["restrictions"] = [r if isinstance(r, str) else None for r in options.restrictions]
    if not isinstance(options.weighting, str):
        weight = user_weight(prepared.problem, options.weighting)
        settings["weighting"] = declared_weight(prepared.problem, weight).to_numpy()
    optimal = [(e.z[order], e.instruments, e.factor) for e in fitted.problem.equations]
    agents = prepared.agents
    content = {
        "products": _fields(declared.products, "data"),
        "demand": _fields(declared.demand),
        "agents": _fields(declared.agents, "data", "read"),
        "supply": declared.supply and _fields(declared.supply),
        # Later calls may name any column of the products, but no further one of the agents.
        "product_table": stored_table(markets.given, markets.table.columns),
        "agent_table": agents and stored_table(agents, [*agents.uses.numbers, *agents.uses.ids]),
        "population": _fields(markets.population),
        "options": settings,
        "labels": markets.design.labels,
        "instrumented": markets.design.instrumented,
        "estimate": _fields(estimate)
        | {"delta": estimate.delta[order], "errors": estimate.errors[:, order]},
        "optimal_instruments": None if fitted.problem is prepared.problem else optimal,
    }
    write_archive(path, content)


def load(path: PathLike) -> Fitted:
    version, content = read_archive(path)
    try:
        with warnings.catch_warnings():  # they were given when the fit was made
            warnings.simplefilter("ignore", ModelWarning)
            for name in ("product_table", "agent_table") if version == 1 else ():
                content[name] = content[name] and from_version_1(content[name])
            return _restored(content)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path, error) from error


def _restored(content: dict[str, Any]) -> Fitted:
    table = restored_table(content["product_table"])
    agents = content["agent_table"] and restored_table(content["agent_table"])
    declared = Declaration(
        Products(table.source.frame, **content["products"]),
        Demand(**content["demand"]),
        Agents(agents and agents.source.frame, **content["agents"]),
        content["supply"] and Supply(**content["supply"]),
    )
    added = content.get("instrumented")  # a file without it was estimated without any
    design = Design(declared.products, declared.demand, declared.supply, table, agents, added)
    if design.labels != content["labels"]:
        raise ValueError("its parameters do not match its model")
    markets = Markets(design, table, Population(**content["population"]))
    problem = first = assemble(markets)
    rows = np.argsort(markets.input_order)
    if content["optimal_instruments"]:
        pairs = zip(first.equations, content["optimal_instruments"], strict=True)
        changed = (
            dataclasses.replace(e, z=z[rows], instruments=names, factor=f)
            for e, (z, names, f) in pairs
        )
        problem = dataclasses.replace(first, equations=tuple(changed))
    stored = content["estimate"]
    estimate = Estimate(
        **stored | {"delta": stored["delta"][rows], "errors": stored["errors"][:, rows]}
    )
    settings = dict(content["options"])
    kind, arguments = settings["method"]
    settings["method"] = {"MPEC": MPEC, "NFXP": NFXP}[kind](**arguments)
    settings["restrictions"] = [text or lost_restriction for text in settings["restrictions"]]
    return Fitted(Prepared(declared, first, agents), problem, FitOptions(**settings), estimate)
