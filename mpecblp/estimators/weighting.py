"""The covariance of the moments, and weighting matrices. Both are for the orthonormal z."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.errors import InputError

_CHUNK = 8192


def moment_covariance(problem: Problem, errors: Sequence[Array], kind: str, center: bool) -> Array:
    """S, the covariance of z′·errors."""
    pairs = [(equation.z, error) for equation, error in zip(problem.equations, errors, strict=True)]
    n = len(problem.shares)
    if kind == "unadjusted":
        pairs = [(z, error - error.mean() * center) for z, error in pairs]
        return np.block([[z.T @ y * (e @ f / n) for y, f in pairs] for z, e in pairs])
    mean = np.concatenate([error @ z for z, error in pairs]) / n * center
    if kind == "clustered":
        clusters = problem.clusters
        sums: Array = np.column_stack([np.bincount(clusters, c * e) for z, e in pairs for c in z.T])
        sums -= np.bincount(clusters)[:, None] * mean
        return sums.T @ sums
    total = np.zeros((len(mean), len(mean)))
    for rows in (slice(i, i + _CHUNK) for i in range(0, n, _CHUNK)):
        each = np.hstack([z[rows] * error[rows, None] for z, error in pairs]) - mean
        total += each.T @ each
    return total


def two_stage_weight(problem: Problem) -> Array:
    """(z′z)⁻¹ for each equation."""
    return _block_diagonal([np.linalg.inv(e.z.T @ e.z) for e in problem.equations])


def whitening(cov: Array) -> Array | None:
    """A matrix R with R′R = cov⁻¹, or None if that is singular, whatever the units of its rows."""
    if not len(cov) or not np.isfinite(cov).all() or not (np.diag(cov) > 0).all():
        return None
    scale = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    return (vectors / np.sqrt(values)).T / scale if values[0] > 1e-13 * values[-1] else None


def size_of(problem: Problem, weight: Array, kind: str | None) -> float:
    """How many times the 2SLS weight a "given" one is. The tolerances expect it divided by that."""
    demand = problem.equations[0].z.shape[1]
    return float(np.diag(weight)[:demand].mean()) if kind == "given" and demand else 1.0


def efficient_weight(problem: Problem, errors: Sequence[Array], kind: str, center: bool) -> Array:
    covariance = moment_covariance(problem, errors, kind, center)
    if (root := whitening(covariance)) is None:
        clusters = int(problem.clusters.max()) + 1
        cause = "some instrument is nonzero only where the model fits exactly"
        if kind == "clustered" and clusters <= len(covariance):
            cause = f"there are {len(covariance)} moments and only {clusters} clusters"
        raise InputError(
            f"The {kind} weighting matrix is singular: {cause}. "
            "Use fewer instruments, another `weighting`, or steps=1."
        )
    return root.T @ root


def instrument_labels(problem: Problem) -> list[str]:
    first, *rest = problem.equations
    return [*first.instruments, *(f"supply: {z}" for e in rest for z in e.instruments)]


def declared_weight(problem: Problem, weight: Array) -> pd.DataFrame:
    """W for the mean moments of the instruments as declared, so that the objective is N·ḡ′Wḡ."""
    inverse = np.linalg.inv(_block_diagonal([equation.factor for equation in problem.equations]))
    labels = instrument_labels(problem)
    return pd.DataFrame(len(problem.shares) * inverse @ weight @ inverse.T, labels, labels)


def user_weight(problem: Problem, given: Any) -> Array:
    """The inverse of `declared_weight`. A labelled frame may come in any order."""
    labels = instrument_labels(problem)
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
    factor = _block_diagonal([equation.factor for equation in problem.equations])
    weight = factor @ matrix @ factor.T / len(problem.shares)
    sizes = np.sqrt(np.abs(np.outer(np.diag(weight), np.diag(weight))))
    symmetric, weight = (np.abs(weight - weight.T) <= 1e-6 * sizes).all(), (weight + weight.T) / 2
    if not symmetric or not sizes.all() or np.linalg.eigvalsh(weight / sizes)[0] <= 0:
        raise InputError("A `weighting` matrix must be symmetric and positive definite.")
    return weight


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    sizes = [len(block) for block in blocks]
    rows = enumerate(blocks)
    return np.block(
        [[a if i == j else np.zeros((len(a), n)) for j, n in enumerate(sizes)] for i, a in rows]
    )
