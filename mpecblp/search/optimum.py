"""Where a search ended, and what it took."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Generic, NotRequired, TypedDict

from mpecblp.arrays import Array
from mpecblp.search.criterion import P
from mpecblp.search.verification import Verdict

Trace = list[tuple[float, float, float]]
"""The clock, the objective and the equations' residual at each iteration."""


@dataclass(frozen=True, kw_only=True)
class Work:
    """Counts that add up over searches. Each is None where there was nothing of its kind."""

    iterations: int | None = None
    damped_iterations: int | None = None
    restarts: int | None = None
    continuation_steps: int | None = None
    warm_up_iterations: int | None = None
    failed_starts: int | None = None
    scout_starts: int | None = None
    scout_descents: int | None = None
    scout_failures: int | None = None
    scout_iterations: int | None = None
    scout_inversions: int | None = None
    scout_seconds: float | None = None
    evaluations: int | None = None
    inversions: int | None = None
    inner_steps: int | None = None
    inner_jacobians: int | None = None
    jacobians: int | None = None
    hessians: int | None = None
    solver_seconds: float | None = None

    def __add__(self, other: Work) -> Work:
        pairs = zip(vars(self).items(), vars(other).values(), strict=True)
        return Work(**{name: a if b is None else (a or 0) + b for (name, a), b in pairs})


@dataclass(frozen=True)
class Optimum(Generic[P]):
    """The end of one search. `claimed` and `status` are the solver's; the verdict is ours."""

    point: P
    verdict: Verdict
    claimed: bool | None = None
    status: str | None = None
    work: Work = field(default_factory=Work)
    trace: Trace = field(default_factory=list)
    scaled_by: float | None = 1.0  # the factor by which the start was drawn in
    exhausted: bool = False  # whether the solver ran into a limit on iterations or time
    solver_value: float | None = None  # under a loose inner tolerance, it is not the point's
    linear_solver: str | None = None  # IPOPT's


class Listed(TypedDict):
    """A `Minimum` in the diagnostics."""

    objective: float
    starts: int
    twins: NotRequired[list[Listed]]
    params: NotRequired[list[float]]


@dataclass(eq=False)
class Minimum:
    """One of several verified local minima. Its `twins` are lower, and differ by signs of σ."""

    value: float
    params: Array
    starts: int = 1
    approach: Array | None = None  # the parameters shortly before a descent reached it
    twins: list[Minimum] = field(default_factory=list)

    def count(self, starts: int = 1) -> None:
        self.starts += starts

    def move_to(self, other: Minimum) -> None:
        self.value, self.params, self.approach = other.value, other.params, other.approach

    def listed(self, size: float = 1.0) -> Listed:
        """Under `size` times the weight."""
        found = Listed(objective=self.value * size, starts=self.starts)
        found["params"] = self.params.tolist()
        if self.twins:
            found["twins"] = [twin.listed(size) for twin in self.twins]
        return found
