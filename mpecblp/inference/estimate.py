"""The numbers that an estimation leaves: all that a fit needs besides its problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecblp.arrays import Array, Mask
from mpecblp.estimators import weighting
from mpecblp.estimators.boundary import ZeroColumns, zero_sigmas
from mpecblp.estimators.gmm import Run
from mpecblp.estimators.system import COST_FLOOR
from mpecblp.inference import covariance
from mpecblp.inference.corrections import moment_inflation


@dataclass(frozen=True)
class Estimate:
    """Moments are those of the orthonormal instruments; rows are in the problem's order."""

    params: Array
    cov: Array
    free: Mask
    objective: float
    converged: bool
    delta: Array
    errors: Array  # equations × N: ξ, and with supply ω
    weight: Array  # W
    moments: Array  # m
    jacobian: Array  # G
    moment_cov: Array  # S, without `dof_correction`
    directions: Array  # parameters × D: the directions that `fixed` and restrictions leave open
    diagnostics: dict[str, Any]
    in_variances: tuple[int, ...] = ()  # each σ at zero, for which see `ZeroColumns`
    reweighted_tests: bool = False  # distance and LM re-estimate under S⁻¹, as in format version 1


def conclude(run: Run) -> Estimate:
    """The covariance at the run's last point, whichever method found it."""
    estimator, result = run.estimator, run.result
    system, options, problem = estimator.system, estimator.options, estimator.problem
    outcomes = system.outcomes(result.solution, result.params)
    errors = [e.errors(y, result.params) for e, y in zip(problem.equations, outcomes, strict=True)]
    jacobian = system.moment_jacobian(result.solution)
    moment_cov = weighting.moment_covariance(problem, errors, options.covariance, options.center)

    def left_open(zero: ZeroColumns) -> Array:
        binding = result.binding(zero) if result.binding else None
        return covariance.open_directions(estimator.space, binding)

    directions = left_open(ZeroColumns())
    inflation = moment_inflation(problem, options, directions)
    corrected = moment_cov * np.outer(inflation, inflation)
    cov = covariance.sandwich(jacobian, run.weight, corrected, directions)
    in_variances = zero_sigmas(problem.design, estimator.space, result.params, cov)
    zero = ZeroColumns.of(problem.design, estimator.space, in_variances)
    if in_variances:
        jacobian = zero.moment_jacobian(system, result.solution, result.params)
        directions = left_open(zero)
        cov = covariance.sandwich(jacobian, run.weight, corrected, directions)
    forms = sorted({"products" if shard.form.axis == "J" else "agents" for shard in system.shards})
    diagnostics = {
        "method": type(options.method).__name__.lower(),
        "form": " and ".join(forms) or "closed form",
        "faults": run.faults,
        "share_residual": result.verdict.share_residual,
        "projected_gradient": result.verdict.projected_gradient,
        "hessian_eigenvalues": result.verdict.eigenvalues.tolist(),
        **result.report,
        **run.counts,
        **run.record,
        "efficient_weight": run.weight_kind == options.covariance,
        "weight": run.weight_kind,
        "restrictions": result.restrictions,
        "at_zero": [problem.design.labels[k] for k in zero.positions if directions[k].any()],
    }
    if problem.design.supply and problem.design.supply.costs == "log":
        floor = COST_FLOOR * np.abs(problem.table.numbers(problem.design.require_price("Supply")))
        diagnostics["costs_at_floor"] = int((np.exp(outcomes[1]) < floor).sum())
    moments = system.moment_values(result.solution, result.params)
    return Estimate(
        result.params,
        cov,
        estimator.space.free,
        result.value,
        not run.faults,
        outcomes[0],
        np.array(errors),
        run.weight,
        moments,
        jacobian,
        moment_cov,
        directions,
        diagnostics,
        in_variances,
    )
