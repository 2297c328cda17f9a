"""Time mpecblp beside PyBLP, from data frames to standard errors.

    python scripts/benchmark.py [peers] [large] [scaling] [threads] [extras] [--case NAME]

Every measurement runs in a fresh process that is pinned to its cores. Each library first solves a
tiny problem of another shape, so that imports and library loading are charged to neither. Short
runs are repeated in new processes and the fastest counts, for both libraries alike.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

NESTED = "100x25x200~0.95"
PEERS = {  # the targets for MPEC and NFXP, in times faster than PyBLP
    "nevo": (50, 100),
    "50x25x1000": (8, 8),
    "50x25x1000+4": (8, 8),
    "500x25x200": (20, 40),
    "10x500x1000": (5, 10),
    "5x2000x200": (60, 60),
    NESTED: (10, 10),
    "automobiles": (4, 10),
}
LARGE = [("5x10000x200", "mpec", 1.5), ("4000x25x100", "mpec", 2.0), ("40000x25x100", "nfxp", 4.0)]
SCALING = {
    "markets": {n: f"{n}x25x100" for n in (40, 400, 4000)},
    "products": {n: f"5x{n}x200" for n in (300, 1000, 3000, 10000)},
}
THREADED = ["50x25x1000", "10x500x1000"]
METHODS = ("mpec", "nfxp")


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1e-9 if sys.platform == "darwin" else 1.024e-6
    )


def measure(name: str, who: str) -> dict[str, Any]:
    """Runs in the fresh process."""
    import benchmark_cases

    import mpecblp as blp
    from mpecblp.economics.economy import Market

    warnings.simplefilter("ignore")
    tiny, case = benchmark_cases.make("12x16x30"), benchmark_cases.make(name)
    if who in METHODS:
        tiny.ours().fit(method=who, steps=1, start=tiny.options["start"], fixed={"sigma[1]": 0.5})
        Market.built.cache_clear()
        before, began = _peak(), time.perf_counter()
        try:
            fit = case.ours().fit(method=who, **case.options)
        except blp.ConvergenceError as error:
            fit = error.fit
        errors, seconds, notes = fit.std_errors, time.perf_counter() - began, fit.diagnostics
        found = {
            key: notes.get(key, 0) for key in ("iterations", "graph_seconds", "solver_seconds")
        }
        found |= {"objective": fit.objective, "converged": fit.converged, "errors": len(errors)}
        return found | {"seconds": seconds, "peak_gb": _peak(), "data_gb": before}
    import pyblp

    pyblp.options.verbose = False
    tiny.theirs(pyblp).solve(**tiny.solve, optimization=pyblp.Optimization("return"))
    options = {
        "optimization": pyblp.Optimization(
            "l-bfgs-b" if "sigma_bounds" in case.solve else "bfgs", {"gtol": 1e-5}
        )
    }
    options["check_optimality"] = "gradient"
    if who == "pyblp-tuned":
        options |= {
            "iteration": pyblp.Iteration("lm", compute_jacobian=True),
            "delta_behavior": "last",
        }
    print("ready", flush=True)
    began = time.perf_counter()
    results = case.theirs(pyblp).solve(**case.solve, **options)
    return {
        "seconds": time.perf_counter() - began,
        "objective": results.objective.item(),
        "peak_gb": _peak(),
    }


def run(name: str, who: str, cores: int = 1, cap: float | None = None) -> dict[str, Any]:
    """The fastest of up to five fresh processes. Past `cap` seconds, a lower bound."""
    threads = dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(cores)
    )
    command = [sys.executable, __file__, "--measure", name, who, str(cores)]
    found: list[dict[str, Any]] = []
    while len(found) < 5 and sum(item["seconds"] for item in found) < 6:
        with subprocess.Popen(
            command, env=os.environ | threads, stdout=subprocess.PIPE, text=True
        ) as child:
            assert child.stdout is not None
            if who not in METHODS:
                child.stdout.readline()  # the cap starts when the data are ready
            try:
                child.wait(cap)
            except subprocess.TimeoutExpired:
                child.kill()
                found.append({"seconds": cap, "capped": True})
                break
            if child.returncode:
                raise SystemExit(f"{who} failed on {name}")
            found.append(json.loads(child.stdout.readlines()[-1]))
    best = min(found, key=lambda item: item["seconds"]) | {"case": name, "who": who, "cores": cores}
    print(json.dumps(best), file=sys.stderr, flush=True)
    return best


def markdown(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def split(row: dict[str, Any]) -> str:
    parts = [row["graph_seconds"], row["solver_seconds"]]
    return " / ".join(
        f"{100 * part / row['seconds']:.0f}" for part in (*parts, row["seconds"] - sum(parts))
    )


def peers(names: list[str], cap: float) -> str:
    rows, details = [], []
    for name in names:
        ours = [run(name, method) for method in METHODS]
        tuned = run(name, "pyblp-tuned", cap=cap)
        if tuned.get("objective", 0) < 2 * ours[0]["objective"] + 1:
            default = run(name, "pyblp-default", cap=tuned["seconds"])  # it matters only if faster
            peer = min(tuned, default, key=lambda item: item["seconds"])
        else:  # its inversion broke down, so its time means nothing
            peer = run(name, "pyblp-default", cap=cap)
        bound = "> " * bool(peer.get("capped"))
        row = [name, f"{bound}{peer['seconds']:.3g} ({peer['who'][6:]})"]
        for own, target in zip(ours, PEERS.get(name, ("", "")), strict=True):
            row += [
                f"{own['seconds']:.3g}",
                f"{bound}{peer['seconds'] / own['seconds']:.1f} ({target})",
            ]
            as_low = (
                own["converged"] and own["objective"] <= peer.get("objective", float("inf")) + 1e-6
            )
            reached = f"{own['objective']:.6f}" + ("" if as_low else " HIGHER OR UNCONVERGED")
            theirs = f"{peer['objective']:.6f}" if "objective" in peer else "capped"
            memory = f"{own['peak_gb']:.2f} / " + (
                f"{peer['peak_gb']:.2f}" if "peak_gb" in peer else "-"
            )
            details.append(
                [
                    name,
                    own["who"].upper(),
                    str(own["iterations"]),
                    reached,
                    theirs,
                    split(own),
                    memory,
                ]
            )
        rows.append(row)
    header = [
        "Case",
        "PyBLP, s",
        "MPEC, s",
        "Times faster (target)",
        "NFXP, s",
        "Times faster (target)",
    ]
    more = [
        "Case",
        "Method",
        "Iterations",
        "Objective",
        "PyBLP's",
        "Graphs / IPOPT / rest, %",
        "Peak GB, ours / PyBLP",
    ]
    return markdown(header, rows) + "\n" + markdown(more, details)


def large() -> str:
    rows = []
    for name, method, target in LARGE:
        row = run(name, method)
        cells = (
            f"{row['seconds']:.3g}",
            str(row["iterations"]),
            split(row),
            f"{row['peak_gb']:.2f} ({target})",
        )
        rows.append([name, method.upper() + " UNCONVERGED" * (not row["converged"]), *cells])
    return markdown(
        ["Case", "Method", "Seconds", "Iterations", "Graphs / IPOPT / rest, %", "Peak GB (target)"],
        rows,
    )


def scaling(out: Path) -> str:
    from mpecblp.figures import axes

    panels, rows = axes(2, 2), []
    for column, (axis, sizes) in enumerate(SCALING.items()):
        for method in METHODS:
            found = {n: run(name, method) for n, name in sizes.items()}
            pace = {n: row["seconds"] / row["iterations"] for n, row in found.items()}
            peak = {n: row["peak_gb"] for n, row in found.items()}
            for panel, values, label in (
                (panels[column], pace, "Seconds an iteration"),
                (panels[2 + column], peak, "Peak memory, GB"),
            ):
                panel.loglog(list(values), list(values.values()), marker="o", label=method.upper())
                panel.set(
                    xlabel=axis.capitalize(),
                    ylabel=label,
                )
            for n in (n for n in sizes if 10 * n in sizes):
                ratios = f"{pace[10 * n] / pace[n]:.1f}", f"{peak[10 * n] / peak[n]:.1f}"
                rows.append([f"{sizes[n]} to {sizes[10 * n]}", method.upper(), *ratios])
    panels[0].legend()
    panels[0].figure.savefig(out / "scaling.png", dpi=100)
    return markdown(
        [
            "Ten times the size",
            "Method",
            "Time an iteration (at most 13)",
            "Peak memory (at most 11)",
        ],
        rows,
    )


def threads() -> str:
    rows = [
        [name, *(f"{run(name, m)['seconds'] / run(name, m, 2)['seconds']:.2f}" for m in METHODS)]
        for name in THREADED
    ]
    return markdown(["Two cores over one (target 1.6)", "MPEC", "NFXP"], rows)


def extras() -> str:
    import benchmark_extras

    return markdown(["Measure", "Result"], [list(item) for item in benchmark_extras.measure_all()])


def main() -> None:
    parts = ["peers", "large", "scaling", "threads", "extras"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--case", action="append", help="compare with PyBLP on this case alone")
    parser.add_argument("--cap", type=float, default=300, help="seconds allowed to PyBLP")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        name, who, cores = arguments.measure
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(cores)])
        print(json.dumps(measure(name, who)))
        return
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    runners = {
        "large": large,
        "threads": threads,
        "extras": extras,
        "scaling": lambda: scaling(arguments.out),
    }
    runners["peers"] = lambda: peers(arguments.case or list(PEERS), arguments.cap)
    for part in arguments.parts or (["peers"] if arguments.case else parts):
        table = runners[part]()
        (arguments.out / f"{part}.md").write_text(table)
        print(table, flush=True)


if __name__ == "__main__":
    main()
