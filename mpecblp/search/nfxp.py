"""The nested fixed point: search over θ, and solve the market equations at every trial value."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.search.criterion import TIGHT, P, Point
from mpecblp.search.optimum import Optimum, Trace, Work
from mpecblp.search.verification import SHARE_TOLERANCE, verify
from mpecblp.solvers import trust_region
from mpecblp.solvers.trust_region import Descent
from mpecblp.spec.methods import NFXP

_UNDEFINED = 1e10  # what SciPy's methods are told where the shares cannot be inverted


def search_nfxp(start: P, method: NFXP) -> Optimum[P]:
    criterion, trace = start.criterion, Trace()

    def watch(point: Point) -> None:
        trace.append((time.perf_counter(), point.value, point.error))
        criterion.progress.show(f"iteration {len(trace)}, {criterion.described(point.value)}")

    evaluate, factor = partial(criterion.moved, inner=method), 1.0
    if not criterion.searched.any():
        watch(start)
        end = Descent(start, True, "closed form", 0)
    elif method.outer == "trust-region":
        start, factor = criterion.drawn_in(start, method)
        limits = criterion.bounds, criterion.metric, method.outer_tol
        end = trust_region.minimize(evaluate, start, *limits, watch)
    else:
        end = _by_scipy(evaluate, start, method, watch)
    point = (
        _polished(end.point, evaluate) if end.success and criterion.caution.polish else end.point
    )
    value, reached = point.value, point.error
    if method.inner != "newton" or method.inner_tol > TIGHT.inner_tol:
        point = criterion.at(point.params, point) or point
    verdict, work = verify(point, reached), Work(iterations=end.iterations)
    if method.inner_cap and reached > max(SHARE_TOLERANCE, 10 * method.inner_tol):
        verdict = verdict.with_faults(f"the contraction stopped at inner_cap={method.inner_cap}")
    return Optimum(point, verdict, end.success, end.status, work, trace, factor, False, value)


def _polished(point: P, evaluate: Callable[[Array, P], P | None]) -> P:
    """One more Newton step, if it is short."""
    x = point.x - np.linalg.lstsq(point.hessian, point.gradient)[0]
    inside = np.array_equal(x, np.clip(x, *point.criterion.bounds))
    return (inside and np.abs(x - point.x).max() < 1e-3 and evaluate(x, point)) or point


def _by_scipy(
    evaluate: Callable[[Array, P], P | None], start: P, method: NFXP, watch: Callable[[P], None]
) -> Descent[P]:
    from scipy import optimize

    latest = start

    def value(x: Array) -> float:
        nonlocal latest
        latest = (point := evaluate(x, latest)) or latest
        return _UNDEFINED + start.value if point is None else point.value

    def both(x: Array) -> tuple[float, Array]:
        found = value(x)
        return found, latest.gradient if found == latest.value else np.zeros(len(x))

    bounds, tolerance = start.criterion.bounds, method.outer_tol
    settings: dict[str, Any] = {"callback": lambda _: watch(latest)}
    if np.isfinite(bounds).any():
        settings["bounds"] = optimize.Bounds(*bounds)
    if method.outer == "nelder-mead":
        options = {"xatol": tolerance**0.5, "fatol": tolerance, "maxfev": 1000 * len(start.x)}
        settings |= {"fun": value, "method": "Nelder-Mead", "options": options}
    elif "bounds" in settings:
        options = {"gtol": tolerance, "ftol": 0.0, "maxcor": 30, "maxiter": 2000}
        settings |= {"fun": both, "jac": True, "method": "L-BFGS-B", "options": options}
    else:
        settings |= {"fun": both, "jac": True, "method": "BFGS", "options": {"gtol": tolerance}}
    if method.outer == "bfgs-numerical":
        settings |= {"fun": value, "jac": "3-point"}
    watch(start)
    found = optimize.minimize(x0=start.x, **settings)
    # L-BFGS-B also claims success when the objective stalls, which is not the test asked for.
    success = bool(found.success) and "REDUCTION" not in found.message
    return Descent(evaluate(found.x, latest) or latest, success, found.message, int(found.nit))
