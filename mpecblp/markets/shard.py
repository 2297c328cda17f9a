"""One batch of markets solved at given θ, with the derivatives of its solution.

These are pure functions of their arguments, so that a thread or a remote worker can run them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array
from mpecblp.graphs.graph import Values
from mpecblp.markets.form import Form
from mpecblp.markets.inversion import METHODS, ShareEquations, Start
from mpecblp.solvers.linalg import Implicit, Inverse
from mpecblp.spec.methods import NFXP


@dataclass(frozen=True)
class Shard:
    form: Form
    data: Values
    cold: Array  # the first unknowns under plain logit
    within: Array | float  # the log shares within nests, which nested logit takes off ρ times
    spans: tuple[slice, ...]  # each outcome's place among the sums
    keep: bool  # whether memory allows its probabilities to be kept between passes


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
    tangents: list[Array]  # dy/dθ by block
    inverse: Array  # of the share equations' Jacobian
    implicit: Implicit


def _invert(
    shard: Shard, theta: Array, near: Solved | Start | None, inner: NFXP
) -> tuple[Values, ShareEquations] | None:
    equations = ShareEquations(shard.form, {**shard.data, "theta": theta}, inner.inner == "newton")
    start = (
        near
        if isinstance(near, Start)
        else Start(shard.cold - (1 - equations.damping) * shard.within)
    )
    if isinstance(near, Solved):
        y = near.values[equations.name]
        if inner.inner == "newton":
            y = y + near.tangents[0] @ (theta - near.values["theta"])
        start = Start(y, near.inverse)
    solution = METHODS[inner.inner](equations, start, inner.inner_tol)
    return None if solution is None else (equations.at(solution), equations)


def solve_shard(
    shard: Shard, theta: Array, near: Solved | Start | None, inner: NFXP
) -> Solved | None:
    """None if the equations have no solution that could be found. `near` warms the start."""
    with np.errstate(all="ignore"):
        found = _invert(shard, theta, near, inner)
        return None if found is None else _differentiate(shard, *found)


def _differentiate(shard: Shard, values: Values, equations: ShareEquations) -> Solved | None:
    """Solve the remaining blocks in turn, and differentiate the solution."""
    form, own, by_theta, error = shard.form, [], [], 0.0
    below: dict[tuple[int, int], Array] = {}
    for a, name in enumerate(form.unknowns):
        if a:
            values[name] = np.zeros(shard.cold.shape)
        residual, jacobian = form.run(values, form.residual(a), form.own_jacobian(a))
        own.append(Inverse(form.inverses(jacobian)))
        if a:
            values[name] = -own[a].solve(residual)
        else:
            error = float(np.abs(residual).max())
        earlier = {(a, b): node for b in range(a) if (node := form.jacobian(a, b))}
        change, *blocks = form.run(values, form.jacobian_theta(a), *earlier.values())
        by_theta.append(change)
        below.update(zip(earlier, blocks, strict=True))
    implicit = Implicit(own, below)
    tangents = implicit.tangents(by_theta)
    values.update((form.tangent(a).name, tangent) for a, tangent in enumerate(tangents))
    outcomes, totals = [], []
    for e in range(len(shard.spans)):
        outcome, tangent = form.run(values, form.outcome(e), form.outcome_tangent(e))
        totals.append(summed(values[form.z(e).name], np.concatenate([outcome, tangent], axis=2)))
        outcomes.append(outcome)
    total = np.vstack(totals)
    if not np.isfinite(total).all() or not np.isfinite(tangents[-1]).all():
        return None
    sums = Sums(total[:, 0], total[:, 1:], error, equations.evaluations, equations.jacobians + 1)
    values.pop("log_jacobian0", None)
    kept = values if shard.keep else form.without_kept(values)
    return Solved(sums, kept, outcomes, tangents, own[0].inverse, implicit)


def summed(left: Array, right: Array) -> Array:
    """Σ left′·right over a stack of markets."""
    rows = left.shape[0] * left.shape[1]
    return left.reshape(rows, left.shape[2]).T @ right.reshape(rows, right.shape[2])


def pulls(shard: Shard, pull: Array) -> Values:
    """The gradient of pull′·sums with respect to each outcome."""
    form, spans = shard.form, enumerate(shard.spans)
    return {form.pull(e).name: shard.data[form.z(e).name] @ pull[span, None] for e, span in spans}


def shard_multipliers(shard: Shard, solved: Solved, pull: Array) -> list[Array]:
    """Those that make pull′·sums stationary in the unknowns, by block."""
    form, values = shard.form, solved.values | pulls(shard, pull)
    nodes = map(form.outcome_gradient, range(len(form.unknowns)))
    gradients = [form.run(values, node)[0] if node else 0 * shard.cold for node in nodes]
    return solved.implicit.multipliers(gradients)


def shard_curvature(shard: Shard, solved: Solved, pull: Array) -> Array:
    """The P × P Hessian of pull′·sums along the solutions."""
    form, multipliers = shard.form, shard_multipliers(shard, solved, pull)
    values = solved.values | pulls(shard, pull)
    values.update((form.multiplier(a).name, found) for a, found in enumerate(multipliers))
    return form.run(values, form.reduced_hessian())[0].sum(axis=0)
