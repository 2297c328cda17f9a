import itertools
import json
import re
import shutil
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import ROOT

from mpecblp import runtime
from mpecblp.analysis.designs import dube_fox_su
from mpecblp.cli import main
from mpecblp.experiments import STUDIES
from mpecblp.experiments.searches import DRAW
from mpecblp.experiments.speed import OUTSIDE_SHARES

SMALL = {
    "dfs-tolerance": ["markets=12", "agents=20", "starts=1"],
    "dfs-nevo": ["starts=1", "plain_starts=0", "simplex_starts=0"],
    "dfs-lipschitz": ["sizes=[[15,20,30]]", "intercepts=[-2,3]", "replications=1", "starts=1"],
    "dfs-size": ["sizes=[[10,20,30],[20,20,30]]", "starts=1"],
    "dfs-products": ["products=[30,60]", "agents=20", "starts=1"],
    "dfs-dynamic": ["discounts=0.96", "replications=1", "markets=3", "periods=30"],
    "vincent": ["replications=2", "draws=100"],
}


def arguments(name, out, settings=None):
    return [
        "experiment",
        name,
        "--quick",
        "--out",
        str(out),
        *(f"--set={item}" for item in settings or SMALL[name]),
    ]


def check_files(name, folder):
    assert sorted(p.name for p in folder.iterdir()) == [
        "checkpoint.jsonl",
        "plot.png",
        "rows.csv",
        "table.md",
        "table.tex",
    ]
    assert "Published figures are in brackets" in (folder / "table.md").read_text("utf-8")
    rows = pd.read_csv(folder / "rows.csv")
    if name == "dfs-tolerance":
        assert rows["converged"].tolist() == (~rows["variant"].str.startswith("loose")).tolist()
    else:
        assert set(rows["converged"]) == {True}  # `all` takes a blank for true
    if name == "dfs-lipschitz":
        assert rows.groupby("intercept")["beta[price]"].std().max() < 1e-6
        easy, hard = rows[rows["method"] == "plain NFP"].itertuples()
        assert hard.lipschitz > easy.lipschitz
        assert hard.inner_steps > 3 * easy.inner_steps


@pytest.mark.thorough
def test_a_killed_run_resumes_and_gives_the_same_table(tmp_path, capsys):
    settings, record = ["replications=12", "tables=1"], tmp_path / "killed" / "checkpoint.jsonl"
    with subprocess.Popen(
        [sys.executable, "-m", "mpecblp", *arguments("vincent", record.parent, settings)]
    ) as child:
        while child.poll() is None and not (record.exists() and record.read_text().count("\n") > 4):
            time.sleep(0.005)
        child.kill()
    kept = record.read_text().rpartition("\n")[0]
    assert 4 <= kept.count("\n") < 36
    record.write_text(kept + '\n{"task": {"repl')
    assert main(arguments("vincent", record.parent, settings)) == 0
    assert record.read_text().startswith(kept)
    assert main(arguments("vincent", tmp_path / "whole", settings)) == 0
    assert (record.parent / "table.md").read_text() == (tmp_path / "whole" / "table.md").read_text()
    assert main(arguments("vincent", record.parent, ["replications=13", "tables=1"])) == 2
    assert "replications was 12 and is now 13" in capsys.readouterr().err


@pytest.mark.thorough
def test_every_released_checkpoint_resumes(tmp_path):
    shutil.copy(
        ROOT / "tests/fixtures/checkpoint-v1.jsonl", record := tmp_path / "checkpoint.jsonl"
    )
    stored = [json.loads(line)["result"]["seconds"] for line in record.read_text().splitlines()[1:]]
    assert len(stored) == 3
    assert main(arguments("vincent", tmp_path, ["replications=2", "tables=1"])) == 0
    assert pd.read_csv(tmp_path / "rows.csv")["seconds"][: len(stored)].tolist() == pytest.approx(
        stored
    )


def test_settings_that_leave_no_run_are_refused(tmp_path, capsys):
    assert main(arguments("vincent", tmp_path, ["tables=3", "draws=50"])) == 2
    assert "nothing to run" in capsys.readouterr().err


@pytest.mark.thorough
def test_failed_replications_are_counted(tmp_path, capsys):
    assert main(arguments("dfs-size", tmp_path, ["sizes=[[10,20,30],[1,5,30]]", "starts=1"])) == 0
    shown = capsys.readouterr().out
    assert "Of 6 runs, 3 failed" in shown
    assert "0 of 1 / 0 of 1 / 0 of 1" in shown


