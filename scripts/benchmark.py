"""Time mpecblp beside PyBLP, from data frames to standard errors.

    python scripts/benchmark.py [peers] [kernels] [large] [scaling] [extras] [likelihood] [sampler]
                                [after] [effects] [reading] [--case NAME] [--peer SETTINGS]

Each table goes to a file in --out, from which fill_tables.py puts it into the docs. The tables of
"peers" hold every case that has been run into that folder.

Every measurement runs in a fresh process that is pinned to its cores. Each library first solves a
tiny problem of another shape, so that imports and library loading are charged to neither. Short
runs are repeated in new processes and the fastest counts, for both libraries alike. The European
cars need CARS to name the folder of cars1.dta.
"""

import argparse
import functools
import gc
import itertools
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

PEERS = {  # the targets for MPEC and NFXP, in times faster than PyBLP
    "nevo": (80, 150),
    "50x25x1000": (22, 30),
    "500x25x200": (35, 70),
    "10x500x1000": (25, 35),
    "100x25x200~0.95": (25, 50),
    "automobiles": (15, 30),
    "european": (25, 50),
    "petrin": (15, 30),
}
HEADLINES = {  # the README's rows
    "nevo": "Nevo's cereals",
    "50x25x1000": "Dubé, Fox and Su's design",
    "500x25x200": "500 markets of 25 products",
    "100x25x200~0.95": "Nested logit with random coefficients, simulated",
    "automobiles": "BLP's automobiles, with supply",
    "european": "European cars, with nests and one random coefficient",
    "petrin": "Petrin's minivans, with surveys",
}
LARGE = [
    ("5x2000x200", "mpec", 1.5),
    ("5x10000x200", "mpec", 1.5),
    ("4000x25x100", "mpec", 2.0),
    ("40000x25x100", "nfxp", 4.0),
]
MERGERS = [
    f"{kind}:{products}"
    for kind in ("nests", "supply", "nests+supply")
    for products in (1250, 5000)
]
SCALING = {
    "markets": {n: f"{n}x25x100" for n in (40, 400, 4000)},
    "products": {n: f"5x{n}x200" for n in (300, 1000, 3000, 10000)},
}
SCRIPTS = ("after", "effects", "reading")
METHODS = ("mpec", "nfxp")
Setup = tuple[str, int, str]  # who runs, on how many cores, and with which kernels
BY_BFGS = ("nevo", "automobiles", "petrin")  # where PyBLP is tried with it first, to save time


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1e-9 if sys.platform == "darwin" else 1.024e-6
    )


def measure(name: str, who: str) -> dict[str, Any]:
    """Runs in the fresh process."""
    import benchmark_cases

    import mpecblp as blp
    from mpecblp.economics.economy import Market
    from mpecblp.kernels import choice

    warnings.simplefilter("ignore")
    tiny, case = benchmark_cases.make("12x16x30"), benchmark_cases.make(name)
    if who in METHODS:
        tiny.ours().fit(method=who, steps=1, start=tiny.options["start"], fixed={"sigma[1]": 0.5})
        Market.built.cache_clear()
        choice._library_of.cache_clear()
        gc.collect()  # or chance decides whether a sweep of the imports falls in a short fit
        before, began, own = _peak(), time.perf_counter(), time.thread_time()
        try:
            fit = case.ours().fit(method=who, **case.options)
        except blp.ConvergenceError as error:
            fit = error.fit
        if name in MERGERS:
            fit.counterfactual(merge=[0, 1])
        errors, seconds, notes = fit.std_errors, time.perf_counter() - began, fit.diagnostics
        found = {
            key: notes.get(key, 0) for key in ("iterations", "graph_seconds", "solver_seconds")
        }
        found |= {"objective": fit.objective, "converged": fit.converged, "errors": len(errors)}
        found["own_seconds"] = time.thread_time() - own
        return found | {"seconds": seconds, "peak_gb": _peak(), "data_gb": before}
    import pyblp

    pyblp.options.verbose = False
    tiny.theirs(pyblp).solve(**tiny.solve, optimization=pyblp.Optimization("return"))
    inversion, optimiser = who.split(" ")
    options = {
        "optimization": pyblp.Optimization(optimiser, {"gtol": 1e-4 if name == "petrin" else 1e-5})
    }
    options["micro_moments"] = case.micro_moments(pyblp)
    options["check_optimality"] = "gradient"
    if inversion == "tutorial":
        options["iteration"] = pyblp.Iteration("squarem", {"atol": 1e-13})
    if inversion == "tuned":
        options |= {
            "iteration": pyblp.Iteration("lm", compute_jacobian=True),
            "delta_behavior": "last",
        }
    gc.collect()
    print("ready", flush=True)
    began = time.perf_counter()
    results = case.theirs(pyblp).solve(**case.solve, **options)
    return {
        "seconds": time.perf_counter() - began,
        "objective": results.objective.item(),
        "peak_gb": _peak(),
    }


