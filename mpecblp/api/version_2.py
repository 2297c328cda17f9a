"""Bring the content of a version 2 file up to date. Arguments that it lacks take their defaults."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from mpecblp.data.design import Design
from mpecblp.data.population import Population, build_population
from mpecblp.data.table import Table
from mpecblp.errors import InputError
from mpecblp.spec.whole import Declaration


def with_surveys_and_pairs(content: dict[str, Any]) -> dict[str, Any]:
    population = content["population"] | {"origin": None}
    return content | {"surveys": [], "pair_table": None, "population": population}


def with_origins(
    stored: Population, declared: Declaration, design: Design, table: Table
) -> Population:
    """Find each agent's row by laying the agents out again. If that differs, none is known."""
    if stored.people is not None:
        with contextlib.suppress(InputError):
            markets = table.ids(*design.products.market)
            again = build_population(design, markets, declared.agents, stored.people, None)
            ours, theirs = (x.draws[:, design.dimensions :] for x in (again, stored))
            if np.array_equal(ours, theirs) and np.array_equal(again.starts, stored.starts):
                return replace(stored, origin=again.origin)
    return replace(stored, origin=np.zeros(len(stored.weights), dtype=np.intp), people=None)
