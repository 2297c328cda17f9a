"""A fit's moments without the error of its optimal instruments, for weak-instrument inference."""

import warnings
from dataclasses import replace
from typing import NamedTuple

from mpecblp.analysis.optimal_instruments import with_sources
from mpecblp.data.problem import Problem
from mpecblp.errors import ConvergenceError, ModelWarning
from mpecblp.estimators import weighting
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.system import Solution, System
from mpecblp.inference.estimate import Estimate
from mpecblp.runtime import Runtime
from mpecblp.solvers.linalg import whitening
from mpecblp.spec.methods import NFXP, FitOptions


class Restated(NamedTuple):
    """An estimate whose moments, Jacobian, S and W are those of the `system`'s instruments."""

    system: System
    solution: Solution
    estimate: Estimate


def without_own_error(
    declared: Problem,
    used: Problem,
    options: FitOptions,
    estimate: Estimate,
    zero: ZeroColumns,
    runtime: Runtime,
) -> Restated:
    """The parameters and their covariance stay. So does all else without optimal instruments."""
    problem = used
    if options.optimal_instruments is not False:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # given by the fit
            problem = with_sources(declared, used, options.optimal_instruments)
    system = System(problem, runtime, NFXP(kernels=options.method.kernels))
    params = estimate.params
    if (solution := system.solve(params)) is None:
        raise ConvergenceError("The market equations cannot be solved at these parameters.")
    if problem is used:
        return Restated(system, solution, estimate)
    spreads = system.spreads(solution, params)
    moment_cov = weighting.moment_covariance(problem, spreads, options.covariance, options.center)
    root = whitening(moment_cov)
    restated = replace(
        estimate,
        weight=weighting.two_stage_weight(problem) if root is None else root.T @ root,
        moments=system.moment_values(solution, params),
        jacobian=zero.moment_jacobian(system, solution, params),
        moment_cov=moment_cov,
    )
    return Restated(system, solution, restated.noting(weight=options.covariance))
