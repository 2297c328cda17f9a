"""What each command does."""

import inspect
import json
import math
import os
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.api.calibration import calibrate
from mpecblp.api.dynamic import DynamicModel
from mpecblp.api.fit import Fit
from mpecblp.api.model import Model
from mpecblp.api.posterior import Posterior
from mpecblp.cli import streams
from mpecblp.cli.outputs import Outputs, Writer
from mpecblp.cli.template import model_file_text
from mpecblp.errors import ConvergenceError, InputError, warn
from mpecblp.figures import figure_format, save_figure
from mpecblp.files import WriteError, expanded, is_stream, write_atomically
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


def _concerns_of(result: Any) -> dict[str, list[str]]:
    kinds = [concern.kind for concern in result.concerns]
    return {"concerns": result.concerns, "concern_kinds": kinds}


def _deliver(
    outputs: Outputs,
    arguments: Namespace,
    result: object,
    content: dict[str, Any],
    failure: ConvergenceError | None = None,
    **writers: Writer,
) -> None:
    """Print the result and write its files. A failed search decides the exit code."""
    try:
        if arguments.json:
            outputs.deliver(lambda: json.dumps(_plain(content), indent=1), ".json", **writers)
        else:
            outputs.deliver(partial(str, result), ".txt", **writers)
    except WriteError as error:
        if failure is None:
            raise
        streams.remark(f"error: {error}")
    if failure is not None:
        raise failure


def _keys(*functions: Callable[..., Any]) -> list[str]:
    return [name for f in functions for name in inspect.signature(f).parameters if name != "self"]


def _flags(arguments: Namespace, keys: list[str]) -> dict[str, Any]:
    """Those of the keys that were given as flags."""
    return {key: value for key in keys if (value := getattr(arguments, key, None)) is not None}


def _options(
    file: ModelFile, table: str, function: Callable[..., Any], arguments: Namespace
) -> dict[str, Any]:
    """A table's keys, overridden by the flags of the same name."""
    known = _keys(function)
    options = file.table(table, known) | _flags(arguments, known)
    if "method" in known:
        options["method"] = file.method(options.get("method", "mpec"))
    return options


def _table_form(path: str) -> str:
    if (suffix := Path(path).suffix.lower()) not in _TABLE_FORMS:
        raise InputError(f"--table writes {', '.join(_TABLE_FORMS)} files, not {path}.")
    return _TABLE_FORMS[suffix]


def _likelihood_tables(file: ModelFile) -> list[str]:
    return [name for name in ("likelihood", "dynamic") if name in file.tables]


def _warn_of_gmm(file: ModelFile, command: str) -> None:
    for name in [*_likelihood_tables(file), *{"calibrate"} & set(file.tables)]:
        warn(f"`{command}` estimates static demand by GMM, and does not use [{name}].")


def _calibration(file: ModelFile) -> Callable[[], Fit]:
    if others := [x for x in ("fit", "likelihood", "dynamic", "supply") if x in file.tables]:
        raise InputError(f"{file.path} has both [calibrate] and [{others[0]}]. Keep one.")
    if file.surveys:
        raise InputError("Calibration cannot use surveys, which are for GMM.")
    options = file.table("calibrate", _keys(calibrate)[3:], ["targets"])
    return lambda: calibrate(*file.parts()[:3], **options)


def _static_fit(file: ModelFile, arguments: Namespace, command: str) -> Fit:
    """The fit that a further command starts from."""
    if "calibrate" in file.tables:
        return _calibration(file)()
    options = _options(file, "fit", Model.fit, Namespace(method=arguments.method))
    _warn_of_gmm(file, command)
    return Model(*file.parts()).fit(**options)


