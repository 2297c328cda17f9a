"""The market equations with one unknown a product, for any demand model, with or without supply."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from mpecblp.graphs.block import Block
from mpecblp.graphs.cells import ONE, Cell, add, derivatives, gradients, tangents
from mpecblp.graphs.demand import DemandGraph
from mpecblp.graphs.form import Form
from mpecblp.graphs.logit import Shifted
from mpecblp.graphs.matrix import Matrix, total
from mpecblp.graphs.response import Response


class ProductForm(DemandGraph, Form):
    """log(s/s₀) = log(S/S₀); then the pricing conditions and the definition of elasticities."""

    anchors = ("probabilities", "outside")

    @property
    def unknowns(self) -> tuple[str, ...]:
        return self.structure.unknowns

    @cached_property
    def slope(self) -> Cell:
        return Cell(self.input("x_slope", "JK") @ self.tastes.b)  # the price's β is part of θ

    @cached_property
    def elasticity(self) -> Cell:
        return Cell(self.input("elasticity", "J1"))

    @cached_property
    def _integrands(self) -> list[Cell]:
        """Each equation before its sum over agents; the later ones relative to the share."""
        found = [self.choice.probabilities]
        per_share = Cell(self.input("share", "J1").reciprocal())
        if "markup" in self.unknowns:
            found.append(self.marginal_profit * per_share)
        if "elasticity" in self.unknowns:
            response = Cell(self.input("price", "J1")) * self.own_response
            found.append((self.elasticity * found[0] - response) * per_share)
        return found

    def _leaf(self, a: int) -> Cell:
        return self.utility if a == 0 else getattr(self, self.unknowns[a])

    def residual(self, a: int) -> Matrix:
        if a == 0:
            return self._against_data(self.shares, self._outside_share, True)
        return self.integral(self._integrands[a])

    @cached_property
    def _outside_share(self) -> Matrix:
        return self.choice.outside.value @ self.w.T

    def _against_data(self, shares: Matrix, outside: Matrix, odds: bool) -> Matrix:
        ratio = shares / self.input("share", "J1")
        return (ratio * (self.input("outside_share", "11") / outside) if odds else ratio).log()

    @cached_property
    def _shifted(self) -> Shifted:
        return self.choice.shifted(self.input("shift", "J1"), self.w)

    def nearby_residual(self, odds: bool) -> Matrix:
        return self._against_data(self._shifted.shares, self._shifted.outside @ self.w.T, odds)

    def nearby(self, name: str) -> Matrix:
        return self._shifted.probabilities if name == "probabilities" else self._shifted.outside

    def damping(self) -> Matrix:
        one = Matrix.of(1.0)
        return one - self.rho.value if self.structure.nests else one

    @cached_property
    def _cost(self) -> tuple[Matrix, Matrix, Matrix | None]:
        """The cost outcome f(p − η), and its first two derivatives in η."""
        cost = self.input("price", "J1") - self.markup.value
        if self.structure.costs == "linear":
            return cost, Matrix.of(-1.0), None
        # Below a floor the logarithm continues as its Taylor quadratic, so that a trial point
        # with a negative cost is a very bad point and not an undefined one.
        above = cost.at_least(self.input("cost_floor", "J1"))
        gap, inverse = cost / above - 1.0, above.reciprocal()
        return above.log() + gap - gap * gap * 0.5, (gap - 1.0) * inverse, -inverse * inverse

    def outcome(self, e: int) -> Matrix:
        return self._cost[0] if e else self.input("delta", "J1")

    def outcome_left(self, e: int, z: Matrix) -> Matrix:
        return (z * self._cost[1]).T if e else z.T

    def outcome_tangent(self, e: int) -> Matrix:
        return self.tangent(1) * self._cost[1] if e else self.tangent(0)

    @cached_property
    def _seeds(self) -> list[dict[Cell, Cell]]:
        """For each direction, how a unit of its coefficient moves the leaves."""
        found = []
        for k, kind in enumerate(self.structure.kinds):
            seeds = {}
            if kind == "rho":
                seeds[self.rho] = Cell(self.input("x_rho", "JK").column(k))
            elif kind != "slope":
                seeds[self.utility] = Cell(self.x.column(k))
            if self.structure.priced[k] and len(self.unknowns) > 1:
                seeds[self.slope] = Cell(self.input("x_slope", "JK").column(k))
            found.append(seeds)
        return found

    @cached_property
    def _weighted(self) -> Matrix:
        return self.tastes.v * self.w

    @cached_property
    def _moving(self) -> list[int]:
        """The directions that move utility."""
        return [k for k, seeds in enumerate(self._seeds) if self.utility in seeds]

    def _changes(self, cell: Cell) -> tuple[Response | None, list[Cell | None]]:
        """A cell's change in each direction: through utility, and through the other leaves."""
        if cell not in self._changed:
            derivative = derivatives([cell], {self.utility: ONE}, self.market)[0]
            others = (
                {x: s for x, s in seeds.items() if x is not self.utility} for seeds in self._seeds
            )
            response = Response(derivative, self.x, self.shape) if derivative else None
            self._changed[cell] = response, [tangents([cell], seeds)[0] for seeds in others]
        return self._changed[cell]

    @cached_property
    def _changed(self) -> dict[Cell, tuple[Response | None, list[Cell | None]]]:
        return {}

    def _by_theta(self, cell: Cell) -> Matrix:
        """The derivative of a cell's integral in θ, J × P."""
        response, others = self._changes(cell)
        parts = response.by_theta(self.tastes, self._weighted, self._moving) if response else []
        for k, change in enumerate(others):
            if change is not None:
                parts.append(
                    (change.value.spread(*self.shape) @ self._weighted.T) * self.tastes.select[[k]]
                )
        return total(parts or [Matrix.of(0.0).spread(self.sizes["J"], self.sizes["P"])])

    def _share_jacobians(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """∂s/∂δ, ∂s/∂θ, ∂s₀/∂δ and ∂s₀/∂θ."""
        inside, outside = self.choice.probabilities, self.choice.outside
        return (
            self.jacobian_of(inside, {self.utility: ONE}),
            self._by_theta(inside),
            -(outside.value * self.w) @ inside.value.T,
            self._by_theta(outside).T.row_maxima().T,  # its rows are all alike
        )

    @cached_property
    def _log_jacobians(self) -> list[Matrix]:
        totals = (self.shares, self.shares, self._outside_share, self._outside_share)
        pairs = enumerate(zip(self._share_jacobians(), totals, strict=True))
        return [self.keep(f"log_jacobian{i}", part / size) for i, (part, size) in pairs]

    def logarithms(self) -> list[tuple[Matrix, Matrix, Matrix]]:
        weights, by = self.multiplier(0), self._log_jacobians
        return [(weights, by[0], by[1]), (-weights.column_sums(), by[2], by[3])]

    def jacobian(self, a: int, b: int) -> Matrix | None:
        if a == 0:
            return None if b else self._log_jacobians[0] - self._log_jacobians[2]
        block = self.block(derivatives([self._integrands[a]], {self._leaf(b): ONE}, self.market)[0])
        return None if block is None else block.matrix()

    def jacobian_theta(self, a: int) -> Matrix:
        if a == 0:
            return self._log_jacobians[1] - self._log_jacobians[3]
        return self._by_theta(self._integrands[a])

    @cached_property
    def _gradients(self) -> dict[Cell, Cell]:
        """The derivative of each agent's Lagrangian with respect to each leaf."""
        scales = [self.multiplier(a) for a in range(len(self.unknowns))]
        scales[0] = scales[0] / self.shares
        lagrangian = add(Cell(s) * x for s, x in zip(scales, self._integrands, strict=True))
        lagrangian -= Cell(self.multiplier(0) / self._outside_share) * self.choice.outside
        leaves = [self._leaf(a) for a in range(len(self.unknowns))]
        leaves += [leaf for seeds in self._seeds for leaf in seeds if leaf not in leaves]
        found = zip(leaves, gradients(lagrangian, leaves), strict=True)
        return {leaf: gradient for leaf, gradient in found if gradient is not None}

    def bend(self, a: int, b: int) -> Block | None:
        if a == b == 1 and self.structure.costs and self._cost[2] is not None:
            return Block(self.pull(1) * self._cost[2])  # the equations are linear in η
        gradient = self._gradients[self._leaf(a)]
        return self.block(derivatives([gradient], {self._leaf(b): ONE}, self.market)[0])

    def bend_theta(self, a: int) -> Matrix:
        return self._by_theta(self._gradients[self._leaf(a)])

    @cached_property
    def _loadings(self) -> dict[Cell, Matrix]:
        """For each leaf that θ moves, how much a unit of each of the K coefficients moves it."""
        found = {self.utility: self.x}
        if self.structure.nests:
            found[self.rho] = self.input("x_rho", "JK")
        if len(self.unknowns) > 1:
            found[self.slope] = self.input("x_slope", "JK")
        return {leaf: x for leaf, x in found.items() if leaf in self._gradients}

    def _by_direction(self, by_leaf: Mapping[Cell, Cell | None]) -> Matrix:
        """Derivatives with respect to the leaves, as derivatives in the K coefficients."""
        cells = ((x, by_leaf[leaf]) for leaf, x in self._loadings.items())
        return total(x.T @ cell.value.spread(*self.shape) for x, cell in cells if cell is not None)

    def _curvature(self, k: int) -> Matrix:
        parts = []
        for leaf, x in self._loadings.items():
            response, others = self._changes(self._gradients[leaf])
            if response is not None and k in self._moving:
                parts += response.projected(x, k)
            if (change := others[k]) is not None:
                parts.append(x.T @ change.value.spread(*self.shape))
        return total(parts)

    def bend_corner(self) -> Matrix:
        slope = self._by_direction(self._gradients)
        return self.tastes.second_order(self._curvature, slope, self._weighted, self.w)

    def reduced_hessian(self) -> Matrix:
        """One tangent of the gradient for each parameter, along the solutions."""
        parameters, moves = range(len(self.structure.direction)), []
        for p, k in enumerate(self.structure.direction):
            v = self.tastes.v.T.column(p).T
            move = {leaf: seed.value * v for leaf, seed in self._seeds[k].items()}
            for a in range(len(self.unknowns)):
                own, leaf = self.tangent(a).column(p), self._leaf(a)
                move[leaf] = own + move[leaf] if leaf in move else own
            moves.append({leaf: Cell(value) for leaf, value in move.items()})
        columns = []
        for p in parameters:
            outputs = list(self._gradients.values())
            changes = dict(zip(self._gradients, tangents(outputs, moves[p]), strict=True))
            by_theta = self.tastes.rows_by_parameter(self._by_direction(changes)) * self._weighted
            column = by_theta.row_sums() + total(
                self.tangent(a).T @ self.integral(change)
                for a in range(len(self.unknowns))
                if (change := changes[self._leaf(a)]) is not None
            )
            columns.append(column * np.eye(len(parameters))[[p]])
        hessian = self.tastes.with_own_curvature(
            total(columns), self._by_direction(self._gradients), self.w
        )
        cost = self.bend(1, 1) if self.structure.costs else None
        return hessian if cost is None else hessian + cost.between(self.tangent(1), self.tangent(1))
