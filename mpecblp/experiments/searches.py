"""Single searches as Dubé, Fox and Su ran them, recorded as rows."""

import time
from collections.abc import Callable
from typing import Any

import pandas as pd

from mpecblp.analysis.designs import Simulated
from mpecblp.api.comparison import lipschitz
from mpecblp.api.model import Model
from mpecblp.arrays import Array
from mpecblp.errors import ConvergenceError
from mpecblp.experiments.study import Row
from mpecblp.search.search import load_libraries
from mpecblp.spec.methods import MPEC, NFXP

# The draw of the characteristics that is nearest to the published outside shares, by the rule of
# scripts/choose_draw.py. Draw 0 takes them from the seed.
DRAW = 737


def timed(search: Callable[[], Any]) -> tuple[Any, Row]:
    """The fit, converged or not, and its row. Time is the thread's own, not the clock's."""
    load_libraries()
    began = time.thread_time()
    try:
        fit = search()
    except ConvergenceError as error:
        if error.fit is None:
            raise
        fit = error.fit
    seconds = time.thread_time() - began
    return fit, {
        "converged": fit.converged,
        "claimed": bool(fit.diagnostics["solver_converged"]),
        "seconds": seconds,
        "objective": fit.objective,
        "iterations": fit.diagnostics["iterations"],
    }


def one_step(
    model: Model, method: MPEC | NFXP, start: dict[str, float], positive: bool = True
) -> Row:
    bounds = dict.fromkeys(start, (0.0, None)) if positive else None
    fit, row = timed(
        lambda: model.fit(method=method, steps=1, start=start, bounds=bounds, threads=1)
    )
    row |= {"inner_steps": fit.diagnostics["inner_steps"], "lipschitz": lipschitz(fit)}
    return row | {"elasticity": float(fit.own_elasticities().mean())} | fit.params.to_dict()


def on_simulated(design: Simulated, method: MPEC | NFXP, sigma: Array) -> Row:
    """One search from the start `sigma`, beside what is true of the data."""
    model = Model(design.products, design.demand, design.agents)
    data: pd.DataFrame = design.products.data
    start = {f"sigma[{term}]": s for term, s in zip(design.demand.random, sigma, strict=True)}
    return one_step(model, method, start) | {
        "true_elasticity": float(model.evaluate(design.truth, threads=1).own_elasticities().mean()),
        "outside_share": float(1 - data["share"].sum() / data["market"].nunique()),
    }
