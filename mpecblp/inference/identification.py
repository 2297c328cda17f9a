"""How strongly the moments identify each parameter, given all the others.

Sanderson and Windmeijer's conditional F asks whether a column of the moments' Jacobian is more
than a combination of the other columns and noise. Here it is the squared length of what the others
leave of it, over what noise alone would leave. Under unadjusted errors that is their statistic;
otherwise it is its effective form, as in Montiel Olea and Pflueger.
"""

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Mask
from mpecblp.data.dependence import Grouping, grouping
from mpecblp.data.problem import Problem
from mpecblp.economics.scores import common_counts
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.by_row.continuous import Scoring
from mpecblp.estimators.by_row.loss import Errors
from mpecblp.estimators.system import Solution, System
from mpecblp.inference.covariance import charged_effects
from mpecblp.inference.estimate import Estimate
from mpecblp.solvers.linalg import whitening

_CHUNK = 8192


def needs_instruments(problem: Problem, directions: Array) -> Mask:
    """The estimated parameters, but for the coefficients of exogenous linear terms."""
    found = np.asarray(directions.any(axis=1))
    for each in problem.equations:
        found[each.parameters[~each.endogenous]] = False
    if problem.is_least_squares:
        found[:] = False
    return found


def _moment_root(problem: Problem, estimate: Estimate, scoring: Scoring, v: Array) -> Array:
    """Whitens the moments as if each block were homoskedastic and independent of the others."""
    root = np.zeros(estimate.moment_cov.shape)
    spreads = (
        np.sqrt((support.centred(scores) ** 2).sum() / support.count)
        for support, scores in zip(scoring.supports, scoring.values(v), strict=True)
    )
    for block, rows in zip(problem.moments.blocks, problem.moments.rows, strict=True):
        if block.scored:
            root[rows, rows] = np.eye(len(block.labels)) / (next(spreads).item() or 1.0)
        elif (own := whitening(estimate.moment_cov[rows, rows])) is not None:
            root[rows, rows] = own
    return root


def _residuals(problem: Problem, scoring: Scoring, scores: Array, groups: Grouping) -> Array:
    """What the instruments leave of the scores, with the usual degrees of freedom."""
    blocks = [each for each in problem.moments.blocks if each.scored]
    for block, z, support, own in zip(blocks, scoring.z, scoring.supports, scores, strict=True):
        effects = charged_effects(problem, problem.equations[block.side], groups.kind)
        factor = support.count / max(support.count - z.shape[1] - effects, 1)
        if groups.kind == "clustered":
            factor *= groups.count / max(groups.count - 1, 1)
        own -= z @ (z.T @ own)
        own *= np.sqrt(factor)
    return scores


def _noise(scoring: Scoring, e: Array, common: Array, own: Array, groups: Grouping) -> Array:
    """By column of scores e, the summed variance of z′e along `common` and its `own` column."""
    from scipy import sparse

    z = scoring.z
    kind = groups.kind
    rows = e.shape[1]
    edges = np.cumsum([each.shape[1] for each in z])[:-1]
    if kind == "clustered":
        found, places = [], (groups.codes, np.arange(rows))
        for scores, last in zip(np.moveaxis(e, 2, 0), own.T, strict=True):
            sums = np.hstack(
                [sparse.csr_array((x, places)) @ y for x, y in zip(scores, z, strict=True)]
            )
            found.append(((sums @ np.column_stack([common, last])) ** 2).sum())
        return np.array(found)
    total = np.zeros(e.shape[2])
    means = np.einsum("ank,bnk->abk", e, e) / common_counts(scoring.supports)[..., None]
    for part in (slice(i, i + _CHUNK) for i in range(0, rows, _CHUNK)):
        shared, lasts = (
            [x[part] @ y for x, y in zip(z, np.split(w, edges), strict=True)] for w in (common, own)
        )
        for a, b in np.ndindex(len(z), len(z)):
            lengths = np.einsum("nm,nm->n", shared[a], shared[b])[:, None] + lasts[a] * lasts[b]
            total += (
                lengths * (means[a, b] if kind == "unadjusted" else e[a, part] * e[b, part])
            ).sum(axis=0)
    return total


def conditional_f(
    system: System, solution: Solution, estimate: Estimate, zero: ZeroColumns, kind: str
) -> pd.DataFrame:
    """A row for each parameter that `needs_instruments`. A σ at zero gives way to its variance."""
    problem, params, directions = system.problem, estimate.params, estimate.directions
    chosen = np.flatnonzero(needs_instruments(problem, directions))
    labels = pd.Index([problem.design.labels[k] for k in chosen], dtype=object)
    df, values = len(estimate.moments) - directions.shape[1] + 1, np.full(len(chosen), np.nan)
    if len(chosen) and df > 0 and np.isfinite(estimate.jacobian).all():
        scoring, v = Scoring(problem), np.append(estimate.errors, params)
        groups = grouping(problem, kind)
        root = _moment_root(problem, estimate, scoring, v)
        left, singular, right = np.linalg.svd(root @ estimate.jacobian @ directions)
        singular = np.maximum(singular, 1e-14 * singular[0] + 1e-300)[:, None]
        # Each parameter's move, with the others following to offset it, changes the moments by one.
        changes = right @ directions[chosen].T / singular
        changes /= np.linalg.norm(changes, axis=0)
        moves = directions @ right.T @ (changes / singular)
        slopes = zero.in_variances(system.error_slopes, system.outcome_slopes(solution), params)
        scores = _residuals(
            problem, scoring, scoring.pushed(v, Errors(problem).slopes(slopes) @ moves), groups
        )
        spanned, rest = np.hsplit((root.T @ left)[scoring.rows], [len(singular)])
        with np.errstate(all="ignore"):
            values = 1 / _noise(scoring, scores, rest, spanned @ changes, groups)
    return pd.DataFrame({"F": values, "df": df}, labels)
