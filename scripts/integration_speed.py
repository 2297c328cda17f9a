"""Time the default fit against 256 Sobol draws, on the real models with one or two random tastes.

    python scripts/integration_speed.py ../shared/data --out results

Times are CPU seconds on one thread, the better of two runs, so that kernels are warm.
"""

import argparse
import time
import warnings
from pathlib import Path

import pandas as pd
from real_model_cases import CASES, PANELS

import mpecblp as blp

NAMES = [
    *PANELS,
    "europe: price",
    "europe: price, power",
    "europe: nests, price",
    "mixtape: price",
    "usa: price",
    "usa: price, supply",
]


def seconds(name: str, folder: Path, rule: str) -> tuple[float, blp.Fit]:
    model, options = (CASES | PANELS)[name](folder, nodes={"rule": rule})
    times = []
    for _ in range(2):
        began = time.process_time()
        fit = model.fit(threads=1, **options)
        times.append(time.process_time() - began)
    return min(times), fit


def compared(name: str, folder: Path) -> dict[str, str]:
    automatic_time, automatic = seconds(name, folder, "auto")
    sobol_time, sobol = seconds(name, folder, "sobol")
    return {
        "Agents": f"{automatic.diagnostics['agents']:,}",
        "Seconds": f"{automatic_time:.1f}",
        "Times faster than 256 draws": f"{sobol_time / automatic_time:.1f}",
        "Error": f"{automatic.diagnostics['integration_error']:.2f}",
        "Error of 256 draws": f"{sobol.diagnostics['integration_error']:.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, help="a folder for the table, integration-speed.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", blp.ModelWarning)
    rows = {name: compared(name, arguments.folder) for name in NAMES}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("Model")
    print(table.to_string())
    if arguments.out:
        blp.table(table).to_markdown(arguments.out / "integration-speed.md")


if __name__ == "__main__":
    main()
