"""The market equations under a `MarginRule`: the pricing conditions are (rule − η) / money = 0.

`ProductForm` differentiates the term in η. The rule's derivatives are found automatically, and
enter the nodes as further inputs, which `run` supplies.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array
from mpecblp.economics.rules import RuleGraph
from mpecblp.graphs.automatic import Differentiated, Seed
from mpecblp.graphs.block import Block
from mpecblp.graphs.graph import Values, node
from mpecblp.graphs.matrix import Matrix
from mpecblp.markets.product_form import ProductForm

_NAMES = ("delta", "markup")  # the blocks that a rule may read
_VALUE = "value"


class RuleForm(RuleGraph, ProductForm):
    @cached_property
    def _asked(self) -> dict[str, tuple[str, str | int | None]]:
        return {}

    @cached_property
    def _read(self) -> int:
        return 1 + self.rule.is_implicit

    @node
    def _scaled(self) -> Matrix:
        return self.rule_margins() / self.input("money", "11")

    def _rule(self, of: str, along: str | int | None) -> Matrix:
        """The rule's value, or the gradient `of` its Lagrangian in an input, differentiated again.

        That is `along` an input, or along θ with that many blocks on their tangents, or not at all.
        """
        self._asked[name := f"rule {of} {along}"] = of, along
        columns = "1" if along is None else "J" if along in _NAMES else "P"
        return self.input(name, ("P" if of == "theta" else "J", columns))

    def _seeds(self, along: str | int, values: Values) -> dict[str, Seed]:
        if isinstance(along, str):
            return {along: Seed(np.ones(values[along].shape[-2:]), by_row=True)}
        moving = range(min(along, self._read))
        tangents = {_NAMES[a]: Seed(values[self.tangent(a).name]) for a in moving}
        return {"theta": Seed(np.eye(self.size("P"))), **tangents}

    def _supplied(self, names: list[str], values: Values) -> Values:
        rule, found = Differentiated(self, self._scaled(), values), {}
        second: dict[str | int, dict[str, str]] = defaultdict(dict)
        for name in names:
            of, along = self._asked[name]
            if along is None:
                found[name] = rule.gradient(values[self.multiplier(1).name], of)
            elif of == _VALUE:
                found[name] = rule.slopes(self._seeds(along, values))
            else:
                second[along][name] = of
        for along, own in second.items():
            weights, seeds = values[self.multiplier(1).name], self._seeds(along, values)
            found |= zip(own, rule.bends(weights, list(own.values()), seeds), strict=True)
        return found

    def run(self, values: Values, *nodes: Matrix) -> list[Array]:
        if not (names := [name for name in self.inputs_of(nodes) if name in self._asked]):
            return super().run(values, *nodes)
        given = values | self._supplied(names, values)
        found = super().run(given, *nodes)
        values.update((name, value) for name, value in given.items() if name not in names)
        return found

    def guess(self, a: int, values: Values) -> Array:
        return self.solved_margins(values) if a == 1 == self._read - 1 else super().guess(a, values)

    @node
    def residual(self, a: int) -> Matrix:
        return super().residual(a) + self._scaled() if a == 1 else super().residual(a)

    @node
    def own_jacobian(self, a: int) -> Matrix:
        own = super().own_jacobian(a)
        return self._rule(_VALUE, "markup").plus_diagonal(own) if 0 < a < self._read else own

    @node
    def jacobian(self, a: int, b: int) -> Matrix | None:
        own = super().jacobian(a, b)
        return own + self._rule(_VALUE, "delta") if own and a == 1 else own

    @node
    def jacobian_theta(self, a: int) -> Matrix:
        own = super().jacobian_theta(a)
        return own + self._rule(_VALUE, 0) if a == 1 else own

    @node
    def change(self, a: int) -> Matrix:
        return super().change(a) + self._rule(_VALUE, 1) if a == 1 else super().change(a)

    @node
    def pulled_back(self, b: int) -> Matrix | None:
        own = super().pulled_back(b)
        return own + self._rule("delta", None) if own and b == 0 else own

    def bend(self, a: int, b: int) -> Block | None:
        block = super().bend(a, b)
        if a >= self._read:
            return block
        block = block or Block(None)
        dense = self._rule(_NAMES[a], _NAMES[b]), self.identity, self.everything
        return replace(block, products=[*block.products, dense])

    def bend_theta(self, a: int) -> Matrix:
        own = super().bend_theta(a)
        return own + self._rule(_NAMES[a], 0) if a < self._read else own

    def _in_theta(self, blocks: int) -> Matrix:
        return super()._in_theta(blocks) + self._rule("theta", min(blocks, self._read))

    @node
    def bend_along(self, a: int) -> Matrix:
        own = super().bend_along(a)
        return own + self._rule(_NAMES[a], self._read) if a < self._read else own