def _estimator(file: ModelFile, arguments: Namespace) -> Callable[[], Any]:
    """The call that the file asks for: GMM, or a likelihood if it has a table for one."""
    if "calibrate" in file.tables:
        return _calibration(file)
    asked = [name for name in ("fit", "likelihood", "dynamic") if name in file.tables]
    if "dynamic" in asked:
        if file.surveys:
            raise InputError("Dynamic demand cannot use surveys, which are for GMM.")
        if "likelihood" in asked:
            warn("Dynamic demand takes its options from [fit], and does not use [likelihood].")
        keys = [key for key in _keys(DynamicModel) if key != "products"]
        settings = file.table("dynamic", keys, ["discount"])
        options = _options(file, "fit", DynamicModel.fit, arguments)
        return lambda: DynamicModel(file.build("products"), **settings).fit(**options)
    if len(asked) > 1:
        raise InputError(f"{file.path} has both [fit] and [likelihood]. Keep the one to run.")
    table = asked[0] if asked else "fit"
    function = Model.fit if table == "fit" else Model.fit_likelihood
    options = _options(file, table, function, arguments)
    if arguments.executor is not None and "executor" not in options:
        warn("A likelihood is maximised in one process, so the workers are not used.")
    return lambda: function(Model(*file.parts()), **options)


def _fit_outputs(file: ModelFile, arguments: Namespace) -> Outputs:
    save, table, report = arguments.save, arguments.table, arguments.report
    if (save, report) != (None, None) and "dynamic" in file.tables:
        raise InputError("--save and --report are for static demand. Use --table or --json.")
    return _checked_outputs(file, save=save, table=table, report=report)


def _checked_outputs(
    file: ModelFile,
    table: str | None = None,
    report: str | None = None,
    save: str | None = None,
    plot: str | None = None,
) -> Outputs:
    if plot is not None:
        figure_format(plot)
    outputs = Outputs(file.inputs(), save=save, table=table, report=report, plot=plot)
    if table is not None:
        _table_form(table)
    if report is not None and Path(report).suffix.lower() not in ("", ".html", ".htm"):
        warn(f"--report writes HTML, whatever the suffix of {report}.")
    return outputs


def fit(arguments: Namespace) -> None:
    file = read_model_file(arguments.model)
    outputs = _fit_outputs(file, arguments)
    estimate, began, failure = _estimator(file, arguments), time.perf_counter(), None
    try:
        found = estimate()
    except ConvergenceError as error:
        if error.fit is None:
            raise
        found, failure = error.fit, error
    notes = {key: value for key, value in found.diagnostics.items() if key != "trace"}
    content = {
        "method": notes["method"],
        "converged": found.converged,
        "objective": found.objective,
        "params": found.params,
        "std_errors": found.std_errors,
        **_concerns_of(found),
        "seconds": time.perf_counter() - began,
        "diagnostics": notes,
    }
    if file.surveys:
        content["survey_moments"] = found.survey_moments().reset_index().to_dict("records")
    writers: dict[str, Writer] = {
        "save": lambda path: found.save(path),
        "table": lambda path: getattr(found.summary(), _table_form(arguments.table))(path),
        "report": lambda path: found.report(path),
    }
    _deliver(outputs, arguments, found, content, failure, **({} if failure else writers))


def compare(arguments: Namespace) -> None:
    file = read_model_file(arguments.model)
    outputs = _checked_outputs(file, plot=arguments.plot)
    options = _options(file, "fit", Model.fit, arguments)
    del options["method"]
    _warn_of_gmm(file, "compare")
    found = Model(*file.parts()).compare(
        mpec=file.method("mpec"), nfxp=file.method("nfxp"), **options
    )
    content = {
        name: row | {"params": found.fits[name].params} | _concerns_of(found.fits[name])
        for name, row in found.table.to_dict("index").items()
    }
    failed = [name for name, row in content.items() if not row["converged"]]
    failure = ConvergenceError(f"Not converged: {', '.join(failed)}.") if failed else None
    _deliver(outputs, arguments, found, content, failure, plot=partial(_draw, found))


def _draw(found: Any, path: Any) -> None:
    save_figure(found.plot(), path)


