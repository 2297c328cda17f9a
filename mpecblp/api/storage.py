"""What a saved fit holds: the declaration, the product data, the agents and the estimate.

Every key is written out here, and listed in docs/formats.md, so that no change of a name in the
code can change the format. Rows are in the user's order, however the markets are batched.
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpecblp.api.fitting import Fitted, Prepared
from mpecblp.api.stored_moments import as_stored, as_used
from mpecblp.api.stored_tables import restored_table, stored_table
from mpecblp.api.version_2 import with_origins
from mpecblp.arrays import Indices
from mpecblp.data.design import Design
from mpecblp.data.markets import Markets
from mpecblp.data.node_rules import NodeRule, ProductRule, SobolRule
from mpecblp.data.population import Population
from mpecblp.data.problem import Problem, assemble
from mpecblp.data.source import folded
from mpecblp.data.survey.moments import Frozen
from mpecblp.data.survey.scores import ScorePoint
from mpecblp.data.table import Table, Tables
from mpecblp.estimators.diagnostics import Diagnostics
from mpecblp.estimators.restrictions import lost_restriction
from mpecblp.estimators.weighting import declared_weight, user_weight
from mpecblp.files import PathLike
from mpecblp.inference.estimate import Estimate
from mpecblp.reporting.archive import write_archive
from mpecblp.spec import checks
from mpecblp.spec.conduct import Conduct
from mpecblp.spec.declarations import Agents, Demand, Products, Supply
from mpecblp.spec.methods import MPEC, NFXP, FitOptions
from mpecblp.spec.survey import Survey
from mpecblp.spec.whole import Declaration

# The public arguments that each part stores.
_ARGUMENTS = {
    Products: "market share quantity market_size price product firm cluster ownership where "
    "missing read period series",
    Demand: "linear instruments endogenous absorb random demographics correlated distributions "
    "nest rho_by_nest moments more_moments expenditure",
    Agents: "weight nodes rule size seed burn agent available importance",
    Supply: "linear instruments absorb costs endogenous covariance_instruments error_covariance "
    "moments more_moments cross_lags",
    Conduct: "kind rivals retailer bargaining integrated",
    Survey: "name size moments where weight markets removes covariance choice second "
    "outside optimal",
    MPEC: "solver form options",
    NFXP: "inner inner_tol outer outer_tol inner_cap",
    FitOptions: "method steps weighting covariance center initial_update dof_correction start "
    "fixed bounds starts seed optimal_instruments optimal_rounds optimal_refresh restrictions "
    "resample_agents",
}
# The key of each private field that is stored as it is. Keys never change; fields may.
_POPULATION = {key: key for key in ("weights", "draws", "starts", "counts", "coverage", "origin")}
_POINT = {key: key for key in ("params", "positions", "scales")}
_ESTIMATE = {
    **{key: key for key in ("params", "cov", "free", "objective", "weight", "moments")},
    **{key: key for key in ("jacobian", "moment_cov", "directions")},
    "in_variances": "zero_sigmas",
    "reweighted_tests": "is_version_1",
}


def _arguments(item: object) -> dict[str, Any]:
    return {name: getattr(item, name) for name in _ARGUMENTS[type(item)].split()}


def _stored(item: object, keys: Mapping[str, str]) -> dict[str, Any]:
    return {key: getattr(item, field) for key, field in keys.items()}


def _fields(stored: Mapping[str, Any], keys: Mapping[str, str]) -> dict[str, Any]:
    return {field: stored[key] for key, field in keys.items()}


def _stored_rule(rule: NodeRule | None) -> dict[str, Any] | None:
    if isinstance(rule, ProductRule):
        return {
            "kind": "product",
            "orders": rule.orders,
            "digits": rule.digits,
            "angle": rule.angle,
        }
    return None if rule is None else {"kind": "sobol", "size": rule.size, "widths": rule.widths}


def _restored_rule(stored: dict[str, Any] | None) -> NodeRule | None:
    if stored is None:
        return None
    if stored["kind"] == "product":
        return ProductRule(stored["orders"], stored["digits"], stored["angle"])
    return SobolRule(stored["size"], stored["widths"])


def _columns_kept(table: Table, options: FitOptions, more: Sequence[str]) -> list[str]:
    """Those that the model or its options name, and `more`. Others may be confidential."""
    wanted = {table.position(name) for name in (*table.uses.numbers, *table.uses.ids)}
    for entry in more:
        if entry.endswith("*") and not table.has(entry):
            wanted.update(map(table.columns.index, table.matching(entry)))
        else:
            wanted.add(table.position(entry))
    predictors = options.optimal_instruments
    given = [*options.restrictions, *(() if isinstance(predictors, bool) else predictors)]
    texts = [folded(text) for text in given if isinstance(text, str)]
    for i, name in enumerate(map(folded, table.columns)):
        pattern = re.compile(rf"(?<!\w){re.escape(name)}(?!\w)")
        if any(pattern.search(t) or (t.endswith("*") and name.startswith(t[:-1])) for t in texts):
            wanted.add(i)
    return [table.columns[i] for i in sorted(wanted)]


def _used(table: Table | None) -> dict[str, Any] | None:
    return None if table is None else stored_table(table, [*table.uses.numbers, *table.uses.ids])


def _stored_survey(
    survey: Survey, records: Table | None, first: Problem, last: Problem
) -> dict[str, Any]:
    before, after = (problem.frozen.get(survey.name, Frozen()) for problem in (first, last))
    found = {"arguments": _arguments(survey), "records": _used(records), "units": before.scales}
    if (point := after.point) is None:
        return found | {"scores": None}
    order = first.markets.input_order
    by_row = {"delta": point.delta[order], "slopes": point.slopes[order]}
    return found | {"scores": _stored(point, _POINT) | by_row | {"units": after.scales}}


def _scored(stored: dict[str, Any], rows: Indices) -> Frozen:
    by_row = {"delta": stored["delta"][rows], "slopes": stored["slopes"][rows]}
    return Frozen(stored["units"], ScorePoint(**_fields(stored, _POINT), **by_row))


def stored_options(options: FitOptions, problem: Problem) -> dict[str, Any]:
    settings = _arguments(options)
    settings["method"] = (type(options.method).__name__, _arguments(options.method))
    settings["restrictions"] = [r if isinstance(r, str) else None for r in options.restrictions]
    if not isinstance(options.weighting, str):
        weight = user_weight(problem, options.weighting)
        settings["weighting"] = declared_weight(problem, weight).to_numpy()
    return settings


def restored_options(stored: dict[str, Any]) -> FitOptions:
    settings = dict(stored)
    kind, arguments = settings["method"]
    settings["method"] = {"MPEC": MPEC, "NFXP": NFXP}[kind](**arguments)
    settings["restrictions"] = [text or lost_restriction for text in settings["restrictions"]]
    return FitOptions(**settings)


def stored_model(
    prepared: Prepared, last: Problem, options: FitOptions, columns: Sequence[str]
) -> dict[str, Any]:
    """What every kind of result holds. `last` has the surveys' scores."""
    declared, markets = prepared.declared, prepared.problem.markets
    pairs, columns = markets.design.pairs, checks.texts("columns", columns)
    return {
        "products": _arguments(declared.products),
        "demand": _arguments(declared.demand),
        "agents": _arguments(declared.agents),
        "supply": declared.supply
        and _arguments(declared.supply) | {"conduct": _arguments(declared.conduct)},
        "product_table": stored_table(
            markets.given, _columns_kept(markets.table, options, columns)
        ),
        "agent_table": _used(prepared.agents),
        "pair_table": _used(pairs.table if pairs else None),
        "surveys": [
            _stored_survey(survey, records, prepared.problem, last)
            for survey, records in markets.design.surveys
        ],
        "population": _stored(markets.population, _POPULATION)
        | {"rule": _stored_rule(markets.population.rule)},
        "labels": markets.design.labels,
        "instrumented": markets.design.instrumented,
    }


