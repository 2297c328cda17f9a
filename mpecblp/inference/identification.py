"""How strongly the moments identify each parameter, given all the others.

Sanderson and Windmeijer's conditional F asks whether a column of the moments' Jacobian is more
than a combination of the other columns and noise. Here it is the squared length of what the others
leave of it, over what noise alone would leave. Under unadjusted errors that is their statistic;
otherwise it is its effective form, as in Montiel Olea and Pflueger.
"""

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Mask
from mpecblp.data.problem import Problem
from mpecblp.economics.moments import Scores
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.by_row.continuous import Scoring
from mpecblp.estimators.by_row.loss import Errors
from mpecblp.estimators.system import Solution, System
from mpecblp.estimators.weighting import score_covariance
from mpecblp.inference.covariance import charged_effects
from mpecblp.inference.estimate import Estimate
from mpecblp.solvers.linalg import null_space, whitening


def needs_instruments(problem: Problem, directions: Array) -> Mask:
    """The estimated parameters, but for the coefficients of exogenous linear terms."""
    found = np.asarray(directions.any(axis=1))
    for each in problem.equations:
        found[each.parameters[~each.endogenous]] = False
    if problem.is_least_squares:
        found[:] = False
    return found


def _moment_root(problem: Problem, estimate: Estimate, scores: Array) -> Array:
    """Whitens the moments as if each block were homoskedastic and independent of the others."""
    root, spreads = np.zeros(estimate.moment_cov.shape), iter(scores.std(axis=1))
    for block, rows in zip(problem.moments.blocks, problem.moments.rows, strict=True):
        if block.scored:
            root[rows, rows] = np.eye(len(block.labels)) / (next(spreads).item() or 1.0)
        elif (own := whitening(estimate.moment_cov[rows, rows])) is not None:
            root[rows, rows] = own
    return root


def _noise(problem: Problem, scoring: Scoring, scores: Array, kind: str) -> Array:
    """The covariance of z′·scores around its mean, with the usual degrees of freedom."""
    rows, blocks = len(problem.shares), [each for each in problem.moments.blocks if each.scored]
    clusters, left = int(problem.clusters.max()) + 1, []
    for block, z, own in zip(blocks, scoring.z, scores, strict=True):
        spare = rows - z.shape[1] - charged_effects(problem, problem.equations[block.side], kind)
        factor = rows / max(spare, 1) * (clusters / max(clusters - 1, 1)) ** (kind == "clustered")
        left.append((own - z @ (own @ z)) * np.sqrt(factor))
    return np.array(left)


def conditional_f(
    system: System, solution: Solution, estimate: Estimate, zero: ZeroColumns, kind: str
) -> pd.DataFrame:
    """A row for each parameter that `needs_instruments`. A σ at zero gives way to its variance."""
    problem, params, directions = system.problem, estimate.params, estimate.directions
    chosen = np.flatnonzero(needs_instruments(problem, directions))
    labels, df = (
        np.array(problem.design.labels)[chosen],
        len(estimate.moments) - directions.shape[1] + 1,
    )
    found = pd.DataFrame({"F": np.nan, "df": df}, pd.Index(labels.tolist(), dtype=object))
    if not len(chosen) or df < 1:
        return found
    scoring, slopes = Scoring(problem), system.outcome_slopes(solution)
    slopes = Errors(problem).slopes(zero.in_variances(system.error_slopes, slopes, params))
    v = np.append(estimate.errors, params)
    root = _moment_root(problem, estimate, scoring.values(v))
    jacobian, values = root @ estimate.jacobian @ directions, []
    for k in chosen:
        others = null_space(directions[[k]] / np.linalg.norm(directions[k]))
        left, singular, right = np.linalg.svd(jacobian @ others)
        rank = int((singular > 1e-12 * singular.max(initial=0)).sum())
        along = directions[k] / np.linalg.norm(directions[k])
        fitted = (left[:, :rank].T @ jacobian @ along / singular[:rank]) @ right[:rank]
        move, rest = along - others @ fitted, left[:, rank:].T
        scores = scoring.pushed(v, slopes @ (directions @ move)[:, None])[..., 0]
        weights = (rest @ root)[:, scoring.rows]
        noise = _expected_square(
            problem, scoring, _noise(problem, scoring, scores, kind), weights, kind
        )
        with np.errstate(all="ignore"):
            values.append(np.divide(((rest @ jacobian @ move) ** 2).sum(), noise))
    return found.assign(F=values)


def _expected_square(
    problem: Problem, scoring: Scoring, scores: Array, weights: Array, kind: str
) -> float:
    cov = score_covariance(list(map(Scores, scoring.z, scores)), kind, problem.clusters)
    return float(((weights @ cov) * weights).sum())
