"""Continuously updated estimates under a hypothesis, as the robust tests need them.

A minimum that is only local makes a test reject too often, so each search has a second start.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data.dependence import grouping
from mpecblp.errors import InputError
from mpecblp.estimators.boundary import ZeroColumns, zero_sigmas
from mpecblp.estimators.by_row.continuous import Continuous
from mpecblp.estimators.by_row.criterion import RowObjective
from mpecblp.estimators.by_row.spreads import Residual
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.layout import Setup
from mpecblp.estimators.objective import GMMPoint
from mpecblp.estimators.penalised import Penalised, Penalty
from mpecblp.estimators.restricted import Standing
from mpecblp.estimators.starts import taste_parameters
from mpecblp.inference.covariance import charged_effects, open_directions
from mpecblp.inference.robust_tests import Tested
from mpecblp.inference.testing import Trial
from mpecblp.solvers import trust_region

WIDEST = 30.0  # in units of utility: how far random tastes are followed, besides three estimates
_ITERATIONS, _FAILURES = 40, 4  # of one descent
_TOLERANCE = 1e-4  # what is left of the gradient is projected out
_ROUNDS, _ROUGHLY = 8, 1000.0  # of the multipliers; and the miss that will do off a minimum


def testing_loss(trial: Trial) -> Continuous:
    """Under the fit's `covariance`, centred, and with the degrees of freedom that are lost."""
    problem = trial.problem
    estimate = trial.estimate
    kind = trial.options.covariance
    v = np.append(estimate.errors, estimate.params)
    fitted = Continuous.matching(problem, estimate.moment_cov, v, kind, trial.options.center)
    scoring = fitted.scoring
    groups = grouping(problem, kind)
    moments = len(scoring.rows)
    rows = min(support.count for support in scoring.supports)
    spare = rows - max(charged_effects(problem, each, kind) for each in problem.equations)
    if kind == "unadjusted":
        spare -= max(z.shape[1] for z in scoring.z)
    is_clustered = groups.kind == "clustered"
    if spare <= 0 or (is_clustered and groups.count <= moments + 1):
        count = f"{groups.count} clusters" if spare > 0 else f"{rows} rows"
        raise InputError(f"With {count}, the covariance of {moments} moments is singular.")
    factor = rows / spare
    if is_clustered:
        factor *= groups.count / (groups.count - moments)
    spread = Residual if kind == "unadjusted" else type(fitted.spread)
    return Continuous(scoring, spread(scoring.forms, groups, True), fitted.held, factor)


@dataclass(frozen=True)
class Held:
    """A minimum, with the multipliers of any restrictions."""

    tested: Tested
    multipliers: Array | None = None


class _LongEnough(Exception):  # noqa: N818
    """Ends a descent along a ridge."""


class Holder(ABC):
    """Imposes values on the left sides of a hypothesis. Each method gives None where it fails."""

    def __init__(self, trial: Trial, estimator: Estimator) -> None:
        if len(trial.estimate.moments) < trial.estimate.directions.shape[1]:
            raise InputError("A robust test needs at least as many moments as parameters.")
        self._estimator, self._weight = estimator, trial.estimate.weight
        self._design, self.space = trial.problem.design, estimator.space
        self._home, self._tastes = trial.estimate.params, taste_parameters(trial.problem.design)
        self.is_linear = estimator.system.closed_form

    def _spread(self, params: Array) -> float:
        """Of the random tastes, in units of utility."""
        x = (params * self.space.scale)[self._tastes]
        return float(np.sqrt(x @ self.space.metric[np.ix_(self._tastes, self._tastes)] @ x))

    def _descended(
        self, start: GMMPoint, wrapped: Callable[[GMMPoint], Any]
    ) -> tuple[GMMPoint, bool]:
        """The lowest point that was reached, and whether it is a minimum."""
        criterion, path, failures = start.criterion, [start], list[Array]()
        widest = max(WIDEST + 3 * self._spread(self._home), 1.2 * self._spread(start.params))

        def moved(x: Array, near: Any) -> Any:
            within = self._spread(criterion.placed(x, start.params)) < widest
            if within and (point := criterion.moved(x, getattr(near, "point", near))):
                return wrapped(point)
            failures.append(x)
            return None

        def watch(here: Any) -> None:
            path.append(getattr(here, "point", here))
            lost = len(failures) > _FAILURES or not np.isfinite(here.rough_hessian).all()
            if lost or len(path) > _ITERATIONS:
                raise _LongEnough

        if not criterion.searched.any():
            return start, True
        limits = criterion.bounds, criterion.metric, _TOLERANCE
        try:
            settled = trust_region.minimize(moved, wrapped(start), *limits, watch).success
        except _LongEnough:
            settled = False
        return path[-1], settled

    def _zero(self, params: Array) -> ZeroColumns:
        vague = np.full((len(params),) * 2, np.inf)
        zero = zero_sigmas(self._design, self.space, params, vague)
        return ZeroColumns.of(self._design, self.space, zero)

    @abstractmethod
    def following(self, values: Array, near: Held | None) -> Held | None:
        """From a minimum under other values, or else from the estimate."""

    def afresh(self, values: Array) -> Held | None:
        """From somewhere else."""
        return self.following(values, None)


