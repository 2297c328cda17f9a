"""The benchmark's smaller measures: import time and graph evaluation."""

import compileall
import math
import subprocess
import sys
import time
import timeit
from collections.abc import Callable, Iterator

import benchmark_cases
import casadi as ca
import numpy as np

import mpecblp as blp
from mpecblp.analysis.designs import dube_fox_su
from mpecblp.estimators.system import System
from mpecblp.graphs.graph import Graph
from mpecblp.kernels.fusion import Fused
from mpecblp.markets.shard import _with_multipliers
from mpecblp.runtime import running


def import_ratio() -> float:
    def seconds(modules: str) -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)
        return time.perf_counter() - began

    compileall.compile_dir(blp.__path__[0], quiet=1)  # as pip does when it installs
    ours, theirs = np.min(
        [(seconds("mpecblp"), seconds("pandas, casadi")) for _ in range(7)], axis=0
    )
    return float(ours / theirs)


def interpreter_ratio() -> float:
    """Shares, Jacobian and Hessian of markets of 25 products and 1000 agents, both ways."""
    made = dube_fox_su(markets=10)
    model = blp.Model(made.products, made.demand, made.agents)
    with running(1) as runtime:
        system = System(model._prepared.problem, runtime, blp.NFXP(kernels="numpy"))
        form, shard = system.shards[0].form, system.shards[0]
        values = shard.data | {
            "theta": np.full((5, 1), 0.5),
            "delta": shard.cold,
            "multiplier0": shard.cold,
        }
        keys = [form.residual(0), form.own_jacobian(0), form.jacobian_theta(0)]
        keys += [form.hessian(0, 0), form.hessian_theta(0), form.hessian_corner()]
        form.run(dict(values), *keys)
        outputs = form.at_size(values, keys)
        symbols = ca.symvar(ca.veccat(*outputs))
        function = ca.Function("market", symbols, outputs, {"cse": True})
        buffer, call = function.buffer()
        inputs = [values[s.name()].reshape(-1, *s.shape)[0].flatten("F") for s in symbols]
        results = [np.empty(function.nnz_out(k)) for k in range(len(keys))]
        for k, array in enumerate(inputs):
            buffer.set_arg(k, memoryview(array))
        for k, array in enumerate(results):
            buffer.set_res(k, memoryview(array))
        lowered = min(timeit.repeat(lambda: form.run(dict(values), *keys), number=5, repeat=5))
        return min(timeit.repeat(call, number=5 * len(shard.cold), repeat=5)) / lowered


def _fastest(call: Callable[[], object]) -> float:
    return min(timeit.repeat(call, number=1, repeat=15))


def peak_rates() -> tuple[float, float]:
    """Operations a second in a matrix product, and the seconds of one exp."""
    square, graph = np.random.default_rng(0).random((1024, 1024)), Graph({}, "native")
    x = graph.input("x", "JI")
    total, values = x.exp().column_sums(), {"x": np.ones((40, 25, 200))}
    with running(1):
        product = _fastest(lambda: square @ square)
    left = graph.input("left", "JJ")
    own = left @ left
    product = min(
        product, _fastest(lambda: graph.run({"x": square[None], "left": square[None]}, own))
    )
    return 2 * 1024**3 / product, _fastest(lambda: graph.run(values, total)) / values["x"].size


def evaluations(name: str, peak: float, exp: float) -> dict[str, tuple[float, int, int]]:
    """One batch's values and derivatives to second order, over one exp and their products at peak.

    Also the passes over J × I arrays that the second derivatives take, by NumPy and natively.
    """
    case = benchmark_cases.make(name)
    model = case.ours()
    params = model.fit(method="nfxp", **case.options).params.to_numpy()
    with running(1) as runtime:
        system = System(model._prepared.problem, runtime, blp.NFXP(kernels="native"))
        shard, solved = system.shards[-1], system.solve(params).parts[-1]
        form, blocks = shard.form, range(len(shard.form.unknowns))
        values = form.without_kept(_with_multipliers(shard, solved, np.ones(system.moments.size)))
        first = [node(a) for a in blocks for node in (form.residual, form.own_jacobian)]
        pairs = [(a, b) for a in blocks for b in range(a + 1)]
        mixed = [
            *map(form.jacobian_theta, blocks),
            *(form.jacobian(a, b) for a, b in pairs if b < a),
        ]
        groups = {
            "NFXP": ([*first, *map(form.change, blocks)], [form.reduced_hessian()]),
            "MPEC": ([*first, *mixed], [*map(form.hessian_along, blocks), form.hessian_between()]),
        }
        found = {}
        for method, parts in groups.items():
            given, seconds, operations = dict(values), 0.0, 0.0
            for nodes in (tuple(filter(None, part)) for part in parts):
                seconds += _fastest(lambda g=given, n=nodes: form.run(dict(g), *n))
                plan = form._plan(given, nodes)
                tape, (_, markets, sizes) = plan.runner.tape, plan.arguments(given)
                real = dict(zip(tape.free, sizes, strict=True))
                for operation, (left, *_), result in tape.steps:
                    lengths = [real.get(n, n) for n in (*result.extent, left.extent[1])]
                    each = {"matmul": 2, "gram": 1}.get(operation, 0) * math.prod(lengths)
                    operations += each * (markets if result.stacked else 1)
                form.run(given, *nodes)
            cells = markets * values["x"].shape[1] * values["weights"].shape[2]
            large = set(form.shape)
            passes = sum(
                step.operation != "transpose"
                and large in [set(v.extent) for v in (*step.arguments, step.result)]
                for step in tape.steps
            )
            fused = sum(
                large in [set(v.shape) for n in task for v in (n, *n.operands)]
                for task in Fused(tape).tasks
            )
            found[method] = seconds / (cells * exp + operations / peak), passes, fused
    return found


def measure_all() -> Iterator[tuple[str, str]]:
    yield "Import time over that of pandas and casadi (at most 1.5)", f"{import_ratio():.2f}"
    yield "CasADi's interpreter over the lowered graphs", f"{interpreter_ratio():.1f}"
    peak, exp = peak_rates()
    yield "A large matrix product, and exp in cache", f"{peak / 1e9:.0f} GFLOPS, {exp * 1e9:.2f} ns"
    for name in ("50x25x1000", "10x500x1000", "100x25x200~0.95", "automobiles"):
        for method, (ratio, passes, fused) in evaluations(name, peak, exp).items():
            yield (
                f"{name}, {method}",
                f"{ratio:.1f} times the floor; {passes} passes, {fused} once fused",
            )