def counterfactual(arguments: Namespace) -> None:
    file = read_model_file(arguments.model)
    outputs = _checked_outputs(file, report=arguments.report, table=arguments.table)
    changes = file.table("counterfactual", [*_keys(Fit.counterfactual), "draws", "seed", "level"])
    changes |= _flags(arguments, ["merge", "draws", "failures"])
    intervals = {key: changes.pop(key) for key in ("draws", "seed", "level") if key in changes}
    if not changes.keys() - {"failures"}:
        raise InputError(
            f"Nothing changes: give --merge, or a [counterfactual] table in {file.path}."
        )
    for data in changes.values():
        if isinstance(data, Path) and not os.access(data, os.R_OK):
            raise InputError(f"There is no file {data} that can be read, for [counterfactual].")
    found: Any
    if arguments.posterior:
        found = _posterior(file, Namespace(executor=arguments.executor))
        intervals.setdefault("draws", 200)
        if not found.converged:
            raise ConvergenceError("The chains have not mixed.")
    elif _likelihood_tables(file) == ["likelihood"] and "fit" not in file.tables:
        found = _estimator(file, Namespace(method=arguments.method, executor=None))()
    else:
        found = _static_fit(file, arguments, "counterfactual")
    after = found.counterfactual(**changes)
    summary = after.summary(**intervals, executor=arguments.executor)
    content = vars(summary) | {"overall": summary.overall.iloc[:, 0]} | _concerns_of(found)
    content["status"] = after.status
    writers: dict[str, Writer] = {
        "report": lambda path: write_atomically(path, after._page(summary)),
        "table": lambda path: getattr(after._table(summary), _table_form(arguments.table))(path),
    }
    shown = f"{summary}\n\n{after._table(summary)}" if len(summary.by_firm) else summary
    _deliver(outputs, arguments, shown, content, None, **writers)


def conduct(arguments: Namespace) -> None:
    file = read_model_file(arguments.model)
    outputs = Outputs(file.inputs())
    options = file.table("conduct_test", _keys(Fit.conduct_test), ["models", "instruments"])
    found = _static_fit(file, arguments, "conduct")
    test = found.conduct_test(**options)
    names = "statistics", "effective_f", "pvalues", "confidence_set"
    content = {name: getattr(test, name) for name in names} | _concerns_of(found)
    _deliver(
        outputs, arguments, test, content | {"pairs": test.pairs.reset_index().to_dict("records")}
    )


def _posterior(file: ModelFile, arguments: Namespace) -> Posterior:
    options = _options(file, "sample", Model.sample, arguments)
    for table in ("fit", "likelihood"):
        for key in sorted({"fixed", "bounds", "restrictions"} & {*file.tables.get(table, ())}):
            warn(f"The sampler does not use `{key}` of [{table}], and draws every parameter.")
    return Model(*file.parts()).sample(**options)


def sample(arguments: Namespace) -> None:
    file = read_model_file(arguments.model)
    outputs = _checked_outputs(file, **_flags(arguments, ["save", "report", "plot"]))
    posterior = _posterior(file, arguments)
    content = {"converged": posterior.converged, "summary": posterior.table}
    content |= {"diagnostics": posterior.diagnostics} | _concerns_of(posterior)
    writers: dict[str, Writer] = {
        "plot": partial(_draw, posterior),
        "save": posterior.save,
        "report": posterior.report,
    }
    failure = None if posterior.converged else ConvergenceError("The chains have not mixed.")
    _deliver(outputs, arguments, posterior, content, failure, **writers)


def init(arguments: Namespace) -> None:
    data, out = arguments.data, arguments.out
    if out == "-":
        streams.use_utf8()  # as TOML must be
        text = model_file_text(data, Path(), arguments.sheet).removesuffix("\n")
        Outputs([]).deliver(lambda: text, ".toml")
        return
    if out is None:
        out = data.parent / (data.name.partition(".")[0] + ".toml")
    piped = is_stream(out)
    if os.path.exists(expanded(out)) and not piped:
        raise InputError(f"{out} exists already. Remove it, or give another name with --out.")
    text = model_file_text(data, Path() if piped else expanded(out).parent, arguments.sheet)
    write_atomically(out, text)
    if not piped:
        streams.show(f"Wrote {out}. Check its guesses, then run: mpecblp fit {out}")
