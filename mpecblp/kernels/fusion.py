"""Group a tape's operations into as few loops and matrix products as their order allows."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

from mpecblp.kernels.tape import Shape, Step, Tape

GIVEN = ("input", "constant")
PRODUCTS = ("product", "gram")
ALONE = (*PRODUCTS, "index")  # each is a task of its own
REDUCTIONS = ("row_sums", "column_sums", "row_maxima", "column_maxima", "group_sums")
_INDEXING = (*PRODUCTS, "short", "of_group")  # which read their operands out of step
_SHORT = 6  # terms of a product that is written out in a loop
_CHEAP = 3  # operations that cost less than writing a large array and reading it back
_COSTLY = ("exp", "log", "divide", "reciprocal", "short")
_AHEAD = 8  # large arrays that may be made before their turn on the tape; more spill the cache


@dataclass(eq=False)
class Node:
    """An array stored by rows. Agents run along its rows, and a vector is one row."""

    operation: str
    shape: Shape
    operands: tuple[View, ...] = ()
    stacked: bool = False
    numbers: tuple[float, ...] = ()  # of a constant

    @property
    def is_elementwise(self) -> bool:
        return self.operation not in (*GIVEN, *ALONE, *REDUCTIONS)

    @property
    def loop(self) -> tuple[Shape, bool]:
        """The shape of the loop that computes it, and whether that runs for each market."""
        return self.operands[0].shape if self.operation in REDUCTIONS else self.shape, self.stacked

    def streams(self, operand: View) -> bool:
        """Whether it can use each of an operand's numbers in the loop that computes them."""
        in_step = not operand.flipped and operand.node.loop == self.loop
        return in_step and operand.node.is_elementwise and self.operation not in _INDEXING


class View(NamedTuple):
    node: Node
    flipped: bool = False

    @property
    def shape(self) -> Shape:
        return self.node.shape[::-1] if self.flipped else self.node.shape

    @property
    def T(self) -> View:  # noqa: N802
        return View(self.node, not self.flipped)


