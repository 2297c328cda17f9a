"""Where the standard errors and tests of a GMM fit do not hold."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpecblp.arrays import Array
from mpecblp.concern import Concern
from mpecblp.data.dependence import grouping
from mpecblp.data.design import Design
from mpecblp.data.problem import Problem
from mpecblp.errors import InputError, listed
from mpecblp.inference.covariance import moment_inflation
from mpecblp.inference.estimate import Estimate
from mpecblp.inference.hypotheses import hansen
from mpecblp.inference.near_zero import overstated
from mpecblp.spec.methods import FitOptions

FEW_CLUSTERS = 30
WEAK_F = 5.0
WEAK_CONDITIONAL_F = 4.0  # about Stock and Yogo's value for a bias of 30% of least squares'
UNIT_ROOT = 0.01  # the distance of a φ from 1
REJECTED = 0.01  # the p-value of Hansen's J
_SPOIL_HANSEN = ("unidentified", "weak_instruments", "serial_correlation", "few_clusters")


def of_inference(problem: Problem, options: FitOptions, estimate: Estimate) -> Iterator[Concern]:
    found = [
        *_weak(problem.design, estimate),
        *_near_zero(problem, estimate),
        *_serial(problem, options),
        *_clusters(problem, options, estimate),
    ]
    yield from found
    if not any(concern.kind in _SPOIL_HANSEN for concern in found):
        yield from _rejected(problem, options, estimate)


def _weak(design: Design, estimate: Estimate) -> Iterator[Concern]:
    notes = estimate.diagnostics
    if (f := notes.price_first_stage_f) is not None and f < WEAK_F:
        yield Concern(
            "weak_instruments",
            f"Weak instruments: the price's first-stage F is {f:.2f}. Its coefficient is biased "
            "towards OLS, and standard errors and tests do not hold. See first_stage(), and use "
            "robust_interval.",
        )
    optimal = "" if notes.optimal_rounds or design.phi else "use optimal_instruments, "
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
            f"instruments such as gh_quadratic(...), {optimal}or fix a parameter.",
        )
    if weak := notes.weakly_identified:
        cure = "Add instruments or fix a parameter."
        own_lags = (k for (equation, lagged), k in design.phi.items() if equation == lagged)
        if roots := [design.labels[k] for k in own_lags if abs(estimate.params[k] - 1) < UNIT_ROOT]:
            cure = (
                f"{listed(roots)} is about 1, so whatever does not change over time drops out of "
                "the moments. Hold it at 1 by `fixed`, and leave out such terms and the constant."
            )
        yield Concern(
            "unidentified",
            "The moment Jacobian is nearly rank deficient: the instruments say almost nothing "
            f"about {listed(weak, 10)}, alone or in some combination. Do not rely on those "
            f"estimates or their standard errors. {cure}",
        )


def _near_zero(problem: Problem, estimate: Estimate) -> Iterator[Concern]:
    strengths = estimate.diagnostics.conditional_f or {}
    shown = [
        f"{label} (p = {pvalue:.2f})"
        for label, pvalue in overstated(problem, estimate).items()
        if not strengths.get(label, np.inf) < WEAK_CONDITIONAL_F  # which has its own concern
    ]
    if shown:
        yield Concern(
            "at_zero",
            f"Near zero: the data do not rule out a variance of zero for {listed(shown, 10)}, "
            "although z and the interval say so. Report taste_variances for such a σ.",
        )


def _rejected(problem: Problem, options: FitOptions, estimate: Estimate) -> Iterator[Concern]:
    """Hansen's test, with the degrees of freedom corrected, since many absorbed effects inflate it.

    Each bound that binds is one more degree of freedom, as a binding inequality already is. That
    keeps the test's size (Cox and Shi 2023).
    """
    from scipy.special import chdtrc

    notes = estimate.diagnostics
    strengths = notes.conditional_f or {}
    linear = [f for label, f in strengths.items() if label.startswith("beta")]
    if notes.price_first_stage_f is None and min(linear, default=np.inf) < WEAK_CONDITIONAL_F:
        return
    pressed = set(notes.at_bound or ()) - set(notes.at_zero or ())
    binds = bool(pressed) or any(each["binding"] for each in notes.restrictions or ())
    directions = estimate.directions
    try:
        corrected = moment_inflation(problem, replace(options, dof_correction=True), directions)
    except InputError:  # no degree of freedom is left
        return
    judged = hansen(estimate, corrected)
    if judged.df < 1 or not chdtrc(judged.df + len(pressed), judged.statistic) < REJECTED:
        yield from _negative_variance(problem.design, estimate, corrected, len(pressed))
        return
    test = hansen(estimate, moment_inflation(problem, options, directions))
    chance = f"p = {test.pvalue:.2g}" if test.pvalue >= 1e-4 else "p < 0.0001"
    causes = "an instrument is correlated with the errors, or the model lacks something"
    cures = ["drop the doubtful instruments", "add fixed effects, nests or random tastes"]
    if options.fixed or (binds and (options.bounds or options.restrictions)):
        cures.insert(0, "free what is fixed, bounded or restricted")
    if options.covariance != "clustered":
        cures.append('give covariance="clustered" if errors are correlated across rows')
    yield Concern(
        "rejected_moments",
        f"Rejected moments: Hansen's J is {test.statistic:.1f} with df = {test.df} ({chance}). So "
        f"{causes}, and the estimates depend on which moments are used. To cure it, "
        f"{'; or '.join(cures)}.",
    )


def _negative_variance(
    design: Design, estimate: Estimate, inflation: Array, bounds: int
) -> Iterator[Concern]:
    """Hansen's J lets a variance of zero turn negative. This is the test with it held at zero."""
    from scipy.linalg import null_space
    from scipy.special import chdtrc

    if not (zero := list(estimate.zero_sigmas)):
        return
    directions = estimate.directions @ null_space(estimate.directions[zero])
    test = hansen(replace(estimate, directions=directions), inflation)
    if test.df > 0 and chdtrc(test.df + bounds, test.statistic) < REJECTED:
        labels = listed(design.labels[k] for k in zero)
        yield Concern(
            "rejected_moments",
            f"Rejected moments: only a negative variance of {labels} would meet them. With it at "
            f"zero, J is {test.statistic:.1f} with df = {test.df}. So an instrument is correlated "
            "with the errors, or the model lacks something, and tests and intervals disagree. "
            "Check the instruments for that taste, or try another model of it.",
        )


