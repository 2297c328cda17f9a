"""The change-of-variables likelihood: the normal density of the errors over |det ∂s/∂ξ|."""

import functools
import math
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array


@functools.lru_cache(maxsize=64)
def _log_determinant(size: int) -> Any:
    # No pivoting is needed: the matrices are similar to positive definite ones.
    matrix = ca.SX.sym("matrix", size, size)
    rest, total = matrix, 0
    for _ in range(size):
        total += ca.log(rest[0, 0])
        rest = (
            rest[1:, 1:] - ca.mtimes(rest[1:, 0] / rest[0, 0], rest[0, 1:])
            if rest.numel() > 1
            else rest
        )
    return ca.Function("log_determinant", [matrix], [total])


def log_determinant(matrix: Any) -> Any:
    return _log_determinant(matrix.size1())(matrix)


def log_jacobian_constant(shares: Array, outside_parts: Array) -> float:
    """log det ∂s/∂δ less log det ∂log(s/s₀)/∂δ, summed over markets. It depends on data alone.

    `outside_parts` are the outside shares over the total weight of the agents.
    """
    return float(np.log(shares).sum() + np.log(outside_parts).sum())


def cholesky_factor(free: Any, size: int) -> Any:
    """A lower triangular matrix from its entries row by row, with the diagonal in logs."""
    factor = ca.MX(size, size)
    for k, (i, j) in enumerate(
        zip(*(side.tolist() for side in np.tril_indices(size)), strict=True)
    ):
        factor[i, j] = ca.exp(free[k]) if i == j else free[k]
    return factor


def cholesky_entries(covariance: Array) -> Array:
    """The inverse of `cholesky_factor`."""
    factor = np.linalg.cholesky(covariance)
    np.fill_diagonal(factor, np.log(np.diag(factor)))
    return factor[np.tril_indices(len(factor))]


def covariance_labels(names: list[str]) -> list[str]:
    pairs = zip(*np.tril_indices(len(names)), strict=True)
    return [f"var[{names[i]}]" if i == j else f"cov[{names[i]},{names[j]}]" for i, j in pairs]


def covariance_entries(factor: Any) -> Any:
    product = ca.mtimes(factor, factor.T)
    return ca.vertcat(
        *(product[int(i), int(j)] for i, j in zip(*np.tril_indices(factor.size1()), strict=True))
    )


def negative_log_density(errors: list[Any], factor: Any) -> Any:
    """Of independent rows of jointly normal errors, given one column for each error."""
    standard: list[Any] = []
    for i, error in enumerate(errors):
        standard.append(
            (error - sum(factor[i, j] * z for j, z in enumerate(standard))) / factor[i, i]
        )
    each = ca.sum1(ca.log(ca.diag(factor))) + len(errors) * math.log(2 * math.pi) / 2
    return sum(ca.sumsqr(z) for z in standard) / 2 + errors[0].numel() * each
