"""The covariance of the moments, and weighting matrices. Both are for the orthonormal z."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices
from mpecblp.data.dependence import grouping
from mpecblp.data.problem import Problem
from mpecblp.economics.moments import Scores
from mpecblp.economics.scores import Support, common_counts
from mpecblp.errors import InputError, listed
from mpecblp.solvers.linalg import block_diagonal, whitening
from mpecblp.spec.methods import FitOptions

_CHUNK = 8192


def _product(left: Any, right: Any) -> Array:
    """left′·right, as an array whether or not they are sparse."""
    found = left.T @ right
    return found if isinstance(found, np.ndarray) else found.toarray()


def _homoskedastic(scores: Sequence[Scores], center: bool) -> Array:
    """σ_ab·z_a′z_b, with σ_ab the mean product of two blocks' errors where both have one."""
    supports = [each.support or Support.whole(len(each.errors)) for each in scores]
    columns = [each.errors[:, None] for each in scores]
    if center:
        columns = [support.centred(e) for support, e in zip(supports, columns, strict=True)]
    errors = np.hstack(columns)
    sigma = errors.T @ errors / common_counts(supports)
    return np.block(
        [
            [sigma[a, b] * _product(left.z, right.z) for b, right in enumerate(scores)]
            for a, left in enumerate(scores)
        ]
    )


def score_covariance(
    scores: Sequence[Scores], kind: str, clusters: Indices, center: bool = False
) -> Array:
    """The covariance of each z′·errors, end to end. A z may be sparse."""
    if kind == "unadjusted":
        return _homoskedastic(scores, center)
    n = len(clusters)
    pairs = [(each.z, each.errors) for each in scores]
    total = np.concatenate([z.T @ e for z, e in pairs])
    if kind == "clustered":
        from scipy import sparse

        sizes = np.bincount(clusters)
        parts = [sparse.csr_array((e, (clusters, np.arange(n)))) @ z for z, e in pairs]
        cov = np.block([[_product(a, b) for b in parts] for a in parts])
        by_size, squares = np.concatenate([part.T @ sizes for part in parts]), int(sizes @ sizes)
    else:
        cov, by_size, squares = np.zeros((len(total),) * 2), total, n
        for rows in (slice(i, i + _CHUNK) for i in range(0, n, _CHUNK)):
            parts = [z[rows] * e[rows, None] for z, e in pairs]
            cov += np.block([[_product(a, b) for b in parts] for a in parts])
    mean = total / n * center  # taken off each row: Σ (a − size·mean)(a − size·mean)′
    half = np.outer(by_size - squares * mean / 2, mean)
    return cov - half - half.T


def moment_covariance(
    problem: Problem, spreads: Sequence[Scores | Array], kind: str, center: bool
) -> Array:
    """S. A block with a covariance of its own is independent of the others."""
    blocks = [np.eye(each.z.shape[1]) if isinstance(each, Scores) else each for each in spreads]
    joint = np.repeat([isinstance(each, Scores) for each in spreads], list(map(len, blocks)))
    cov, scores = block_diagonal(blocks), [each for each in spreads if isinstance(each, Scores)]
    groups = grouping(problem, kind)
    cov[np.ix_(joint, joint)] = score_covariance(scores, groups.kind, groups.codes, center)
    return cov


def two_stage_weight(problem: Problem) -> Array:
    """(z′z)⁻¹ for each equation."""
    return block_diagonal([block.first_weight() for block in problem.moments.blocks])


def weighs_at_start(problem: Problem, options: FitOptions) -> bool:
    """Whether the first weight is built at the start. A survey's needs parameters."""
    return options.initial_update or (bool(problem.surveys) and isinstance(options.weighting, str))


def size_of(problem: Problem, weight: Array, kind: str | None) -> float:
    """How many times the 2SLS weight a "given" one is. The tolerances expect it divided by that."""
    demand = problem.moments.rows[0].stop
    return float(np.diag(weight)[:demand].mean()) if kind == "given" and demand else 1.0


def efficient_weight(
    problem: Problem, spreads: Sequence[Scores | Array], kind: str, center: bool
) -> Array:
    covariance = moment_covariance(problem, spreads, kind, center)
    if (root := whitening(covariance)) is None:
        clusters = grouping(problem, kind).count
        cause = "some instrument is nonzero only where the model fits exactly"
        scored = sum(each.z.shape[1] for each in spreads if isinstance(each, Scores))
        if kind == "clustered" and clusters <= scored:
            cause = f"there are {scored} moments and only {clusters} clusters"
        for block, spread in zip(problem.moments.blocks, spreads, strict=True):
            if not isinstance(spread, Scores) and whitening(spread) is None:
                raise InputError(
                    f"At these parameters the moments {listed(block.labels)} have a singular "
                    "covariance: hardly anyone meets some condition. Give another `start`."
                )
        raise InputError(
            f"The {kind} weighting matrix is singular: {cause}. "
            "Use fewer instruments, another `weighting`, or steps=1."
        )
    return root.T @ root


def declared_weight(problem: Problem, weight: Array) -> pd.DataFrame:
    """W for the mean moments of the instruments as declared, so that the objective is N·ḡ′Wḡ."""
    inverse = np.linalg.inv(block_diagonal([block.declared() for block in problem.moments.blocks]))
    labels = problem.moments.labels
    return pd.DataFrame(len(problem.shares) * inverse @ weight @ inverse.T, labels, labels)


def user_weight(problem: Problem, given: Any) -> Array:
    """The inverse of `declared_weight`. A labelled frame may come in any order."""
    labels = problem.moments.labels
    if isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns) == set(labels):
        given = given.loc[labels, labels]
    elif isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        given = None
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (len(labels),) * 2 or not np.isfinite(matrix).all():
        raise InputError(
            f'`weighting` must be "unadjusted", "robust", "clustered" or a {len(labels)} × '
            f"{len(labels)} matrix for the instruments {', '.join(labels)}."
        )
    factor = block_diagonal([block.declared() for block in problem.moments.blocks])
    weight = factor @ matrix @ factor.T / len(problem.shares)
    sizes = np.sqrt(np.abs(np.outer(np.diag(weight), np.diag(weight))))
    symmetric, weight = (np.abs(weight - weight.T) <= 1e-6 * sizes).all(), (weight + weight.T) / 2
    if not symmetric or not sizes.all() or np.linalg.eigvalsh(weight / sizes)[0] <= 0:
        raise InputError("A `weighting` matrix must be symmetric and positive definite.")
    return weight
