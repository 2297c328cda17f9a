"""Petrin's minivans, against PyBLP 1.3's figures."""

import json

import pytest
from numpy.testing import assert_allclose
from support import METHODS, ROOT, model_from

from mpecblp.cli import main
from mpecblp.spec.model_file import read_model_file

FILE = ROOT / "models" / "petrin.toml"
ESTIMATES = [0.0298018, 0.115294, -0.0917304, -1.32734, -0.164509, 1.61939, 3.85572, 12.0598]
ESTIMATES += [23.7929, 0.423077, 0.166461, 0.100668, 0.245749]
ERRORS = [0.532327, 0.811434, 0.609230, 1.09177, 0.218788, 0.368130, 0.358732, 1.00557, 2.40181]
ERRORS += [0.0519406, 0.0415134, 0.0516761, 0.0814900]


def test_at_the_estimates_to_two_digits():
    labels = list(read_model_file(FILE).tables["fit"]["start"])
    rounded = {label: float(f"{x:.2g}") for label, x in zip(labels, ESTIMATES, strict=True)}
    fit = model_from("petrin.toml").evaluate(rounded, covariance="clustered")
    assert_allclose(fit.objective, 199.683460, atol=1e-6)
    moments = fit.survey_moments()["model"].to_numpy()[[0, 3, 4, 8, 9]]
    assert_allclose(moments, [0.752983, 0.730968, 3.863695, 0.081816, 0.159577], atol=1e-6)
    assert_allclose(fit.std_errors[labels[:3]], [0.5246, 0.7940, 0.6055], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_estimates(method, capsys, monkeypatch):
    monkeypatch.setenv("MPECBLP_KERNELS", "auto")
    assert main(["fit", str(FILE), "--json", "--method", method]) == 0
    found = json.loads(capsys.readouterr().out)
    assert_allclose(found["diagnostics"]["step_objectives"], [129.756771, 182.719526], atol=1e-6)
    assert_allclose(list(found["params"].values())[13:26], ESTIMATES, rtol=1e-5, atol=2e-6)
    assert_allclose(list(found["std_errors"].values())[13:26], ERRORS, rtol=1e-5)


@pytest.mark.slow
def test_the_minivans_surplus(capsys, monkeypatch):
    monkeypatch.setenv("MPECBLP_KERNELS", "auto")
    assert main(["counterfactual", str(FILE), "--json"]) == 0
    totals = json.loads(capsys.readouterr().out)["totals"]
    assert_allclose(totals["surplus_change"], -425.90825, atol=1e-4)
