"""Bring the content of a file of version 5 or earlier up to date."""

from typing import Any

from mpecblp.api.stored_tables import from_version_5
from mpecblp.concern import Concern

# Concerns were stored as plain texts. Each kind is known by a part of its text.
_KINDS = {
    "The model cannot meet all targets": "missed_target",
    "is built from sales": "sales_term",
    "nearly rank deficient": "unidentified",
    "Weak instruments": "weak_instruments",
    "Weak identification": "weak_identification",
    "rival optimum": "rival_optimum",
    "outside [0, 1)": "rho_range",
    "List the nests in another order": "nest_order",
    "implied markups are negative": "negative_markups",
    "Demand slopes up": "rising_demand",
    "implied marginal costs are negative": "negative_costs",
    "of the surveys' statistics": "missed_survey",
    "absorbed effects for": "incidental_effects",
    "weight is unbalanced": "unbalanced_weight",
    "clustered errors are too small": "few_clusters",
    "A σ of zero": "at_zero",
    "t a bound": "at_bound",
}


def with_rule_and_kinds(content: dict[str, Any]) -> dict[str, Any]:
    """Agents without data and without a rule were Sobol's, where they now would be "auto"."""
    content = content | {"population": content["population"] | {"rule": None}}
    agents = content["agents"]
    if content["agent_table"] is None and agents["rule"] is None:
        content["agents"] = agents | {"rule": "sobol"}
    for part in {"estimate", "maximum"} & content.keys():
        notes = content[part]["diagnostics"]
        if notes.get("concerns"):
            notes = notes | {"concerns": [_with_kind(text) for text in notes["concerns"]]}
            content[part] = content[part] | {"diagnostics": notes}
    return content


def with_tables_as_read(content: dict[str, Any]) -> dict[str, Any]:
    """So that the terms, their lags and the instruments are rebuilt as they were estimated."""
    names = "product_table", "agent_table", "pair_table"
    tables = {name: from_version_5(content[name]) for name in names}
    surveys = [each | {"records": from_version_5(each["records"])} for each in content["surveys"]]
    return content | tables | {"surveys": surveys}


def _with_kind(text: str) -> Concern:
    return Concern(next((kind for part, kind in _KINDS.items() if part in text), "other"), text)


def has_outdated_errors(content: dict[str, Any]) -> bool:
    """Whether its covariance counted rows without a moment, or may ignore serial correlation."""
    equations = [content[name] for name in ("demand", "supply") if content[name]]
    kinds = {equation.get("moments", "levels") for equation in equations}
    if kinds == {"levels"}:
        return False
    is_serial = "differenced" in kinds or any(x.get("more_moments") for x in equations)
    return is_serial or content["options"]["covariance"] == "unadjusted"
