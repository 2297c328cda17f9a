"""One method set up on one problem, ready to minimise under any weighting matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.errors import InputError, listed
from mpecblp.estimators.by_row.criterion import RowObjective
from mpecblp.estimators.by_row.loss import Loss
from mpecblp.estimators.continuation import search_restricted
from mpecblp.estimators.layout import Setup
from mpecblp.estimators.objective import GMMPoint, Objective
from mpecblp.estimators.pyomo.search import search_pyomo
from mpecblp.estimators.restrictions import Restrictions
from mpecblp.estimators.space import build_space
from mpecblp.estimators.starts import solvable, with_linear_start
from mpecblp.estimators.system import System
from mpecblp.runtime import Runtime
from mpecblp.search.criterion import TIGHT
from mpecblp.search.nfxp import search_nfxp
from mpecblp.search.optimum import Minimum, Optimum, Work
from mpecblp.search.search import Search
from mpecblp.search.space import Space
from mpecblp.spec.methods import MPEC, NFXP, FitOptions

_RESTRICTED_FROM = 3  # the unrestricted minima from which restrictions are tightened


class Estimator(Search[GMMPoint]):
    """With a Dask `client`, its workers hold the markets. With a `loss`, that is minimised."""

    def __init__(
        self,
        problem: Problem,
        options: FitOptions,
        runtime: Runtime,
        client: Any = None,
        loss: Loss | None = None,
    ) -> None:
        super().__init__(options.method)
        self.problem, self.options, self._loss = problem, options, loss
        self.restrictions = None
        if options.restrictions:
            if isinstance(self.method, NFXP) or self.method.solver == "pyomo":
                name = "NFXP" if isinstance(self.method, NFXP) else 'MPEC(solver="pyomo")'
                raise InputError(f'{name} cannot impose `restrictions`. Use method="mpec".')
            self.restrictions = Restrictions(options.restrictions, problem)
        quantities = self.restrictions.quantities if self.restrictions else ()
        self.system = System(problem, runtime, self.method, quantities, client=client)
        self.space = build_space(
            self.system, options.fixed, options.bounds, negative_rho=self.system.is_regression
        )
        self.setup = Setup(self.system, self.space, self.restrictions)

    def shortfall(self, space: Space) -> int:
        """How many more moments the free parameters need."""
        equalities = self.restrictions.equalities if self.restrictions else 0
        return int(space.free.sum()) - equalities - len(self.system.moments.labels)

    def check_identified(self, space: Space) -> None:
        """Refuse fewer instruments than parameters, by count or by rank."""
        design, free = self.problem.design, space.free
        equalities = self.restrictions.equalities if self.restrictions else 0
        moments = len(self.system.moments.labels)
        if (short := self.shortfall(space)) > 0:
            dropped = [name for equation in self.problem.equations for name in equation.dropped]
            redundant = f", once the redundant {listed(dropped)} are dropped" * bool(dropped)
            by_regression = self.system.closed_form and not design.demand.instruments
            others = " and all other moments" * bool(self.problem.further)
            raise InputError(
                f"There are {free.sum()} parameters and only {moments} instruments, counting the "
                f"exogenous terms{others}{redundant}: {short} "
                f"{'is' if short == 1 else 'are'} missing. "
                "Each endogenous term and each σ, π and ρ needs an excluded instrument. Add "
                "instruments, or fix parameters."
                + " For least squares, give endogenous=[] and no instruments."
                * by_regression
            )
        (slopes, linear), periods = self.system.linear_slopes(), ""
        if design.phi:
            periods = " If they are dummies for periods, hold one by `fixed`: the first has no lag."
        linear = linear & free
        if linear.any():
            size = np.sqrt(len(self.problem.shares)) * self.space.scale[linear]
            size = size * self.system.moments.units[:, None]
            _, values, vectors = np.linalg.svd(slopes[:, linear] / size)
            if (short := int(linear.sum() - (values > 1e-9).sum())) > equalities:
                loads = np.abs(vectors[-short:]).max(axis=0) > 0.05
                names = listed(np.array(design.labels)[linear][loads])
                raise InputError(
                    f"The instruments do not identify {names}: by rank, {short} "
                    f"{'is' if short == 1 else 'are'} missing. Add instruments that move those "
                    f"terms.{periods}"
                )

    def first_point(self, params: Array, weight: Array) -> GMMPoint:
        """Invert the shares at the start, or nearer to plain logit if utilities overflow there."""
        objective = (
            Objective(self.setup, weight)
            if self._loss is None
            else RowObjective(self.setup, weight, self._loss)
        )
        inner = self.method if isinstance(self.method, NFXP) else TIGHT
        return solvable(self.system, self.space, params, lambda p: objective.at(p, None, inner))

    def with_linear_start(self, point: GMMPoint) -> GMMPoint:
        if not self.system.moments.bent.any():
            return point
        objective, solution = point.criterion, point.solution
        params = with_linear_start(
            self.system, objective.space, solution, point.params, self.options.start
        )
        return GMMPoint(objective, solution, params)

    def local(self, start: GMMPoint) -> Optimum[GMMPoint]:
        if self.restrictions is not None:
            return search_restricted(start, self.solver)
        if isinstance(self.method, MPEC):
            if not start.criterion.searched[self.system.theta].any():  # no share needs inverting
                return search_nfxp(start, TIGHT)
            if self.method.solver == "pyomo":
                return search_pyomo(start, self.method)
        return super().local(start)

    def _finished(
        self, start: GMMPoint, minima: Sequence[Minimum]
    ) -> tuple[Optimum[GMMPoint], list[Minimum]]:
        if self.restrictions is None:
            return super()._finished(start, minima)
        objective, ends, refusal = start.criterion, list[Optimum[GMMPoint]](), None
        for minimum in minima[:_RESTRICTED_FROM]:
            try:
                end = self.local(self.first_point(minimum.params, objective.weight))
            except InputError as error:  # the restrictions cannot be reached from there
                refusal = refusal or error
                continue
            x = objective.x(end.point.params)
            if not any(
                other.verdict.converged
                and objective.mirror.alike(x, objective.x(other.point.params), objective.metric)
                and other.point.value < end.point.value * 1.01 + 1e-7
                for other in ends
            ):
                ends.append(end)
        if refusal is not None and not ends:
            raise refusal
        ends.sort(key=lambda end: (not end.verdict.converged, end.point.value))
        return ends[0], [
            Minimum(e.point.value, e.point.params) for e in ends if e.verdict.converged
        ]

    def work(self) -> Work:
        """What has been computed so far."""
        system, calls = self.system, self.solver.calls if "solver" in vars(self) else None
        work = Work(
            evaluations=system.inversions if calls is None else calls["constraints"],
            inversions=system.inversions,
            inner_steps=system.steps,
            inner_jacobians=system.jacobians,
        )
        if calls is not None:
            work += Work(jacobians=calls["jacobian"], hessians=calls["hessian"])
            work += Work(solver_seconds=self.solver.own_seconds)
        return work
