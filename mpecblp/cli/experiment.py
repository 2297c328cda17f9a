"""The `experiment` command: one published study, or all of them and their page."""

import importlib.util
import json
import time
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

from mpecblp.cli import streams
from mpecblp.errors import InputError
from mpecblp.experiments import STUDIES
from mpecblp.experiments.checkpoint import Checkpoint, is_version_1
from mpecblp.experiments.overview import overview
from mpecblp.experiments.runner import made_folder, run_study
from mpecblp.experiments.study import Settings, Study
from mpecblp.files import check_writable, write_atomically
from mpecblp.parallel import connected
from mpecblp.runtime import default_threads
from mpecblp.spec import checks

ALL = "all"


def _overrides(items: list[str]) -> Settings:
    found = {}
    for item in items:
        key, _, text = item.partition("=")
        try:
            found[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            raise InputError(
                f"--set takes KEY=VALUE with a number or a [list], not {item!r}."
            ) from None
    return found


def _settings(study: Study, quick: bool, overrides: Settings, out: Path) -> Settings:
    """A run of version 1 goes on under the design that it began with."""
    kept = {k: v for k, v in study.released.items() if k not in overrides and is_version_1(out)}
    if kept:
        streams.remark(
            f"{out} holds a run of an earlier release, so it keeps {_shown(kept, ', ')}. "
            "For today's design, give another --out."
        )
    return study.settings(quick, kept | overrides)


def _shown(settings: Settings, between: str = "\n") -> str:
    return between.join(f"{key} = {json.dumps(value)}" for key, value in settings.items())


def _own_overrides(overrides: Settings) -> dict[str, Settings]:
    """By study. KEY goes to each study that has it, and STUDY.KEY to that one."""
    keys = {name: list(study.paper) for name, study in STUDIES.items()}
    known = [form for name in keys for key in keys[name] for form in (key, f"{name}.{key}")]
    checks.known_keys("--set", overrides, list(dict.fromkeys(known)))
    return {
        name: {k: overrides[form] for k in own for form in (k, f"{name}.{k}") if form in overrides}
        for name, own in keys.items()
    }


def _every_core() -> int | None:
    if (cores := default_threads()) > 1 and importlib.util.find_spec("distributed") is None:
        streams.remark(f'This uses one core of {cores}. For all: pip install "mpecblp[dask]"')
        return None
    return cores if cores > 1 else None


def _run_all(settings: dict[str, Settings], out: Path, executor: Any) -> None:
    check_writable(index := made_folder(out) / "index.html")
    for name, study in STUDIES.items():  # so that no refusal comes after an hour's work
        study.check(settings[name])
    for name, study in STUDIES.items():
        Checkpoint(made_folder(out / name), study, settings[name])
    runs, began = [], time.monotonic()
    with connected(executor) as client:
        for number, (name, study) in enumerate(STUDIES.items(), 1):
            runs.append(run_study(study, settings[name], out / name, client))
            minutes = (time.monotonic() - began) / 60
            streams.remark(f"{name} is done: {number} of {len(STUDIES)}, after {minutes:.1f} min.")
    write_atomically(index, overview(runs))
    streams.show(f"The tables and plots are on one page, {index}, and in a folder for each study.")


def experiment(arguments: Namespace) -> None:
    name, quick, overrides = arguments.name, arguments.quick, _overrides(arguments.set)
    out = arguments.out or Path("results", name + "-quick" * quick)
    if name == ALL:
        own = _own_overrides(overrides)
        each = {n: _settings(study, quick, own[n], out / n) for n, study in STUDIES.items()}
        if arguments.settings:
            streams.show(_shown({f"{n}.{k}": v for n in each for k, v in each[n].items()}))
        else:
            _run_all(each, out, _every_core() if arguments.executor is None else arguments.executor)
        return
    settings = _settings(STUDIES[name], quick, overrides, out)
    if arguments.settings:
        streams.show(_shown(settings))
        return
    run_study(STUDIES[name], settings, out, arguments.executor, streams.show)
    streams.remark(f"Rows, tables and plots are in {out}.")
