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


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", blp.ModelWarning)
    rows = {}
    for name in (name for name in CASES if arguments.only in name):
        print(name, file=sys.stderr)
        rows[name] = run(name, arguments.folder)
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.to_string(float_format="{:.4g}".format))
    return int(not (table["converged"] & (table["gap"] < AGREE)).all())


if __name__ == "__main__":
    sys.exit(main())
