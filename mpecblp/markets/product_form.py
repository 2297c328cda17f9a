"""The market equations with one unknown a product, for any demand model, with or without supply."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mpecblp.economics.demand import DemandGraph
from mpecblp.economics.economy import Direct, Integral, Local, Shifted
from mpecblp.graphs.block import Block
from mpecblp.graphs.cells import ONE, Cell, Slopes, add, gradients
from mpecblp.graphs.graph import node
from mpecblp.graphs.matrix import Matrix, total
from mpecblp.markets.form import Form
from mpecblp.markets.sweep import Loading, Move, Sweep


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
            per_quantity = per_share if self.units is ONE else per_share * self.units.reciprocal()
            found.append(self.marginal_profit * per_quantity)
        if "elasticity" in self.unknowns:
            response = self.price * self.own_response
            if by_units := self.economy.purchase.elasticity:
                response += Cell(Matrix.of(by_units)) * found[0]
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
    def _direct(self) -> dict[int, Local]:
        outcomes = enumerate(self.economy.outcomes)
        return {e: o.of(self) for e, o in outcomes if isinstance(o, Direct)}

    @cached_property
    def _integrals(self) -> dict[int, Cell]:
        outcomes = enumerate(self.economy.outcomes)
        return {e: o.integrand(self) for e, o in outcomes if isinstance(o, Integral)}

    @node
    def outcome(self, e: int) -> Matrix:
        return self._direct[e].value if e in self._direct else self.integral(self._integrals[e])

    def outcome_left(self, e: int, b: int, z: Matrix) -> Matrix | None:
        if e in self._integrals:
            block = self.block(self._integrals[e], {self._leaf(b): ONE})
            return None if block is None else block.transposed().times(z).T
        slopes = self._direct[e].slopes
        return None if b not in slopes else (z if (slope := slopes[b]) is None else z * slope).T

    def outcome_theta(self, e: int) -> Matrix | None:
        return self._changed(self._integrals[e]) if e in self._integrals else None

    @node
    def outcome_tangent(self, e: int) -> Matrix:
        if e in self._direct:
            slopes = self._direct[e].slopes.items()
            return total(self.tangent(b) if x is None else self.tangent(b) * x for b, x in slopes)
        return self._changed(self._integrals[e], len(self.unknowns))

    @cached_property
    def _loadings(self) -> dict[Cell, Loading]:
        """For each leaf that θ moves, how much a unit of each coefficient moves it."""
        economy, kinds = self.economy, list(enumerate(self.economy.kinds))
        paired = [k for own in economy.pairs for k in own]
        parts = [[k for k, _ in kinds if k not in paired], *economy.pairs]
        others = "rho", "slope", "conduct"
        tastes = [[k for k in own if economy.kinds[k] not in others] for own in parts]
        found = [(leaf, self.x, own) for leaf, own in zip(self.utilities, tastes, strict=True)]
        for n, (rho, (_, own)) in enumerate(zip(self.rho, economy.nests, strict=True)):
            found.append((rho, self.input(f"x_rho{n}", "JK"), list(own)))
        if len(self.unknowns) > 1:
            x, priced = self.input("x_slope", "JK"), np.flatnonzero(economy.priced)
            pairs = zip(self.slopes, parts, strict=True)
            found += [(leaf, x, [k for k in own if k in priced]) for leaf, own in pairs]
            for name, k in economy.estimated:
                found.append((self.parameter(name), self.input("x_conduct", "JK"), [k]))
        return {leaf: Loading(x, own, self.tastes) for leaf, x, own in found if own}

    @cached_property
    def _leaves(self) -> list[Cell]:
        return list(dict.fromkeys([*map(self._leaf, range(len(self.unknowns))), *self._loadings]))

    @cached_property
    def _sweeps(self) -> list[Sweep]:
        """By how many of the first blocks of unknowns follow their tangents."""
        slopes, found = Slopes(self._leaves), []
        for blocks in range(len(self.unknowns) + 1):
            tangents = {self._leaf(a): self.tangent(a) for a in range(blocks)}
            moves = {x: Move(tangents.get(x), self._loadings.get(x)) for x in self._leaves}
            found.append(Sweep(slopes, moves, self.tastes, self.w, self.shape))
        return found

    def _changed(self, cell: Cell, blocks: int = 0) -> Matrix:
        """The derivative of a cell's integral in θ, J × P."""
        return self._sweeps[blocks].integral(cell).spread(self.size("J"), self.size("P"))

    def _share_jacobians(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """∂s/∂δ, ∂s/∂θ, ∂s₀/∂δ and ∂s₀/∂θ."""
        inside, outside = self.choice.probabilities, self.choice.outside
        return (
            self.jacobian_of(inside, {self.utility: ONE}),
            self._changed(inside),
            -self.integral(self.economy.choice.from_outside(self)).T,
            self._sweeps[0].integral(outside).column_maxima(),  # its rows are all alike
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
        return self._changed(self._integrands[a])

    @node
    def change(self, a: int) -> Matrix:
        return self._changed(self._integrands[a], a) if a else self.jacobian_theta(0)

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
        found = zip(self._leaves, gradients(lagrangian, self._leaves), strict=True)
        return {leaf: gradient for leaf, gradient in found if gradient is not None}

    def bend(self, a: int, b: int) -> Block | None:
        block = self.block(self._gradients[self._leaf(a)], {self._leaf(b): ONE})
        own = self._direct_bends(a, b)
        if not own:
            return block
        block = block or Block(None)
        return replace(block, diagonal=total([*own, *filter(None, [block.diagonal])]))

    def _direct_bends(self, a: int, b: int) -> list[Matrix]:
        """The diagonals that curved outcomes add to a block of the Hessian."""
        bends = ((e, local.bends.get((max(a, b), min(a, b)))) for e, local in self._direct.items())
        return [self.pull(e) * bend for e, bend in bends if bend is not None]

    def bend_theta(self, a: int) -> Matrix:
        return self._changed(self._gradients[self._leaf(a)])

    def _in_theta(self, blocks: int) -> Matrix:
        """The Hessian's rows for θ, times the tangents of the first blocks and then of θ."""
        loaded = [
            (self._gradients[x], own) for x, own in self._loadings.items() if x in self._gradients
        ]
        parts = [part for pair in loaded for part in self._sweeps[blocks].against(*pair)]
        parts = parts or [Matrix.of(0.0).spread(self.size("P"), self.size("P"))]
        if not loaded:
            return parts[0]
        slope = total(own.summed(cell.value.spread(*self.shape)) for cell, own in loaded)
        return self.tastes.with_own_curvature(total(parts), slope, self.w)

    def bend_corner(self) -> Matrix:
        return self._in_theta(0)

    @node
    def bend_along(self, a: int) -> Matrix:
        parts = [self._changed(self._gradients[self._leaf(a)], len(self.unknowns))]
        for b in range(len(self.unknowns)):
            parts += [self.tangent(b) * bend for bend in self._direct_bends(a, b)]
        return total(parts)

    def hessian_between(self) -> Matrix:
        """The logarithms move alike along any tangent, so they add nothing here either."""
        return self.reduced_hessian()

    @node
    def reduced_hessian(self) -> Matrix:
        parts = (self.tangent(a).T @ self.bend_along(a) for a in range(len(self.unknowns)))
        return total(parts) + self._in_theta(len(self.unknowns))
