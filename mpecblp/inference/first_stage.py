"""How well the excluded instruments predict each endogenous term."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Mask
from mpecblp.data.dependence import grouping
from mpecblp.data.design import Design
from mpecblp.data.equation import Equation
from mpecblp.data.innovations import Innovations
from mpecblp.data.problem import Problem
from mpecblp.data.terms import Term, matrix
from mpecblp.economics.moments import Scores
from mpecblp.estimators.weighting import score_covariance
from mpecblp.inference.covariance import charged_effects
from mpecblp.solvers.linalg import whitening


def instrumented(problem: Problem) -> list[str]:
    """The labels of all that is treated as endogenous, in the order of the first stage."""
    demand, costs = _endogenous_terms(problem.design)
    nests = [] if problem.is_least_squares else problem.nest_labels
    return [*(t.label for t in demand), *nests, *(f"{t.label} in costs" for t in costs)]


def _endogenous_terms(design: Design) -> tuple[list[Term], list[Term]]:
    costs = zip(design.costs, design.endogenous_costs, strict=True)
    return [t for t in design.terms if t in design.endogenous], [t for t, is_so in costs if is_so]


def first_stage(problem: Problem, kind: str) -> pd.DataFrame:
    """For each endogenous term, the test that the excluded instruments do not explain it."""
    from scipy.special import fdtrc

    design, (demand, costs) = problem.design, _endogenous_terms(problem.design)
    targets = np.hstack([matrix(demand, problem.table), problem.within_nests])
    targets = targets[:, : 0 if problem.is_least_squares else None]
    rows = _tests(problem, problem.equations[0], _exogenous(design), targets, kind)
    if costs:
        exogenous = {term.label for term in design.costs if term not in costs}
        rows += _tests(problem, problem.equations[1], exogenous, matrix(costs, problem.table), kind)
    rows = [(f, count, fdtrc(count, spare, f), r2) for f, count, spare, r2 in rows]
    return pd.DataFrame(rows, instrumented(problem), ["F", "df", "pvalue", "partial_r2"])


def price_strength(problem: Problem, kind: str, free: Mask) -> float:
    """The first-stage F of the price, if its one linear coefficient rests on that alone."""
    design = problem.design
    priced = np.flatnonzero(design.priced)
    if design.supply or len(priced) != 1 or not free[design.beta[priced[0]]]:
        return np.nan
    term = design.linear[priced[0]]
    if term not in design.endogenous or design.demand.more_moments:
        return np.nan
    target = matrix([term], problem.table)
    return _tests(problem, problem.equations[0], _exogenous(design), target, kind)[0][0]


def _exogenous(design: Design) -> set[str]:
    means = design.linear + [direction.term for direction in design.lognormal_means]
    return {term.label for term in means if term not in design.endogenous}


def _blocks_of(problem: Problem, equation: Equation) -> list[Innovations]:
    """The moments that take the place of an equation's own, with those of `moments` first."""
    blocks = (block for block in problem.further if isinstance(block, Innovations))
    return [block for block in blocks if block.side == equation.side]


def _tests(
    problem: Problem, equation: Equation, exogenous: Collection[str], targets: Array, kind: str
) -> list[tuple[float, int, float, float]]:
    """F, its two degrees of freedom, and the partial R² of each target.

    Under innovations only the rows with a moment count, and under differences so do the targets'.
    """
    groups = grouping(problem, kind)
    z = equation.z
    codes = groups.codes
    if blocks := _blocks_of(problem, equation):
        block = blocks[0]
        equation = block.own
        z = np.linalg.qr(block.z[block.complete])[0]
        targets = (block.now @ targets)[block.complete]
        codes = codes[block.complete]
    else:
        targets = equation.absorb(targets)
    n = len(targets)
    excluded = z[:, sum(label in exogenous for label in equation.instruments) :]  # they come last
    count = excluded.shape[1]
    spare = n - z.shape[1] - charged_effects(problem, equation, kind)
    factor = n / max(spare, 1)
    if groups.kind == "clustered":
        clusters = len(np.unique(codes))
        factor *= (n - 1) / n * clusters / max(clusters - 1, 1)
        spare = min(spare, clusters - 1)
    rows = []
    for y in targets.T:
        residual, coefficients = y - z @ (z.T @ y), y @ excluded
        squares, gain = residual @ residual, coefficients @ coefficients
        cov = score_covariance([Scores(excluded, residual)], groups.kind, codes)
        root = whitening(cov * factor) if spare >= count else None
        f = np.nan if root is None else float(((root @ coefficients) ** 2).mean())
        rows.append((f, count, spare, gain / max(gain + squares, 1e-300)))
    return rows
