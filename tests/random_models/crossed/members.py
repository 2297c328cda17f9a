"""A call of every public member of a result. A new one fails until its arguments are listed."""

import inspect
from functools import partial

import mpecblp as blp
from random_models.crossed.features import CHOICES


def _elasticity(fit):
    return fit.own_elasticities().mean()


def _arguments(trial):
    """By the name of a member: its positional arguments."""
    case = trial.case
    label = case.price_label
    hypothesis = f"{label} == {1.01 * trial.params[label]:.10f}"
    merging = list(map(case.name, "AB"))
    return {
        "bootstrap": [_elasticity],
        "conduct_test": [{"own": case.spelled(case.conduct), "other": blp.Conduct(rivals=0.8)}],
        "derived": [_elasticity],
        **dict.fromkeys(["distance_test", "lm_test", "robust_test", "wald_test"], (hypothesis,)),
        "hypothetical_monopolist": ["t == 0 and outer == 'a'"],
        "importance_sampling": [5],
        "minimum_distance": ["I(j > 2)"],
        **dict.fromkeys(["profile_interval", "robust_interval"], (label,)),
        "report": [case.folder / "report.html"],
        **dict.fromkeys(["required_efficiencies", "upward_pricing_pressure"], (merging,)),
        "save": [case.folder / "saved.blp"],
        "simulate_survey": [blp.Survey("some", size=50)],
    }


def _options(trial, method, is_counterfactual):
    """Those of these options that a method has."""
    options = {"market": 0, "second": True, "factor": 2, "level": 0.5}
    if not is_counterfactual:
        options |= {"draws": 3, "conduct": trial.given}
    if trial.case.random:
        options["by"] = "income > 0"
    if method.__name__ == "conduct_test":
        options |= {"instruments": ["x", "sum_rivals(x)"], "costs": "w + v"}
    known = inspect.signature(method).parameters
    return {name: value for name, value in options.items() if name in known}


def _call(trial, owner, name):
    member = getattr(owner, name)
    if inspect.ismethod(member):
        options = _options(trial, member, owner is not trial.result)
        member = member(*_arguments(trial).get(name, ()), **options)
    repr(member)
    if hasattr(member, "to_latex") and name in ("summary", "table"):
        member.to_latex()


def public(owner):
    return [name for name in dir(owner) if not name.startswith("_")]


def calls(trial, after):
    """Each quick call, and the seed's slow one, by name. `after` is a counterfactual, or None."""
    slow = trial.case.features["slow call"]
    skipped = {*CHOICES["slow call"], "counterfactual"} - {slow}  # the checks make counterfactuals
    found = {"table": lambda: repr(blp.table(trial.result))} if hasattr(trial.result, "cov") else {}
    for prefix, owner in {"": trial.result, "after.": after}.items():
        for name in [] if owner is None else public(owner):
            if name not in skipped:
                found[prefix + name] = partial(_call, trial, owner, name)
    if slow == "intervals" and after is not None:
        found["intervals"] = lambda: repr(after.table(draws=3))
    return found
