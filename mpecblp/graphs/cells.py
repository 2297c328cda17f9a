"""One chain rule for every model whose agents interact with products only through sums.

A `Cell` is a J × I array with one entry for each product and agent. It is built from elementwise
operations and from pools, which sum over the products of the market, a nest or a firm. An agent's
J × J Jacobian is then diagonal plus one rank-one term a pool, so its sum over agents is a few
matrix products. CasADi's own differentiation would need a sweep for each product.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from mpecblp.graphs.matrix import Matrix

Links = Callable[["Cell"], list[tuple["Cell", "Cell | Pool"]]]


class Cell:
    """A J × I expression, stored as one row or one column where the others repeat it."""

    def __init__(self, value: Matrix, links: Links = lambda _: []) -> None:
        self.value = value
        self._links = links

    @functools.cached_property
    def links(self) -> list[tuple[Cell, Cell | Pool]]:
        """Each operand, with the derivative with respect to it."""
        return self._links(self)

    def __neg__(self) -> Cell:
        return MINUS_ONE * self

    def __add__(self, other: Cell) -> Cell:
        return Cell(self.value + other.value, lambda _: [(self, ONE), (other, ONE)])

    def __sub__(self, other: Cell) -> Cell:
        return Cell(self.value - other.value, lambda _: [(self, ONE), (other, MINUS_ONE)])

    def __mul__(self, other: Cell) -> Cell:
        if ONE in (self, other):
            return other if self is ONE else self
        if self is MINUS_ONE is other:
            return ONE
        return Cell(self.value * other.value, lambda _: [(self, other), (other, self)])

    def exp(self) -> Cell:
        return Cell(self.value.exp(), lambda result: [(self, result)])

    def log(self) -> Cell:
        return Cell(self.value.log(), lambda _: [(self, self.reciprocal())])

    def reciprocal(self) -> Cell:
        return Cell(self.value.reciprocal(), lambda result: [(self, -result * result)])


class Change(Cell):
    """A cell that only carries a derivative along, for others whose values are found otherwise."""

    def __init__(self, links: Links) -> None:
        super().__init__(ONE.value, links)


ONE, MINUS_ONE = Cell(Matrix.of(1.0)), Cell(Matrix.of(-1.0))


def add(terms: Iterable[Cell]) -> Cell:
    return functools.reduce(operator.add, terms)


class Pool:
    """Σ_k M_jk x_ki over products, with M = `left` · `right`′ or, without them, all ones."""

    outer: Groups | None = None  # groups from which none of its sums reaches out

    def __init__(self, shape: tuple[int, int], *factors: Matrix) -> None:
        self.shape, self.factors = shape, factors

    def lies_in(self, other: Pool) -> bool:
        inside = self.outer is not None and self.outer.lies_in(other)
        return inside or (self is other and isinstance(other, Groups))

    def __call__(self, cell: Cell) -> Cell:
        return Cell(self.over(cell.value.spread(*self.shape)), lambda _: [(cell, self)])

    def over(self, x: Matrix) -> Matrix:
        return self.factors[0] @ (self.factors[1].T @ x) if self.factors else x.column_sums()

    @functools.cached_property
    def transposed(self) -> Pool:
        return self

    @functools.cached_property
    def mask(self) -> Matrix | None:
        return self.factors[0] @ self.factors[1].T if self.factors else None


class Groups(Pool):
    """Sums within the groups of a partition, given as a J × H matrix of indicators."""

    def __init__(self, shape: tuple[int, int], indicators: Matrix) -> None:
        super().__init__(shape, indicators, indicators)


class Nests(Groups):
    """Groups so few that the chain rule can take them one at a time, where others cut across."""

    def __init__(
        self, shape: tuple[int, int], indicators: Matrix, outer: Groups | None = None
    ) -> None:
        super().__init__(shape, indicators)
        self.outer = outer
        self.members = [Cell(indicators.column(h)) for h in range(indicators.shape[1])]


class Weighed(Pool):
    """Sums within groups, weighed between them: M = `members` · `between` · `members`′."""

    def __init__(
        self, shape: tuple[int, int], members: Matrix, between: Matrix, *factors: Matrix
    ) -> None:
        super().__init__(shape, *factors)
        self._members, self._between = members, between

    def over(self, x: Matrix) -> Matrix:
        return self._members @ (self._between @ (self._members.T @ x))

    @functools.cached_property
    def transposed(self) -> Pool:
        return Weighed(self.shape, self._members, self._between.T, *self.factors[::-1])


class Written(Pool):
    """Any M, written out."""

    def __init__(self, shape: tuple[int, int], matrix: Matrix, outer: Groups | None = None) -> None:
        super().__init__(shape, matrix)
        self.outer = outer

    def within(self, pool: Pool) -> Written:
        """Its sums, kept to the market or to each group."""
        if not isinstance(pool, Groups) or pool.mask is None:
            return self
        return Written(self.shape, self.factors[0] * pool.mask, pool)

    def over(self, x: Matrix) -> Matrix:
        return self.factors[0] @ x

    @functools.cached_property
    def transposed(self) -> Pool:
        return Written(self.shape, self.factors[0].T, self.outer)

    @functools.cached_property
    def mask(self) -> Matrix | None:
        return self.factors[0]


@dataclass
class Derivative:
    """∂X_ji/∂y_ki = diagonal_ji·[j = k] + Σ left_ji M_jk right_ki, with `left` by (right, M)."""

    diagonal: Cell | None
    terms: dict[tuple[Cell, Pool], Cell]

    def __add__(self, other: Derivative) -> Derivative:
        diagonals = [d for d in (self.diagonal, other.diagonal) if d is not None]
        terms = dict(self.terms)
        for key, left in other.terms.items():
            terms[key] = terms[key] + left if key in terms else left
        return Derivative(add(diagonals) if diagonals else None, terms)

    def own(self) -> Cell:
        """∂X_ji/∂y_ji."""
        parts = [left * right for (right, _), left in self.terms.items()]
        return add(parts if self.diagonal is None else [self.diagonal, *parts])

    def through(self, link: Cell | Pool, market: Pool) -> Derivative:
        """The derivative after one more operation."""
        if isinstance(link, Cell):
            diagonal = None if self.diagonal is None else link * self.diagonal
            return Derivative(diagonal, {key: link * left for key, left in self.terms.items()})
        own = [] if self.diagonal is None else [self.diagonal]
        pieces: list[tuple[Cell, Cell, Pool]] = []
        for (right, pool), left in self.terms.items():
            if pool is market or link.lies_in(pool):
                pieces.append((link(left), right, pool))
            elif link is market or pool.lies_in(link):
                own.append(pool.transposed(left) * right)
            elif isinstance(pool, Nests):  # nests cut across firms: take them one at a time
                pieces += [(link(left * h), right * h, market) for h in pool.members]
            elif isinstance(link, Nests):
                pieces += [(h, pool.transposed(left * h) * right, market) for h in link.members]
            else:
                raise NotImplementedError("a sum within firms of a sum within firms")
        if own:
            pieces.append((ONE, add(own), link))
        parts = (Derivative(None, {(right, pool): left}) for left, right, pool in pieces)
        return sum(parts, Derivative(None, {}))


def _in_order(outputs: Sequence[Cell]) -> list[Cell]:
    """Every cell that the outputs depend on, operands first."""
    done: dict[Cell, None] = {}
    pending = [(cell, False) for cell in outputs]
    while pending:
        cell, ready = pending.pop()
        if ready:
            done[cell] = None
        elif cell not in done:
            pending.append((cell, True))
            pending.extend((operand, False) for operand, _ in cell.links)
    return list(done)


class Slopes:
    """Each cell's slopes in its sources: the `leaves`, and the sums that it takes elementwise.

    `pools` has the operand and the pool of each such sum that depends on a leaf.
    """

    def __init__(self, leaves: Iterable[Cell]) -> None:
        self._found = {leaf: {leaf: ONE} for leaf in leaves}
        self.pools: dict[Cell, tuple[Cell, Pool]] = {}

    def of(self, output: Cell) -> dict[Cell, Cell]:
        for cell in () if output in self._found else _in_order([output]):
            if cell in self._found:
                continue
            own: dict[Cell, Cell] = {}
            for operand, link in cell.links:
                if isinstance(link, Cell):
                    for source, slope in self._found[operand].items():
                        own[source] = own[source] + link * slope if source in own else link * slope
                elif self._found[operand]:
                    self.pools[cell], own = (operand, link), {cell: ONE}
            self._found[cell] = own
        return self._found[output]


def derivatives(
    outputs: Sequence[Cell], seeds: Mapping[Cell, Cell], market: Pool
) -> list[Derivative | None]:
    """Each output's Jacobian in a variable y_j that moves the leaves of product j by `seeds`."""
    found = {leaf: Derivative(seed, {}) for leaf, seed in seeds.items()}
    for cell in _in_order(outputs):
        parts = [found[x].through(link, market) for x, link in cell.links if x in found]
        if parts:
            found[cell] = functools.reduce(operator.add, parts)
    return [found.get(cell) for cell in outputs]


def gradients(output: Cell, leaves: Sequence[Cell]) -> list[Cell | None]:
    """The derivative of Σ_j output_ji with respect to each entry of each leaf."""
    order = _in_order([output])
    moving = set(leaves)
    for cell in order:
        if any(operand in moving for operand, _ in cell.links):
            moving.add(cell)
    found = {output: ONE}
    for cell in reversed(order):
        for operand, link in cell.links if cell in found else []:
            if operand in moving:
                back = found[cell]
                part = link.transposed(back) if isinstance(link, Pool) else link * back
                found[operand] = found[operand] + part if operand in found else part
    return [found.get(leaf) for leaf in leaves]