def save(fitted: Fitted, path: PathLike, columns: Sequence[str]) -> None:
    prepared, options, estimate = fitted.prepared, fitted.options, fitted.estimate
    estimate = as_stored(fitted.problem, estimate)
    order = prepared.problem.markets.input_order
    optimal = [(e.z[order], e.instruments, e.factor) for e in fitted.problem.equations]
    is_plain = fitted.problem.equations is prepared.problem.equations
    content = {
        "kind": "gmm",
        "options": stored_options(options, prepared.problem),
        "estimate": _stored(estimate, _ESTIMATE)
        | {"delta": estimate.delta[order], "errors": estimate.errors[:, order]}
        | {"diagnostics": estimate.diagnostics.as_dict()},
        "optimal_instruments": None if is_plain else optimal,
    }
    write_archive(path, stored_model(prepared, fitted.problem, options, columns) | content)


def restored_model(content: dict[str, Any]) -> Prepared:
    table = restored_table(content["product_table"])
    agents, pairs, *records = (
        stored and restored_table(stored)
        for stored in (
            content["agent_table"],
            content["pair_table"],
            *(x["records"] for x in content["surveys"]),
        )
    )
    surveys = zip(content["surveys"], records, strict=True)
    declared = Declaration(
        Products(table.source.frame, **content["products"]),
        Demand(**content["demand"]),
        Agents(
            agents and agents.source.frame,
            by_product=pairs and pairs.source.frame,
            **content["agents"],
        ),
        content["supply"] and Supply(**content["supply"]),
        tuple(Survey(data=own and own.source.frame, **x["arguments"]) for x, own in surveys),
        is_calibrated=_is_calibrated(content),
    )
    added = content.get("instrumented")  # a file without it was estimated without any
    design = Design(declared, Tables(table, agents, pairs, tuple(records)), added)
    if design.labels != content["labels"]:
        raise ValueError("its parameters do not match its model")
    people: dict[str, Any] = {"people": agents, "pairs": design.pairs} if design.is_random else {}
    rule = _restored_rule(content["population"]["rule"])
    population = Population(**_fields(content["population"], _POPULATION), **people, rule=rule)
    if population.origin is None:
        population = with_origins(population, declared, design, table)
    problem = assemble(Markets(design, table, population), _units(content))
    options = restored_options(content["options"]) if "options" in content else FitOptions()
    needed = _columns_kept(table, options, ())
    requested = tuple(name for name in table.columns if name not in needed)
    return Prepared(declared, problem, agents, requested)


