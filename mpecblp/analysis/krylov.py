"""Two iterations on a matrix that is known only by its products. Each says if it failed."""

from collections.abc import Callable

import numpy as np

from mpecblp.arrays import Array

Product = Callable[[Array], Array]
_STEPS, _RESTARTS = 150, 6
_SOLVED = 1e-13  # the largest residual, relative to the sizes of the solution and the right side
_CERTAIN = 1e-12


def gmres(times: Product, side: Array) -> Array | None:
    """The solution of a system with a diagonal near one, checked by its true residual."""
    x, residual = np.zeros(len(side)), side
    for _ in range(_RESTARTS):
        x = x + _cycle(times, residual, _SOLVED * np.abs(side).max() / 4)
        residual = side - times(x)
        if not np.isfinite(residual).all():
            break
        if np.abs(residual).max() <= _SOLVED * (np.abs(x).max() + np.abs(side).max()):
            return x
    return None


def _cycle(times: Product, side: Array, tolerance: float) -> Array:
    """Saad and Schultz's iteration. The vector `null` annihilates the Hessenberg matrix."""
    if not (length := np.linalg.norm(side)) > tolerance:
        return np.zeros(len(side))
    basis, hessenberg = np.empty((_STEPS + 1, len(side))), np.zeros((_STEPS + 1, _STEPS))
    basis[0], null = side / length, np.ones(_STEPS + 1)
    for n in range(1, _STEPS + 1):
        vector = times(basis[n - 1])
        for _ in range(2):  # once is not orthogonal enough
            parts = basis[:n] @ vector
            vector -= parts @ basis[:n]
            hessenberg[:n, n - 1] += parts
        hessenberg[n, n - 1] = rest = np.sqrt(vector @ vector)
        null[n] = -(null[:n] @ hessenberg[:n, n - 1]) / rest
        if not length > tolerance * np.sqrt(null[: n + 1] @ null[: n + 1]):
            break
        basis[n] = vector / rest
    if not np.isfinite(hessenberg).all():
        return np.full(len(side), np.nan)
    q, r = np.linalg.qr(hessenberg[: n + 1, :n])
    return (length * np.linalg.solve(r, q[0]) if np.diag(r).all() else np.nan * q[0]) @ basis[:n]


def is_positive(times: Product, size: int) -> bool | Array:
    """True if a symmetric matrix is positive definite, a direction if it is not; False in doubt.

    Conjugate gradients that meet only positive curvature cannot shrink the residual's part along
    an eigenvalue of zero or less. A random residual has a part below `_CERTAIN` with about that
    probability.
    """
    residual = np.random.default_rng(0).standard_normal(size)
    direction, squared = residual, residual @ residual
    for _ in range(_STEPS * _RESTARTS):
        moved = times(direction)
        if not (curvature := direction @ moved) > 0:
            return direction if curvature <= 0 else False
        residual = residual - moved * (squared / curvature)
        before, squared = squared, residual @ residual
        if squared < _CERTAIN**2:
            return True
        direction = residual + direction * (squared / before)
    return False
