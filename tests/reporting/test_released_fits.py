"""Every kind of fit that the first release saved still opens, and answers as it did then."""

import copy
import html
import json
import re
import zipfile

import pytest
from released import QUESTIONS, answers
from scipy import stats
from support import ROOT, quietly

import mpecblp as blp

FOLDER = ROOT / "tests" / "fixtures" / "v1"
RELEASED = json.loads((FOLDER / "answers.json").read_text())

# The answers have 11 digits. What is stored keeps them all, and what needs a search keeps fewer.
STORED = ["params", "std_errors", "objective", "diagnostics", "optima", "restrictions", "xi"]
TOLERANCES = {question: {"rel": 2e-10, "abs": 0} for question in STORED}
TOLERANCES |= {question: {"rel": 1e-6, "abs": 1e-10} for question in ("distance_test", "lm_test")}


def chi_squared(statistic, df):
    return {"statistic": statistic, "df": df, "pvalue": stats.chi2.sf(statistic, df)}


def expected(name):
    """The release's answers, except where a formula has since been changed for every fit."""
    found = copy.deepcopy(RELEASED[name])
    if name == "absorbed-and-clustered":
        # Hansen's test now takes `dof_correction`. Of 55 rows it charges 2 for β and 6 for the
        # effects that cross the clusters.
        hansen = found["hansen_test"]
        found["hansen_test"] = chi_squared(hansen["statistic"] * 47 / 55, hansen["df"])
        # The clustered F has the factor for 10 clusters, and is charged those 6 of the 16 effects.
        (row,) = found["first_stage"]["rows"]
        row[0] *= 55 / (55 - 8 - 16) / (54 / (55 - 8 - 6) * 10 / 9)
        row[2] = stats.f.sf(row[0], 7, 9)
    # LM is now Wald's test of one Gauss–Newton step. That differs where the step also moves
    # something besides the hypothesis: a variance at zero, or a point on a curved restriction.
    if name == "sigma-at-zero":
        found["lm_test"] = chi_squared(41.862676, 1)
    if name == "text-restrictions":
        found["lm_test"] = chi_squared(90.485651, 1)
    return found


def approximately(value, **tolerances):
    """Equal to what has the same keys, lengths, texts and counts, and nearly the same floats."""
    if isinstance(value, dict):
        return {key: approximately(item, **tolerances) for key, item in value.items()}
    if isinstance(value, list):
        return [approximately(item, **tolerances) for item in value]
    return pytest.approx(value, nan_ok=True, **tolerances) if isinstance(value, float) else value


def check(fit, right, questions):
    with quietly():
        found = answers(fit, questions)
    for question in questions:
        tolerances = TOLERANCES.get(question, {"rel": 1e-8, "abs": 1e-10})
        assert found[question] == approximately(right[question], **tolerances), question


@pytest.fixture(scope="module", params=RELEASED)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def fit(name):
    return blp.load(FOLDER / f"{name}.blp")


def test_it_answers_as_it_did(name, fit):
    assert list(RELEASED[name]) == list(QUESTIONS)
    check(fit, expected(name), QUESTIONS)


@pytest.mark.thorough
def test_it_answers_alike_when_saved_again(name, fit, tmp_path):
    fit.save(tmp_path / "again.blp")
    again = blp.load(tmp_path / "again.blp")
    # The LM test would only repeat the distance test's search.
    check(again, expected(name), [question for question in QUESTIONS if question != "lm_test"])
    assert str(again.summary()) == str(fit.summary())


@pytest.mark.thorough
def test_its_summary_and_report_show_its_estimates(name, fit, tmp_path, monkeypatch):
    # The plots are built but not turned into pixels, which would take most of this file's time.
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    released, summary = RELEASED[name], str(fit.summary())
    rows = {words[0]: words[1:] for words in map(str.split, summary.splitlines()) if words}
    labels, estimates = released["params"]["index"], released["params"]["values"]
    assert [float(rows[label][0]) for label in labels] == pytest.approx(estimates, abs=1e-4)
    assert ("NOT CONVERGED" in summary) == (name == "unconverged")
    fit.report(tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    objective = f"Objective = {released['objective']:.6f}"
    assert [text for text in (*labels, objective, "data:image/png") if text not in page] == []


def test_each_file_is_of_version_1_has_answers_and_names_no_folder():
    paths = sorted(FOLDER.glob("*.blp"))
    assert {path.stem for path in paths} == set(RELEASED)
    assert len(paths) == 25
    for path in paths:
        with zipfile.ZipFile(path) as archive:
            manifest = archive.read("manifest.json").decode()
        assert json.loads(manifest)["version"] == 1
        assert re.findall(r'[" ](?:/|~/|[A-Z]:\\)\w.{0,40}', manifest) == []
