"""No place that fails, before the work or after it, costs a result."""

import errno
import io
import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, World

import mpecblp as blp
from mpecblp.cli import main
from mpecblp.concern import Concern
from mpecblp.experiments.runner import run_study
from mpecblp.experiments.study import Study
from mpecblp.figures import axes
from mpecblp.runtime import Progress

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
MODEL = """
products = { data = "sales.csv", market = "t", share = "s", price = "p", firm = "f" }
demand = { linear = "x + p", instruments = "z*" }
"""


@pytest.fixture(scope="module")
def sales():
    return World(markets=12).data


@pytest.fixture(autouse=True)
def folder(sales, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sales.to_csv("sales.csv", index=False)
    Path("m.toml").write_text(MODEL)


@pytest.fixture
def objective(sales):
    products = blp.Products(sales, market="t", share="s", price="p")
    return pytest.approx(blp.Model(products, blp.Demand("x + p", instruments="z*")).fit().objective)


def rescued():
    (path,) = Path().glob("*-rescued-*")
    return path


def command(line, **streams):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run(
        f'"{sys.executable}" -m mpecblp {line}', shell=True, env=environment, **streams
    )


@pytest.mark.thorough
def test_a_pipe_without_a_reader_and_a_full_standard_error(objective, capsys):
    Path("m.toml").write_text(MODEL.replace('"z*"', '["z*", "I(2 * z0)"]'))
    assert main(["fit", "m.toml"]) == 0
    assert "warning" in capsys.readouterr().err
    reader, writer = os.pipe()
    os.close(reader)
    assert command("fit m.toml --save a.blp 2>/dev/full", stdout=writer).returncode == 0
    os.close(writer)
    assert blp.load("a.blp").objective == objective


@pytest.mark.thorough
def test_closed_standard_streams(objective):
    assert command("fit m.toml --save a.blp >&- 2>&-").returncode == 0
    assert blp.load("a.blp").objective == objective


@pytest.mark.thorough
def test_a_full_standard_output(objective):
    done = command("fit m.toml --json --save a.blp >/dev/full", stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert [line for line in done.stderr.splitlines() if not line.startswith("warning: ")] == [
        "error: Cannot write to standard output: No space left on device. "
        f"It is in {rescued().resolve()} instead."
    ]
    assert json.loads(rescued().read_text())["objective"] == objective
    assert blp.load("a.blp").objective == objective


def test_a_result_with_nowhere_to_go_is_refused(monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", None)
        assert main(["counterfactual", "m.toml", "--merge", "0", "1"]) == 2
    assert "Standard output is closed" in capsys.readouterr().err


def test_one_full_disk_spares_the_other_outputs(objective, capsys):
    os.symlink("/dev/full", "a.blp")
    assert main(["fit", "m.toml", "--save", "a.blp", "--table", "a.CSV"]) == 2
    out, err = capsys.readouterr()
    assert "Objective" in out
    assert "beta[p]" in Path("a.CSV").read_text()
    assert rescued().name in err
    assert blp.load(rescued()).objective == objective
    assert rescued().stat().st_mode & 0o077 == 0


def test_a_folder_that_goes_during_the_fit(objective, monkeypatch):
    os.mkdir("out")
    notes = blp.Fit.diagnostics.fget
    monkeypatch.setattr(
        blp.Fit,
        "diagnostics",
        property(lambda fit: shutil.rmtree("out", ignore_errors=True) or notes(fit)),
    )
    assert main(["fit", "m.toml", "--save", "out/a.blp"]) == 2
    assert blp.load(rescued()).objective == objective


def test_a_report_that_cannot_be_made_spares_the_rest(objective, monkeypatch, capsys):
    monkeypatch.setattr(blp.Fit, "report", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        main(["fit", "m.toml", "--report", "a.html", "--save", "a.blp"])
    assert blp.load("a.blp").objective == objective
    assert "Objective" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit m.toml --save a.csv --table ./a.csv", "both name"),
        ("fit m.toml --save link --report a.html", "both name"),
        ("fit m.toml --save twin", "is an input"),
        ("fit m.toml --save out/", "is a folder"),
        ("fit m.toml --save /proc/a.blp", "Cannot write"),
        ("fit m.toml --table a.xlsx", "--table writes"),
        ("compare m.toml --plot a.bmp", "A plot is written as"),
        ("sample m.toml --plot a.bmp", "A plot is written as"),
        ("counterfactual other.toml", "no file absent.csv"),
    ],
)
def test_bad_paths_are_found_before_the_data_is_read(line, message, monkeypatch, capsys):
    os.symlink("a.html", "link")
    os.link("sales.csv", "twin")
    Path("other.toml").write_text(MODEL + '[counterfactual]\ndata = "absent.csv"')
    monkeypatch.setattr(blp.Model, "__init__", None)
    assert main(line.split()) == 2
    assert message in capsys.readouterr().err


def test_home(objective, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert main(["fit", "~/m.toml", "--save=~/a.blp"]) == 0
    assert main(["init", "~/sales.csv", "--out=~/b.toml"]) == 0
    assert blp.load("a.blp").objective == objective
    assert tomllib.loads(Path("b.toml").read_text())["products"]["data"] == "sales.csv"


def test_concerns_are_in_the_json(monkeypatch, capsys):
    monkeypatch.setattr(blp.Fit, "concerns", [Concern("other", "Take care.")])
    found = []
    for line in ("fit", "counterfactual --merge 0 1", "compare"):
        name, *flags = line.split()
        assert main([name, "m.toml", "--json", *flags]) == 0
        found.append(json.loads(capsys.readouterr().out))
    results = [*found[:2], *found[2].values()]
    assert [each["concerns"] for each in results] == [["Take care."]] * 6
    assert [each["concern_kinds"] for each in results] == [["other"]] * 6


def test_init_prints_utf8_under_any_code_page(sales, monkeypatch):
    sales.rename(columns={"x": "coût_λ"}).to_csv("sales.csv", index=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "cp1252"))
    assert main(["init", "sales.csv", "--out", "-"]) == 0
    assert "coût_λ" in raw.getvalue().decode()


def test_a_terminal_that_has_gone_does_not_stop_a_search(monkeypatch):
    tried = []

    class Gone(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            tried.append(text)
            raise OSError(errno.EIO, "gone")

    monkeypatch.setattr(sys, "stderr", Gone())
    monkeypatch.setattr("time.monotonic", iter(range(9)).__next__)
    (progress := Progress()).show("iteration 1")
    progress.clear()
    assert "iteration 1" in tried[0]
    assert not progress.visible


def squares(ran):
    def run(_, task):
        ran.append(task["k"])
        return {"square": task["k"] ** 2, "converged": True}

    tasks = [{"k": k} for k in range(40)]
    return Study(
        "squares",
        "Squares",
        {},
        {},
        lambda _: tasks,
        run,
        lambda rows: [blp.table(rows)],
        lambda _: axes()[0].figure,
    )


def test_a_study_that_fills_the_disk_resumes():
    resource, ran = pytest.importorskip("resource"), []
    study, before = squares(ran), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (600, before[1]))
    try:
        with pytest.raises(blp.InputError, match="File too large.*resumes"):
            run_study(study, {}, Path("out"))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert Path("out/checkpoint.jsonl").read_text().endswith("}\n")
    run_study(study, {}, Path("out"))
    assert pd.read_csv("out/rows.csv")["square"].tolist() == [k**2 for k in range(40)]
    assert len(ran) == 41  # only the one that could not be recorded ran twice


def test_a_study_checks_its_files_first_and_writes_all_that_it_can():
    ran, shown = [], []
    os.makedirs("out/plot.png")
    with pytest.raises(blp.InputError, match="plot.png: it is a folder"):
        run_study(squares(ran), {}, Path("out"))
    assert not ran
    os.rmdir("out/plot.png")
    os.symlink("/dev/full", "out/rows.csv")
    with pytest.raises(blp.InputError, match="rows.csv: No space"):
        run_study(squares(ran), {}, Path("out"), show=shown.append)
    assert "1,521" in shown[0]
    assert {"table.md", "table.tex", "plot.png"} < set(os.listdir("out"))
