"""What a Monte Carlo study consists of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.errors import InputError, require
from mpecblp.reporting.sheet import Cell, Number, Sheet
from mpecblp.spec import checks

Settings = dict[str, Any]
Row = dict[str, Any]
Line = dict[str, Cell]  # of a table, by the heading of each column
_MOST = 1_000_000  # of any size among the settings
_MOST_REPEATS = 100_000


@dataclass(frozen=True)
class Study:
    """`tasks` lists the replications. `run` does one, from its settings and task alone."""

    name: str
    title: str
    paper: Settings  # the published design
    quick: Settings
    tasks: Callable[[Settings], list[Row]]
    run: Callable[[Settings, Row], Row]
    tables: Callable[[pd.DataFrame], list[Sheet]]
    plot: Callable[[pd.DataFrame], Any]
    released: Settings = field(default_factory=dict)  # what a checkpoint of version 1 implies
    extra: tuple[str, str] | None = None  # the module that it needs, and the extra that has it
    counts_every_run: bool = False  # whether `tables` also gets the rows that have no result

    def check(self, settings: Settings) -> None:
        """Refuse before anything is written what would fail in every run."""
        repeats = settings.get("replications", 1) * settings.get("starts", 1)
        if repeats > _MOST_REPEATS:
            raise InputError(
                f"`replications` times `starts` is {repeats:,} in {self.name}, and the limit is "
                f"{_MOST_REPEATS:,}. Lower one of them."
            )
        if not self.tasks(settings):
            raise InputError(f"These settings leave {self.name} nothing to run.")
        if self.extra:
            require(*self.extra)

    def settings(self, quick: bool, overrides: Mapping[str, Any]) -> Settings:
        checks.known_keys(f"The study {self.name}", overrides, self.paper)
        found = self.paper | (self.quick if quick else {})
        return found | {key: _like(key, self.paper[key], value) for key, value in overrides.items()}


def _like(name: str, default: Any, value: Any) -> Any:
    """Check an override against the kind of its default."""
    if isinstance(default, list):
        values = value if isinstance(value, list) else [value]
        if not values:
            raise checks.wrong(name, "a list that is not empty", value)
        return [_like(name, default[0], item) for item in values]
    if isinstance(default, float):
        return checks.number(name, value)
    least = 0 if name in ("seed", "draw", "cap") or name.startswith(("plain_", "simplex_")) else 1
    most = 2**63 - 1 if name in ("seed", "draw", "cap") else _MOST
    return checks.whole(least, most)(name, value)


def beside(ours: float, published: float | None, pattern: str = "{:.3f}") -> Number:
    """Our figure, with the published one after it in brackets."""
    suffix = "" if published is None else f" ({published:g})"
    return Number(float(ours), pattern + suffix)


def sheet(title: str, lines: list[Line], *notes: str) -> Sheet:
    return Sheet(list(lines[0]), [list(line.values()) for line in lines], (), [title], notes)


def rmse(errors: pd.Series) -> float:
    return np.sqrt((errors**2).mean())