class ParameterHolder(Holder):
    """Fixes some parameters. A σ is held at the sign of its start, or `afresh` at the other."""

    def __init__(self, trial: Trial, positions: Indices) -> None:
        super().__init__(trial, trial.by_nfxp())
        self._positions, self._loss = positions, testing_loss(trial)
        self._columns = [c for c in self._design.sigma_columns if c[0] in positions]

    def _signed(self, values: Array, start: Array, flip: bool) -> Array:
        params = start.copy()
        params[self._positions] = values
        for column in self._columns:
            params[column[0]] = np.copysign(params[column[0]], start[column[0]])
            mirrored = params.copy()
            mirrored[np.append(np.setdiff1d(column, self._positions), column[0])] *= -1
            allowed = [(self.space.clip(x) == x)[column].all() for x in (params, mirrored)]
            params = mirrored if allowed[1] and (flip or not allowed[0]) else params
        return params

    def _from(self, params: Array, near: GMMPoint | None) -> Held | None:
        held = np.isin(np.arange(len(params)), self._positions)
        lower, upper = (np.where(held, params, x) for x in (self.space.lower, self.space.upper))
        setup = Setup(self._estimator.system, replace(self.space, lower=lower, upper=upper))
        objective = RowObjective(setup, self._weight, self._loss)
        if (point := objective.at(params, near) or objective.at(params)) is None:
            return None
        linear = objective.with_linear_fit(point)
        start = linear if linear and linear.value < point.value else point
        end, settled = self._descended(start, lambda point: point)
        zero, slopes = self._zero(end.params), np.eye(len(params))[self._positions]
        for k in (c[0] for c in self._columns if c[0] not in zero.scales):
            slopes[:, k] *= np.copysign(1.0, end.params[k])
        return Held(Tested(end, settled, zero, open_directions(self.space, None), slopes))

    def following(self, values: Array, near: Held | None) -> Held | None:
        point = near.tested.point if near else None
        return self._from(self._signed(values, point.params if point else self._home, False), point)

    def afresh(self, values: Array) -> Held | None:
        return self._from(self._signed(values, self._home, True), None)


class RestrictionHolder(Holder):
    """For any quantity, and for a fit with restrictions of its own. Values are times `sign`."""

    def __init__(self, trial: Trial, sign: float = 1.0) -> None:
        super().__init__(trial, trial.imposing(testing_loss(trial), *trial.given))
        self._sign = sign
        self._rows = trial.parsed.equalities
        self._start = Standing(self._estimator.first_point(self._home, self._weight))
        slopes = self._start.slopes_by_parameter(self._zero(self._home))
        errors = np.sqrt(
            ((slopes @ np.nan_to_num(trial.estimate.cov)) * slopes).sum(axis=1).clip(0)
        )
        natural = np.abs(slopes / self.space.scale).sum(axis=1)
        self._sizes = np.where(natural > 0, errors.clip(1e-3 * natural, natural / 4), 1.0)

    def following(self, values: Array, near: Held | None) -> Held | None:
        floor, ceiling = map(np.copy, self._start.layout.restrictions.limits)
        floor[-self._rows :] = ceiling[-self._rows :] = self._sign * values
        point = near.tested.point if near else self._start.point
        known = (
            np.zeros(len(floor)) if near is None or near.multipliers is None else near.multipliers
        )
        penalty, miss = Penalty((floor, ceiling), self._sizes, known), np.inf
        for _ in range(_ROUNDS):
            point, settled = self._descended(point, partial(Penalised, penalty=penalty))
            here, before = Standing(point), miss
            miss = penalty.miss(here.values)
            penalty = penalty.updated(here.values, miss > before / 10)
            if miss <= (1 if settled else _ROUGHLY):
                zero = self._zero(point.params)
                own, slopes = np.split(here.slopes_by_parameter(zero), [-self._rows])
                directions = open_directions(self.space, own[(floor == ceiling)[: -self._rows]])
                tested = Tested(point, settled, zero, directions, self._sign * slopes)
                return Held(tested, penalty.multipliers)
            if not miss < 0.9 * before:
                break
        return None


def lower_of(one: Held | None, other: Held | None) -> Held | None:
    return min(filter(None, (one, other)), key=lambda each: each.tested.point.value, default=None)
