"""The degrees of freedom that each equation's errors have lost."""

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.equation import Equation
from mpecblp.data.problem import Problem
from mpecblp.errors import InputError
from mpecblp.spec.methods import FitOptions


def charged_effects(problem: Problem, equation: Equation, covariance: str) -> int:
    """Effects within the clusters cost nothing, since a cluster's sum is free of them."""
    if covariance == "clustered":
        return equation.absorb.parameters_across(problem.clusters)
    return equation.absorb.parameters


def variance_factors(problem: Problem, options: FitOptions, directions: Array) -> Array:
    """N/(N − parameters) for each equation under `dof_correction`, and otherwise 1."""
    if not options.dof_correction:
        return np.ones(len(problem.equations))
    in_demand = np.delete(directions, problem.design.gamma, axis=0)
    lengths = np.linalg.norm(in_demand, axis=1, keepdims=True)
    in_demand = in_demand / np.where(lengths > 0, lengths, 1.0)
    demand = int(np.linalg.matrix_rank(in_demand, 1e-8)) if in_demand.size else 0
    rows, factors = len(problem.shares), []
    for equation, own in zip(
        problem.equations, (demand, directions.shape[1] - demand), strict=False
    ):
        if rows <= (used := own + charged_effects(problem, equation, options.covariance)):
            raise InputError(
                f"`dof_correction` needs more rows ({rows}) than parameters ({used}) in the "
                f"{equation.name} equation."
            )
        factors.append(rows / (rows - used))
    return np.array(factors)


def moment_inflation(problem: Problem, options: FitOptions, directions: Array) -> Array:
    """What multiplies each moment's standard deviation."""
    counts = [equation.z.shape[1] for equation in problem.equations]
    found = np.repeat(np.sqrt(variance_factors(problem, options, directions)), counts)
    return np.pad(found, (0, len(problem.moments.labels) - len(found)), constant_values=1.0)
