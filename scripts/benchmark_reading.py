"""Time and peak memory of reading a CSV file, as ratios to pandas.read_csv.

    python scripts/benchmark_reading.py [--rows 1000000] [--repeats 3]

"Reading" is the file parsed, with every column that the model names checked as ids or numbers.
Each measure is the best of several fresh processes, and counts from after the imports.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import mpecblp as blp
from mpecblp.data.readers import read_declared
from mpecblp.spec.whole import Declaration

STYLES = {"point": {"sep": ",", "decimal": "."}, "comma": {"sep": ";", "decimal": ","}}
IDS, NUMBERS = ("market", "product", "firm"), ("share", "price", "x", "cost", "wage")


def write(path: Path, rows: int, style: str) -> None:
    rng, row = np.random.default_rng(0), np.arange(rows)
    products = np.array([f"P{j:02}" for j in range(25)])
    frame = pd.DataFrame({"market": row // 25, "product": products[row % 25], "firm": row % 5})
    for name in NUMBERS:
        frame[name] = rng.uniform(0.001, 0.03, rows) if name == "share" else 1 + rng.random(rows)
    frame.to_csv(path, index=False, **STYLES[style])


def read(path: Path) -> None:
    products = blp.Products(path, **{role: role for role in (*IDS, "share", "price")})
    demand = blp.Demand("price + x", instruments=["cost", "wage"])
    table = read_declared(Declaration.of(products, demand, None, None)).products
    for name in IDS:
        table.ids(name)
    for name in NUMBERS:
        table.numbers(name)


def peak_memory() -> int:
    """In bytes. Linux's getrusage would count the parent's peak too."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(reader: str, path: Path, style: str) -> list[float]:
    """Processor seconds, and megabytes at the peak."""
    before, began = psutil.Process().memory_info().rss, time.process_time()
    if reader == "pandas":
        pd.read_csv(path, **STYLES[style])
    else:
        read(path)
    return [time.process_time() - began, (peak_memory() - before) / 1e6]


def best(reader: str, path: Path, style: str, repeats: int) -> np.ndarray:
    command = [sys.executable, __file__, "--measure", reader, str(path), style]
    return np.min([json.loads(subprocess.check_output(command)) for _ in range(repeats)], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        reader, path, style = arguments.measure
        print(json.dumps(measure(reader, Path(path), style)))
        return
    print(f"{arguments.rows:,} rows, pandas {pd.__version__}\n")
    print("| Decimal mark | pandas, s | Ours, s | Ratio | pandas, MB | Ours, MB | Ratio |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for style in STYLES:
            write(path := Path(folder, "sales.csv"), arguments.rows, style)
            theirs, ours = (best(r, path, style, arguments.repeats) for r in ("pandas", "ours"))
            cells = [f"{a:.3g} | {b:.3g} | {b / a:.1f}" for a, b in zip(theirs, ours, strict=True)]
            print(f"| {style} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
