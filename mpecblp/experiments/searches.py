"""Single searches as Dubé, Fox and Su ran them, recorded as rows."""

import time
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from mpecblp.analysis.designs import Simulated
from mpecblp.api.comparison import lipschitz
from mpecblp.api.model import Model
from mpecblp.errors import ConvergenceError
from mpecblp.experiments.study import Row
from mpecblp.search.search import load_libraries
from mpecblp.spec.declarations import Demand
from mpecblp.spec.methods import MPEC, NFXP

METHODS: Mapping[str, MPEC | NFXP] = MappingProxyType(
    {
        "MPEC": MPEC(),
        "Newton NFXP": NFXP(),
        "plain NFP": NFXP(inner="contraction", inner_tol=1e-14, outer_tol=1e-6),
    }
)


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
    seconds, notes = time.thread_time() - began, fit.diagnostics
    row = {
        "converged": fit.converged,
        "claimed": bool(notes["solver_converged"]),
        "seconds": seconds,
    }
    return fit, row | {"objective": fit.objective, "iterations": notes["iterations"]}


def one_step(
    model: Model, method: MPEC | NFXP, start: dict[str, float], positive: bool = True
) -> Row:
    bounds = dict.fromkeys(start, (0.0, None)) if positive else None
    fit, row = timed(
        lambda: model.fit(method=method, steps=1, start=start, bounds=bounds, threads=1)
    )
    row |= {"inner_steps": fit.diagnostics["inner_steps"], "lipschitz": lipschitz(fit)}
    return row | {"elasticity": float(fit.own_elasticities().mean())} | fit.params.to_dict()


def model_of(design: Simulated) -> Model:
    return Model(design.products, design.demand, design.agents)


def truth_of(design: Simulated, model: Model) -> Row:
    data = design.products.data
    elasticity = model.evaluate(design.truth, threads=1).own_elasticities().mean()
    return {
        "true_elasticity": float(elasticity),
        "outside_share": float(1 - data["share"].sum() / data["market"].nunique()),
    }


def paper_start(design: Simulated, seed: list[int], number: int) -> dict[str, float]:
    """Half the size of the logit coefficients; after the first, rescaled by uniform draws."""
    logit = Model(
        design.products, Demand(design.demand.linear, instruments=design.demand.instruments)
    )
    sigma = np.abs(logit.fit(steps=1, threads=1).params.to_numpy()) / 2
    if number:
        sigma *= np.random.default_rng([*seed, number]).random(len(sigma))
    return {
        f"sigma[{term}]": value for term, value in zip(design.demand.random, sigma, strict=True)
    }
