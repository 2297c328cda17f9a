"""Write a tape as C: one loop over markets, each done in scratch memory that stays in cache.

`run(table, first, last)` does the markets from `first` up to `last`. Its table of integers holds
the free dimensions; the address and market stride of each input, then of each output; and the
addresses of the scratch memory and of the runtime's `product`. `room(table)` sizes the scratch.
A market's agents are taken a tile at a time: `width` of them, starting at `from`.
"""

import itertools
import math
from collections.abc import Iterator

from mpecblp.kernels.fusion import PRODUCTS, REDUCTIONS, Fused, Node, View
from mpecblp.kernels.scratch import Memory, length
from mpecblp.kernels.tape import Tape

_FORMULAS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negative": "-{}",
    "exp": "exponential({})",
    "log": "logarithm({})",
    "square": "{0} * {0}",
    "reciprocal": "1 / {}",
    "twice": "2 * {}",
    "maximum": "larger({}, {})",
    "plus_diagonal": "{} + (r == c ? {} : 0)",
}


def _literal(number: float) -> str:
    if math.isnan(number):
        return '__builtin_nan("")'
    return (
        f"({number.hex()})"
        if math.isfinite(number)
        else f"({number:+}())".replace("inf", "__builtin_inf")
    )


class Source:
    def __init__(self, tape: Tape) -> None:
        self._free, self._agents, self._fused = tape.free, tape.agents, Fused(tape)
        self._dimensions = [f"n{n}" for n in tape.free]
        self._memory = Memory(self._fused, tape.free, tape.agents)
        self._names = self._memory.names

    def _length(self, n: int, tiled: bool = False) -> str:
        return length(n, self._free, self._agents if tiled else None)

    def _is_tiled(self, node: Node) -> bool:
        return bool(self._fused.stages[node] % 2)

    def _pointer(self, node: Node, tiled: bool) -> str:
        """Within a tile, an array of all agents starts at the tile's first."""
        whole = tiled and node.shape[1] == self._agents and node not in self._memory.tiles
        return self._names[node] + " + from" * whole

    def _strides(self, x: View) -> tuple[str, str]:
        strides = self._length(x.node.shape[1], x.node in self._memory.tiles), "1"
        return strides[::-1] if x.flipped else strides

    def _view(self, x: View, tiled: bool) -> str:
        return f"(view){{{self._pointer(x.node, tiled)}, {', '.join(self._strides(x))}}}"

    def _element(self, x: View, row: str | int = "r", column: str | int = "c") -> str:
        if len(x.node.numbers) == 1:
            return _literal(x.node.numbers[0])
        parts = zip((row, column), self._strides(x), x.shape, strict=True)
        index = " + ".join(f"{i} * {step}" for i, step, n in parts if n != 1)
        return f"{self._names[x.node]}[{index or 0}]"

    def _in_group(self, x: View, node: Node) -> str:
        """The entry in the row of the current product's group."""
        return self._element(x, f"{self._names[node.operands[1].node]}_r")

    def _formula(self, node: Node, local: dict[Node, str]) -> str:
        if node.operation == "of_group":
            return self._in_group(node.operands[0], node)
        if node.operation != "short":
            operands = (local.get(x.node) or self._element(x) for x in node.operands)
            return _FORMULAS.get(node.operation, "{}").format(*operands)
        a, b = node.operands
        pairs = ((self._element(a, "r", k), self._element(b, k, "c")) for k in range(a.shape[1]))
        return " + ".join(map(" * ".join, pairs))

    def _loop(self, task: list[Node]) -> Iterator[str]:
        tiled = self._is_tiled(task[0])
        rows, columns = (self._length(n, tiled) for n in task[0].loop[0])
        local = {node: f"v{k}" for k, node in enumerate(task)}
        before, start, clauses, body, end = [], [], [], [], []
        indices = (n.operands[1].node for n in task if n.operation in ("of_group", "group_sums"))
        start += [f"size {x}_r = {x}[r];" for x in dict.fromkeys(map(self._names.get, indices))]
        for node, v in local.items():
            value = self._formula(node, local)
            if node.operation not in REDUCTIONS:
                body.append(f"double {v} = {value};")
                body += [f"{self._element(View(node))} = {v};"] if node in self._names else []
                continue
            name, is_sum = self._names[node], node.operation.endswith("sums")
            empty, formula = (
                ("0", "{} + {}") if is_sum else (_literal(-math.inf), "{0} > {1} ? {0} : {1}")
            )
            if node.operation.startswith("row"):
                start.append(f"double {v} = {f'from ? {name}[r] : ' * tiled}{empty};")
                clauses.append(f"reduction({'+' if is_sum else 'max'}: {v})")
                end.append(f"{name}[r] = {v};")
            else:
                stored, groups = View(node), self._length(node.shape[0])
                before += [f"for (size r = 0; r < {groups}; r++)", *self._across(columns)]
                before.append(f"{self._element(stored)} = {empty}; }}")
                by_group = node.operation == "group_sums"
                v = self._in_group(stored, node) if by_group else self._element(stored)
            body.append(f"{v} = {formula.format(v, value)};")
        yield from (*before, f"for (size r = 0; r < {rows}; r++) {{", *start)
        yield from (*self._across(columns, *clauses), *body, "}", *end, "}")

    @staticmethod
    def _across(columns: str, *clauses: str) -> list[str]:
        return [f"#pragma omp simd {' '.join(clauses)}", f"for (size c = 0; c < {columns}; c++) {{"]

    def _product(self, node: Node) -> str:
        (a, b), tiled = node.operands, self._is_tiled(node)
        m, n, k = (self._length(n, tiled) for n in (a.shape[0], b.shape[1], a.shape[1]))
        result = f"{self._pointer(node, tiled)}, {self._strides(View(node))[0]}"
        operands = f"{self._view(a, tiled)}, {self._view(b, tiled)}, {result}"
        adding = "from > 0" if tiled and a.shape[1] == self._agents else "0"
        return f"product({m}, {n}, {k}, {operands}, {int(node.operation == 'gram')}, {adding});"

    def _task(self, k: int, task: list[Node]) -> tuple[list[str], str]:
        """A task's own function, if it has one, and its call."""
        if task[0].operation in PRODUCTS:
            return [], self._product(task[0])
        if (node := task[0]).operation == "index":
            source, (rows, groups) = (
                node.operands[0].node,
                map(self._length, node.operands[0].shape),
            )
            found = f"group_of({self._names[source]} + r * {groups}, {groups})"
            return [], f"for (size r = 0; r < {rows}; r++) {self._names[node]}[r] = {found};"
        tiled = self._is_tiled(task[0])
        read = (x.node for n in task for x in n.operands if x.node not in task)
        arrays = dict.fromkeys(read, "const ") | dict.fromkeys(task, "")
        arrays = {node: qualifier for node, qualifier in arrays.items() if node in self._names}
        sizes = self._dimensions + ["from", "width"] * tiled
        declared = [f"size {n}" for n in sizes]
        declared += [f"{kind}double *restrict {self._names[n]}" for n, kind in arrays.items()]
        head = f"static __attribute__((noinline)) void loop{k}({', '.join(declared)}) {{"
        given = ", ".join([*sizes, *(self._pointer(node, tiled) for node in arrays)])
        return [head, *self._loop(task), "}"], f"loop{k}({given});"

    def _calls(self, functions: list[str]) -> Iterator[str]:
        """One market's work. The functions that it calls are added to the list."""
        stages, agents = self._fused.stages, f"n{self._agents}"
        for (stage, stacked), tasks in itertools.groupby(
            enumerate(self._fused.tasks), lambda pair: (stages[pair[1][0]], pair[1][0].stacked)
        ):
            if stage % 2:
                yield f"for (size from = 0, width; from < {agents}; from += width) {{"
                yield f"width = {agents} - from < tile + tile / 2 ? {agents} - from : tile;"
            else:
                yield "{" if stacked else "if (t == first) {"
            for k, task in tasks:
                function, call = self._task(k, task)
                functions += function
                yield call
            yield "}"

    def __str__(self) -> str:
        fused, count, memory = self._fused, len(self._free), self._memory
        functions = [
            f"static const double {self._names[n]}[] = {{{', '.join(map(_literal, n.numbers))}}};"
            for n in memory.tables
        ]
        calls = list(self._calls(functions))
        given = range(len(fused.inputs) + len(fused.outputs))
        sizes = [f"size {name} = table[{k}];" for k, name in enumerate(self._dimensions)]
        if any(map(self._is_tiled, fused.stages)):
            sizes.append(f"size tile = tile_of({memory.per_agent}, n{self._agents});")
            sizes.append(f"size width = tile < n{self._agents} ? tile + tile / 2 : tile;")
        rounded = [f"({size} + 7) / 8 * 8" for size in memory.slots]  # to whole cache lines
        arrays = [
            f"double *a{k} = (double *)table[{count + 2 * k}] + t * table[{count + 2 * k + 1}];"
            for k in given
        ]
        lines = [
            *functions,
            "size room(const size *table) {",
            *sizes,
            f"return {' + '.join(['8', *rounded])};",
            "}",
            "void run(const size *table, size first, size last) {",
            *sizes,
            f"double *next = (double *)((table[{count + 2 * len(given)}] + 63) & ~63);",
            f"multiply product = (multiply)table[{count + 2 * len(given) + 1}];",
            *(f"double *s{k} = next; next += {size};" for k, size in enumerate(rounded)),
            "for (size t = first; t < last; t++) {",
            *arrays,
            *calls,
            "}",
            "}",
        ]
        return "\n".join(lines) + "\n"
