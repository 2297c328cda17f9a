"""Run an MPEC program so that it converges from poor starts.

Three things see to that, and all are counted in the diagnostics:

- A start that fits far worse than plain logit is first drawn in towards zero.
- A trust region on θ guides each solve.
- Restarts. If a solve goes astray all the same, the equations are solved at the best θ so far.
"""

from dataclasses import replace

from mpecblp.arrays import Array
from mpecblp.search.criterion import P, Point
from mpecblp.search.guide import TrustRegion
from mpecblp.search.optimum import Optimum, Trace, Work
from mpecblp.search.verification import verify
from mpecblp.solvers.program import Program
from mpecblp.solvers.solver import Outcome, Solver
from mpecblp.solvers.trust_region import off_saddle

MAX_RESTARTS = 20


def _followed(solver: Solver, program: Program, start: Point, region: TrustRegion) -> Outcome:
    """One solve, which goes on from the same iterate whenever the region pins a parameter."""
    (x, multipliers), iterations = start.criterion.lifted(start), 0
    while True:
        pinned = len(region.pinned)
        outcome = solver.solve(program, x, multipliers, region)
        x, multipliers, iterations = outcome.x, outcome.multipliers, iterations + outcome.iterations
        if len(region.pinned) == pinned or outcome.success or outcome.exhausted:
            return replace(outcome, iterations=iterations)


def _lowest(point: P, candidates: list[Array]) -> P:
    """The first candidate that improves on the point, or on its way there."""
    criterion = point.criterion
    for fraction in (1.0, 0.25):
        for params in candidates:
            between = criterion.space.clip(point.params + fraction * (params - point.params))
            trial = criterion.at(between, point)
            if trial is not None and trial.value < point.value:
                return trial
    return point


def search_mpec(start: P, solver: Solver) -> Optimum[P]:
    criterion, work, trace = start.criterion, Work(), Trace()
    program, (point, factor) = criterion.program(), criterion.drawn_in(start)
    radius = criterion.caution.radius
    for restart in range(MAX_RESTARTS + 1):
        region = TrustRegion(program, point, radius)
        outcome = _followed(solver, program, point, region)
        counts = {"iterations": outcome.iterations, "damped_iterations": region.damped}
        work, trace = work + Work(**counts, restarts=int(restart > 0)), trace + region.trace
        end = criterion.restored(outcome.x) if region.residual < 1e-3 else None
        if end is not None and (verdict := verify(end, region.residual)).converged:
            point = end
            break
        if end is not None and end.value <= point.value + 1e-9:
            moved = off_saddle(end, criterion.moved, criterion.metric)
        else:
            reached = criterion.space.clip(program.parameters(outcome.x))
            moved = _lowest(point, [region.best_params, reached])
        if moved is point:
            radius = min(region.radius, radius) / 8
        point = moved
        if outcome.exhausted or restart == MAX_RESTARTS:
            verdict = verify(point, 0.0)
            break
    claim = outcome.success, outcome.status
    found = Optimum(point, verdict, *claim, work, trace, factor, outcome.exhausted)
    return replace(found, linear_solver=outcome.linear_solver)
