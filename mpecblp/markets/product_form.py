"""The market equations with one unknown a product, for any demand model, with or without supply."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array
from mpecblp.economics.demand import DemandGraph
from mpecblp.economics.economy import Direct, Integral, Shifted
from mpecblp.graphs.block import Block
from mpecblp.graphs.cells import ONE, Cell, add, derivatives, gradients, tangents
from mpecblp.graphs.graph import node
from mpecblp.graphs.matrix import Matrix, total
from mpecblp.markets.form import Form
from mpecblp.markets.response import Response


class ProductForm(DemandGraph, Form):
    """log(s/s₀) = log(S/S₀); then the pricing conditions and the definition of elasticities."""

    anchors = ("probabilities", "outside")

    @property
    def unknowns(self) -> tuple[str, ...]:
        return self.economy.unknowns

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
        if a == 0:
            return self.utility
        return self.markup if self.unknowns[a] == "markup" else self.elasticity

    @node
    def residual(self, a: int) -> Matrix:
        if a == 0:
            return self._against_data(self.shares(), self._outside_share, True)
        return self.integral(self._integrands[a])

    @cached_property
    def _outside_share(self) -> Matrix:
        return self.choice.outside.value @ self.w.T

    def _against_data(self, shares: Matrix, outside: Matrix, odds: bool) -> Matrix:
        ratio = shares / self.input("share", "J1")
        return (ratio * (self.input("outside_share", "11") / outside) if odds else ratio).log()

    @cached_property
    def _shifted(self) -> Shifted:
        return self.economy.choice.shifted(self, self.input("shift", "J1"))

    @node
    def nearby_residual(self, odds: bool) -> Matrix:
        return self._against_data(self._shifted.shares, self._shifted.outside @ self.w.T, odds)

    @node
    def nearby(self, name: str) -> Matrix:
        return self._shifted.probabilities if name == "probabilities" else self._shifted.outside

    @node
    def damping(self) -> Matrix:
        return self.economy.choice.damping(self)

    @cached_property
    def _direct(self) -> dict[int, tuple[int, Matrix, Matrix | None, Matrix | None]]:
        """By outcome: its block, its value and its two derivatives."""
        outcomes = enumerate(self.economy.outcomes)
        return {e: (o.block, *o.of(self)) for e, o in outcomes if isinstance(o, Direct)}

    @cached_property
    def _integrals(self) -> dict[int, Cell]:
        outcomes = enumerate(self.economy.outcomes)
        return {e: o.integrand(self) for e, o in outcomes if isinstance(o, Integral)}

    @node
    def outcome(self, e: int) -> Matrix:
        return self._direct[e][1] if e in self._direct else self.integral(self._integrals[e])

    def outcome_left(self, e: int, b: int, z: Matrix) -> Matrix | None:
        if e in self._integrals:
            block = self.block(self._integrals[e], {self._leaf(b): ONE})
            return None if block is None else block.transposed().times(z).T
        own, _, slope, _ = self._direct[e]
        return None if own != b else (z if slope is None else z * slope).T

    def outcome_theta(self, e: int) -> Matrix | None:
        return self._by_theta(self._integrals[e]) if e in self._integrals else None

    @node
    def outcome_tangent(self, e: int) -> Matrix:
        if e in self._direct:
            own, _, slope, _ = self._direct[e]
            return self.tangent(own) if slope is None else self.tangent(own) * slope
        parts = [self._by_theta(self._integrals[e])]
        for b in range(len(self.unknowns)):
            if (block := self.block(self._integrals[e], {self._leaf(b): ONE})) is not None:
                parts.append(block.times(self.tangent(b)))
        return total(parts)

    @cached_property
    def _seeds(self) -> list[dict[Cell, Cell]]:
        """For each direction, how a unit of its coefficient moves the leaves."""
        found = []
        for k, kind in enumerate(self.economy.kinds):
            levels = zip(self.rho, self.economy.nests, strict=True)
            leaves = [rho for rho, (_, directions) in levels if k in directions]
            if kind not in ("rho", "slope"):
                leaves.append(self.utility)
            if self.economy.priced[k] and len(self.unknowns) > 1:
                leaves.append(self.slope)
            found.append({leaf: Cell(self._loadings[leaf].column(k)) for leaf in leaves})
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
            derivative = derivatives([cell], {self.utility: ONE}, self.everything)[0]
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
        return total(parts or [Matrix.of(0.0).spread(self.size("J"), self.size("P"))])

    def _share_jacobians(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """∂s/∂δ, ∂s/∂θ, ∂s₀/∂δ and ∂s₀/∂θ."""
        inside, outside = self.choice.probabilities, self.choice.outside
        return (
            self.jacobian_of(inside, {self.utility: ONE}),
            self._by_theta(inside),
            -self.integral(self.economy.choice.from_outside(self)).T,
            self._by_theta(outside).T.row_maxima().T,  # its rows are all alike
        )

    @cached_property
    def _log_jacobians(self) -> list[Matrix]:
        totals = (self.shares(), self.shares(), self._outside_share, self._outside_share)
        pairs = enumerate(zip(self._share_jacobians(), totals, strict=True))
        return [self.keep(f"log_jacobian{i}", part / size) for i, (part, size) in pairs]

    def logarithms(self) -> list[tuple[Matrix, Matrix, Matrix]]:
        weights, by = self.multiplier(0), self._log_jacobians
        return [(weights, by[0], by[1]), (-weights.column_sums(), by[2], by[3])]

    @node
    def own_jacobian(self, a: int) -> Matrix:
        if a == 0:
            return self._log_jacobians[0] - self._log_jacobians[2]
        return self.jacobian_of(self._integrands[a], {self._leaf(a): ONE})

    @node
    def jacobian(self, a: int, b: int) -> Matrix | None:
        block = self.block(self._integrands[a], {self._leaf(b): ONE})
        return None if block is None else block.matrix()

    @node
    def jacobian_theta(self, a: int) -> Matrix:
        if a == 0:
            return self._log_jacobians[1] - self._log_jacobians[3]
        return self._by_theta(self._integrands[a])

    def _move(self, p: int, blocks: int) -> dict[Cell, Cell]:
        """How parameter p moves the leaves, with the first `blocks` following their tangents."""
        v = self.tastes.v.T.column(p).T
        move = {
            leaf: seed.value * v for leaf, seed in self._seeds[self.economy.direction[p]].items()
        }
        for a in range(blocks):
            own, leaf = self.tangent(a).column(p), self._leaf(a)
            move[leaf] = own + move[leaf] if leaf in move else own
        return {leaf: Cell(value) for leaf, value in move.items()}

    @node
    def change(self, a: int) -> Matrix:
        if a == 0:
            return self.jacobian_theta(0)
        units = np.eye(self.size("P"))[:, None]
        moved = (tangents([self._integrands[a]], self._move(p, a))[0] for p in range(len(units)))
        return total(self.integral(x) * unit for x, unit in zip(moved, units, strict=True) if x)

    @node
    def pulled_back(self, b: int) -> Matrix | None:
        later = [Cell(self.multiplier(a)) * x for a, x in enumerate(self._integrands) if a > b]
        gradient = gradients(add(later), [self._leaf(b)])[0] if later else None
        return None if gradient is None else self.integral(gradient)

    @cached_property
    def _own_factors(self) -> list[list[list[Matrix]]]:
        found = []
        for a, integrand in enumerate(self._integrands):
            block = self.block(integrand, {self._leaf(a): ONE})
            assert block is not None
            assert block.diagonal is not None
            scale = Matrix.of(1.0) if a else self.shares().reciprocal()
            terms = [[left * scale, right, *pool.factors] for left, right, pool in block.products]
            found.append([[block.diagonal * scale], *terms])
        ones = Matrix.of(1.0).spread(self.size("J"), 1)
        found[0].append([ones, -self._log_jacobians[2].T])
        return found

    @node
    def _own_factor(self, a: int, term: int, k: int) -> Matrix:
        return self._own_factors[a][term][k]

    def own_factors(self, a: int) -> list[list[Matrix]]:
        self._own_factor(a, 0, 0)  # which builds them all
        terms = enumerate(self._own_factors[a])
        return [[self._own_factor(a, term, k) for k in range(len(parts))] for term, parts in terms]

    @cached_property
    def _gradients(self) -> dict[Cell, Cell]:
        """The derivative of each agent's Lagrangian with respect to each leaf."""
        scales: list[Matrix] = [self.multiplier(a) for a in range(len(self.unknowns))]
        scales[0] = scales[0] / self.shares()
        lagrangian = add(Cell(s) * x for s, x in zip(scales, self._integrands, strict=True))
        lagrangian -= Cell(self.multiplier(0) / self._outside_share) * self.choice.outside
        for e, cell in self._integrals.items():
            lagrangian += Cell(self.pull(e)) * cell
        leaves = [self._leaf(a) for a in range(len(self.unknowns))]
        leaves += [leaf for seeds in self._seeds for leaf in seeds if leaf not in leaves]
        found = zip(leaves, gradients(lagrangian, leaves), strict=True)
        return {leaf: gradient for leaf, gradient in found if gradient is not None}

    def bend(self, a: int, b: int) -> Block | None:
        block = self.block(self._gradients[self._leaf(a)], {self._leaf(b): ONE})
        own = self._direct_bends(a) if a == b else []
        if not own:
            return block
        block = block or Block(None)
        return replace(block, diagonal=total([*own, *filter(None, [block.diagonal])]))

    def _direct_bends(self, a: int) -> list[Matrix]:
        """The diagonals that curved functions of block a add to its Hessian."""
        bends = ((e, bend) for e, (b, _, _, bend) in self._direct.items() if b == a)
        return [self.pull(e) * bend for e, bend in bends if bend is not None]

    def bend_theta(self, a: int) -> Matrix:
        return self._by_theta(self._gradients[self._leaf(a)])

    @cached_property
    def _loadings(self) -> dict[Cell, Matrix]:
        """For each leaf that θ moves, how much a unit of each of the K coefficients moves it."""
        found: dict[Cell, Matrix] = {self.utility: self.x}
        found |= {rho: self.input(f"x_rho{n}", "JK") for n, rho in enumerate(self.rho)}
        if len(self.unknowns) > 1:
            found[self.slope] = self.input("x_slope", "JK")
        return found

    def _by_direction(self, by_leaf: Mapping[Cell, Cell | None]) -> Matrix:
        """Derivatives with respect to the leaves, as derivatives in the K coefficients."""
        cells = ((x, by_leaf.get(leaf)) for leaf, x in self._loadings.items())
        return total(x.T @ cell.value.spread(*self.shape) for x, cell in cells if cell is not None)

    def _curvature(self, k: int) -> Matrix:
        parts = []
        for leaf in (leaf for leaf in self._loadings if leaf in self._gradients):
            x = self._loadings[leaf]
            response, others = self._changes(self._gradients[leaf])
            if response is not None and k in self._moving:
                parts += response.projected(x, k)
            if (change := others[k]) is not None:
                parts.append(x.T @ change.value.spread(*self.shape))
        return total(parts)

    def bend_corner(self) -> Matrix:
        slope = self._by_direction(self._gradients)
        return self.tastes.second_order(self._curvature, slope, self._weighted, self.w)

    @cached_property
    def _swept(self) -> list[tuple[Array, dict[Cell, Cell | None]]]:
        """For each parameter, its unit row and the gradients' tangents along the solutions."""
        outputs, found = list(self._gradients.values()), []
        for p, unit in enumerate(np.eye(self.size("P"))[:, None]):
            changes = tangents(outputs, self._move(p, len(self.unknowns)))
            found.append((unit, dict(zip(self._gradients, changes, strict=True))))
        return found

    @node
    def bend_along(self, a: int) -> Matrix:
        columns = ((unit, changes[self._leaf(a)]) for unit, changes in self._swept)
        parts = [self.integral(change) * unit for unit, change in columns if change is not None]
        return total(parts + [self.tangent(a) * bend for bend in self._direct_bends(a)])

    def hessian_between(self) -> Matrix:
        """The logarithms move alike along any tangent, so they add nothing here either."""
        return self.reduced_hessian()

    @node
    def reduced_hessian(self) -> Matrix:
        parts = [self.tangent(a).T @ self.bend_along(a) for a in range(len(self.unknowns))]
        for unit, changes in self._swept:
            by_theta = self.tastes.rows_by_parameter(self._by_direction(changes)) * self._weighted
            parts.append(by_theta.row_sums() * unit)
        slope = self._by_direction(self._gradients)
        return self.tastes.with_own_curvature(total(parts), slope, self.w)
