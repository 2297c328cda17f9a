"""The nested fixed point: search over θ, and solve the market equations at every trial value."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.objective import Point
from mpecblp.estimators.starts import drawn_in
from mpecblp.estimators.system import TIGHT
from mpecblp.estimators.verification import Result, verify
from mpecblp.solvers import trust_region
from mpecblp.solvers.trust_region import Search
from mpecblp.spec.methods import NFXP

_UNDEFINED = 1e10  # what SciPy's methods are told where the shares cannot be inverted


def search_nfxp(start: Point, method: NFXP) -> Result:
    objective = start.objective
    trace: list[tuple[float, float, float]] = []

    def watch(point: Point) -> None:
        trace.append((time.perf_counter(), point.value, point.solution.sums.error))
        objective.system.runtime.progress.show(
            f"iteration {len(trace)}, objective {point.value:.8g}"
        )

    evaluate, factor = partial(objective.moved, inner=method), 1.0
    if not objective.searched.any():
        watch(start)
        search = Search(start, True, "closed form", 0)
    elif method.outer == "trust-region":
        start, factor = drawn_in(start, method)
        limits = objective.bounds, objective.metric, method.outer_tol
        search = trust_region.minimize(evaluate, start, *limits, watch)
    else:
        search = _by_scipy(evaluate, start, method, watch)
    point = search.point
    reached = point.solution.sums.error
    if method.inner != "newton" or method.inner_tol > TIGHT.inner_tol:
        point = objective.at(point.params, point.solution) or point
    report = {"status": search.status, "solver_converged": search.success}
    report |= {"iterations": search.iterations, "solver_objective": search.point.value}
    report["start_scaled_by"] = factor
    return Result(point.params, point.value, point.solution, verify(point, reached), report, trace)


def _by_scipy(
    evaluate: Callable[[Array, Point], Point | None],
    start: Point,
    method: NFXP,
    watch: Callable[[Point], None],
) -> Search[Point]:
    from scipy import optimize

    latest = start

    def both(x: Array) -> tuple[float, Array]:
        nonlocal latest
        if (point := evaluate(x, latest)) is None:
            return _UNDEFINED + start.value, np.zeros(len(x))
        latest = point
        return point.value, point.gradient

    bounds, tolerance = start.objective.bounds, method.outer_tol
    settings: dict[str, Any] = {"callback": lambda _: watch(latest)}
    if np.isfinite(bounds).any():
        settings["bounds"] = optimize.Bounds(*bounds)
    if method.outer == "nelder-mead":
        options = {"xatol": tolerance**0.5, "fatol": tolerance, "maxfev": 1000 * len(start.x)}
        settings |= {"fun": lambda x: both(x)[0], "method": "Nelder-Mead", "options": options}
    elif "bounds" in settings:
        options = {"gtol": tolerance, "ftol": 0.0, "maxcor": 30, "maxiter": 2000}
        settings |= {"fun": both, "jac": True, "method": "L-BFGS-B", "options": options}
    else:
        settings |= {"fun": both, "jac": True, "method": "BFGS", "options": {"gtol": tolerance}}
    if method.outer == "bfgs-numerical":
        settings |= {"fun": lambda x: both(x)[0], "jac": "3-point"}
    watch(start)
    found = optimize.minimize(x0=start.x, **settings)
    # L-BFGS-B also claims success when the objective stalls, which is not the test asked for.
    success = bool(found.success) and "REDUCTION" not in found.message
    return Search(evaluate(found.x, latest) or latest, success, found.message, int(found.nit))