class Fused:
    """`tasks` are in order. Each is one product, or the nodes of one loop.

    They come in `stages`. Within an odd stage, no task needs a sum over agents that another one
    makes, so all of them can be done for a few agents at a time.
    """

    def __init__(self, tape: Tape) -> None:
        self._agents, self._free, self._nodes = tape.agents, tape.free, list[Node]()
        self.inputs = [Node("input", value.extent, (), value.stacked) for value in tape.inputs]
        views = {value.register: View(n) for value, n in zip(tape.inputs, self.inputs, strict=True)}
        self._indicators = {views[value.register].node for value in tape.indicators}
        self._indices: dict[Node, View] = {}
        self._cheap: dict[
            Node, int
        ] = {}  # large arrays that each use computes anew from small ones
        for value, numbers in tape.constants:
            views[value.register] = View(Node("constant", value.extent, numbers=numbers))
        for step in tape.steps:
            views[step.result.register] = self._lowered(
                step, [views[a.register] for a in step.arguments]
            )
        self.outputs: list[Node] = []
        for value in tape.outputs:
            node, flipped = view = views[value.register]
            if node.operation in GIVEN or node in self.outputs or (flipped and 1 not in node.shape):
                node = self._new("stretch", view.shape, view).node
            self.outputs.append(node)
        self._nodes = self._needed()
        self.stages = self._staged()
        self.tasks = self._scheduled()

    def _new(self, operation: str, shape: Shape, *operands: View) -> View:
        node = Node(operation, shape, operands, any(x.node.stacked for x in operands))
        own = (
            self._new(x.node.operation, x.shape, *x.node.operands)
            if node.streams(x) and x.node in self._cheap
            else x
            for x in operands
        )
        node = replace(node, operands=tuple(own))
        if node.is_elementwise and self._size(shape) > 2 and operation not in _COSTLY:
            large = [x.node for x in node.operands if x.node.shape == shape and node.streams(x)]
            cost = 1 + sum(self._cheap.get(x, _CHEAP) for x in large)
            if cost <= _CHEAP and len(large) == sum(x.node.shape == shape for x in node.operands):
                self._cheap[node] = cost
        self._nodes.append(node)
        return View(node)

    def _needed(self) -> list[Node]:
        needed = set(self.outputs)
        for node in reversed(self._nodes):
            needed.update(x.node for x in node.operands if node in needed)
        return [node for node in self._nodes if node in needed]

    def _is_upright(self, shape: Shape) -> bool:
        """Whether an array of this shape is better stored as its transpose."""
        return shape[0] != shape[1] and (shape[1] == 1 or shape[0] == self._agents)

    def _elementwise(self, operation: str, shape: Shape, *operands: View) -> View:
        if self._is_upright(shape):
            return self._new(operation, shape[::-1], *(x.T for x in operands)).T
        return self._new(operation, shape, *operands)

    def _reduced(self, kind: str, x: View) -> View:
        """Along the rows of a view."""
        stored, (rows, _) = View(x.node), x.shape
        return self._new(("column_" if x.flipped else "row_") + kind, (1, rows), stored).T

    def _is_short(self, left: View, right: View) -> bool:
        """Whether a product has so few terms that a loop over agents can write them out."""
        terms = right.shape[0]
        return terms <= _SHORT and terms not in self._free and self._runs_along_agents(right)

    def _runs_along_agents(self, x: View) -> bool:
        return x.shape[1] == self._agents and not x.flipped

    def _index(self, indicators: Node) -> View:
        """Each row's group."""
        if indicators not in self._indices:
            shape = 1, indicators.shape[0]
            self._indices[indicators] = self._new("index", shape, View(indicators)).T
        return self._indices[indicators]

    def _lowered(self, step: Step, operands: list[View]) -> View:
        shape, first, last = step.result.extent, operands[0], operands[-1]
        match step.operation:
            case "transpose":
                return first.T
            case "row_sums" | "row_maxima":
                return self._reduced(step.operation.removeprefix("row_"), first)
            case "gram":
                return self._new(
                    "gram", shape, self._elementwise("multiply", first.shape, *operands), first.T
                )
            case "matmul" if first.shape[1] == 1:
                return self._elementwise("multiply", shape, *operands)
            case "matmul" if first.node in self._indicators and self._runs_along_agents(last):
                operation = "group_sums" if first.flipped else "of_group"
                return self._new(operation, shape, last, self._index(first.node))
            case "matmul" if shape[1] == 1 and first.node.is_elementwise:
                return self._reduced(
                    "sums", self._elementwise("multiply", first.shape, first, last.T)
                )
            case "matmul" if shape[0] == 1 and last.node.is_elementwise:
                return self._reduced(
                    "sums", self._elementwise("multiply", last.T.shape, last.T, first)
                ).T
            case "matmul" if self._is_short(first, last):
                return self._new("short", shape, *operands)
            case "matmul" if self._is_upright(shape) and (
                shape[1] != 1 or shape[0] == self._agents
            ):
                return self._new("product", shape[::-1], last.T, first.T).T
            case "matmul":
                return self._new("product", shape, *operands)
        return self._elementwise(step.operation, shape, *operands)

    def _staged(self) -> dict[Node, int]:
        """Each node goes as late as it can, so that few large arrays outlive their stage."""
        shapes = [node.shape for node in (*self.inputs, *self._nodes)]
        if self._agents not in self._free or any(rows == self._agents for rows, _ in shapes):
            return dict.fromkeys(self._nodes, 0)
        latest = dict.fromkeys(self._nodes, 0)  # before the end
        for node in reversed(self._nodes):
            by_agent = any(
                x.shape[1] == self._agents for x in (node, *(v.node for v in node.operands))
            )
            is_sum = by_agent and node.shape[1] != self._agents
            latest[node] += latest[node] % 2 * is_sum  # the users of a sum wait for all of it
            latest[node] += latest[node] % 2 != by_agent
            for operand in (x.node for x in node.operands if x.node in latest):
                latest[operand] = max(latest[operand], latest[node])
        last = 2 * max(latest.values(), default=0) + 2
        return {node: (last - before) * node.stacked for node, before in latest.items()}

    def _scheduled(self) -> list[list[Node]]:
        """Small arrays go first, so that each loop over a large one has the most to do.

        A node that no other kind of task needs waits for the first loop that uses it.
        """
        users, stored = defaultdict(list), set(self.outputs)
        for node in self._nodes:
            for operand in node.operands:
                users[operand.node].append(node)
                stored |= set() if node.streams(operand) else {operand.node}
                stored |= {operand.node} if self._crosses(operand.node, node) else set()
        waiting, tasks = dict.fromkeys(sorted(self._nodes, key=self.stages.__getitem__)), []
        while waiting:
            loops: dict[tuple[Shape, bool], dict[Node, None]] = defaultdict(dict)
            candidates, ahead, stage = [], 0, self.stages[next(iter(waiting))]
            for node in waiting:
                ahead += node in stored and self._size(node.shape) > 2
                if ahead > _AHEAD or self.stages[node] > stage:
                    break
                loop = {} if node.operation in ALONE else loops[node.loop]
                if all(
                    x.node not in waiting or (x.node in loop and node.streams(x))
                    for x in node.operands
                ):
                    loop[node] = None
                    candidates += [[node]] if node.operation in ALONE else []
            for loop in loops.values():
                for node in reversed(list(loop)):
                    if (
                        node.is_elementwise
                        and node not in stored
                        and not any(u in loop for u in users[node])
                    ):
                        del loop[node]
                candidates += [list(loop)] if loop else []
            tasks.append(min(candidates, key=self._urgency))
            for node in tasks[-1]:
                del waiting[node]
        return tasks

    def _crosses(self, operand: Node, user: Node) -> bool:
        return self.stages.get(operand, self.stages[user]) != self.stages[user]

    def _size(self, shape: Shape) -> int:
        """Three for products by agents, or for a square of either, and less for the rest."""
        return (
            sum(
                (n > 1 and n != self._agents) + (n in self._free) + (n == self._agents)
                for n in shape
            )
            - 1
        )

    def _urgency(self, task: list[Node]) -> tuple[bool, int]:
        shape, stacked = task[0].loop
        return stacked, -2 if task[0].operation in ALONE else self._size(shape)
