"""Run a study's replications, here or on workers, and write its rows, tables and plot."""

import dataclasses
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from mpecblp.errors import ConvergenceError, InputError, ModelWarning
from mpecblp.experiments.checkpoint import Checkpoint, task_key
from mpecblp.experiments.study import Row, Settings, Study
from mpecblp.figures import save_figure
from mpecblp.files import write_atomically
from mpecblp.parallel import connected, run_tasks
from mpecblp.reporting.sheet import Sheet
from mpecblp.runtime import Progress


def _replicate(shared: tuple[Study, Settings], task: Row) -> Row:
    study, settings = shared
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        try:
            return {"error": ""} | study.run(settings, task)
        except (ConvergenceError, InputError) as error:
            return {"error": str(error), "converged": False}


def run_study(study: Study, settings: Settings, out: Path, executor: Any = None) -> list[Sheet]:
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {out}: {error.strerror}.") from None
    tasks = study.tasks(settings)
    checkpoint = Checkpoint(out / "checkpoint.jsonl", study.name, settings)
    left = [task for task in tasks if task_key(task) not in checkpoint.done]
    progress, began = Progress(), time.monotonic()
    try:
        with connected(executor if left else None) as client:
            for count, (k, result) in enumerate(
                run_tasks(client, _replicate, (study, settings), left), 1
            ):
                checkpoint.record(left[k], result)
                minutes = (time.monotonic() - began) / count * (len(left) - count) / 60
                progress.show(
                    f"{len(checkpoint.done):,} of {len(tasks):,} done, about {minutes:.1f} min left"
                )
    finally:
        progress.clear()
    rows = pd.DataFrame([task | checkpoint.done[task_key(task)] for task in tasks])
    write_atomically(out / "rows.csv", rows.to_csv(index=False))
    broken = rows[rows["error"] != ""]
    if len(broken) == len(rows):
        raise InputError(f"Every replication failed. The first: {broken['error'].iloc[0]}")
    failed = (~rows["converged"]).sum()
    note = f"Published figures are in brackets. Of {len(rows):,} runs, {failed:,} failed"
    note += (
        f", {len(broken):,} of them with no result at all (see rows.csv)."
        if len(broken)
        else " verification."
    )
    usable = rows[rows["error"] == ""].infer_objects()
    sheets = [
        dataclasses.replace(sheet, notes=[*sheet.notes, note]) for sheet in study.tables(usable)
    ]
    write_atomically(
        out / "table.md", "\n".join(f"**{' '.join(s.title)}**\n\n{s.to_markdown()}" for s in sheets)
    )
    write_atomically(
        out / "table.tex", "\n".join(f"% {' '.join(s.title)}\n{s.to_latex()}" for s in sheets)
    )
    save_figure(study.plot(usable), out / "plot.png")
    return sheets
