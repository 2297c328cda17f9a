"""From a hypothesis or a quantity to its robust test or confidence set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.errors import ConvergenceError, InputError, warn
from mpecblp.inference import hypotheses
from mpecblp.inference.held import WIDEST, Holder, ParameterHolder, RestrictionHolder, lower_of
from mpecblp.inference.robust_sets import Reach, RobustInterval, Scan
from mpecblp.inference.robust_tests import TESTS
from mpecblp.inference.testing import Trial
from mpecblp.printing import printable

_FARTHEST = 1000.0  # in units of utility: how far a linear coefficient is followed


@dataclass(frozen=True)
class RobustTest:
    """A test that keeps its size under weak instruments. `Fit.robust_test` makes one.

    Parameters
    ----------
    name, statistic, df
        Which test it is, its value, and its degrees of freedom; for CLR, the values tested.
    pvalue
        The chance of a larger statistic under the null; for CLR, given the instruments' strength.

    Examples
    --------
    >>> small.fit().robust_test("beta[p] == -2").pvalue > 0.05
    True
    """

    name: str
    statistic: float
    df: int
    pvalue: float

    @printable
    def __str__(self) -> str:
        return f"{self.name} = {self.statistic:.4f}, df = {self.df}, p = {self.pvalue:.4f}"


def _single_parameters(trial: Trial) -> tuple[Indices, Array] | None:
    """Which ones, and their values, if the hypothesis does no more than fix some."""
    if not trial.is_on_parameters:
        return None
    params = trial.estimate.params
    with np.errstate(all="ignore"):
        (values, slopes), (_, others) = (
            hypotheses.on_parameters(trial.parsed, x) for x in (0 * params, params + 0.37)
        )
    rows, positions = np.nonzero(slopes)
    is_plain = len(set(positions)) == len(rows) == len(set(rows)) == len(values)
    if not is_plain or not np.array_equal(slopes, others):
        return None
    return positions, -values / slopes[rows, positions]


def robust_test(trial: Trial, test: str | None) -> RobustTest:
    rows = len(hypotheses.still_open(*trial.linearised(trial.estimate), trial.estimate))
    if rows < trial.parsed.equalities:
        raise InputError(
            "A part of the hypothesis repeats another, or the fit. Take it out, or take the "
            "mean(...) of a quantity that has a value for each product."
        )
    if (test := test or ("clr" if rows == 1 else "k")) == "clr" and rows > 1:
        raise InputError('The CLR test is of one equality. For several, give test="k" or "s".')
    single = _single_parameters(trial)
    if single is None or trial.options.restrictions:
        found = RestrictionHolder(trial).following(np.zeros(rows), None)
    else:
        holder = ParameterHolder(trial, single[0])
        found = lower_of(holder.following(single[1], None), holder.afresh(single[1]))
    if found is None:
        raise ConvergenceError("No estimate was found under the hypothesis.")
    if not found.tested.settled:
        warn(
            "Under the hypothesis the other parameters run off without reaching a minimum, so the "
            "p-value may be too small."
        )
    return RobustTest(TESTS[test], *found.tested.result(test))


def robust_interval(trial: Trial, quantity: str, test: str, level: float) -> RobustInterval:
    """`trial` is of the hypothesis that the quantity is zero."""
    from scipy.special import ndtri

    design, (centre, error, slopes) = trial.problem.design, trial.single(quantity)
    single, bounds = _single_parameters(trial), (-np.inf, np.inf)
    is_label = single is not None and slopes.sum() == 1 and single[1][0] == 0
    is_sigma = is_label and slopes.argmax() in [column[0] for column in design.sigma_columns]
    holder: Holder
    if single and is_label and not trial.options.restrictions:
        holder = ParameterHolder(trial, single[0])
    else:  # restrictions may tie the sign of a σ to others, so it keeps the estimate's
        holder = RestrictionHolder(trial, -1.0 if is_sigma and centre < -1e-6 else 1.0)
    unit = float(np.abs(slopes / holder.space.scale).sum())
    far = (_FARTHEST if holder.is_linear else WIDEST) * unit + 5 * abs(centre)
    if is_label:
        k = int(slopes.argmax())
        bounds = float(holder.space.lower[k]), float(holder.space.upper[k])
        if all(k != each.parameter for each in design.loadings):
            far = _FARTHEST * unit + 5 * abs(centre)
        if is_sigma:
            centre, bounds = (
                abs(centre),
                (max(bounds[0], -bounds[1], 0.0), max(bounds[1], -bounds[0])),
            )
    half = float(ndtri(0.5 + level / 2)) * error
    reach = Reach(centre, float(np.fmin(0.8 * error, unit / 4 + abs(centre) / 4)), far, bounds)
    return Scan(holder, quantity, test, level, trial.runtime.progress).interval(
        reach, (centre - half, centre + half)
    )
