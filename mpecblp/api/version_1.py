"""Bring the content of a version 1 file up to date, so that the fit answers as it did."""

from typing import Any

from mpecblp.api.stored_tables import from_version_1
from mpecblp.data.formulas import as_tidied
from mpecblp.data.instruments import is_builder


def migrated(content: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The content, and the formulas that were not estimated as they were written."""
    content, misread = dict(content), []
    for name in ("product_table", "agent_table"):
        content[name] = content[name] and from_version_1(content[name])
    content["estimate"] = content["estimate"] | {"reweighted_tests": True, "in_variances": ()}
    tables = filter(None, (content["product_table"], content["agent_table"]))
    columns = {column for table in tables for column in table["columns"]}

    def as_read(value: Any) -> Any:
        if isinstance(value, dict):
            return {as_read(key): as_read(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [as_read(item) for item in value]
        if not isinstance(value, str) or value in columns or is_builder(value):
            return value
        if (tidied := as_tidied(value)) != value:
            misread.append(f"{value} as {tidied}")
        return tidied

    for part, names in (
        ("demand", ("linear", "instruments", "random", "demographics")),
        ("supply", ("linear", "instruments")),
        ("options", ("optimal_instruments",)),
    ):
        if content[part]:
            content[part] = content[part] | {name: as_read(content[part][name]) for name in names}
    return content, misread
