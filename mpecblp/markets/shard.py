"""One batch of markets solved at given θ, with the derivatives of its solution.

These are pure functions of their arguments, so that a thread or a remote worker can run them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array
from mpecblp.graphs.graph import Values
from mpecblp.markets.form import Form
from mpecblp.markets.inversion import ShareEquations, Start, solution_by
from mpecblp.markets.low_rank import low_rank_factor
from mpecblp.solvers.linalg import Factor, Inverse
from mpecblp.spec.methods import NFXP


@dataclass(frozen=True)
class Shard:
    form: Form
    data: Values
    cold: Array  # the first unknowns under plain logit
    within: Array | float  # the log shares within nests, which nested logit takes off ρ times
    spans: tuple[slice, ...]  # each outcome's place among the sums
    keep: bool  # whether memory allows its probabilities to be kept between passes
    large: bool  # whether its Jacobians are never written out


@dataclass(frozen=True)
class Sums:
    """All that the outer search needs from some markets; its size does not grow with them."""

    totals: Array  # M: z′ outcome
    slope: Array  # M × P: its derivative in θ
    error: float  # the largest residual of the share equations
    steps: int  # share evaluations, in the batch that took most
    jacobians: int

    def __add__(self, other: Sums) -> Sums:
        return Sums(
            self.totals + other.totals,
            self.slope + other.slope,
            max(self.error, other.error),
            max(self.steps, other.steps),
            max(self.jacobians, other.jacobians),
        )


@dataclass(frozen=True)
class Solved:
    sums: Sums
    values: Values  # the data, θ, the unknowns and their tangents
    outcomes: list[Array]
    slopes: list[Array]  # d outcome/dθ
    tangents: list[Array]  # dy/dθ by block
    inverses: list[Array]  # of each block's own Jacobian, unless the shard is large


def invert(
    shard: Shard, theta: Array, near: Solved | Start | None, inner: NFXP
) -> tuple[Values, ShareEquations] | None:
    equations = ShareEquations(
        shard.form, {**shard.data, "theta": theta}, inner.inner == "newton", shard.large
    )
    start = (
        near
        if isinstance(near, Start)
        else Start(shard.cold - (1 - equations.damping) * shard.within)
    )
    if isinstance(near, Solved):
        y = near.values[equations.name]
        if inner.inner == "newton":
            y = y + near.tangents[0] @ (theta - near.values["theta"])
        start = Start(y, *near.inverses[:1])
    solution = solution_by(inner, equations, start)
    return None if solution is None else (equations.at(solution), equations)


def solve_shard(
    shard: Shard, theta: Array, near: Solved | Start | None, inner: NFXP
) -> Solved | None:
    """None if the equations have no solution that could be found. `near` warms the start."""
    with np.errstate(all="ignore"):
        found = invert(shard, theta, near, inner)
        return None if found is None else _differentiate(shard, *found)


def _differentiate(shard: Shard, values: Values, equations: ShareEquations) -> Solved | None:
    """Solve the remaining blocks in turn, and differentiate the solution."""
    form, inverses, tangents, error = shard.form, [], [], 0.0
    for a, name in enumerate(form.unknowns):
        if a:
            values[name] = form.guess(a, values)
        nodes = [form.residual(a), *([] if shard.large else [form.own_jacobian(a)])]
        residual, *found = form.run(values, *nodes, *([] if a else [form.change(0)]))
        inverses += [] if shard.large else [form.inverses(found.pop(0))]
        factor = _factor(shard, values, inverses, a)
        if a:
            values[name] = values[name] - factor.solve(residual)
            found = form.run(values, form.change(a))
        else:
            error = float(np.abs(residual).max())
        tangents.append(-factor.solve(found[0]))
        values[form.tangent(a).name] = tangents[a]
    each = range(len(shard.spans))
    found = form.run(values, *map(form.outcome, each), *map(form.outcome_tangent, each))
    outcomes, slopes = found[: len(each)], found[len(each) :]
    both = (np.concatenate(pair, axis=2) for pair in zip(outcomes, slopes, strict=True))
    totals = [summed(values[form.z(e).name], columns) for e, columns in enumerate(both)]
    total = np.vstack(totals)
    if not np.isfinite(total).all() or not np.isfinite(tangents[-1]).all():
        return None
    sums = Sums(total[:, 0], total[:, 1:], error, equations.evaluations, equations.jacobians + 1)
    values.pop("log_jacobian0", None)
    kept = values if shard.keep else form.without_kept(values)
    return Solved(sums, kept, outcomes, slopes, tangents, inverses)


def _factor(shard: Shard, values: Values, inverses: list[Array], a: int) -> Factor:
    """Of ∂c_a/∂y_a. A large shard's is built anew for each use, since it would fill the memory."""
    return low_rank_factor(shard.form, values, a) if shard.large else Inverse(inverses[a])


def summed(left: Array, right: Array) -> Array:
    """Σ left′·right over a stack of markets."""
    rows = left.shape[0] * left.shape[1]
    return left.reshape(rows, left.shape[2]).T @ right.reshape(rows, right.shape[2])


def pulls(shard: Shard, pull: Array, more: Sequence[Array] = ()) -> Values:
    """The gradient of pull′·sums with respect to each outcome, with `more` for the first ones."""
    form, spans = shard.form, enumerate(shard.spans)
    found = {form.pull(e).name: shard.data[form.z(e).name] @ pull[span, None] for e, span in spans}
    return found | {form.pull(e).name: found[form.pull(e).name] + x for e, x in enumerate(more)}


def shard_multipliers(shard: Shard, solved: Solved, pull: Array) -> list[Array]:
    """Those that make pull′·sums stationary in the unknowns, by block."""
    values = _with_multipliers(shard, solved, pull)
    return [values[shard.form.multiplier(a).name] for a in range(len(solved.tangents))]


def _with_multipliers(
    shard: Shard, solved: Solved, pull: Array, more: Sequence[Array] = ()
) -> Values:
    form, values = shard.form, solved.values | pulls(shard, pull, more)
    for a in reversed(range(len(form.unknowns))):
        nodes = list(filter(None, (form.outcome_gradient(a), form.pulled_back(a))))
        gradient = sum(form.run(values, *nodes) if nodes else [], np.zeros(shard.cold.shape))
        factor = _factor(shard, values, solved.inverses, a)
        values[form.multiplier(a).name] = -factor.solve(gradient, True)
    return values


def shard_curvature(shard: Shard, solved: Solved, pull: Array, more: Sequence[Array] = ()) -> Array:
    """The P × P Hessian along the solutions of pull′·sums, plus `more` times the first outcomes."""
    values = _with_multipliers(shard, solved, pull, more)
    return shard.form.run(values, shard.form.reduced_hessian())[0].sum(axis=0)
