"""What each command does."""

import dataclasses
import inspect
import json
import math
import sys
import time
import tomllib
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.api.dynamic import DynamicModel
from mpecblp.api.fit import Fit
from mpecblp.api.model import Model
from mpecblp.cli.template import model_file_text
from mpecblp.errors import ConvergenceError, InputError
from mpecblp.experiments.catalogue import STUDIES
from mpecblp.experiments.runner import run_study
from mpecblp.figures import save_figure
from mpecblp.files import check_writable, write_atomically
from mpecblp.spec.model_file import ModelFile, read_model_file

_TABLE_FORMS = {".tex": "to_latex", ".md": "to_markdown", ".csv": "to_csv"}


def _plain(value: Any) -> Any:
    """A value that strict JSON can hold: NaN and infinities become null."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("index")
    if isinstance(value, dict | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _print(arguments: Namespace, text: object, content: dict[str, Any]) -> None:
    print(json.dumps(_plain(content), indent=1) if arguments.json else text)


def _keys(*functions: Callable[..., Any]) -> list[str]:
    return [name for f in functions for name in inspect.signature(f).parameters if name != "self"]


def _options(
    file: ModelFile, table: str, function: Callable[..., Any], arguments: Namespace
) -> dict[str, Any]:
    """A table's keys, overridden by the flags of the same name."""
    known = _keys(function)
    options = file.table(table, known)
    options |= {
        key: value for key, value in vars(arguments).items() if key in known and value is not None
    }
    if "method" in known:
        options["method"] = file.method(options.get("method", "mpec"))
    return options


def _check_outputs(file: ModelFile, *paths: Path | None) -> None:
    for path in filter(None, paths):
        check_writable(path)
        if path.resolve() in (source.resolve() for source in file.inputs()):
            raise InputError(f"{path} is an input of this model, and is not overwritten.")


def _estimator(file: ModelFile, arguments: Namespace) -> Callable[[], Any]:
    """The call that the file asks for: GMM, or a likelihood if it has a table for one."""
    asked = [name for name in ("fit", "likelihood", "dynamic") if name in file.tables]
    if "dynamic" in asked:
        keys = [key for key in _keys(DynamicModel) if key != "products"]
        settings = file.table("dynamic", keys, ["discount"])
        options = _options(file, "fit", DynamicModel.fit, arguments)
        return lambda: DynamicModel(file.build("products"), **settings).fit(**options)
    if len(asked) > 1:
        raise InputError(f"{file.path} has both [fit] and [likelihood]. Keep the one to run.")
    table, function = (
        ("likelihood", Model.fit_likelihood) if asked == ["likelihood"] else ("fit", Model.fit)
    )
    options = _options(file, table, function, arguments)
    return lambda: function(Model(*file.parts()), **options)


def fit(arguments: Namespace) -> None:
    file = read_model_file(arguments.model)
    _check_outputs(file, arguments.save, arguments.report, arguments.table)
    if arguments.table and arguments.table.suffix not in _TABLE_FORMS:
        raise InputError(f"--table writes {', '.join(_TABLE_FORMS)} files, not {arguments.table}.")
    if (arguments.save or arguments.report) and {"likelihood", "dynamic"} & file.tables.keys():
        raise InputError("--save and --report are for GMM fits. Use --table or --json.")
    estimate, began, failure = _estimator(file, arguments), time.perf_counter(), None
    try:
        found = estimate()
    except ConvergenceError as error:
        if error.fit is None:
            raise
        found, failure = error.fit, error
    notes = found.diagnostics
    notes.pop("trace", None)
    content = {
        "method": notes["method"],
        "converged": found.converged,
        "objective": found.objective,
    }
    content |= {"params": found.params, "std_errors": found.std_errors}
    _print(
        arguments, found, content | {"seconds": time.perf_counter() - began, "diagnostics": notes}
    )
    if failure is not None:
        raise failure
    if arguments.save:
        found.save(arguments.save)
    if arguments.report:
        found.report(arguments.report)
    if arguments.table:
        getattr(found.summary(), _TABLE_FORMS[arguments.table.suffix])(arguments.table)


def compare(arguments: Namespace) -> None:
    file = read_model_file(arguments.model)
    _check_outputs(file, arguments.plot)
    options = _options(file, "fit", Model.fit, arguments)
    del options["method"]
    found = Model(*file.parts()).compare(
        mpec=file.method("mpec"), nfxp=file.method("nfxp"), **options
    )
    rows = found.table.to_dict("index")
    _print(
        arguments,
        found,
        {name: row | {"params": found.fits[name].params} for name, row in rows.items()},
    )
    if arguments.plot:
        save_figure(found.plot(), arguments.plot)
    if failed := [name for name, row in rows.items() if not row["converged"]]:
        raise ConvergenceError(f"Not converged: {', '.join(failed)}.")


def counterfactual(arguments: Namespace) -> None:
    file = read_model_file(arguments.model)
    changes = file.table("counterfactual", [*_keys(Fit.counterfactual), "draws", "seed", "level"])
    changes |= {key: value for key in ("merge", "draws") if (value := getattr(arguments, key))}
    intervals = {key: changes.pop(key) for key in ("draws", "seed", "level") if key in changes}
    if not changes:
        raise InputError(
            f"Nothing changes: give --merge, or a [counterfactual] table in {file.path}."
        )
    options = _options(file, "fit", Model.fit, Namespace(method=arguments.method))
    outcome = Model(*file.parts()).fit(**options).counterfactual(**changes)
    summary = outcome.summary(**intervals, executor=arguments.executor)
    content = {field.name: getattr(summary, field.name) for field in dataclasses.fields(summary)}
    _print(arguments, summary, content | {"overall": summary.overall.iloc[:, 0]})


def sample(arguments: Namespace) -> None:
    file = read_model_file(arguments.model)
    _check_outputs(file, arguments.plot)
    options = _options(file, "sample", Model.sample, arguments)
    posterior = Model(*file.parts()).sample(**options)
    content = {"converged": posterior.converged, "summary": posterior.table}
    _print(arguments, posterior, content | {"diagnostics": posterior.diagnostics})
    if arguments.plot:
        save_figure(posterior.plot(), arguments.plot)
    if not posterior.converged:
        raise ConvergenceError("The chains have not mixed.")


def experiment(arguments: Namespace) -> None:
    study, overrides = STUDIES[arguments.name], {}
    for item in arguments.set:
        key, _, text = item.partition("=")
        try:
            overrides[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            raise InputError(
                f"--set takes KEY=VALUE with a number or a [list], not {item!r}."
            ) from None
    settings = study.settings(arguments.quick, overrides)
    if arguments.settings:
        print("\n".join(f"{key} = {json.dumps(value)}" for key, value in settings.items()))
        return
    out = arguments.out or Path("results", study.name + "-quick" * arguments.quick)
    print(*run_study(study, settings, out, arguments.executor), sep="\n\n")
    print(f"Rows, tables and plots are in {out}.", file=sys.stderr)


def init(arguments: Namespace) -> None:
    out = arguments.out or arguments.data.with_name(arguments.data.name.partition(".")[0] + ".toml")
    if str(out) == "-":
        print(model_file_text(arguments.data, Path(), arguments.sheet), end="")
        return
    text = model_file_text(arguments.data, out.parent, arguments.sheet)
    if out.exists():
        raise InputError(f"{out} exists already. Remove it, or give another name with --out.")
    write_atomically(out, text)
    print(f"Wrote {out}. Check its guesses, then run: mpecblp fit {out}")
