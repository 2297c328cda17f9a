"""Where the standard errors and tests of a GMM fit do not hold."""

from collections.abc import Iterator

import numpy as np

from mpecblp.concern import Concern
from mpecblp.data.problem import Problem
from mpecblp.errors import listed
from mpecblp.estimators.diagnostics import Diagnostics
from mpecblp.inference.estimate import Estimate
from mpecblp.spec.methods import FitOptions

FEW_CLUSTERS = 30
WEAK_F = 5.0
WEAK_CONDITIONAL_F = 4.0  # about Stock and Yogo's value for a bias of 30% of least squares'


def of_inference(problem: Problem, options: FitOptions, estimate: Estimate) -> Iterator[Concern]:
    yield from _weak(estimate.diagnostics)
    yield from _clusters(problem, options, estimate)


def _weak(notes: Diagnostics) -> Iterator[Concern]:
    if (f := notes.price_first_stage_f) is not None and f < WEAK_F:
        yield Concern(
            "weak_instruments",
            f"Weak instruments: the price's first-stage F is {f:.2f}. Its coefficient is biased "
            "towards OLS, and standard errors and tests do not hold. See first_stage(), and use "
            "robust_interval.",
        )
    named = {*(notes.weakly_identified or ())}
    strengths = {k: x for k, x in (notes.conditional_f or {}).items() if x < WEAK_CONDITIONAL_F}
    is_price = f is not None and f < WEAK_F and [k[:4] for k in strengths] == ["beta"]  # said above
    if not is_price and (
        shown := [f"{k} ({x:.2f})" for k, x in strengths.items() if k not in named]
    ):
        yield Concern(
            "weak_identification",
            f"Weak identification: the conditional F is under {WEAK_CONDITIONAL_F:g} for "
            f"{listed(shown, 10)}. Such estimates may be biased, and their standard errors and "
            "tests far off. Report robust_interval instead. For more precision, add "
            "instruments such as gh_quadratic(...), use optimal_instruments, or fix a parameter.",
        )
    if weak := notes.weakly_identified:
        yield Concern(
            "unidentified",
            "The moment Jacobian is nearly rank deficient: the instruments say almost nothing "
            f"about {listed(weak, 10)}, alone or in some combination. Do not rely on those "
            "estimates or their standard errors. Add instruments or fix a parameter.",
        )


def _clusters(problem: Problem, options: FitOptions, estimate: Estimate) -> Iterator[Concern]:
    weighted = estimate.diagnostics.weight == "clustered"
    if options.covariance != "clustered" and not weighted:
        return
    sizes, parameters = np.bincount(problem.clusters), estimate.directions.shape[1]
    effective = sizes.sum() ** 2 / (sizes @ sizes)
    scored = sum(len(block.labels) for block in problem.moments.blocks if block.scored)
    if weighted and len(sizes) < 1.5 * scored:
        count = f"{len(sizes)} clusters for a weight of {scored} moments"
    elif len(sizes) < max(FEW_CLUSTERS, parameters + 1):
        count = f"{len(sizes)} clusters for {parameters} parameters"
    elif effective < FEW_CLUSTERS / 2:
        count = f"{len(sizes)} clusters so uneven that they count as {effective:.0f}"
    else:
        return
    yield Concern(
        "few_clusters",
        f"With only {count}, clustered errors are too small and tests reject too often.",
    )
