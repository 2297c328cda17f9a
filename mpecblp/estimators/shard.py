"""One batch of markets solved at given θ, with the derivatives of its solution.

These are pure functions of their arguments, so that a thread or a remote worker can run them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.inversion import METHODS, ShareEquations, Start, inverses
from mpecblp.graphs.form import Form
from mpecblp.graphs.graph import Values
from mpecblp.spec.methods import NFXP


@dataclass(frozen=True)
class Shard:
    form: Form
    data: Values
    cold: Array  # the first unknowns under plain logit
    within: Array | float  # the log shares within nests, which nested logit takes off ρ times
    moments: tuple[slice, ...]  # each equation's place among the moments
    keep: bool  # whether memory allows its probabilities to be kept between passes


@dataclass(frozen=True)
class Sums:
    """All that the outer search needs from some markets; its size does not grow with them."""

    moments: Array  # M: z′ outcome
    slope: Array  # M × P: its derivative in θ
    error: float  # the largest residual of the share equations
    steps: int  # share evaluations, in the batch that took most
    jacobians: int

    def __add__(self, other: Sums) -> Sums:
        return Sums(
            self.moments + other.moments,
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
    inverse: list[Array]  # of each block's own Jacobian
    coupling: dict[tuple[int, int], Array]  # the Jacobian's blocks below the diagonal


def block_times(block: Array, x: Array) -> Array:
    """The product with a Jacobian block, which is a column where it is diagonal."""
    return block * x if block.shape[-1] == 1 else block @ x


def block_solve(block: Array, x: Array) -> Array:
    try:
        return x / block if block.shape[-1] == 1 else np.linalg.solve(block, x)
    except np.linalg.LinAlgError:
        return np.full(x.shape, np.nan)


def _transposed(block: Array) -> Array:
    return block if block.shape[-1] == 1 else block.swapaxes(1, 2)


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
            y = y + near.values["tangent0"] @ (theta - near.values["theta"])
        start = Start(y, near.inverse[0])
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
    """Solve the remaining blocks in turn, and apply the implicit function theorem to each."""
    form, inverse, coupling, error = shard.form, [], {}, 0.0
    for a, name in enumerate(form.unknowns):
        if a:
            values[name] = np.zeros(shard.cold.shape)
        residual, own = form.run(values, ("residual", a), ("jacobian", a, a))
        inverse.append(1 / own if own.shape[-1] == 1 else inverses(own))
        if a:
            values[name] = -block_times(inverse[a], residual)
        else:
            error = float(np.abs(residual).max())
        earlier = [("jacobian", a, b) for b in range(a) if form.node(("jacobian", a, b))]
        change, *blocks = form.run(values, ("jacobian_theta", a), *earlier)
        for (_, _, b), block in zip(earlier, blocks, strict=True):
            coupling[a, b] = block
            change = change + block_times(block, values[f"tangent{b}"])
        values[f"tangent{a}"] = -block_times(inverse[a], change)
    outcomes, totals = [], []
    for e in range(len(shard.moments)):
        outcome, tangent = form.run(values, ("outcome", e), ("outcome_tangent", e))
        both, z = np.concatenate([outcome, tangent], axis=2), values[f"z{e}"]
        rows = outcome.size
        totals.append(z.reshape(rows, z.shape[2]).T @ both.reshape(rows, -1))
        outcomes.append(outcome)
    total = np.vstack(totals)
    if not np.isfinite(total).all() or not np.isfinite(values[f"tangent{len(inverse) - 1}"]).all():
        return None
    sums = Sums(total[:, 0], total[:, 1:], error, equations.evaluations, equations.jacobians + 1)
    values.pop("log_jacobian0", None)
    return Solved(
        sums, values if shard.keep else form.without_kept(values), outcomes, inverse, coupling
    )


def pulls(shard: Shard, pull: Array) -> Values:
    """The gradient of pull′·moments with respect to each outcome."""
    return {
        f"pull{e}": shard.data[f"z{e}"] @ pull[rows, None] for e, rows in enumerate(shard.moments)
    }


def with_multipliers(shard: Shard, solved: Solved, pull: Array) -> Values:
    """The values with the multipliers that make pull′·moments stationary in the unknowns."""
    values = {**solved.values, **pulls(shard, pull)}
    blocks = len(solved.inverse)
    for a in reversed(range(blocks)):
        gradient = np.zeros(shard.cold.shape)
        if a < len(shard.moments):
            gradient = gradient + shard.form.run(values, ("outcome_gradient", a))[0]
        for later in range(a + 1, blocks):
            if (later, a) in solved.coupling:
                gradient += block_times(
                    _transposed(solved.coupling[later, a]), values[f"multiplier{later}"]
                )
        values[f"multiplier{a}"] = -block_times(_transposed(solved.inverse[a]), gradient)
    return values


def shard_curvature(shard: Shard, solved: Solved, pull: Array) -> Array:
    """The P × P Hessian of pull′·moments along the solutions."""
    values = with_multipliers(shard, solved, pull)
    return shard.form.run(values, ("reduced_hessian",))[0].sum(axis=0)
