"""The numbers that an estimation leaves: all that a fit needs besides its problem."""

from dataclasses import dataclass
from typing import Any

from mpecblp.arrays import Array, Mask


@dataclass(frozen=True)
class Estimate:
    """Moments are those of the orthonormal instruments; rows are in the problem's order."""

    params: Array
    cov: Array
    free: Mask
    objective: float
    converged: bool
    delta: Array
    errors: Array  # equations × N: ξ, and with supply ω
    weight: Array  # W
    moments: Array  # m
    jacobian: Array  # G
    moment_cov: Array  # S
    directions: Array  # parameters × D: the directions that `fixed` and restrictions leave open
    diagnostics: dict[str, Any]
