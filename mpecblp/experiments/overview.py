"""One page with the tables and plots of several studies."""

import json
from collections.abc import Sequence

from mpecblp.experiments.runner import Finished
from mpecblp.reporting.page import page
from mpecblp.runtime import duration

_INTRODUCTION = (
    "The Monte Carlo studies of Dubé, Fox and Su (2012, Econometrica 80) and of Vincent (2015, "
    "Stata Journal 15), run by mpecblp. Published figures are in brackets. The authors' random "
    "numbers cannot be regenerated, so only findings and magnitudes compare. Times are CPU seconds "
    "on one core. Plain NFP is the article's contraction, and Newton NFXP our own inner loop."
)


def _described(run: Finished) -> str:
    changed = [
        f"{key} = {json.dumps(value)} (in full: {json.dumps(run.study.paper[key])})"
        for key, value in run.settings.items()
        if value != run.study.paper[key]
    ]
    design = "The published design" + (f", except for {'; '.join(changed)}" if changed else "")
    return f"{design}. Its searches took {duration(run.rows['seconds'].sum())} of one core."


def overview(runs: Sequence[Finished]) -> str:
    sections = [
        (f"{run.study.title} ({run.study.name})", [_described(run), *run.sheets, run.figure])
        for run in runs
    ]
    return page("Published Monte Carlo studies", [("How to read this", [_INTRODUCTION]), *sections])
