"""Run every check on one seed."""

import traceback
import warnings
from dataclasses import dataclass, field, replace

import numpy as np

import mpecblp as blp
from random_models import extended_checks
from random_models.cases import build_case
from random_models.checks import CHECKS, tolerance
from random_models.extensions import EXTENSIONS, Extension
from random_models.features import Features, draw_features
from random_models.trial import Trial


@dataclass
class Report:
    """A `ConvergenceError` is no wrong number, so it is `declined` unless another method copes."""

    features: Features
    extended: str | None = None
    gaps: dict[str, float] = field(default_factory=dict)
    declined: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    @property
    def failures(self):
        wide = {name: gap for name, gap in self.gaps.items() if gap > tolerance(name)}
        return [f"{name} is off by {gap:.1e}" for name, gap in wide.items()] + self.errors

    def attempt(self, name, work, *arguments, **options):
        """The result of the work, or None with the reason on record."""
        try:
            return work(*arguments, **options)
        except blp.ConvergenceError as error:
            self.declined.append(f"{name}: {error}")
        except Exception:
            self.errors.append(f"{name}: {traceback.format_exc(-2)}")
        return None

    def record(self, gaps):
        for name, gap in gaps:
            self.gaps[name] = max(self.gaps.get(name, 0.0), np.inf if np.isnan(gap) else float(gap))


def run_seed(seed, from_truth=False, extended=None):
    """Fit by each method from the default start, or from the true parameters, and check.

    With the name of an extension, it takes one step from the truth, and PyBLP is the oracle.
    """
    features, extension = draw_features(seed), EXTENSIONS[extended]() if extended else Extension()
    if extended:
        features = replace(extension.features(features), steps=1, optimal=False, fixed=None)
    report, checks = Report(features, extended), extended_checks.CHECKS if extended else CHECKS
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", blp.ModelWarning)  # noisy data earns them
        warnings.filterwarnings("ignore", module="pyblp")
        if case := report.attempt("data", build_case, features, extension):
            start = {"start": case.truth} if from_truth or extended else {}
            _check(report, case, case.options | start, checks)
    return report


def _check(report, case, options, checks):
    tried = {m: report.attempt(m, case.model.fit, method=m, **options) for m in ("mpec", "nfxp")}
    fits = {method: fit for method, fit in tried.items() if fit is not None}
    if not fits:
        return
    if len(fits) < len(tried):
        report.errors.append(f"only {', '.join(fits)} gives an estimate")
    trial = Trial(case, fits, options)
    for check in checks:
        report.attempt(check.__name__, report.record, check(trial))
