"""The moments and the covariance at parameters that are given, on the nodes at hand."""

from dataclasses import replace

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.errors import ConvergenceError, InputError, listed
from mpecblp.estimators import weighting
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.gmm import Run, Step, reweighted
from mpecblp.estimators.layout import Setup
from mpecblp.estimators.objective import Objective
from mpecblp.estimators.space import build_space
from mpecblp.inference.estimate import Estimate, conclude
from mpecblp.runtime import running
from mpecblp.search.criterion import TIGHT
from mpecblp.search.nfxp import search_nfxp
from mpecblp.search.optimum import Optimum
from mpecblp.search.verification import Verdict
from mpecblp.spec.methods import FitOptions

UNSOLVED = "The market equations cannot be solved at these parameters."


def evaluate(
    problem: Problem, options: FitOptions, given: dict[int, float], weight: Array | None = None
) -> Estimate:
    """The model at given parameters, by default under the 2SLS weight or that of a survey.

    Parameters outside θ that are left out are estimated.
    """
    labels, kind = problem.design.labels, "2SLS" if weight is None else "given"
    weight = weighting.two_stage_weight(problem) if weight is None else weight
    fixed = {labels[k]: value for k, value in given.items()}
    with running(options.threads) as runtime:
        estimator = Estimator(problem, replace(options, method="nfxp", restrictions=()), runtime)
        if missing := [labels[k] for k in estimator.system.theta if k not in given]:
            raise InputError(f"`params` has no value for {listed(missing, 20)}.")
        pinned = build_space(estimator.system, fixed, {})
        estimator.check_identified(pinned)
        point = Objective(Setup(estimator.system, pinned), weight).at(
            pinned.clip(np.zeros(len(labels)))
        )
        if point is None:
            raise ConvergenceError(UNSOLVED)
        point = estimator.with_linear_start(point)
        if problem.surveys and kind == "2SLS":
            point, kind = reweighted(point, options.covariance, options.center), "from the start"
        if point.criterion.searched.any():
            found = search_nfxp(point, TIGHT)
            if not found.verdict.converged:
                raise ConvergenceError(f"For what `params` leaves out, {found.verdict.faults[0]}.")
            point = found.point
        verdict = Verdict(
            point.error, np.nan, np.zeros(0), ("the parameters were given, not estimated",)
        )
        run = Run.of(estimator, Step(Optimum(point, verdict, scaled_by=None), []), kind)
        return conclude(run).noting(method="evaluate", trace=[])
