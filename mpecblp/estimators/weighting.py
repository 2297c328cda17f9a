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


def efficient_weight(problem: Problem, errors: Sequence[Array], kind: str, center: bool) -> Array:
    covariance = moment_covariance(problem, errors, kind, center)
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    if not values[0] > 1e-13 * values[-1]:
        clusters = int(problem.clusters.max()) + 1
        cause = "some instrument is nonzero only where the model fits exactly"
        if kind == "clustered" and clusters <= len(values):
            cause = f"there are {len(values)} moments and only {clusters} clusters"
        raise InputError(
            f"The {kind} weighting matrix is singular: {cause}. "
            "Use fewer instruments, another `weighting`, or steps=1."
        )
    root = vectors / np.sqrt(values) / scale[:, None]
    return root @ root.T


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
    symmetric = np.abs(weight - weight.T).max() <= 1e-6 * np.abs(weight).max()
    if not symmetric or np.linalg.eigvalsh(weight := (weight + weight.T) / 2)[0] <= 0:
        raise InputError("A `weighting` matrix must be symmetric and positive definite.")
    return weight


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    sizes = [len(block) for block in blocks]
    rows = enumerate(blocks)
    return np.block(
        [[a if i == j else np.zeros((len(a), n)) for j, n in enumerate(sizes)] for i, a in rows]
    )