def _once(name: str, who: str, cores: int, cap: float | None, **settings: str) -> dict[str, Any]:
    threads = dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(cores)
    )
    command = [sys.executable, __file__, "--measure", name, who, str(cores)]
    with subprocess.Popen(
        command, env=os.environ | threads | settings, stdout=subprocess.PIPE, text=True
    ) as child:
        assert child.stdout is not None
        if who not in METHODS:
            child.stdout.readline()  # the cap starts when the data are ready
        try:
            child.wait(cap)
        except subprocess.TimeoutExpired:
            child.kill()
            return {"seconds": cap, "capped": True}
        if child.returncode:
            raise SystemExit(f"{who} failed on {name}")
        return dict(json.loads(child.stdout.readlines()[-1]))


@functools.cache
def _warm(name: str, who: str) -> None:
    _once(name, who, 1, None, MPECBLP_KERNELS="native")


def _trial(name: str, who: str, cores: int, cap: float | None, kernels: str) -> dict[str, Any]:
    """`kernels` is "numpy", or the default choice with a "warm" or a "cold" cache."""
    if who in METHODS and kernels == "warm":
        _warm(name, who)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as empty:
        settings = {"MPECBLP_KERNELS": "numpy" if kernels == "numpy" else "auto"}
        settings |= {"MPECBLP_CACHE": empty} if kernels == "cold" else {}
        found = _once(name, who, cores, cap, **settings)
    found |= {"case": name, "who": who, "cores": cores, "kernels": kernels}
    print(json.dumps(found), file=sys.stderr, flush=True)
    return found


def in_turn(name: str, setups: list[Setup], cap: float | None = None) -> dict[Setup, Any]:
    """Each one's fastest of up to three fresh processes. Past `cap` seconds, a lower bound.

    They take turns, so that a slow spell of the machine does not fall on one alone.
    """
    found: dict[Setup, list[dict[str, Any]]] = {setup: [] for setup in setups}
    for _ in range(3):
        for (who, cores, kernels), runs in found.items():
            if sum(item["seconds"] for item in runs) < 4:
                runs.append(_trial(name, who, cores, cap, kernels))
    return {setup: min(runs, key=lambda item: item["seconds"]) for setup, runs in found.items()}


def run(name: str, who: str, cap: float | None = None) -> dict[str, Any]:
    return in_turn(name, [(who, 1, "warm")], cap)[who, 1, "warm"]


