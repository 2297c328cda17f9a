"""The benchmark's smaller measures: import time, graph evaluation and the sampler."""

import subprocess
import sys
import time
import timeit
import warnings
from collections.abc import Iterator

import casadi as ca
import numpy as np

import mpecblp as blp
from mpecblp.analysis.designs import dube_fox_su, jiang_manchanda_rossi
from mpecblp.estimators.system import System
from mpecblp.runtime import running


def import_ratio() -> float:
    def seconds(modules: str) -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)
        return time.perf_counter() - began

    ours, theirs = np.min(
        [(seconds("mpecblp"), seconds("pandas, casadi")) for _ in range(7)], axis=0
    )
    return float(ours / theirs)


def interpreter_ratio() -> float:
    """Shares, Jacobian and Hessian of markets of 25 products and 1000 agents, both ways."""
    made = dube_fox_su(markets=10)
    model = blp.Model(made.products, made.demand, made.agents)
    with running(1) as runtime:
        system = System(model._prepared.problem, runtime)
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


def sampler() -> str:
    made = jiang_manchanda_rossi()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", blp.ModelWarning)
        posterior = blp.Model(made.products, made.demand, made.agents).sample(
            draws=8000, executor=2
        )
    table, seconds = posterior.table, posterior.diagnostics["seconds"]
    distance = max(
        abs(table["mean"][label] - true) / table["sd"][label] for label, true in made.truth.items()
    )
    return (
        f"{seconds:.0f} s; largest R-hat {table['r_hat'].max():.3f}; effective draws a second "
        f"{table['ess'].min() / seconds:.2f} at the least and "
        f"{table['ess'].median() / seconds:.2f} "
        f"at the median; the truth within {distance:.1f} posterior deviations"
    )


def measure_all() -> Iterator[tuple[str, str]]:
    yield "Import time over that of pandas and casadi (at most 1.5)", f"{import_ratio():.2f}"
    yield "CasADi's interpreter over the lowered graphs", f"{interpreter_ratio():.1f}"
    yield "Sampler: 300 markets, 4 chains of 8,000 draws, 2 workers", sampler()
