"""Write a tape as C: one loop over markets, each done in scratch memory that stays in cache.

`run(table, first, last)` does the markets from `first` up to `last`. Its table of integers holds
the free dimensions; the address and market stride of each input, then of each output; and the
addresses of the scratch memory and of the runtime's `product`. `room(table)` sizes the scratch.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

from mpecblp.kernels.fusion import PRODUCTS, REDUCTIONS, Fused, Node, View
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
        self._free, self._fused = tape.free, Fused(tape)
        self._dimensions = [f"n{n}" for n in tape.free]
        given = [*self._fused.inputs, *self._fused.outputs]
        self._names = {node: f"a{k}" for k, node in enumerate(given)}
        self._slots: list[str] = []  # the size of each array in scratch memory
        self._tables: list[str] = []
        self._allocate()

    def _length(self, n: int) -> str:
        return f"n{n}" if n in self._free else str(n)

    def _allocate(self) -> None:
        """Name each array that outlives its loop. One that is dead gives its memory to the next."""
        tasks, last_use = self._fused.tasks, dict[Node, int]()
        for k, task in enumerate(tasks):
            last_use |= {x.node: k for node in task for x in node.operands if x.node not in task}
        for node in (n for n in last_use if len(n.numbers) > 1):
            self._names[node] = name = f"k{len(self._tables)}"
            self._tables.append(
                f"static const double {name}[] = {{{', '.join(map(_literal, node.numbers))}}};"
            )
        spare: dict[str, list[str]] = defaultdict(list)
        freed: dict[int, list[tuple[str, str]]] = defaultdict(list)
        for k, task in enumerate(tasks):
            for node in (n for n in task if n in last_use and n not in self._names):
                size = " * ".join(sorted(map(self._length, node.shape)))
                if not spare[size] or not node.stacked:
                    spare[size].append(f"s{len(self._slots)}")
                    self._slots.append(size)
                self._names[node] = spare[size].pop()
                if node.stacked:  # the others serve every market
                    freed[last_use[node]].append((size, self._names[node]))
            for size, name in freed[k]:
                spare[size].append(name)

    def _strides(self, x: View) -> tuple[str, str]:
        strides = self._length(x.node.shape[1]), "1"
        return strides[::-1] if x.flipped else strides

    def _element(self, x: View, row: str | int = "r", column: str | int = "c") -> str:
        if len(x.node.numbers) == 1:
            return _literal(x.node.numbers[0])
        parts = zip((row, column), self._strides(x), x.shape, strict=True)
        index = " + ".join(f"{i} * {step}" for i, step, n in parts if n != 1)
        return f"{self._names[x.node]}[{index or 0}]"

    def _formula(self, node: Node, local: dict[Node, str]) -> str:
        if node.operation != "short":
            operands = (local.get(x.node) or self._element(x) for x in node.operands)
            return _FORMULAS.get(node.operation, "{}").format(*operands)
        a, b = node.operands
        pairs = ((self._element(a, "r", k), self._element(b, k, "c")) for k in range(a.shape[1]))
        return " + ".join(map(" * ".join, pairs))

    def _loop(self, task: list[Node]) -> Iterator[str]:
        rows, columns = map(self._length, task[0].loop[0])
        local = {node: f"v{k}" for k, node in enumerate(task)}
        before, start, clauses, body, end = [], [], [], [], []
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
                start.append(f"double {v} = {empty};")
                clauses.append(f"reduction({'+' if is_sum else 'max'}: {v})")
                end.append(f"{name}[r] = {v};")
            else:
                before.append(f"for (size c = 0; c < {columns}; c++) {name}[c] = {empty};")
                v = f"{name}[c]"
            body.append(f"{v} = {formula.format(v, value)};")
        yield from (*before, f"for (size r = 0; r < {rows}; r++) {{", *start)
        yield from (
            f"#pragma omp simd {' '.join(clauses)}",
            f"for (size c = 0; c < {columns}; c++) {{",
        )
        yield from (*body, "}", *end, "}")

    def _task(self, k: int, task: list[Node]) -> tuple[list[str], str]:
        """A task's own function, if it has one, and its call."""
        if (node := task[0]).operation in PRODUCTS:
            a, b = node.operands
            lengths = ", ".join(map(self._length, (a.shape[0], b.shape[1], a.shape[1])))
            views = (
                f"(view){{{self._names[x.node]}, {', '.join(self._strides(x))}}}" for x in (a, b)
            )
            result = f"{self._names[node]}, {int(node.operation == 'gram')}"
            return [], f"product({lengths}, {', '.join(views)}, {result});"
        read = {
            self._names.get(x.node): None for n in task for x in n.operands if x.node not in task
        }
        arrays = {name: "const " for name in read if name} | {
            self._names[n]: "" for n in task if n in self._names
        }
        declared = [f"size {n}" for n in self._dimensions]
        declared += [f"{qualifier}double *restrict {name}" for name, qualifier in arrays.items()]
        head = f"static __attribute__((noinline)) void loop{k}({', '.join(declared)}) {{"
        return [
            head,
            *self._loop(task),
            "}",
        ], f"loop{k}({', '.join([*self._dimensions, *arrays])});"

    def __str__(self) -> str:
        fused, count = self._fused, len(self._free)
        functions, calls = list(self._tables), defaultdict(list)
        for k, task in enumerate(fused.tasks):
            function, call = self._task(k, task)
            functions += function
            calls[task[0].stacked].append(call)
        given = range(len(fused.inputs) + len(fused.outputs))
        sizes = [f"size {name} = table[{k}];" for k, name in enumerate(self._dimensions)]
        rounded = [f"({size} + 7) / 8 * 8" for size in self._slots]  # to whole cache lines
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
            "if (t == first) {",
            *calls[False],
            "}",
            *calls[True],
            "}",
            "}",
        ]
        return "\n".join(lines) + "\n"
