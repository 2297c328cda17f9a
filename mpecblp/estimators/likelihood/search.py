"""Maximise a likelihood subject to equilibrium equations, by MPEC or by NFXP."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.errors import ConvergenceError, InputError
from mpecblp.estimators.verification import Verdict, held, judge
from mpecblp.runtime import Progress
from mpecblp.solvers import trust_region
from mpecblp.solvers.choice import open_solver
from mpecblp.solvers.pieces import PieceProgram
from mpecblp.solvers.trust_region import Quadratic
from mpecblp.spec.methods import MPEC, NFXP

MAX_RESTARTS = 15
_ASTRAY, _PATIENCE = 6.0, 25


class Likelihood(ABC):
    """A program whose objective is minus the log likelihood, in scaled parameters."""

    program: PieceProgram

    @abstractmethod
    def restore(self, params: Array, near: Array | None, inner: NFXP) -> Array | None:
        """The x that solves the equations at these parameters, or None."""

    def ceiling(self, params: Array) -> Array:
        """How high each parameter may go in one step."""
        return np.full(len(params), np.inf)

    @property
    def free(self) -> Indices:
        """The positions in x of the parameters that are not fixed."""
        program = self.program
        return program.states + np.flatnonzero((program.lower < program.upper)[program.states :])

    def at(
        self, params: Array, near: Array | None = None, inner: NFXP | None = None
    ) -> Reduced | None:
        x = self.restore(params, near, inner or NFXP())
        if x is None or not np.isfinite(self.program.objective(x)):
            return None
        try:
            return Reduced(self, x)
        except RuntimeError:  # a singular Jacobian
            return None


class Reduced:
    """The likelihood along the linearised solutions of the equations at x."""

    def __init__(self, likelihood: Likelihood, whole: Array) -> None:
        from scipy.sparse.linalg import splu

        self.likelihood, self.whole = likelihood, whole
        program, free, n = likelihood.program, likelihood.free, likelihood.program.states
        jacobian = program.jacobian_pattern.matrix(program.jacobian(whole), (n, len(whole))).tocsc()
        factors, slope = splu(jacobian[:, :n]), program.gradient(whole)
        self.tangent = np.zeros((len(whole), len(free)))
        self.tangent[free, np.arange(len(free))] = 1.0
        self.tangent[:n] = -factors.solve(jacobian[:, free].toarray())
        self.multipliers = -factors.solve(slope[:n], "T")
        self.residual = float(np.abs(constraints := program.constraints(whole)).max())
        self.value = program.objective(whole) + float(self.multipliers @ constraints)
        self.x, self.gradient = whole[free], self.tangent.T @ slope
        self.bounds = program.lower[free], program.upper[free]
        self.ceiling = likelihood.ceiling(whole[n:])[free - n]

    def projected(self, entries: Array) -> Array:
        pattern = self.likelihood.program.hessian_pattern
        return pattern.between(entries, self.tangent)

    @cached_property
    def hessian(self) -> Array:
        return self.projected(
            self.likelihood.program.exact_hessian(self.whole, 1.0, self.multipliers)
        )

    @property
    def rough_hessian(self) -> Array:
        return self.hessian

    def moved(self, x: Array, inner: NFXP | None = None) -> Reduced | None:
        x = np.clip(x, *self.bounds)
        guess = self.whole + self.tangent @ (x - self.x)
        guess[self.likelihood.free] = x
        return self.likelihood.at(guess[self.likelihood.program.states :], guess, inner)

    def verdict(self, residual: float) -> Verdict:
        free = ~held(self.x, self.gradient, *self.bounds)
        return judge(
            self.value,
            self.gradient[free],
            self.hessian[np.ix_(free, free)],
            max(residual, self.residual),
        )

    def covariance(self) -> Array:
        """The inverse of the observed information, for all parameters."""
        within = self.tangent[self.likelihood.program.states :]
        values, vectors = np.linalg.eigh(self.hessian)
        if not values[0] > 1e-13 * values[-1]:
            return np.full((len(within),) * 2, np.nan)
        return within @ (vectors / values) @ vectors.T @ within.T


@dataclass(frozen=True)
class Maximum:
    point: Reduced
    diagnostics: dict[str, Any]


def check_method(method: MPEC | NFXP) -> None:
    if isinstance(method, NFXP) and method.outer != "trust-region":
        raise InputError('A likelihood is maximised with outer="trust-region" only.')
    if isinstance(method, MPEC) and (method.solver == "pyomo" or method.form == "agents"):
        raise InputError('A likelihood takes neither solver="pyomo" nor form="agents".')


def maximise(
    likelihood: Likelihood, start: Array, method: MPEC | NFXP, progress: Progress
) -> Maximum:
    began = time.perf_counter()
    if (point := likelihood.at(start)) is None:
        raise ConvergenceError("The model's equations cannot be solved at the start. Try another.")
    if isinstance(method, MPEC):
        point, residual, report = _mpec(point, method, progress)
    else:
        point, residual, report = _nfxp(point, method, progress)
    verdict = point.verdict(residual)
    notes = {"method": type(method).__name__.lower(), "faults": list(verdict.faults)}
    checks = {
        "share_residual": verdict.share_residual,
        "projected_gradient": verdict.projected_gradient,
    }
    more = {
        "hessian_eigenvalues": verdict.eigenvalues.tolist(),
        "seconds": time.perf_counter() - began,
    }
    return Maximum(point, notes | checks | report | more)


def _nfxp(
    start: Reduced, method: NFXP, progress: Progress
) -> tuple[Reduced, float, dict[str, Any]]:
    def watch(point: Reduced) -> None:
        progress.show(f"log likelihood {-point.value:.8g}")

    metric = np.eye(len(start.x))
    search = trust_region.minimize(
        lambda x, near: near.moved(x, method), start, start.bounds, metric, method.outer_tol, watch
    )
    point = search.point
    if search.success:  # a log likelihood is too large a number to show its last gains
        x = point.x - np.linalg.lstsq(point.hessian, point.gradient)[0]
        if np.array_equal(x, np.clip(x, *point.bounds)) and np.abs(x - point.x).max() < 1e-3:
            point = point.moved(x, method) or point
    return (
        point,
        0.0,
        {
            "status": search.status,
            "solver_converged": search.success,
            "iterations": search.iterations,
        },
    )


class _Guard:
    """The trust region of `safeguard`, for a program whose derivatives are one sparse matrix."""

    def __init__(self, start: Reduced, radius: float, progress: Progress) -> None:
        self.best, self.radius, self.progress = start, radius, progress
        self.residual, self.waited, self.damped = 0.0, 0, 0
        self._last: tuple[float, float, float] | None = None

    def watch(self, _: Array, value: float, constraints: Array) -> bool:
        self.residual = float(np.abs(constraints).max())
        self.progress.show(f"log likelihood {-value:.8g}, equation error {self.residual:.1g}")
        return self.residual < _ASTRAY and self.waited < _PATIENCE

    def damping(self, x: Array, entries: Array) -> float:
        self.waited += 1
        try:
            here = Reduced(self.best.likelihood, x.copy())
        except RuntimeError:
            return 0.0
        free = np.where(here.gradient > 0, here.x - here.bounds[0], here.bounds[1] - here.x) > 1e-3
        gradient, hessian = here.gradient[free], here.projected(entries)[np.ix_(free, free)]
        if not free.any() or not np.isfinite(hessian).all():
            return 0.0
        if here.value < self.best.value and here.residual < 0.5:
            self.best, self.waited = here, 0
        if self._last is not None:
            self.radius = trust_region.reviewed(
                self.radius, *self._last, here.value, 2 * here.residual
            )
        step, shift = Quadratic(gradient, hessian, np.eye(free.sum())).convexified(
            self.radius, (here.ceiling - here.x)[free]
        )
        self._last = (
            here.value,
            -float(gradient @ step + step @ hessian @ step / 2),
            float(np.linalg.norm(step)),
        )
        self.damped += bool(shift)
        return shift


def _mpec(
    start: Reduced, method: MPEC, progress: Progress
) -> tuple[Reduced, float, dict[str, Any]]:
    likelihood, program = start.likelihood, start.likelihood.program
    solver = open_solver(method.solver, program, method.options)
    point, radius, iterations, damped, residual = start, 0.5, 0, 0, 0.0
    restart = -1
    while (restart := restart + 1) < MAX_RESTARTS:
        guard = _Guard(point, radius, progress)
        program.damping = guard.damping
        outcome = solver.solve(point.whole, point.multipliers, guard.watch)
        iterations, damped = iterations + outcome.iterations, damped + guard.damped
        x = (
            np.clip(outcome.x, program.lower, program.upper)
            if outcome.success
            else guard.best.whole
        )
        end = likelihood.at(x[program.states :], x)
        if end is not None and outcome.success and end.verdict(guard.residual).converged:
            point, residual = end, guard.residual
            break
        if end is not None and outcome.success:
            end = trust_region.off_saddle(end, lambda x, near: near.moved(x), np.eye(len(end.x)))
        if end is not None and end.value < point.value:
            point, radius = end, min(radius, guard.radius)
        else:
            radius /= 4
        if outcome.exhausted:
            break
    report = {
        "status": outcome.status,
        "solver_converged": outcome.success,
        "iterations": iterations,
    }
    report |= {"exhausted": True} if outcome.exhausted else {}
    return point, residual, report | {"damped_iterations": damped, "restarts": restart}
