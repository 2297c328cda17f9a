"""Run one seed, and say how each operation ended."""

import re
import tempfile
import time
import traceback
import warnings
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

import mpecblp as blp
from random_models.crossed import members
from random_models.crossed.case import Case
from random_models.crossed.checks import Trial, checks_of
from random_models.crossed.features import features_of, refusal

FAULTS = ("wrong", "crash")
_TOLERANCE = 1e-5


@dataclass
class Report:
    """By operation: "ran", "agrees", "refused", "unconverged" or one of `FAULTS`, and any text."""

    seed: int
    features: dict[str, str]
    endings: dict[str, tuple[str, str]] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    @property
    def faults(self):
        ends = self.endings.items()
        return [f"{kind} in {name}: {text}" for name, (kind, text) in ends if kind in FAULTS]

    def attempt(self, name, work):
        """The result of the work, or None."""
        began = time.process_time()
        result = None
        try:
            result = work()
            self.endings.setdefault(name, ("ran", ""))
        except blp.InputError as error:
            self.endings.setdefault(name, ("refused", str(error)))
        except blp.ConvergenceError as error:
            self.endings.setdefault(name, ("unconverged", str(error)))
        except Exception:
            self.endings[name] = "crash", traceback.format_exc(-3)
        self.seconds[name] = time.process_time() - began
        return result

    def compare(self, check, trial):
        ending = "idle", ""
        for name, found, expected in check(trial):
            if not (gap := relative_gap(found, expected)) <= _TOLERANCE:
                ending = "wrong", f"{name} is off by {gap:.1e}"
                break
            ending = "agrees", ""
        self.endings[check.__name__] = ending


def relative_gap(found, expected):
    found = np.asarray(found, float)
    expected = np.asarray(expected, float)
    if found.shape != expected.shape:
        return np.inf
    return np.abs(found - expected).max(initial=0) / np.abs(expected).max(initial=1e-9)


def run_seed(seed, features=None):
    report = Report(seed, features or features_of(seed))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", blp.ModelWarning)  # noisy data earns them
        warnings.filterwarnings("error", category=RuntimeWarning, module="mpecblp")
        case = Case(seed, report.features, Path(folder))
        if (result := _result(report, case)) is not None:
            _operate(report, Trial(case, result))
    return report


def _result(report, case):
    """A model must work, or else be refused in the words that `features` lists for its pair."""
    result = report.attempt("fit", case.result)
    kind, text = report.endings["fit"]
    words = refusal(case.features)
    if words is None and kind == "refused":
        report.endings["fit"] = "wrong", f"no pair is listed as refused, but: {text}"
    if words and kind != "crash" and not (kind == "refused" and re.search(words, text)):
        report.endings["fit"] = "wrong", f"it should be refused with {words!r}. {text}"
    if result is not None and case.features["result"] == "loaded":
        return report.attempt("load", partial(_loaded, result, case.folder / "result.blp"))
    return result


def _loaded(result, path):
    result.save(path, columns=["store", "outer", "w", "v"])
    return blp.load(path)


def _operate(report, trial):
    for check in checks_of(report.features):
        report.attempt(check.__name__, partial(report.compare, check, trial))
    merging = list(map(trial.case.name, "AB"))
    after = report.attempt("counterfactual", partial(trial.change, merge=merging))
    for name, call in members.calls(trial, after).items():
        report.attempt(name, call)
