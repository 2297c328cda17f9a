"""The numbers that an estimation leaves: all that a fit needs besides its problem."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mpecblp.arrays import Array, Mask
from mpecblp.economics.moments import COST_FLOOR
from mpecblp.estimators import weighting
from mpecblp.estimators.boundary import ZeroColumns, zero_sigmas
from mpecblp.estimators.diagnostics import Diagnostics
from mpecblp.estimators.gmm import Run
from mpecblp.estimators.restricted import Restricted
from mpecblp.inference import covariance


@dataclass(frozen=True)
class Estimate:
    """Moments are those of the orthonormal instruments; rows are in the problem's order."""

    params: Array
    cov: Array
    free: Mask
    objective: float
    delta: Array
    errors: Array  # equations × N: ξ, and with supply ω
    weight: Array  # W
    moments: Array  # m
    jacobian: Array  # G
    moment_cov: Array  # S, without `dof_correction`
    directions: Array  # parameters × D: the directions that `fixed` and restrictions leave open
    diagnostics: Diagnostics
    zero_sigmas: tuple[int, ...] = ()  # each σ at zero, for which see `ZeroColumns`
    is_version_1: bool = False  # distance and LM re-estimate under S⁻¹, as in format version 1

    @property
    def converged(self) -> bool:
        return not self.diagnostics.faults

    def noting(self, **changes: Any) -> Self:
        return replace(self, diagnostics=replace(self.diagnostics, **changes))


def conclude(run: Run) -> Estimate:
    """The covariance at the run's last point, whichever method found it."""
    estimator, optimum, weight = run.estimator, run.last.optimum, run.last.weight
    system, options, problem = estimator.system, estimator.options, estimator.problem
    design, solution, params = problem.design, optimum.point.solution, optimum.point.params
    outcomes = system.outcomes(solution, params)
    spreads = problem.moments.spreads(outcomes, params)
    jacobian = system.moment_jacobian(solution, params)
    moment_cov = weighting.moment_covariance(problem, spreads, options.covariance, options.center)

    def left_open(zero: ZeroColumns) -> Array:
        normals = optimum.normals(zero) if isinstance(optimum, Restricted) else None
        return covariance.open_directions(estimator.space, normals)

    directions = left_open(ZeroColumns())
    inflation = covariance.moment_inflation(problem, options, directions)
    corrected = moment_cov * np.outer(inflation, inflation)
    cov = covariance.sandwich(jacobian, weight, corrected, directions)
    in_variances = zero_sigmas(design, estimator.space, params, cov)
    zero = ZeroColumns.of(design, estimator.space, in_variances)
    if in_variances:
        jacobian, directions = zero.moment_jacobian(system, solution, params), left_open(zero)
        cov = covariance.sandwich(jacobian, weight, corrected, directions)
    forms = sorted({"products" if shard.form.axis == "J" else "agents" for shard in system.shards})
    at_zero = [design.labels[k] for k in zero.positions if directions[k].any()]
    notes = replace(run.notes, form=" and ".join(forms) or "closed form", at_zero=at_zero)
    if design.supply and design.supply.costs == "log":
        floor = COST_FLOOR * np.abs(problem.table.numbers(design.require_price("Supply")))
        notes = replace(notes, costs_at_floor=int((np.exp(outcomes[1]) < floor).sum()))
    errors = (e.errors(y, params) for e, y in zip(problem.equations, outcomes, strict=False))
    return Estimate(
        params=params,
        cov=cov,
        free=estimator.space.free,
        objective=run.last.value,
        delta=outcomes[0],
        errors=np.array(list(errors)),
        weight=weight,
        moments=system.moment_values(solution, params),
        jacobian=jacobian,
        moment_cov=moment_cov,
        directions=directions,
        diagnostics=notes,
        zero_sigmas=in_variances,
    )