def _serial(problem: Problem, options: FitOptions) -> Iterator[Concern]:
    if not grouping(problem, options.covariance).misses_serial:
        return
    if grouping(problem, "robust").misses_serial:
        cure = (
            "There are too few series to cluster by. Add series, or use "
            'moments="innovations" without `more_moments`.'
        )
    else:
        cure = (
            'Give covariance="robust", which allows for that, or a `cluster` that keeps each '
            "series together, such as the product or the city."
        )
    yield Concern(
        "serial_correlation",
        "Serial correlation: the errors of these moments are correlated over time by "
        f"construction, which the {options.covariance} standard errors and tests leave out. {cure}",
    )


def _clusters(problem: Problem, options: FitOptions, estimate: Estimate) -> Iterator[Concern]:
    groups = grouping(problem, options.covariance)
    weight = estimate.diagnostics.weight
    weighted = weight in ("robust", "clustered") and grouping(problem, weight).kind == "clustered"
    if weight == "clustered" and groups.kind != "clustered":
        groups = grouping(problem, weight)
    if groups.kind != "clustered":
        return
    sizes = groups.sizes
    parameters = estimate.directions.shape[1]
    effective = sizes.sum() ** 2 / (sizes @ sizes)
    scored = sum(len(block.labels) for block in problem.moments.blocks if block.scored)
    if "clustered" in (options.covariance, weight):
        cure = 'Give a finer `cluster`, or "robust" if the errors of a cluster are independent.'
    else:
        cure = "The clusters are the series, so add series, or report robust_interval."
    if weighted and len(sizes) < 1.5 * scored:
        cure = "Use fewer instruments, steps=1 or a finer `cluster`."
        count = f"{len(sizes)} clusters for a weight of {scored} moments"
    elif len(sizes) < max(FEW_CLUSTERS, parameters + 1):
        count = f"{len(sizes)} clusters for {parameters} parameters"
    elif effective < FEW_CLUSTERS / 2:
        count = f"{len(sizes)} clusters so uneven that they count as {effective:.0f}"
    else:
        return
    yield Concern(
        "few_clusters",
        f"With only {count}, clustered errors are too small and tests reject too often. {cure}",
    )
