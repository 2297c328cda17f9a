"""Where a kernel keeps each array that outlives its loop."""

from collections import defaultdict
from collections.abc import Collection

from mpecblp.kernels.fusion import Fused, Node


def length(n: int, free: Collection[int], tiled: int | None = None) -> str:
    """A dimension in C."""
    return "width" if n == tiled else f"n{n}" if n in free else str(n)


class Memory:
    """`names` has each array's variable, and `slots` the size of each one in scratch memory.

    `tiles` are the arrays that hold only the current tile's agents, which takes `per_agent`
    numbers for each. `tables` are constants.
    """

    def __init__(self, fused: Fused, free: Collection[int], agents: int) -> None:
        self._fused, self._free, self._agents = fused, free, agents
        self.names = {node: f"a{k}" for k, node in enumerate([*fused.inputs, *fused.outputs])}
        self.slots: list[str] = []
        self._last_use = {
            x.node: k
            for k, task in enumerate(fused.tasks)
            for node in task
            for x in node.operands
            if x.node not in task
        }
        self.tables = [node for node in self._last_use if len(node.numbers) > 1]
        self.names |= {node: f"k{k}" for k, node in enumerate(self.tables)}
        self.tiles = set(filter(self._is_tile, self._last_use))
        self._allocate()
        tiled = (size.replace("width", "1") for size in self.slots if "width" in size)
        self.per_agent = " + ".join(["1", *tiled])

    def _stage(self, k: int) -> int:
        return self._fused.stages[self._fused.tasks[k][0]]

    def _is_tile(self, node: Node) -> bool:
        stage = self._fused.stages.get(node, 0)
        within = stage % 2 == 1 and stage == self._stage(self._last_use[node])
        return within and node.shape[1] == self._agents and node not in self.names

    def _slot(self, size: str) -> str:
        self.slots.append(size)
        return f"s{len(self.slots) - 1}"

    def _allocate(self) -> None:
        """A dead array gives its memory to the next. Any but a tile lives through all tiles."""
        tasks = self._fused.tasks
        ends = {self._stage(k): k for k in range(len(tasks))}
        spare: dict[str, list[str]] = defaultdict(list)
        freed: dict[int, list[tuple[str, str]]] = defaultdict(list)
        for k, task in enumerate(tasks):
            for node in (n for n in task if n in self._last_use and n not in self.names):
                tiled, last = self._agents if node in self.tiles else None, self._last_use[node]
                size = " * ".join(sorted(length(n, self._free, tiled) for n in node.shape))
                reused = spare[size] and node.stacked  # the others serve every market
                self.names[node] = spare[size].pop() if reused else self._slot(size)
                if self._stage(last) % 2 and not tiled:
                    last = ends[self._stage(last)]
                freed[last] += [(size, self.names[node])] * node.stacked
            for size, name in freed[k]:
                spare[size].append(name)
