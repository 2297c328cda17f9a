"""Confidence intervals by inverting the distance test."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mpecblp.errors import ConvergenceError, warn
from mpecblp.estimators.continuation import Continuation
from mpecblp.estimators.restricted import Standing
from mpecblp.figures import axes
from mpecblp.inference.hypotheses import unit_along
from mpecblp.inference.testing import Trial

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_STEPS = 25


@dataclass(frozen=True)
class Profile:
    """The values that the distance test does not reject. `Fit.profile_interval` makes one.

    Parameters
    ----------
    quantity, estimate
        What was profiled, and its value at the fit.
    lower, upper
        The ends: at a bound or infinite if the test never rejects, and NaN if a solve failed.
    level, wald
        The confidence level, and Wald's (lower, upper) at that level.
    curve
        The distance statistic, by the value imposed.

    Examples
    --------
    The example of `plot` uses this `profile`.

    >>> profile = small.fit().profile_interval("sigma[x1]")
    >>> profile.lower < 1 < profile.upper
    True
    """

    quantity: str
    estimate: float
    lower: float
    upper: float
    level: float
    wald: tuple[float, float]
    curve: pd.Series = dataclasses.field(repr=False)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the statistic and the two intervals, and return the figure.

        Parameters
        ----------
        ax
            The Matplotlib axes to draw on; by default those of a new figure.

        Examples
        --------
        >>> figure = profile.plot()
        """
        from scipy.special import chdtri

        ax = ax or axes()[0]
        critical = chdtri(1, 1 - self.level)
        ax.plot(self.curve.index, self.curve, marker="o", markersize=3, label="Distance statistic")
        grid = np.linspace(*self.wald, 101)
        half = (self.wald[1] - self.wald[0]) / 2
        ax.plot(grid, critical * ((grid - self.estimate) / half) ** 2, "--", label="Wald statistic")
        ax.axhline(critical, color="grey", linewidth=1, label=f"{self.level:.0%} critical value")
        ax.set_xlabel(self.quantity, parse_math=False)
        ax.set_ylim(0, 2 * critical)
        ax.legend()
        return ax.figure


def profile(trial: Trial, quantity: str, level: float) -> Profile:
    """`trial` is of the hypothesis that the quantity is zero."""
    from scipy.special import ndtri

    estimate, (centre, error, slopes) = trial.estimate, trial.single(quantity)
    home, root = trial.standing(estimate.params), float(ndtri(0.5 + level / 2))
    ratio = unit_along(np.array([centre]), slopes, estimate, trial.moment_cov)
    # Where the Wald error is vast, begin with a step that moves utilities by about one.
    step = float(
        np.fmin(
            root * error / 2.5,
            np.abs(home.slopes[-1]).sum() * max(1, np.abs(home.point.x).max()) / 3,
        )
    )
    walk = _Walk(trial.path(), home, centre, estimate.objective, float(ratio))
    ends = [walk.to_edge(sign * step, root, quantity) for sign in (-1, 1)]
    curve = pd.Series(walk.seen, name="distance").sort_index().rename_axis(quantity)
    if curve.min() < -1e-4:
        warn(
            f"The objective is lower at {quantity} = {curve.idxmin():.6g}: the fit is only a local "
            "minimum."
        )
    return Profile(
        quantity,
        centre,
        ends[0],
        ends[1],
        level,
        (centre - root * error, centre + root * error),
        curve,
    )


class _Walk:
    """Moves the imposed value out from the estimate, each solve starting at the one before."""

    def __init__(
        self, path: Continuation, home: Standing, centre: float, minimum: float, ratio: float
    ) -> None:
        self.path, self.centre, self.minimum, self.ratio = path, centre, minimum, ratio
        self.seen = {centre: 0.0}
        self._here = self._home = home

    def _root_statistic(self, value: float) -> float:
        floor, ceiling = map(np.copy, self._home.layout.restrictions.limits)
        floor[-1] = ceiling[-1] = value
        self._here, reached = self.path.moved(self._here, (floor, ceiling))
        if not reached:
            raise ConvergenceError(f"no solution was found at {value:.6g}")
        self.seen[value] = (self._here.point.value - self.minimum) / self.ratio
        return float(np.sqrt(max(self.seen[value], 0.0)))

    def _wall(self, direction: float) -> float:
        """How far a single parameter can go before its bound. Other quantities have none."""
        here = self._home
        if np.count_nonzero(here.slopes[-1]) != 1 or not here.layout.restrictions.linear:
            return float(np.copysign(np.inf, direction))
        k = int(np.flatnonzero(here.slopes[-1])[0])
        ends = [
            self.centre + here.slopes[-1, k] * (b[k] - here.point.x[k])
            for b in here.objective.bounds
        ]
        return float(max(ends) if direction > 0 else min(ends))

    def to_edge(self, step: float, root: float, quantity: str) -> float:
        from scipy.optimize import brentq

        self._here = self._home
        inside, wall, tolerance = self.centre, self._wall(step), 1e-9 * abs(step)
        try:
            for count in range(_MAX_STEPS):
                value = inside + step if abs(step) < abs(wall - inside) else wall
                if self._root_statistic(value) > root:
                    return float(
                        brentq(
                            lambda c: self._root_statistic(c) - root, inside, value, xtol=tolerance
                        )
                    )
                if value == wall:
                    return wall
                inside, step = value, step * (1.5 if count > 2 else 1)
        except ConvergenceError as error:
            warn(
                f"The profile of {quantity} is not rejected up to {inside:.6g}, and {error}; that "
                "end is NaN."
            )
            return np.nan
        return float(np.copysign(np.inf, step))