def markdown(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def split(row: dict[str, Any]) -> str:
    parts = [row["graph_seconds"], row["solver_seconds"]]
    return " / ".join(
        f"{100 * part / row['seconds']:.0f}" for part in (*parts, row["seconds"] - sum(parts))
    )


def best_peer(name: str, objective: float, cap: float) -> dict[str, Any]:
    """PyBLP's fastest settings that get as low. Each is stopped once it cannot be the fastest."""
    best = {"seconds": cap, "capped": True, "who": "any"}
    for who in (*("tuned l-bfgs-b", "tuned bfgs")[:: -1 if name in BY_BFGS else 1], "default"):
        if who == "default":  # whose tolerance is out of reach on Petrin's data
            optimiser = best["who"].split(" ")[-1].replace("any", "bfgs")
            who = f"{'tutorial' if name == 'petrin' else who} {optimiser}"
        found = run(name, who, cap=best["seconds"])
        if found.get("objective", float("inf")) < objective * (1 + 1e-5) + 1e-5:
            best = min(found, best, key=lambda item: item["seconds"])
    return best


def race(name: str, cap: float, settings: str | None, out: Path) -> None:
    ours = list(in_turn(name, [(method, 1, "warm") for method in METHODS]).values())
    peer = run(name, settings, cap) if settings else best_peer(name, ours[0]["objective"], cap)
    (out / f"race-{name}.json").write_text(json.dumps([ours, peer]))


def peers(names: list[str], cap: float, settings: str | None, out: Path) -> dict[str, str]:
    for name in names:
        race(name, cap, settings, out)
    ratios, details, headlines = [], [], []
    for name in dict.fromkeys([*PEERS, *names]):
        if not (record := out / f"race-{name}.json").exists():
            continue
        ours, peer = json.loads(record.read_text())
        bound = "> " * bool(peer.get("capped"))
        ratios.append([name, f"{bound}{peer['seconds']:.3g} ({peer['who']})"])
        for own, target in zip(ours, PEERS.get(name, ("", "")), strict=True):
            method, seconds = own["who"], own["seconds"]
            ratios[-1] += [f"{seconds:.3g}", f"{bound}{peer['seconds'] / seconds:.0f} ({target})"]
            reached = f"{own['objective']:.6f}" + " UNCONVERGED" * (not own["converged"])
            theirs = f"{peer['objective']:.6f}" if "objective" in peer else "capped"
            memory = f"{own['peak_gb']:.2f} / {peer.get('peak_gb', float('nan')):.2f}"
            details.append(
                [name, method.upper(), str(own["iterations"]), reached, theirs, split(own), memory]
            )
        ratios[-1].append(f"{ours[0]['seconds'] / ours[1]['seconds']:.2f}")
        if name in HEADLINES:
            gains = (f"{bound}{peer['seconds'] / own['seconds']:.0f}" for own in ours)
            headlines.append([HEADLINES[name], *gains])
    headers = (
        "Case | PyBLP, s | MPEC, s | Times faster (target) | NFXP, s | Times faster (target) | "
        "MPEC / NFXP (2)",
        "Case | Method | Iterations | Objective | PyBLP's | Graphs / IPOPT / rest, % | "
        "Peak GB, ours / PyBLP",
        "Times faster than PyBLP | MPEC | NFXP",
    )
    tables = {"peers": ratios, "peers-details": details, "headlines": headlines}
    return {
        name: markdown(header.split(" | "), rows)
        for header, (name, rows) in zip(headers, tables.items(), strict=True)
    }


def kernels(names: list[str]) -> str:
    """A cold fit's time over its own thread's is what the compiler took, whatever the drift."""
    rows, ways = [], ((1, "numpy"), (1, "cold"), (1, "warm"), (2, "warm"))
    for name, method in itertools.product(names, METHODS):
        found = in_turn(name, [(method, *way) for way in ways])
        by_numpy, cold, warm, on_two = (each["seconds"] for each in found.values())
        own = found[method, 1, "cold"]["own_seconds"]
        ratios = by_numpy / warm, cold / by_numpy, cold / own, warm / on_two
        rows.append([name, method.upper(), f"{by_numpy:.3g}", *(f"{x:.2f}" for x in ratios)])
    header = (
        "Case | Method | NumPy, s | NumPy / warm | Cold / NumPy (1.1) | Cold / its own thread | "
        "One core / two (1.6 over a second)"
    )
    return markdown(header.split(" | "), rows)


def large() -> str:
    rows = []
    for name, method, target in [*LARGE, *((name, "nfxp", 2.0) for name in MERGERS)]:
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


def extras() -> str:
    import benchmark_extras

    return markdown(["Measure", "Result"], [list(item) for item in benchmark_extras.measure_all()])


def likelihood() -> str:
    import benchmark_likelihood

    header = ["Method", "Kernels", "One search, s", "Over GMM (5)", "By default, s", "Over GMM (5)"]
    return markdown(header, list(benchmark_likelihood.maximum_likelihood()))


def sampler() -> str:
    import benchmark_likelihood

    header = ["Sampler", "Draws", "Seconds", "Least effective size", "A second"]
    header += ["Over the random walk (10)", "Largest R-hat", "Divergences", "Largest gap in means"]
    return markdown(header, list(benchmark_likelihood.samplers()))


def by_script(part: str) -> str:
    """The table that a benchmark of its own prints."""
    script = Path(__file__).with_name(f"benchmark_{part}.py")
    settings = os.environ | {"MPECBLP_KERNELS": "native", "OMP_NUM_THREADS": "1"}
    return subprocess.check_output([sys.executable, script], env=settings, text=True)


def main() -> None:
    parts = ["peers", "kernels", "large", "scaling", "extras", "likelihood", "sampler", *SCRIPTS]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--case", action="append", help="for peers and kernels, this case alone")
    parser.add_argument("--peer", help='time PyBLP with these settings alone, as "tuned bfgs"')
    parser.add_argument("--cap", type=float, default=900, help="seconds allowed to PyBLP")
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
    os.environ["MPECBLP_CACHE"] = str(arguments.out.resolve() / "cache")
    known = [name for name in PEERS if name != "european" or "CARS" in os.environ]
    runners = {
        "kernels": lambda: kernels(arguments.case or known),
        "large": large,
        "extras": extras,
        "likelihood": likelihood,
        "sampler": sampler,
        "scaling": lambda: scaling(arguments.out),
    }
    runners |= {part: functools.partial(by_script, part) for part in SCRIPTS}
    for part in arguments.parts or (["peers"] if arguments.case else parts):
        tables = (
            peers(arguments.case or known, arguments.cap, arguments.peer, arguments.out)
            if part == "peers"
            else {part: runners[part]()}
        )
        for name, table in tables.items():
            (arguments.out / f"{name}.md").write_text(table, "utf-8")
            print(table, flush=True)


if __name__ == "__main__":
    main()