def _is_calibrated(content: dict[str, Any]) -> bool:
    return content.get("kind", "gmm") == "gmm" and "targets" in content["estimate"]["diagnostics"]


def _units(content: dict[str, Any]) -> dict[str, Frozen]:
    return {x["arguments"]["name"]: Frozen(x["units"]) for x in content["surveys"]}


def restored_fit(prepared: Prepared, content: dict[str, Any]) -> Fitted:
    problem = first = prepared.problem
    rows, stored_surveys = np.argsort(first.markets.input_order), content["surveys"]
    if content["optimal_instruments"]:
        both = zip(first.equations, content["optimal_instruments"], strict=True)
        changed = (
            dataclasses.replace(e, z=z[rows], instruments=names, factor=f)
            for e, (z, names, f) in both
        )
        problem = dataclasses.replace(first, equations=tuple(changed))
    if scored := {
        x["arguments"]["name"]: _scored(x["scores"], rows) for x in stored_surveys if x["scores"]
    }:
        problem = problem.with_surveys(_units(content) | scored)
    stored = content["estimate"]
    estimate = Estimate(
        **_fields(stored, _ESTIMATE),
        delta=stored["delta"][rows],
        errors=stored["errors"][:, rows],
        diagnostics=Diagnostics.from_dict(stored["diagnostics"]),
    )
    estimate = as_used(problem, estimate)
    return Fitted(prepared, problem, restored_options(content["options"]), estimate)
