"""What a fit records about its searches. Users see it as a dict with the same names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NotRequired, TypedDict

from mpecblp.concern import Concern
from mpecblp.search.criterion import P
from mpecblp.search.optimum import Listed, Optimum, Work
from mpecblp.spec.methods import MPEC, NFXP


class RestrictionState(TypedDict):
    """One restriction, which may have a row for each product."""

    restriction: str
    binding: bool
    rows_binding: int
    multiplier: float
    slack: float


class Target(TypedDict):
    """One equation of a calibration: its left side in the `model`, and its right."""

    target: str
    model: float
    wanted: float


class Rival(TypedDict):
    """An optimum that tells another story, `against` the fit's own."""

    objective: float
    against: float
    elasticity: float
    elasticity_against: float
    params: list[float]
    close: bool
    twin: bool
    differs_most: str | None
    earlier: NotRequired[bool]  # found before the optimal instruments
    root: NotRequired[bool]  # of the same exact moments; the objectives are the declared moments'


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """A field is None where it does not apply."""

    method: str
    form: str | None = None
    faults: list[str]
    share_residual: float
    projected_gradient: float
    hessian_eigenvalues: list[float]
    status: str | None = None
    linear_solver: str | None = None
    solver_converged: bool | None = None
    solver_objective: float | None = None
    exhausted: bool | None = None
    start_scaled_by: float | None = None
    work: Work
    start: list[float] | None = None
    step_objectives: list[float] | None = None
    optima: list[Listed] | None = None
    optimal_rounds: int | None = None
    efficient_weight: bool | None = None
    weight: str | None = None
    restrictions: list[RestrictionState] | None = None
    targets: list[Target] | None = None
    at_zero: list[str] | None = None
    costs_at_floor: int | None = None
    rivals: list[Rival] | None = None
    price_first_stage_f: float | None = None
    conditional_f: dict[str, float] | None = None
    weakly_identified: list[str] | None = None
    at_bound: list[str] | None = None
    integration_error: float | None = None  # in standard errors
    bellman_error: float | None = None
    start_log_likelihoods: list[float] | None = None
    concerns: list[Concern] | None = None
    seconds: float | None = None
    graph_seconds: float | None = None
    trace: list[tuple[int, float, float, float]] | None = None

    @staticmethod
    def of(method: MPEC | NFXP, optimum: Optimum[P]) -> Diagnostics:
        verdict = optimum.verdict
        return Diagnostics(
            method=type(method).__name__.lower(),
            faults=list(verdict.faults),
            share_residual=verdict.share_residual,
            projected_gradient=verdict.projected_gradient,
            hessian_eigenvalues=verdict.eigenvalues.tolist(),
            status=optimum.status,
            linear_solver=optimum.linear_solver,
            solver_converged=optimum.claimed,
            solver_objective=optimum.solver_value,
            exhausted=optimum.exhausted or None,
            start_scaled_by=optimum.scaled_by,
            work=optimum.work,
        )

    def after(self, earlier: Diagnostics, anew: bool) -> Diagnostics:
        """With the work on coarser nodes, and with that start unless the search began `anew`."""
        if anew:  # the starts that failed are those of the last search
            return replace(self, work=replace(earlier.work, failed_starts=None) + self.work)
        work = earlier.work + self.work
        return replace(
            self, work=work, start=earlier.start, start_scaled_by=earlier.start_scaled_by
        )

    def as_dict(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, value in vars(self).items():
            found |= vars(value) if isinstance(value, Work) else {name: value}
        return {name: value for name, value in found.items() if value is not None}

    @staticmethod
    def from_dict(given: Mapping[str, Any]) -> Diagnostics:
        counts = {field.name for field in fields(Work)} & given.keys()
        rest = {name: value for name, value in given.items() if name not in counts}
        return Diagnostics(**rest, work=Work(**{name: given[name] for name in counts}))
