"""A survey as a block of moments: its observed statistics less the model's."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.choices import Joint
from mpecblp.data.markets import Markets
from mpecblp.data.survey import checks
from mpecblp.data.survey.frame import Frame
from mpecblp.data.survey.records import Records
from mpecblp.data.survey.scores import ScorePoint, Scoring
from mpecblp.data.survey.statistics import Statistic, Statistics
from mpecblp.data.survey.sums import PartSums
from mpecblp.data.survey.values import SECOND
from mpecblp.data.table import Table
from mpecblp.economics.moments import Moments, Sum
from mpecblp.errors import InputError
from mpecblp.memory import MemoryLimitError
from mpecblp.spec.survey import Survey

_NO_SCORE = 1e-5  # a standard deviation for each unit of utility that is only rounding


@dataclass(frozen=True)
class Frozen:
    """What a block must keep when it is built again: its moments' units, and any scores' point."""

    scales: Array | None = None
    point: ScorePoint | None = None


@contextlib.contextmanager
def about(survey: Survey) -> Iterator[None]:
    """Errors name the survey. A gap in one of its columns then drops no row of the products."""
    try:
        yield
    except MemoryLimitError:
        raise
    except InputError as error:
        text = str(error)
        raise InputError(
            f"In the survey {survey.name!r}{': ' if text[0].isupper() else ', '}{text}"
        ) from None


class SurveyMoments(Moments):
    """Each is in the unit of its standard error if all agents were alike, which `scales` has."""

    def __init__(self, frame: Frame, records: Records | None, frozen: Frozen) -> None:
        self.survey, self._frame, self._point = frame.survey, frame, frozen.point
        self.size = len(records) if records else self.survey.size or 1.0
        self._statistics, self.observed = self._chosen(records)
        self._second = any(SECOND in x.axes for x in (frame.weight, *self._statistics.parts))
        means, squares, mass = frame.spread(
            self._statistics.parts, frame.rough_joints(self._second)
        )
        checks.refuse_empty(self._statistics, means, "nobody who can be sampled")
        self._sizes = np.sqrt(np.diag(squares).clip(0))
        self._sizes[self._sizes == 0] = 1.0
        self._parts = PartSums(frame, self._statistics.parts, self._sizes * mass)
        cov = self._covariance(means, squares)
        self._check(cov, records)
        usable = np.isfinite(errors := np.sqrt(np.abs(np.diag(cov)))) & (errors > 0)
        self.scales = np.where(usable, errors, 1.0) if frozen.scales is None else frozen.scales

    def _chosen(self, records: Records | None) -> tuple[Statistics, Array]:
        frame, given = self._frame, self.survey.moments
        if records is not None and self._point is not None:
            return self._scores(records, self._point)
        statistics = Statistics([Statistic.parsed(text, frame.names) for text in given])
        frame.check(statistics.parts)
        if records is None:
            return statistics, np.array(list(dict(given).values()))  # type: ignore[arg-type]
        means = np.array([records.values(part).mean() for part in statistics.parts])
        checks.refuse_empty(statistics, means, "none of the records")
        observed = statistics.linearised(means)[0]
        for item in (
            x for x, v in zip(statistics.items, observed, strict=True) if not np.isfinite(v)
        ):
            raise item.expression.fail("it is undefined in the records")
        return statistics, observed

    def _scores(self, records: Records, point: ScorePoint) -> tuple[Statistics, Array]:
        """Without any that is zero, or that repeats others."""
        items, observed = Scoring(self._frame, records, point).statistics()
        parts = Statistics(items).parts
        second = any(SECOND in x.axes for x in (self._frame.weight, *parts))
        means, squares, _ = self._frame.spread(parts, self._frame.rough_joints(second))
        kept = checks.independent(
            (squares - np.outer(means, means))[1:, 1:], _NO_SCORE * point.scales
        )
        if not kept.any():
            raise InputError("no parameter changes the likelihood of its records.")
        return Statistics([x for x, k in zip(items, kept, strict=True) if k]), observed[kept]

    def _check(self, cov: Array, records: Records | None) -> None:
        items, design = self._statistics.items, self._frame.markets.design
        fixed = checks.unmoved(self._statistics, self._parts.moving) if design.loadings else items
        if fixed and (self._point is None or len(fixed) == len(items)):
            cause = (
                "the shares and the agent data settle it. It must relate agents to their choices, "
                "or first choices to second ones"
            )
            cause = cause if design.loadings else "the model has no σ, π or ρ"
            raise fixed[0].expression.fail(f"no parameter moves it, since {cause}")
        if self._point is not None:
            return
        if records is None:
            checks.refuse_impossible(self._frame, items, self.observed)
        redundant = checks.first_redundant(cov) if np.isfinite(cov).all() else None
        if redundant is not None:
            raise items[redundant].expression.fail(
                "it is constant, or follows from the moments before it. Take it out"
            )

    def _covariance(self, means: Array, squares: Array) -> Array:
        """Of the observed statistics, by the delta method."""
        if self.survey.covariance is not None:
            return np.asarray(self.survey.covariance)
        slopes = self._statistics.linearised(means)[1]
        return slopes @ (squares - np.outer(means, means)) @ slopes.T / self.size

    @property
    def frozen(self) -> Frozen:
        return Frozen(self.scales, self._point)

    @property
    def names(self) -> list[str]:
        return [item.label for item in self._statistics.items]

    @property
    def labels(self) -> list[str]:
        return [f"{self.survey.name}: {name}" for name in self.names]

    @property
    def sums(self) -> list[Sum]:
        return self._parts.sums

    def function(self, g: Any) -> Any:
        totals = ca.DM(self._parts.constants) + ca.mtimes(
            ca.sparsify(ca.DM(self._parts.assembly)), g
        )
        return (ca.DM(self.observed) - self._statistics(totals * ca.DM(self._sizes))) / ca.DM(
            self.scales
        )

    def spread(self, outcomes: Sequence[Array], params: Array, delta: Array) -> Array:
        cov = self.survey.covariance
        if cov is None:
            joints: Iterable[Joint] = self._frame.joints(params, delta, self._second)
            cov = self._covariance(*self._frame.spread(self._statistics.parts, joints)[:2])
        return np.asarray(cov) / np.outer(self.scales, self.scales)

    def declared(self) -> Array:
        return np.diag(self.scales * len(self._frame.markets.table))


def survey_blocks(
    markets: Markets, shares: Array, frozen: dict[str, Frozen]
) -> Iterator[SurveyMoments]:
    """An optimal survey without `moments` has no block until it has a point for its scores."""
    for number, (survey, table) in enumerate(markets.design.surveys):
        with about(survey):
            frame, records = _frame(survey, table, markets, shares, number)
            state = frozen.get(survey.name, Frozen())
            if survey.optimal and records is not None:
                Scoring.require(frame, records)
            found = SurveyMoments(frame, records, state) if survey.moments or state.point else None
        if found is not None:
            yield found


def _frame(
    survey: Survey, table: Table | None, markets: Markets, shares: Array, number: int
) -> tuple[Frame, Records | None]:
    frame = Frame(survey, markets, shares, number)
    frame.check([])
    if table is None:
        return frame, None
    records = Records(frame, table)
    return frame.within(records.sampled_markets()), records
