"""The GMM sandwich, its degrees of freedom, and the parameters for which it cannot be trusted."""

import numpy as np

from mpecblp.arrays import Array, Mask
from mpecblp.data.equation import Equation
from mpecblp.data.innovations import Innovations
from mpecblp.data.problem import Problem
from mpecblp.errors import InputError
from mpecblp.search.space import Space
from mpecblp.solvers.linalg import null_space
from mpecblp.spec.methods import FitOptions

NEARLY_SINGULAR = 1e-5  # smallest over largest singular value of the scaled moment Jacobian
_SINGULAR = 1e-13


def open_directions(space: Space, binding: Array | None) -> Array:
    """A basis for the parameter changes that keep fixed parameters and binding restrictions."""
    rows = np.zeros((0, len(space.free))) if binding is None else binding / space.scale
    within = null_space(rows[:, space.free])
    within[np.linalg.norm(within, axis=1) < 1e-9] = 0.0  # pinned, just as if it were fixed
    basis = np.zeros((len(space.free), within.shape[1]))
    basis[space.free] = within
    return basis / space.scale[:, None]


def influence(jacobian: Array, weight: Array, directions: Array) -> Array:
    """(G′WG)⁻¹G′W within `directions`, with rows of NaN for parameters with no information."""
    if not directions.shape[1] or len(weight) < directions.shape[1]:
        return np.full(jacobian.T.shape, np.nan if directions.shape[1] else 0.0)
    root = np.linalg.cholesky(weight).T
    left, values, right = np.linalg.svd(root @ jacobian @ directions, full_matrices=False)
    informed = values > _SINGULAR * values[0]
    found = directions @ (right[informed].T / values[informed]) @ left[:, informed].T @ root
    lengths = np.linalg.norm(directions, axis=1)
    found[np.abs(directions @ right[~informed].T).max(axis=1, initial=0) > 1e-4 * lengths] = np.nan
    return found


def sandwich(jacobian: Array, weight: Array, moment_cov: Array, directions: Array) -> Array:
    if len(weight) < directions.shape[1]:
        return np.full((len(directions),) * 2, np.nan)
    bread = influence(jacobian, weight, directions)
    cov = bread @ moment_cov @ bread.T
    return (cov + cov.T) / 2


def weakly_identified(jacobian: Array, space: Space, directions: Array) -> Mask:
    """The parameters that take part in a direction along which the moments barely change.

    Each moment must be in its natural unit, so that neither a weight nor a currency decides.
    """
    if not directions.shape[1]:
        return np.zeros(len(directions), dtype=bool)
    # Steps are measured in utility, so that correlated demographics alone raise no alarm.
    scaled = directions * space.scale[:, None]
    unit = scaled @ np.linalg.inv(np.linalg.cholesky(scaled.T @ space.metric @ scaled)).T
    _, values, right = np.linalg.svd((jacobian / space.scale) @ unit)
    values = np.pad(values, (0, len(right) - len(values)))
    weak = np.abs(unit @ right[values < NEARLY_SINGULAR * values[0]].T)
    twins = np.linalg.eigh(scaled.T @ space.metric @ scaled)  # terms that repeat each other
    weak = np.hstack([weak, np.abs(scaled @ twins[1][:, twins[0] < 2e-8])])
    return np.asarray((weak > 0.1 * weak.max(axis=0)).any(axis=1))


def charged_effects(problem: Problem, equation: Equation, covariance: str) -> int:
    """Effects within the clusters cost nothing, since a cluster's sum is free of them."""
    if covariance == "clustered":
        return equation.absorb.parameters_across(problem.clusters)
    return equation.absorb.parameters


def rows_with_moments(problem: Problem, equation: Equation) -> int:
    blocks = (block for block in problem.further if isinstance(block, Innovations))
    counts = [block.support.count for block in blocks if block.side == equation.side]
    return max(counts, default=len(problem.shares))


def variance_factors(problem: Problem, options: FitOptions, directions: Array) -> Array:
    """N/(N − parameters) for each equation under `dof_correction`, and otherwise 1."""
    if not options.dof_correction:
        return np.ones(len(problem.equations))
    in_demand = np.delete(directions, problem.design.gamma, axis=0)
    lengths = np.linalg.norm(in_demand, axis=1, keepdims=True)
    in_demand = in_demand / np.where(lengths > 0, lengths, 1.0)
    demand = int(np.linalg.matrix_rank(in_demand, 1e-8)) if in_demand.size else 0
    factors = []
    for equation, own in zip(
        problem.equations, (demand, directions.shape[1] - demand), strict=False
    ):
        rows = rows_with_moments(problem, equation)
        used = own + charged_effects(problem, equation, options.covariance)
        if rows <= used:
            raise InputError(
                f"`dof_correction` needs more rows ({rows}) than parameters ({used}) in the "
                f"{equation.name} equation."
            )
        factors.append(rows / (rows - used))
    return np.array(factors)


def moment_inflation(problem: Problem, options: FitOptions, directions: Array) -> Array:
    """What multiplies each moment's standard deviation."""
    factors = variance_factors(problem, options, directions)
    blocks = problem.moments.blocks
    by_block = [factors[block.side] if block.scored else 1.0 for block in blocks]
    return np.repeat(np.sqrt(by_block), [len(block.labels) for block in blocks])
