"""The basis in which a saved fit holds its moments.

A file has them for instruments that are orthonormal over all rows. In memory, those of moments in
innovations are orthonormal over the rows that have a lag.
"""

from dataclasses import replace

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.innovations import Innovations
from mpecblp.data.problem import Problem
from mpecblp.inference.estimate import Estimate
from mpecblp.solvers.linalg import block_diagonal


def as_stored(problem: Problem, estimate: Estimate) -> Estimate:
    return _rebased(estimate, _to_stored(problem)) if problem.design.phi else estimate


def as_used(problem: Problem, estimate: Estimate) -> Estimate:
    if not problem.design.phi:
        return estimate
    return _rebased(estimate, np.linalg.inv(_to_stored(problem)))


def _to_stored(problem: Problem) -> Array:
    """T, for which the stored moments are T·m."""
    parts = [
        np.linalg.solve(block.own.factor.T, block.declared().T)
        if isinstance(block, Innovations)
        else np.eye(len(block.labels))
        for block in problem.moments.blocks
    ]
    return block_diagonal(parts)


def _rebased(estimate: Estimate, change: Array) -> Estimate:
    inverse = np.linalg.inv(change)
    return replace(
        estimate,
        weight=inverse.T @ estimate.weight @ inverse,
        moments=change @ estimate.moments,
        jacobian=change @ estimate.jacobian,
        moment_cov=change @ estimate.moment_cov @ change.T,
    )
