"""One method set up on one problem, ready to minimise under any weighting matrix."""

from __future__ import annotations

import time
from functools import cached_property
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.errors import InputError, listed
from mpecblp.estimators.continuation import search_restricted
from mpecblp.estimators.mpec import GMMProgram
from mpecblp.estimators.nfxp import search_nfxp
from mpecblp.estimators.objective import Objective, Point
from mpecblp.estimators.pyomo_search import search_pyomo
from mpecblp.estimators.restrictions import Restrictions
from mpecblp.estimators.safeguard import search_mpec
from mpecblp.estimators.space import Space, build_space
from mpecblp.estimators.starts import solvable
from mpecblp.estimators.system import TIGHT, Near, System
from mpecblp.estimators.verification import Result
from mpecblp.runtime import Runtime
from mpecblp.solvers.choice import open_solver
from mpecblp.solvers.program import Solver
from mpecblp.solvers.rescaled import Rescaled
from mpecblp.spec.methods import MPEC, NFXP, FitOptions


class Estimator:
    def __init__(self, problem: Problem, options: FitOptions, runtime: Runtime) -> None:
        self.problem, self.options, self.method = problem, options, options.method
        self.restrictions = None
        if options.restrictions:
            if isinstance(self.method, NFXP) or self.method.solver == "pyomo":
                name = "NFXP" if isinstance(self.method, NFXP) else 'MPEC(solver="pyomo")'
                raise InputError(f'{name} cannot impose `restrictions`. Use method="mpec".')
            self.restrictions = Restrictions(options.restrictions, problem)
        quantities = self.restrictions.quantities if self.restrictions else ()
        self.system = System(problem, runtime, self.method, quantities)
        self.space = build_space(self.system, options.fixed, options.bounds)

    def check_identified(self, space: Space) -> None:
        """Refuse fewer instruments than parameters, by count or by rank."""
        design, free = self.problem.design, space.free
        equalities = self.restrictions.equalities if self.restrictions else 0
        moments = len(self.system.offset)
        if (short := int(free.sum()) - equalities - moments) > 0:
            dropped = [name for equation in self.problem.equations for name in equation.dropped]
            redundant = f", once the redundant {listed(dropped)} are dropped" * bool(dropped)
            raise InputError(
                f"There are {free.sum()} parameters and only {moments} instruments, counting the "
                f"exogenous terms{redundant}: {short} {'is' if short == 1 else 'are'} missing. "
                "Each endogenous term and each σ, π and ρ needs an excluded instrument. Add "
                "instruments, or fix parameters."
            )
        linear = free.copy()
        linear[self.system.theta] = False
        if linear.any():
            size = np.sqrt(len(self.problem.shares)) * self.space.scale[linear]
            size = size * self.system.units[:, None]
            _, values, vectors = np.linalg.svd(self.system.linear[:, linear] / size)
            if (short := int(linear.sum() - (values > 1e-9).sum())) > equalities:
                loads = np.abs(vectors[-short:]).max(axis=0) > 0.05
                names = listed(np.array(design.labels)[linear][loads])
                raise InputError(
                    f"The instruments do not identify {names}: by rank, {short} "
                    f"{'is' if short == 1 else 'are'} missing. Add instruments that move those "
                    "terms."
                )

    @cached_property
    def program(self) -> GMMProgram:
        return GMMProgram(self.system, self.space, self.restrictions)

    @cached_property
    def solver(self) -> Solver:
        program, began = self.program, time.perf_counter()
        name, options = self.method.solver, self.method.options
        solver = Rescaled(program, program.units, lambda view: open_solver(name, view, options))
        solver.own_seconds += time.perf_counter() - began
        return solver

    def first_point(self, params: Array, weight: Array, near: Near = None) -> Point:
        """Invert the shares at the start, or nearer to plain logit if utilities overflow there."""
        objective = Objective(self.system, self.space, weight)
        inner = self.method if isinstance(self.method, NFXP) else TIGHT
        return solvable(self.system, self.space, params, lambda p: objective.at(p, near, inner))

    def search(self, start: Point) -> Result:
        if self.restrictions is not None:
            return search_restricted(start, self.program, self.solver)
        if isinstance(self.method, NFXP):
            return search_nfxp(start, self.method)
        if not start.objective.searched[self.system.theta].any():  # what is left is linear
            return search_nfxp(start, TIGHT)
        if self.method.solver == "pyomo":
            return search_pyomo(start, self.method)
        return search_mpec(start, self.program, self.solver)

    def work(self) -> dict[str, Any]:
        """What has been computed so far."""
        system = self.system
        counts: dict[str, Any] = {"evaluations": system.inversions, "inversions": system.inversions}
        counts |= {"inner_steps": system.steps, "inner_jacobians": system.jacobians}
        if isinstance(self.method, MPEC) and "solver" in self.__dict__:
            made = self.solver.evaluations
            counts |= {"evaluations": made["constraints"], "jacobians": made["jacobian"]}
            counts |= {"hessians": made["hessian"], "solver_seconds": self.solver.own_seconds}
        return counts
