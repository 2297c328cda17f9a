"""Hansen's, Wald's and the score test, and first-stage strength."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.data.terms import matrix
from mpecblp.errors import InputError
from mpecblp.estimators.restrictions import Restrictions
from mpecblp.inference.estimate import Estimate


@dataclass(frozen=True)
class ChiSquaredTest:
    """A statistic that is χ² with `df` degrees of freedom under the null hypothesis."""

    name: str
    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        from scipy.special import chdtrc

        return float(chdtrc(self.df, max(self.statistic, 0.0))) if self.df > 0 else np.nan

    def __str__(self) -> str:
        if self.df < 1:
            return f"{self.name}: none, since the model is exactly identified"
        return f"{self.name} = {self.statistic:.4f}, df = {self.df}, p = {self.pvalue:.4f}"


def whitening(moment_cov: Array) -> Array | None:
    """A matrix R with R′R = S⁻¹, or None if S is singular."""
    if not len(moment_cov) or not np.isfinite(moment_cov).all():
        return None
    values, vectors = np.linalg.eigh(moment_cov)
    return (vectors / np.sqrt(values)).T if values[0] > 1e-14 * values[-1] else None


def explained(moments: Array, slope: Array, moment_cov: Array) -> tuple[float, float]:
    """m′S⁻¹m, and the part of it that a step in the parameters could remove."""
    if (root := whitening(moment_cov)) is None:
        return np.nan, np.nan
    residual, slope = root @ moments, root @ slope
    fitted = slope @ np.linalg.lstsq(slope, residual)[0]
    return float(residual @ residual), float(fitted @ fitted)


def hansen(estimate: Estimate) -> ChiSquaredTest:
    """Under an efficient weight, the objective. Otherwise its minimum in the linearised model."""
    df = len(estimate.moments) - estimate.directions.shape[1]
    if estimate.diagnostics.get("efficient_weight"):
        return ChiSquaredTest("Hansen's J", estimate.objective, df)
    slope = estimate.jacobian @ estimate.directions
    whole, part = explained(estimate.moments, slope, estimate.moment_cov)
    return ChiSquaredTest("Hansen's J", whole - part, df)


def equalities(hypotheses: Sequence[Any], problem: Problem) -> Restrictions:
    restrictions = Restrictions(hypotheses, problem)
    if not restrictions.items or any(item.floor != item.ceiling for item in restrictions.items):
        raise InputError('A hypothesis is one or more equalities, such as "sigma[x1] == 0".')
    return restrictions


def on_parameters(restrictions: Restrictions, params: Array) -> tuple[Array, Array]:
    """The values and the Jacobian of restrictions that involve no economic quantity."""
    values = ca.vertcat(*(item.value for item in restrictions.items))
    symbol = restrictions.symbols[0]
    found = ca.Function("hypothesis", [symbol], [values, ca.jacobian(values, symbol)])(params)
    return found[0].full().ravel(), found[1].full()


def wald(values: Array, slopes: Array, cov: Array) -> ChiSquaredTest:
    used = slopes.any(axis=0)
    middle = slopes[:, used] @ cov[np.ix_(used, used)] @ slopes[:, used].T
    scale = np.sqrt(np.diag(middle))
    if not (scale > 0).all():
        raise InputError(
            "The hypothesis concerns something that is fixed or has no standard error."
        )
    middle, values = middle / np.outer(scale, scale), values / scale
    statistic = values @ np.linalg.pinv(middle, 1e-12, hermitian=True) @ values
    return ChiSquaredTest("Wald", float(statistic), int(np.linalg.matrix_rank(middle, 1e-12)))


def independent(slopes: Array, directions: Array) -> int:
    """How many of the hypotheses with these gradients are still open to test."""
    lengths = np.linalg.norm(np.abs(slopes) @ np.abs(directions), axis=1, keepdims=True)
    along = slopes @ directions / np.where(lengths > 0, lengths, 1.0)
    return int(np.linalg.matrix_rank(along, 1e-8)) if along.size else 0


def first_stage(problem: Problem, kind: str) -> pd.DataFrame:
    """For each endogenous term, the test that the excluded instruments do not explain it."""
    from scipy.special import fdtrc

    design, demand = problem.design, problem.equations[0]
    everything = dict.fromkeys(design.linear + [direction.term for direction in design.directions])
    terms = [term for term in everything if term in design.endogenous]
    exogenous = int((~demand.endogenous).sum())
    exogenous += sum(d.term not in design.endogenous for d in design.lognormal_means)
    names = [term.label for term in terms]
    names += [design.labels[k].replace("rho", "log within-nest share") for k in design.rho]
    targets = demand.absorb(np.hstack([matrix(terms, problem.table), problem.within_nests]))
    n, excluded = len(targets), demand.z[:, exogenous:]  # orthogonal to the exogenous terms
    count, spare = excluded.shape[1], n - demand.z.shape[1] - demand.absorb.parameters
    rows = []
    for y in targets.T:
        residual, coefficients = y - demand.z @ (demand.z.T @ y), y @ excluded
        scores = excluded * residual[:, None]
        if kind == "clustered":
            scores = np.column_stack([np.bincount(problem.clusters, column) for column in scores.T])
        cov = (
            np.eye(count) * (residual @ residual / n) if kind == "unadjusted" else scores.T @ scores
        )
        f = explained(coefficients, np.zeros((count, 0)), cov * n / spare)[0] / max(count, 1)
        gain = coefficients @ coefficients
        rows.append((f, count, fdtrc(count, spare, f), gain / (gain + residual @ residual)))
    return pd.DataFrame(rows, index=names, columns=["F", "df", "pvalue", "partial_r2"])
