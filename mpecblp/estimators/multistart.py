"""Search from many starts, and list the distinct optima."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import ConvergenceError, ModelWarning
from mpecblp.estimators.estimator import Estimator
from mpecblp.parallel import run_tasks
from mpecblp.runtime import running

_SAME_VALUE = 1e-6
_SAME_PLACE = 1e-2  # in scaled parameters


def _one_start(shared: tuple[Any, ...], start: Array) -> dict[str, Any] | None:
    problem, options, weight, threads = shared
    with running(threads) as runtime, warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        estimator = Estimator(problem, options, runtime)
        try:
            result = estimator.search(estimator.first_point(start, weight))
        except ConvergenceError:
            return None
    work = estimator.work() | {"iterations": result.report["iterations"]}
    return {
        "params": result.params,
        "value": result.value,
        "ok": result.verdict.converged,
        "work": work,
    }


def search_all(
    estimator: Estimator, starts: Sequence[Array], weight: Array, client: Any
) -> tuple[Array, dict[str, Any], list[dict[str, Any]]]:
    """The best point, the listing for the diagnostics, and each start's work."""
    options = dataclasses.replace(estimator.options, executor=None)
    shared = estimator.problem, options, weight, options.threads if client is None else 1
    ends: dict[int, Any] = {}
    for position, end in run_tasks(client, _one_start, shared, starts):
        ends[position] = end
        estimator.system.runtime.progress.show(f"{len(ends)} of {len(starts)} starts")
    reached = [ends[i] for i in sorted(ends) if ends[i] is not None]
    optima: list[dict[str, Any]] = []
    for end in (end for end in reached if end["ok"]):
        for optimum in optima:
            gap = np.abs((end["params"] - optimum["params"]) * estimator.space.scale).max()
            level = abs(end["value"] - optimum["objective"]) <= _SAME_VALUE * max(1, end["value"])
            if level and gap < _SAME_PLACE:
                optimum["starts"] += 1
                break
        else:
            optima.append(
                {"objective": end["value"], "starts": 1, "params": end["params"].tolist()}
            )
    optima.sort(key=lambda optimum: float(f"{optimum['objective'] + 1:.9g}"))  # ties: first found
    lowest = min(reached, key=lambda end: end["value"])["params"] if reached else starts[0]
    best = np.array(optima[0]["params"]) if optima else lowest
    listing = {"optima": optima, "failed_starts": len(starts) - sum(o["starts"] for o in optima)}
    return best, listing, [end["work"] for end in reached]
