"""Fit random models by both methods, and check every result against PyBLP and plain NumPy.

    python scripts/random_models.py --count 300 --workers 4
    python scripts/random_models.py --first 17 --count 1       # one seed again
    python scripts/random_models.py --extended                 # with surveys and the like, in turn
    python scripts/random_models.py --crossed                  # all pairs of features, every call

It needs the `test` extra, and exits with 1 if a check fails. The tester is in tests/random_models.
"""

import argparse
import importlib
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the seeds run side by side
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))  # ahead of this file's own name
checks = importlib.import_module("random_models.checks")
running = importlib.import_module("random_models.running")
crossed_counts = importlib.import_module("random_models.crossed.counts")
crossed_features = importlib.import_module("random_models.crossed.features")
crossed_running = importlib.import_module("random_models.crossed.running")

MOST_UNFITTED = 0.2  # beyond this part of the models, a run shows too little to pass


def describe(report: Any) -> None:
    if report.failures or report.declined:
        print(report.features, report.extended or "")
        for kind, texts in (("FAILED", report.failures), ("declined", report.declined)):
            for text in texts:
                print(f"  {kind} {text}")
        print(flush=True)


def summarise(reports: list[Any]) -> None:
    print(f"{'Check':30}{'Models':>7}{'Largest gap':>13}{'Seed':>7}{'Allowed':>10}")
    for name in sorted({name for report in reports for name in report.gaps}):
        gaps = {r.features.seed: r.gaps[name] for r in reports if name in r.gaps}
        seed = max(gaps, key=gaps.__getitem__)
        print(f"{name:30}{len(gaps):7}{gaps[seed]:13.1e}{seed:7}{checks.tolerance(name):10.0e}")


def run_crossed(seeds: range, workers: int) -> int:
    """A run of all the seeds must also show that each pair works or is refused."""
    os.environ.setdefault("MPECBLP_KERNELS", "numpy")  # no model is used long enough to compile
    reports = []
    with ProcessPoolExecutor(workers) as pool:
        for report in pool.map(crossed_running.run_seed, seeds):
            for fault in report.faults:
                print(f"Seed {report.seed} {report.features}\n  {fault}", flush=True)
            reports.append(report)
    print(crossed_counts.table(reports))
    failed = [report.seed for report in reports if report.faults]
    print(f"\n{len(reports)} models. Failed: {failed or 'none'}.")
    if len(seeds) < crossed_features.SEEDS:
        return int(bool(failed))
    unshown = crossed_counts.unshown_pairs(reports)
    print(f"Pairs that were not shown to work or to be refused: {unshown or 'none'}.")
    return int(bool(failed or unshown))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=300, help="the number of seeds")
    parser.add_argument("--workers", type=int, default=1, help="the number of processes")
    parser.add_argument("--from-truth", action="store_true", help="start at the true parameters")
    parser.add_argument("--extended", action="store_true", help="add one extension to each model")
    parser.add_argument("--crossed", action="store_true", help="cross features and operations")
    arguments = parser.parse_args()
    if arguments.first < 0 or min(arguments.count, arguments.workers) < 1:
        parser.error("--first must be at least 0, and --count and --workers at least 1")
    seeds, reports = range(arguments.first, arguments.first + arguments.count), []
    if arguments.crossed:
        return run_crossed(seeds, arguments.workers)
    names = list(running.EXTENSIONS) if arguments.extended else [None]
    settings = [arguments.from_truth] * len(seeds), [names[seed % len(names)] for seed in seeds]
    with ProcessPoolExecutor(arguments.workers) as pool:
        for report in pool.map(running.run_seed, seeds, *settings):
            describe(report)
            reports.append(report)
    summarise(reports)
    failed = [report.features.seed for report in reports if report.failures]
    unfitted = [report.features.seed for report in reports if not report.gaps]
    print(f"\n{len(reports)} models. Failed: {failed or 'none'}. No fit: {unfitted or 'none'}.")
    return int(bool(failed) or len(unfitted) > MOST_UNFITTED * len(reports))


if __name__ == "__main__":
    sys.exit(main())
