"""The choice among the roots of exactly identified moments, whose objective is zero at each.

Two things tell them apart: the objective of the declared instruments, and economics.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.api import rivals
from mpecblp.errors import InputError
from mpecblp.estimators.boundary import zero_sigmas
from mpecblp.estimators.diagnostics import Rival
from mpecblp.estimators.gmm import Run, Step
from mpecblp.estimators.objective import GMMPoint, Objective
from mpecblp.estimators.starts import well_spread
from mpecblp.search.optimum import Minimum, Work
from mpecblp.search.scouting import Outing, affordable, scout

_ROOT = 1e-10  # the objective over the variance of ξ
_AT_ZERO = 6.6  # the same, χ²(1) at 1%, where a σ of zero keeps the moments from a root
_RULED_OUT = 1e-6  # the p-value at which the declared instruments overrule economics
_MORE_SENSIBLE = 0.1  # of the products


@dataclass(frozen=True)
class Root:
    minimum: Minimum
    declared: float  # the objective of the declared instruments, in units of χ²
    senseless: float  # the part of the products with rising demand or a negative cost


def chosen(roots: list[Root], parameters: int) -> Root:
    """The first of `roots` is the one nearest the earlier estimate, and stands in a tie."""
    from scipy.special import chdtri

    least = min(root.declared for root in roots)
    limit = max(least + chdtri(parameters, _RULED_OUT), 2 * least)
    allowed = [root for root in roots if root.declared <= limit]
    fewest = min(root.senseless for root in allowed)
    sensible = [root for root in allowed if root.senseless <= fewest + _MORE_SENSIBLE]
    best = min(sensible, key=lambda root: root.declared)
    is_tied = rivals.is_close(sensible[0].declared, best.declared, parameters, 1.0)
    return sensible[0] if is_tied else best


def at_best_root(run: Run, first: Run, unit: float) -> tuple[Run, list[Rival]]:
    """`run` at the best root of its one step, and the other roots that tell another story.

    `first` is the run under the declared instruments, whose objective rises by `unit` for each χ².
    """
    estimator = run.estimator
    system = estimator.system
    here = run.last.optimum
    if run.notes.faults or not here.point.criterion.searched[system.theta].any():
        return run, []
    minima, work = _minima(run, first)
    run = run.noting(work=run.notes.work + work)
    candidates = [minimum for minimum in minima if _is_root(here.point, minimum)]
    if len(candidates) < 2:
        return run, []
    declared = Objective(first.estimator.setup, first.last.weight / unit)
    roots = [root for root in (_judged(declared, each) for each in candidates) if root]
    if len(roots) < 2:
        return run, []
    best = chosen(roots, len(system.theta))
    if best.minimum is not minima[0]:
        optimum = estimator.local(estimator.first_point(best.minimum.params, here.point.weight))
        if not optimum.verdict.converged:
            best = roots[0]
        else:
            optimum = replace(optimum, work=run.notes.work + optimum.work)
            run = Run.of(estimator, Step(optimum, []), str(run.notes.weight))
    others = sorted((root for root in roots if root is not best), key=lambda root: root.declared)
    listed = [
        Minimum(root.declared * unit, root.minimum.params).listed() for root in (best, *others)
    ]
    found = rivals.described(system, estimator.space, listed, unit)
    rest = [minimum for minimum in minima if minimum not in candidates]
    run = replace(run, last=replace(run.last, minima=[best.minimum, *rest]))
    return run, [{**rival, "root": True} for rival in found]


def _minima(run: Run, first: Run) -> tuple[list[Minimum], Work]:
    """With the run's own first. Its scouts have stayed at home if it began beside a root."""
    if run.last.unit:
        return run.last.minima, Work()
    estimator = run.estimator
    system = estimator.system
    point = run.last.optimum.point
    origin = np.array(first.notes.start)
    spread = well_spread(system, estimator.space, origin, [estimator.options.seed, 1, 0])
    known = [origin, *(minimum.params for minimum in first.last.minima[1:])]
    system.runtime.progress.begin("other roots")
    # A first descent that starts at its end says nothing of what one costs.
    descent = max(first.last.unit, system.work)
    searches = affordable(system.problem.markets.cells)
    findings = scout(point, Outing(spread, searches, known, least=descent))
    criterion = point.criterion
    own = Minimum(point.value, point.params)

    def is_own(minimum: Minimum) -> bool:
        gap = criterion.mirror.like(criterion.x(minimum.params), point.x) - point.x
        return bool(gap @ criterion.metric @ gap < 1e-4)

    return [own, *(each for each in findings.minima if not is_own(each))], findings.work


def _is_root(point: GMMPoint, minimum: Minimum) -> bool:
    """Or as near one as a σ of zero allows. `point` gives the variance of ξ."""
    criterion = point.criterion
    system = criterion.system
    delta = system.outcomes(point.solution, point.params)[0]
    variance = system.problem.equations[0].errors(delta, point.params).var()
    vague = np.full((len(minimum.params),) * 2, np.inf)
    at_zero = zero_sigmas(criterion.design, criterion.space, minimum.params, vague)
    return bool(minimum.value < (_AT_ZERO if at_zero else _ROOT) * variance)


def _judged(declared: Objective, minimum: Minimum) -> Root | None:
    if (point := declared.at(minimum.params)) is None:
        return None
    system = declared.system
    delta = system.outcomes(point.solution, point.params)[0]
    state = DemandState(Setting(system.problem.markets), minimum.params, delta)
    return Root(minimum, point.value, _senseless(state))


def _senseless(state: DemandState) -> float:
    if not state.design.is_priced:
        return 0.0
    try:
        with np.errstate(all="ignore"):
            wrong = state.own_elasticities() * state.prices > 0
            if state.design.products.firm is not None and not wrong.all():
                wrong |= (state.margins > state.prices) & (state.prices > 0)
    except InputError:  # demand has no derivative in the price
        return 0.0
    return float(wrong.mean())
