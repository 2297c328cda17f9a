"""Restrictions at one point: their values, derivatives and conflicts, and the optimum they bind."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array, Mask
from mpecblp.errors import ConvergenceError
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.diagnostics import RestrictionState
from mpecblp.estimators.mpec import GMMProgram
from mpecblp.estimators.objective import GMMPoint
from mpecblp.search.optimum import Optimum, Trace, Work
from mpecblp.search.verification import Binding, verify

Limits = tuple[Array, Array]
"""A floor and a ceiling for each row of the restrictions."""

FEASIBLE = 1e-7


@dataclass(frozen=True, kw_only=True)
class Restricted(Optimum[GMMPoint]):
    """`normals` gives the gradients of the binding restrictions, given the σ that are zero."""

    normals: Callable[[ZeroColumns], Array]
    states: list[RestrictionState]


def restriction_state(
    text: str, binding: Mask, multipliers: Array, slack: Array
) -> RestrictionState:
    return RestrictionState(
        restriction=text,
        binding=bool(binding.any()),
        rows_binding=int(binding.sum()),
        multiplier=float(multipliers[binding].sum()),
        slack=float(max(slack.min(), 0.0)),
    )


def restriction_states(optimum: Optimum[GMMPoint], size: float) -> list[RestrictionState]:
    """Under `size` times the weight."""
    states = optimum.states if isinstance(optimum, Restricted) else []
    return [{**state, "multiplier": state["multiplier"] * size} for state in states]


class Standing:
    """The restrictions at a point whose markets are solved, and the solver's last multipliers."""

    def __init__(
        self, point: GMMPoint, found: Array | None = None, claim: tuple[bool, str] = (True, "")
    ) -> None:
        self.point, self._found, self.claim = point, found, claim
        self.objective, self.layout = point.criterion, point.criterion.setup.layout
        self.x, rows = self.layout.variables(point.solution, point.params), self.layout.restrictions
        self.values = rows.values(self.x)[rows.means :]
        self.units = self.layout.units(self.x)[1][rows.rows]  # the natural size of each
        self.groups = {str(text): rows.texts == text for text in rows.texts}

    @staticmethod
    def at(solved: GMMPoint, params: Array) -> Standing:
        """At `params`, whose markets `solved` holds. No parameter is concentrated out."""
        return Standing(solved.criterion.whole().point(solved.solution, params))

    @cached_property
    def multipliers(self) -> Array:
        return self.objective.multipliers(self.point) if self._found is None else self._found

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        layout, system, solution = self.layout, self.layout.system, self.point.solution
        tangent = np.zeros((len(self.x), len(self.point.params)))
        tangent[layout.params], tangent[layout.g] = (
            np.diag(layout.space.scale),
            system.sum_jacobian(solution),
        )
        for solved, part in zip(solution.parts, layout.markets.parts, strict=True):
            for block, change in zip(part.blocks, solved.tangents, strict=True):
                tangent[block, system.theta] = change.reshape(-1, change.shape[2])
        tangent = (tangent / layout.space.scale)[:, self.objective.searched]
        jacobian = layout.restrictions.matrix(self.x)
        for k, column in enumerate(layout.restrictions.mean_columns):
            tangent[column] = -(jacobian[[k]] @ tangent)[0]
        return tangent, (jacobian @ tangent)[layout.restrictions.means :]

    @property
    def slopes(self) -> Array:
        """The restrictions' total derivatives in the scaled free parameters."""
        return self._derivatives[1]

    def bend(self, weights: Array) -> Array:
        """The Hessian of weights′·values, in the scaled free parameters."""
        rows, tangent = self.layout.restrictions, self._derivatives[0]
        if rows.linear:
            return np.zeros((tangent.shape[1],) * 2)
        own, rest = np.split(rows.matrix(self.x)[:, rows.mean_columns].toarray(), [rows.means])
        border = np.r_[0 * self.layout.g, -np.linalg.solve(own.T, weights @ rest), weights]
        at = GMMProgram(self.layout, self.objective.weighted).at(self.x)
        along = tangent[self.layout.markets.size :]
        return np.asarray(along.T @ at.elimination.curvature(0.0, border).hessian @ along)

    def slopes_by_parameter(self, zero: ZeroColumns) -> Array:
        """In the unscaled ones; for economic quantities, in the variance of a σ that is `zero`."""
        objective, economic = self.objective, self.layout.restrictions.economic

        def unscaled(where: Standing) -> Array:
            slopes = np.zeros((len(where.values), len(objective.searched)))
            slopes[:, objective.searched] = where.slopes * objective.scale
            return slopes

        def beside(params: Array) -> Array:
            if (point := objective.at(params, self.point)) is None:
                raise ConvergenceError("The shares cannot be inverted beside the estimate.")
            return unscaled(Standing(point))

        slopes = unscaled(self)
        if economic.any():
            slopes[economic] = zero.in_variances(beside, slopes, self.point.params)[economic]
        return slopes

    def verified(self, limits: Limits, work: Work, trace: Trace) -> Restricted:
        """In the directions that the binding restrictions leave open."""
        layout, (floor, ceiling), units = self.layout, limits, self.units
        multipliers = self.multipliers[layout.restrictions.rows]
        slack, natural = (
            np.minimum(self.values - floor, ceiling - self.values),
            self.slopes / units[:, None],
        )
        # An interior method ends with slack × multiplier near zero, so the larger of the two tells.
        room, price = slack / units, np.abs(multipliers) * units
        binding = (floor == ceiling) | ((room < 1e-5) & (price > room))

        def curvature(open_: Array) -> Array:
            program = self.objective.program()
            entries = program.at(self.x).hessian(1.0, self.multipliers)
            return program.hessian_pattern.between(entries, self._derivatives[0] @ open_)

        force = self.slopes.T @ multipliers
        verdict = verify(self.point, 0.0, Binding(natural[binding], force, curvature))
        if not room.min() > -FEASIBLE * max(1.0, np.abs(natural).max(initial=0)):
            verdict = verdict.with_faults("a restriction does not hold")
        states = [
            restriction_state(text, binding[rows], multipliers[rows], slack[rows])
            for text, rows in self.groups.items()
        ]

        def normals(zero: ZeroColumns) -> Array:
            return (self.slopes_by_parameter(zero) / units[:, None])[binding]

        return Restricted(
            self.point, verdict, *self.claim, work, trace, normals=normals, states=states
        )

    def conflict(self, limits: Limits) -> list[str]:
        """A smallest set of restrictions that cannot hold together once linearised, if any."""
        from scipy import optimize

        if not np.isfinite(self.values).all() or not np.isfinite(self.slopes).all():
            return []
        x, natural = self.point.x, self.slopes / self.units[:, None]
        room = optimize.Bounds(*(bound - x for bound in self.objective.bounds))

        def infeasible(texts: list[str]) -> bool:
            rows = np.any([self.groups[text] for text in texts], axis=0)
            low, high = (((limit - self.values) / self.units)[rows] for limit in limits)
            if not len(x):
                return bool((low > FEASIBLE).any() or (high < -FEASIBLE).any())
            within = optimize.LinearConstraint(natural[rows], low, high)
            return bool(optimize.milp(0 * x, bounds=room, constraints=within).status == 2)

        involved = list(self.groups)
        if not infeasible(involved):
            return []
        for text in list(involved):
            if (rest := [other for other in involved if other != text]) and infeasible(rest):
                involved = rest
        return involved

    def repeated(self, limits: Limits) -> Mask:
        """The equalities whose slopes are combinations of earlier ones'. Solvers fail on those."""
        found, basis = np.zeros(len(self.values), dtype=bool), np.zeros((0, self.slopes.shape[1]))
        for k in np.flatnonzero((limits[0] == limits[1]) & self.slopes.any(axis=1)):
            rest = self.slopes[k] - basis.T @ (basis @ self.slopes[k])
            found[k] = np.linalg.norm(rest) < 1e-9 * np.linalg.norm(self.slopes[k])
            basis = basis if found[k] else np.vstack([basis, rest / np.linalg.norm(rest)])
        return found

    def violated(self, limits: Limits) -> list[str]:
        allowed = FEASIBLE * self.units
        holds = (self.values > limits[0] - allowed) & (self.values < limits[1] + allowed)
        return [text for text, rows in self.groups.items() if not holds[rows].all()]
