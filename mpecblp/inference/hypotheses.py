"""Hansen's test, and the Wald, distance and score tests of equalities.

All are taken at the reported estimate, under its own weight and covariance. The distance and score
statistics are put in forms that are χ² under any weight, and equal Wald's in a linear model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.errors import InputError, warn
from mpecblp.estimators.restrictions import Restrictions
from mpecblp.inference.covariance import influence, sandwich
from mpecblp.inference.estimate import Estimate
from mpecblp.printing import printable
from mpecblp.solvers.linalg import whitening


@dataclass(frozen=True)
class ChiSquaredTest:
    """A statistic that is χ² under the null hypothesis. A fit's tests each return one.

    Parameters
    ----------
    name, statistic, df
        Which test it is, its value (NaN if a covariance is singular) and its degrees of freedom.

    Examples
    --------
    >>> fit.hansen_test().df
    6
    """

    name: str
    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        """The chance of a larger statistic under the null; NaN with no degree of freedom."""
        from scipy.special import chdtrc

        return float(chdtrc(self.df, max(self.statistic, 0.0))) if self.df > 0 else np.nan

    @printable
    def __str__(self) -> str:
        if self.df < 1:
            return f"{self.name}: none, since the model is exactly identified"
        if np.isnan(self.statistic):
            return f"{self.name}: none, since the covariance that it needs is singular"
        return f"{self.name} = {self.statistic:.4f}, df = {self.df}, p = {self.pvalue:.4f}"


def hansen(estimate: Estimate, inflation: Array) -> ChiSquaredTest:
    """Under an efficient weight, the objective. Otherwise its minimum in the linearised model.

    So it is too where a σ is zero, whose variance may then turn negative.
    `inflation` corrects each moment's standard deviation.
    """
    df = len(estimate.moments) - estimate.directions.shape[1]
    root = whitening(estimate.moment_cov)
    if estimate.diagnostics.efficient_weight:
        if np.ptp(inflation) == 0 and not estimate.zero_sigmas:
            return ChiSquaredTest("Hansen's J", float(estimate.objective / inflation[0] ** 2), df)
        root = np.linalg.cholesky(estimate.weight).T
    if root is None:
        return ChiSquaredTest("Hansen's J", np.nan, df)
    root = root / inflation
    residual, slope = root @ estimate.moments, root @ estimate.jacobian @ estimate.directions
    residual -= slope @ np.linalg.lstsq(slope, residual)[0]
    return ChiSquaredTest("Hansen's J", float(residual @ residual), df)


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


def still_open(values: Array, slopes: Array, estimate: Estimate) -> Array:
    """The combinations of a hypothesis's rows, one a row, that the fit does not already settle."""
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        raise InputError("The hypothesis is undefined, or has no slope, at the estimate.")
    directions = estimate.directions
    lengths = np.linalg.norm(np.abs(slopes) @ np.abs(directions), axis=1)
    sizes = lengths + np.abs(slopes) @ np.abs(estimate.params)
    lengths = np.where(lengths > 0, lengths, 1.0)
    along = slopes @ directions / lengths[:, None]
    left, singular, _ = np.linalg.svd(along, full_matrices=False)
    basis = left[:, singular > 1e-8]
    if not basis.shape[1]:
        raise InputError("The hypothesis concerns only what the fit already fixes.")
    settled = (values / lengths - basis @ (basis.T @ (values / lengths))) * lengths
    if (false := np.abs(settled) > 1e-6 * sizes).any():
        if (np.linalg.norm(along[false], axis=1) < 1e-8).any():
            raise InputError("The hypothesis contradicts what the fit already fixes.")
        warn(
            "The parts of the hypothesis cannot vary apart, and do not agree with each other or "
            "with the fit's restrictions. The test is of their best compromise."
        )
    return basis.T / lengths


def variance_of(slopes: Array, cov: Array) -> Array:
    """The delta method, which a parameter without an error spoils only if it is involved."""
    used = slopes.any(axis=0)
    return slopes[:, used] @ cov[np.ix_(used, used)] @ slopes[:, used].T


def _squared_length(values: Array, slopes: Array, cov: Array) -> float:
    root = whitening(variance_of(slopes, cov))
    return np.nan if root is None else float(((root @ values) ** 2).sum())


def wald(values: Array, slopes: Array, cov: Array, name: str = "Wald") -> ChiSquaredTest:
    """The rows must be independent: see `still_open`."""
    middle = variance_of(slopes, cov)
    if not (np.diag(middle) > 0).all():
        raise InputError("The hypothesis concerns something that has no standard error.")
    if np.isnan(statistic := _squared_length(values, slopes, cov)):
        warn(
            f"The {len(values)} parts of the hypothesis have a singular covariance, as with too "
            "few clusters, so there is no test. Test fewer at once."
        )
    return ChiSquaredTest(name, statistic, len(values))


def objective_unit(estimate: Estimate, moment_cov: Array) -> float:
    """By how much the objective rises for each unit of a χ² statistic, on average."""
    return float(np.trace(estimate.weight @ moment_cov) / len(moment_cov))


def unit_along(values: Array, slopes: Array, estimate: Estimate, moment_cov: Array) -> float:
    """The same towards one hypothesis: Wald's statistic were W efficient, over the true one."""
    as_if = np.linalg.inv(estimate.weight)
    naive = sandwich(estimate.jacobian, estimate.weight, as_if, estimate.directions)
    values = values if values.any() else np.ones(len(values))
    unit = _squared_length(values, slopes, naive) / _squared_length(values, slopes, estimate.cov)
    # With errors but no unit, the clusters are too few for the test, which then stays undefined.
    has_errors = np.isfinite(variance_of(slopes, estimate.cov)).all()
    return unit if np.isfinite(unit) or has_errors else objective_unit(estimate, moment_cov)


def score(held: Estimate, slopes: Array, directions: Array, moment_cov: Array) -> ChiSquaredTest:
    """Wald's test of one Gauss–Newton step from the restricted estimate `held`."""
    step = influence(held.jacobian, held.weight, directions) @ held.moments
    cov, used = sandwich(held.jacobian, held.weight, moment_cov, directions), slopes.any(axis=0)
    return wald(slopes[:, used] @ step[used], slopes, cov, "LM")
