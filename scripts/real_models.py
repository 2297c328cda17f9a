"""Fit plausible models of public data by both methods from the default start, and compare.

    python scripts/real_models.py ../shared/data            # or some: --only usa

The folder holds european_cars/cars1.dta and mixtape/{products,demographics}.csv. It exits with 1 if
a method fails or the two disagree. Times are CPU seconds on one thread.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from real_model_cases import CASES

import mpecblp as blp

AGREE = 1e-3  # in standard errors


def timed(model: blp.Model, **options: Any) -> tuple[blp.Fit, float]:
    began = time.process_time()
    try:
        fit = model.fit(threads=1, **options)
    except blp.ConvergenceError as error:
        if error.fit is None:
            raise
        fit = error.fit
    return fit, time.process_time() - began


def gap(one: blp.Fit, other: blp.Fit) -> float:
    """The largest difference in standard errors, whatever the signs of σ."""
    signless = [
        fit.params.mask(fit.params.index.str.startswith("sigma"), fit.params.abs())
        for fit in (one, other)
    ]
    return float(((signless[0] - signless[1]).abs() / other.std_errors).max())


def run(name: str, folder: Path) -> dict[str, Any]:
    model, options = CASES[name](folder)
    single_mpec, _ = timed(model, method="mpec", starts=1, **options)  # also builds the graphs
    single, unit = timed(model, method="nfxp", starts=1, **options)
    nfxp, seconds = timed(model, method="nfxp", **options)
    mpec, mpec_seconds = timed(model, method="mpec", **options)
    first = [fit.diagnostics["step_objectives"][0] for fit in (single_mpec, single, nfxp)]
    return {
        "converged": mpec.converged and nfxp.converged,
        "gap": gap(mpec, nfxp),
        "gap from one start": gap(single_mpec, single),
        "step 1, one MPEC": first[0],
        "step 1, one NFXP": first[1],
        "step 1, auto": first[2],
        "one NFXP, s": unit,
        "auto NFXP over that": seconds / unit,
        "auto MPEC over that": mpec_seconds / unit,
        "concerns": len(mpec.concerns),
    }


def summary(table: pd.DataFrame) -> pd.DataFrame:
    lower = table["step 1, auto"] < table["step 1, one NFXP"] * (1 - 1e-4) - 1e-6
    found = {
        "Converged by both methods": f"{table['converged'].sum()} of {len(table)}",
        "Largest gap between the methods, in standard errors": f"{table['gap'].max():.0e}",
        "Models in which it finds a lower first-step minimum than one search": str(lower.sum()),
    }
    for method in ("NFXP", "MPEC"):
        ratios = table[f"auto {method} over that"]
        found[f"CPU time by {method} over that of one NFXP search (target 10)"] = (
            f"{ratios.min():.1f} to {ratios.max():.1f}; {(ratios > 10).sum()} over the target"
        )
    return pd.DataFrame({"Result": found}).rename_axis("The default search")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    parser.add_argument("--out", type=Path, help="a folder for the summary, real-models.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", blp.ModelWarning)
    rows = {}
    for name in (name for name in CASES if arguments.only in name):
        print(name, file=sys.stderr)
        rows[name] = run(name, arguments.folder)
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.to_string(float_format="{:.4g}".format))
    if arguments.out:
        blp.table(summary(table)).to_markdown(arguments.out / "real-models.md")
    return int(not (table["converged"] & (table["gap"] < AGREE)).all())


if __name__ == "__main__":
    sys.exit(main())