@pytest.mark.thorough
def test_a_released_checkpoint_keeps_its_design(tmp_path, capsys):
    """The release ran the first start. Today's run of the second must see the same data."""
    shutil.copy(ROOT / "tests/fixtures/checkpoint-v1-size.jsonl", tmp_path / "checkpoint.jsonl")
    settings = ["sizes=[[10,20,30]]", "starts=2"]
    assert main(arguments("dfs-size", tmp_path, settings)) == 0
    assert "keeps draw = 0" in capsys.readouterr().err
    rows = pd.read_csv(tmp_path / "rows.csv")
    assert len(rows) == 6
    assert np.ptp(rows[["outside_share", "true_elasticity"]], axis=0).max() < 1e-9
    assert main(arguments("dfs-size", tmp_path, [*settings, "draw=737"])) == 2
    assert "draw was 0 and is now 737" in capsys.readouterr().err


@pytest.mark.thorough
def test_a_checkpoint_of_version_2_resumes(tmp_path):
    shutil.copy(ROOT / "tests/fixtures/checkpoint-v2.jsonl", tmp_path / "checkpoint.jsonl")
    assert main(arguments("dfs-size", tmp_path, ["sizes=[[10,20,30]]", "starts=2"])) == 0
    rows = pd.read_csv(tmp_path / "rows.csv")
    assert len(rows) == 6
    assert np.ptp(rows[["outside_share", "true_elasticity"]], axis=0).max() < 1e-9


@pytest.mark.parametrize("intercept", [-2, 1, 4])
def test_the_chosen_draw_has_the_published_outside_shares(intercept):
    data = dube_fox_su(2000, 25, 300, intercept, price_equation=2, seed=3, draw=DRAW).products.data
    outside = 1 - data["share"].sum() / 2000
    assert outside == pytest.approx(OUTSIDE_SHARES[intercept], abs=0.025)


@pytest.mark.thorough
def test_all_studies_go_on_one_page(tmp_path, capsys):
    settings = [f"{name}.{item}" for name, items in SMALL.items() for item in items]
    assert main(arguments("all", tmp_path, [*settings, "seed=0"])) == 0
    page = (tmp_path / "index.html").read_text("utf-8")
    assert page.count('src="data:image/png') == len(SMALL)
    assert "http" not in re.sub('src="data:[^"]*"', "", page)
    assert "except for markets = 12 (in full: 50)" in page
    for name in SMALL:
        check_files(name, tmp_path / name)
    capsys.readouterr()
    (tmp_path / "index.html").unlink()
    assert main(arguments("all", tmp_path, settings)) == 0
    assert (tmp_path / "index.html").read_text("utf-8") == page


@pytest.mark.parametrize(
    ("setting", "message"), [("replicatons=2", "replications"), ("tables=4", "may hold 1, 2")]
)
def test_all_refuses_a_setting_before_it_writes(tmp_path, capsys, setting, message):
    assert main(arguments("all", tmp_path, [setting])) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_run_without_a_result_counts_against_its_variant():
    found = {"variant": "tight", "claimed": True, "converged": True, "objective": 3.0, "rows": 10}
    found |= {"elasticity": -4.0, "seconds": 1.0}
    rows = pd.DataFrame([found, {"variant": "tight", "converged": False}])
    assert STUDIES["dfs-nevo"].counts_every_run
    (line,) = STUDIES["dfs-nevo"].tables(rows)[0].rows
    assert [cell.value for cell in line[1:5]] == [2, 0.5, 0.5, 0.5]


def test_a_checkpoint_without_runs_gives_way(tmp_path):
    header = (ROOT / "tests/fixtures/checkpoint-v1-size.jsonl").read_text().partition("\n")[0]
    (record := tmp_path / "checkpoint.jsonl").write_text(header + "\n")
    assert main(arguments("dfs-size", tmp_path, ["sizes=[[10,20,30]]", "starts=1"])) == 0
    stored = json.loads(record.read_text().partition("\n")[0])
    assert (stored["version"], stored["settings"]["draw"]) == (2, DRAW)


def test_no_fit_overwrites_the_bar_of_its_study(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(runtime, "_is_terminal", lambda _: True)
    clock = SimpleNamespace(monotonic=itertools.count().__next__, perf_counter=time.perf_counter)
    monkeypatch.setattr(runtime, "time", clock)
    assert main(arguments("vincent", tmp_path, ["replications=1", "tables=1"])) == 0
    shown = capsys.readouterr().err
    assert "2 of 3 runs, about" in shown
    assert "iteration" not in shown
