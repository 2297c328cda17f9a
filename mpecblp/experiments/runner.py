"""Run a study's replications, here or on workers, and write its rows, tables and plot."""

import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.errors import ConvergenceError, InputError, ModelWarning
from mpecblp.experiments.checkpoint import Checkpoint, task_key
from mpecblp.experiments.study import Row, Settings, Study
from mpecblp.figures import save_figure
from mpecblp.files import WriteError, check_writable, write_atomically
from mpecblp.parallel import connected, run_tasks
from mpecblp.reporting.sheet import Sheet
from mpecblp.runtime import Progress, without_progress

_RESULTS = ("rows.csv", "table.md", "table.tex", "plot.png")


def _replicate(shared: tuple[Study, Settings], task: Row) -> Row:
    study, settings = shared
    # Some searches go far astray, on purpose.
    with warnings.catch_warnings(), np.errstate(all="ignore"), without_progress():
        warnings.simplefilter("ignore", ModelWarning)
        try:
            return {"error": ""} | study.run(settings, task)
        except (ConvergenceError, InputError) as error:
            return {"error": str(error), "converged": False}


@dataclasses.dataclass(frozen=True)
class Finished:
    study: Study
    settings: Settings
    rows: pd.DataFrame  # those with a result
    sheets: list[Sheet]
    figure: Any


def made_folder(out: Path) -> Path:
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {out}: {error.strerror}.") from None
    return out


def run_study(
    study: Study,
    settings: Settings,
    out: Path,
    executor: Any = None,
    show: Callable[[str], None] = lambda text: None,
) -> Finished:
    """`show` is given the tables as text, even if one of the files cannot be written."""
    study.check(settings)
    made_folder(out)
    for name in _RESULTS:
        check_writable(out / name)
    rows = _rows(study, settings, out, executor)
    failures = _failures(lambda: write_atomically(out / "rows.csv", rows.to_csv(index=False)))
    usable = rows[rows["error"] == ""].infer_objects()
    if usable.empty:
        raise InputError(f"Every replication failed. The first: {rows['error'].iloc[0]}")
    note, tabled = _note(rows), rows if study.counts_every_run else usable
    sheets = [dataclasses.replace(s, notes=[*s.notes, note]) for s in study.tables(tabled)]
    markdown = "\n".join(f"**{' '.join(s.title)}**\n\n{s.to_markdown()}" for s in sheets)
    latex = "\n".join(f"% {' '.join(s.title)}\n{s.to_latex()}" for s in sheets)
    figure = study.plot(usable)
    failures += _failures(
        lambda: write_atomically(out / "table.md", markdown),
        lambda: write_atomically(out / "table.tex", latex),
        lambda: save_figure(figure, out / "plot.png"),
        lambda: show("\n\n".join(map(str, sheets))),
    )
    if failures:
        raise WriteError(
            f"{' '.join(failures)} The checkpoint has every run, so the same command writes the "
            "rest without running them again."
        )
    return Finished(study, settings, usable, sheets, figure)


def _failures(*writes: Callable[[], None]) -> list[str]:
    """Try each write, and return the messages of those that fail."""
    messages = []
    for write in writes:
        try:
            write()
        except WriteError as error:
            messages.append(str(error))
    return messages


def _rows(study: Study, settings: Settings, out: Path, executor: Any) -> pd.DataFrame:
    """A row for each replication: from the checkpoint, or run now and added to it."""
    tasks = study.tasks(settings)
    checkpoint = Checkpoint(out, study, settings)
    done = dict(checkpoint.resumed)
    left = [task for task in tasks if task_key(task) not in done]
    progress = Progress()
    progress.begin(study.name)
    try:
        with connected(executor if left else None) as client:
            progress.count(len(done), len(tasks), "runs")
            results = run_tasks(client, _replicate, (study, settings), left)
            for k, result in results:
                done[task_key(left[k])] = checkpoint.record(left[k], result, len(done))
                progress.count(len(done), len(tasks), "runs")
    finally:
        progress.clear()
    return pd.DataFrame([task | done[task_key(task)] for task in tasks])


def _note(rows: pd.DataFrame) -> str:
    failed, broken = (~rows["converged"]).sum(), (rows["error"] != "").sum()
    note = f"Published figures are in brackets. Of {len(rows):,} runs, {failed:,} failed"
    if broken:
        return f"{note}, {broken:,} of them with no result at all (see rows.csv)."
    return f"{note} verification."
