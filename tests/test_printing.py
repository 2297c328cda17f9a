"""Results, warnings and errors reach an output that has no Greek, as a pipe on Windows."""

import contextlib
import io
import locale
import os
import pickle
import subprocess
import sys

import pytest
from support import TRUTH, World, quietly

import mpecblp as blp
from mpecblp.concern import Concern
from mpecblp.errors import warn
from mpecblp.reporting.sheet import Sheet

TEXT = "σ − 2·ξ ≥ ±1 in Köln"


def printed(item, encoding="cp1252"):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, newline="\n")
    with contextlib.redirect_stdout(stream):
        print(item, end="", flush=True)
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(
    "item", [Concern("other", TEXT), blp.InputError(TEXT), blp.ConvergenceError(TEXT)]
)
def test_only_what_the_output_lacks_is_spelled_out(item):
    assert printed(item) == "sigma - 2·xi >= ±1 in Köln"
    if locale.getpreferredencoding(False).lower() == "utf-8":
        assert printed(item, "utf-8") == TEXT


def test_a_concern_keeps_its_text():
    concern = Concern("other", TEXT)
    assert printed([concern]) == "['sigma - 2·xi >= ±1 in Köln']"
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252")):
        assert pickle.loads(pickle.dumps(concern)) == TEXT


def test_a_warning():
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252")
    with contextlib.redirect_stderr(stream), pytest.warns(blp.ModelWarning, match="^sigma - 2"):
        warn(TEXT)


def test_a_table_stays_aligned_and_suits_a_plainly_opened_file(monkeypatch):
    monkeypatch.setattr(locale, "getpreferredencoding", lambda _: "cp1252")
    sheet = Sheet(header=["name", "unit"], rows=[["σ of ξ", "a"], ["price", "b"]])
    assert str(sheet).splitlines()[3:5] == ["sigma of xi  a", "price        b"]


@pytest.mark.thorough
def test_results_with_labels_in_another_script():
    data = World(markets=8).data.rename(columns={"x": "糖"})
    data["f"] = data["f"].map(dict(enumerate(["Łódź", "東", "Ω", "d"])))
    products = blp.Products(data, market="t", share="s", price="p", product="j", firm="f")
    model = blp.Model(products, blp.Demand("糖 + p", instruments="z*", random="糖"))
    with quietly():
        fit = model.evaluate({k.replace("x", "糖"): v for k, v in TRUTH.items() if k != "sigma[p]"})
        merger = fit.counterfactual(merge=["Łódź", "東"])
        results = [model, fit, fit.summary(), blp.table({"糖": fit}), merger, merger.summary()]
    for result in results:
        assert "\\u" in printed(result)


@pytest.mark.thorough
def test_a_real_pipe_takes_frames_lists_and_help():
    script = """
import pandas as pd, mpecblp as blp
print(pd.Series({"ξ": 1}).index[0], ["−ω", "東"])
help(blp.Demand)
"""
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    said = subprocess.check_output([sys.executable, "-c", script], env=environment)
    assert said.decode("cp1252").splitlines()[0] == "xi ['-omega', '\\u6771']"
