"""Search from many starts, and list the distinct optima."""

import dataclasses
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import ConvergenceError, ModelWarning
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.twins import Mirror
from mpecblp.estimators.verification import Optimum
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
) -> tuple[Array, list[Optimum], Counter[str]]:
    """The best point, the distinct optima, and the work of all starts."""
    options = dataclasses.replace(estimator.options, executor=None)
    shared = estimator.problem, options, weight, options.threads if client is None else 1
    ends: dict[int, Any] = {}
    for position, end in run_tasks(client, _one_start, shared, starts):
        ends[position] = end
        estimator.system.runtime.progress.show(f"{len(ends)} of {len(starts)} starts")
    reached = [ends[i] for i in sorted(ends) if ends[i] is not None]
    optima: list[Optimum] = []
    for end in (end for end in reached if end["ok"]):
        for k, optimum in enumerate(optima):
            gap = np.abs((end["params"] - optimum.params) * estimator.space.scale).max()
            level = abs(end["value"] - optimum.objective) <= _SAME_VALUE * max(1, end["value"])
            if level and gap < _SAME_PLACE:
                optima[k] = dataclasses.replace(optimum, starts=optimum.starts + 1)
                break
        else:
            optima.append(Optimum(end["value"], 1, end["params"]))
    optima.sort(key=lambda optimum: float(f"{optimum.objective + 1:.9g}"))  # ties: first found
    lowest = min(reached, key=lambda end: end["value"])["params"] if reached else starts[0]
    work: Counter[str] = Counter()
    for end in reached:
        work.update(end["work"])
    return optima[0].params if optima else lowest, optima, work


def without_twins(estimator: Estimator, optima: Sequence[Optimum]) -> list[Array]:
    """The optima's parameters, less those that are an earlier one's under other signs of σ."""
    space, searched = estimator.space, estimator.space.free.copy()
    searched[np.setdiff1d(np.arange(len(searched)), estimator.system.theta)] = False
    mirror = Mirror.of(estimator.problem.design, space, searched)
    metric, kept = space.metric[np.ix_(searched, searched)], list[tuple[Array, Array]]()
    for optimum in optima:
        x = (optimum.params * space.scale)[searched]
        flipped = (y for y, _ in kept if not np.array_equal(mirror.like(x, y), x))
        if not any(mirror.alike(x, y, metric) for y in flipped):
            kept.append((x, optimum.params))
    return [params for _, params in kept]
