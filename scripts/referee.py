"""Rerun the default fit of each real model as a referee would, and say whether its answer stands.

    python scripts/referee.py ../shared/data --out results      # or some: --only japan

The reruns have eight times the nodes, another seed, 30 starts, and costs up by 0.1%. The script
exits with 1 if an answer moves although the default had not said that it might. With `--out`,
each model's row is kept there, and a later run takes it up.
"""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from real_model_cases import CASES, PANELS

import mpecblp as blp

MORE_NODES = 8
STARTS = 30
COST_RISE = 0.001
# By rerun: how far the answer may move, and the concerns that say that it might move further.
SEARCH_CONCERNS = {"rival_optimum", "weak_identification", "weak_instruments", "unidentified"}
SEARCH_CONCERNS |= {"negative_markups", "integration"}
RERUNS = {
    "More nodes": (0.1, {"integration"}),
    "Another seed": (0.1, SEARCH_CONCERNS),
    "30 starts": (0.1, SEARCH_CONCERNS),
    "Costs up": (1.0, {"not_profit_maximum"}),
}


def errors_apart(fit: blp.Fit, params: pd.Series) -> float:
    """The largest move of an estimate, in the fit's standard errors."""
    moves = (params - fit.params).abs() / fit.std_errors.where(fit.std_errors > 0)
    return float(moves.max())


def with_more_nodes(fit: blp.Fit) -> float:
    if "integration_error" not in fit.diagnostics:  # nothing is integrated
        return 0.0
    try:
        return errors_apart(fit, fit.check_integration(factor=MORE_NODES)["refit"])
    except blp.ConvergenceError:
        return np.inf


def searched_again(model: blp.Model, fit: blp.Fit, **options: Any) -> float:
    """A rerun that fails, or that ends at a worse first step, leaves the answer standing."""
    try:
        again = model.fit(method="nfxp", **options)
    except blp.ConvergenceError:
        return 0.0
    ours = fit.diagnostics["step_objectives"][0]
    is_worse = again.diagnostics["step_objectives"][0] > 1.01 * ours + 1e-6
    return 0.0 if is_worse else errors_apart(fit, again.params)


def with_costs_up(fit: blp.Fit) -> tuple[float, bool]:
    """The largest change of a price in percent, and whether the counterfactual itself warned."""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        before = fit.counterfactual(fixed_prices=True).prices
        told.clear()
        try:
            after = fit.counterfactual(cost_factor=1 + COST_RISE, failures="skip")
        except blp.ConvergenceError:
            return np.inf, True
    change = 100 * (after.prices / before - 1).abs().max()
    skipped = len(after.prices.dropna()) < len(before)
    return (np.inf if skipped else float(change)), skipped


def rerun(name: str, folder: Path) -> dict[str, Any]:
    model, options = (CASES | PANELS)[name](folder, nodes={"rule": "auto"})
    began = time.process_time()
    fit = model.fit(**options)
    seconds = time.process_time() - began
    price_change, refused = with_costs_up(fit)
    return {
        "agents": fit.diagnostics["agents"],
        "elasticity": float(fit.own_elasticities().mean()),
        "kinds": list(dict.fromkeys(concern.kind for concern in fit.concerns)),
        "seconds": seconds,
        "More nodes": with_more_nodes(fit),
        "Another seed": searched_again(model, fit, seed=1, **options),
        "30 starts": searched_again(model, fit, starts=STARTS, **options),
        "Costs up": price_change,
        "refused": refused,
    }


def verdict(row: dict[str, Any], rerun_name: str) -> str:
    """One of "stands", "warned" and "silent"."""
    most, kinds = RERUNS[rerun_name]
    if row[rerun_name] < most:
        return "stands"
    is_refused = rerun_name == "Costs up" and row["refused"]
    return "warned" if is_refused or kinds & set(row["kinds"]) else "silent"


def shown(row: dict[str, Any]) -> dict[str, str]:
    cells = {"Agents": f"{row['agents']:,}", "Mean elasticity": f"{row['elasticity']:.2f}"}
    for name in RERUNS:
        value = f"{row[name]:.2f}" + ("%" if name == "Costs up" else "")
        value = value if np.isfinite(row[name]) else "unsolved"
        found = verdict(row, name)
        cells[name] = value if found == "stands" else f"{value}, {found}"
    return cells | {"Concerns": ", ".join(row["kinds"]) or "none"}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    parser.add_argument("--out", type=Path, help="a folder for the rows and the table, referee.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", blp.ModelWarning)
    rows = {}
    for name in (name for name in CASES | PANELS if arguments.only in name):
        kept = arguments.out and arguments.out / f"referee {name.replace(':', ',')}.json"
        if kept and kept.exists():
            rows[name] = json.loads(kept.read_text(encoding="utf-8"))
            continue
        rows[name] = rerun(name, arguments.folder)
        print(name, rows[name], file=sys.stderr)
        if kept:
            kept.parent.mkdir(parents=True, exist_ok=True)
            kept.write_text(json.dumps(rows[name]), encoding="utf-8")
    table = pd.DataFrame.from_dict({name: shown(row) for name, row in rows.items()}, orient="index")
    print(table.to_string())
    if arguments.out:
        blp.table(table.rename_axis("Model")).to_markdown(arguments.out / "referee.md")
    return int(any(verdict(row, name) == "silent" for row in rows.values() for name in RERUNS))


if __name__ == "__main__":
    sys.exit(main())
