"""Hand a model to Pyomo, and take its solution back as a fit."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from mpecblp.api import fitting
from mpecblp.api.fitting import Fitted, Prepared
from mpecblp.api.gmm_estimation import GMMAttempt
from mpecblp.api.refinement import discrepancy_of
from mpecblp.api.signs import column_signs
from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.errors import ConvergenceError, InputError, require
from mpecblp.estimators import weighting
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.gmm import Run, Step
from mpecblp.estimators.objective import Objective
from mpecblp.estimators.pyomo.added import is_settled
from mpecblp.estimators.pyomo.imprint import Imprint
from mpecblp.estimators.pyomo.model import FIXED_WEIGHT, build_pyomo, check_covered
from mpecblp.estimators.pyomo.search import read_solution, warmed_up
from mpecblp.estimators.restrictions import lost_restriction
from mpecblp.estimators.starts import starting_values
from mpecblp.inference.estimate import conclude
from mpecblp.runtime import running
from mpecblp.solvers.nl_solver import solve_pyomo
from mpecblp.solvers.pyomo_limits import check_algebraic
from mpecblp.spec.methods import MPEC, FitOptions


@dataclass(frozen=True)
class _Origin:
    """What a Pyomo model must carry to come back."""

    prepared: Prepared
    problem: Problem  # on the nodes of the program
    options: FitOptions
    weight: Array
    kind: str
    earlier: list[float]  # the objectives of the steps before it
    imprint: Imprint

    def __deepcopy__(self, _: Any) -> "_Origin":
        return self  # a clone of the Pyomo model belongs to the same `Model`


def to_pyomo(prepared: Prepared, options: FitOptions) -> Any:
    problem = prepared.problem
    require("pyomo.environ", "pyomo")
    check_covered(problem)
    if options.steps == "continuous":
        raise InputError(FIXED_WEIGHT)
    options = dataclasses.replace(options, method="nfxp")
    needs_weight = options.steps != 1 or options.initial_update
    needs_weight |= not isinstance(options.weighting, str)
    if needs_weight:  # the last one of a fit
        fitted = fitting.fit(prepared, options)
        problem = fitted.problem
    else:
        problem = fitting.on_nodes_of_a_fit(prepared, options).problem
    with running(options.threads) as runtime:
        estimator = Estimator(problem, options, runtime)
        estimator.check_identified(estimator.space)
        params = starting_values(estimator.system, estimator.space, options.start)
        weight, kind, earlier = weighting.two_stage_weight(problem), "2SLS", []
        if needs_weight:
            estimate = fitted.estimate
            if not estimate.converged:
                raise ConvergenceError(
                    f"The weight could not be found: {estimate.diagnostics.faults[0]}."
                )
            params, weight, notes = estimate.params, estimate.weight, estimate.diagnostics
            kind, earlier = str(notes.weight), (notes.step_objectives or [])[:-1]
        program = build_pyomo(warmed_up(estimator.first_point(params, weight))[0])
    imprint = Imprint(program)
    program.mpecblp_origin = _Origin(prepared, problem, options, weight, kind, earlier, imprint)
    return program


def _limits_of(program: Any) -> dict[str, Any]:
    """The options of `fit` that say what the program's `theta` now says."""
    theta = dict(program.theta.items())
    if unset := [variable.name for variable in theta.values() if variable.value is None]:
        raise InputError(f"{unset[0]} has no value. Solve the Pyomo model, or give `solve=True`.")
    return {
        "method": MPEC(solver="pyomo"),
        "fixed": {label: v.value for label, v in theta.items() if is_settled(v)},
        "bounds": {label: (v.lb, v.ub) for label, v in theta.items() if not is_settled(v)},
    }


def from_pyomo(prepared: Prepared, program: Any, solve: bool) -> Fitted:
    origin = getattr(program, "mpecblp_origin", None)
    if not isinstance(origin, _Origin) or origin.prepared is not prepared:
        raise InputError("`from_pyomo` takes a model made by this same model's `to_pyomo`.")
    check_algebraic(program)
    origin.imprint.check(program)
    with running(origin.options.threads) as runtime:
        outcome = solve_pyomo(program, {}) if solve else None
        options = dataclasses.replace(origin.options, **_limits_of(program))
        estimator = Estimator(origin.problem, options, runtime)
        found = read_solution(program, Objective(estimator.setup, origin.weight), outcome)
        run = Run.of(estimator, Step(found, []), origin.kind)
        estimate = conclude(run)
        estimate = estimate.noting(step_objectives=[*origin.earlier, estimate.objective], trace=[])
        attempt = GMMAttempt.of(origin.problem, run, estimate, [])
        discrepancy = None
        if estimate.converged:
            discrepancy = discrepancy_of(attempt, prepared.chooser(options.threads))
        if origin.problem.markets.population.rule is not None and not found.states:
            design = origin.problem.design
            attempt = attempt.mirrored(column_signs(design, attempt.space, attempt.params))
        estimate = fitting.reviewed(attempt, discrepancy)
    added = (lost_restriction,) * bool(found.states)
    options = dataclasses.replace(options, restrictions=added)
    prepared = dataclasses.replace(prepared, problem=origin.problem)
    return Fitted(prepared, origin.problem, options, estimate)
