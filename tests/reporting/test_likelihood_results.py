"""What a maximum of the likelihood and a posterior offer after the estimate."""

import numpy as np
import pandas as pd
import pytest
from estimators.test_samplers import noisy
from support import World, quietly

import mpecblp as blp
from mpecblp.cli import main


@pytest.fixture(scope="module")
def model():
    return noisy(12, random="x")


@pytest.fixture(scope="module")
def results(model):
    with quietly():
        return {"maximum": model.fit_likelihood(), "posterior": model.sample(draws=60, chains=2)}


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["maximum", "posterior"])
def test_a_result_is_saved_whole_and_reports(model, results, kind, tmp_path):
    found = results[kind]
    found.save(tmp_path / "saved")
    loaded = blp.load(tmp_path / "saved")
    assert (type(loaded), str(loaded), loaded.concerns) == (type(found), str(found), found.concerns)
    assert loaded.diagnostics == found.diagnostics
    with quietly():
        loaded.report(tmp_path / "report.html")
        by_hand = model.evaluate(found.params[model.labels]).counterfactual(merge=[0, 1])
        pd.testing.assert_series_equal(loaded.counterfactual(merge=[0, 1]).prices, by_hand.prices)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "sigma[x]" in page
    assert page.count("<img") + page.count("<svg") >= 3


def test_a_merger_has_the_interval_of_the_draws(model, results):
    posterior, rises = results["posterior"], []
    with quietly():
        summary = posterior.counterfactual(merge=[0, 1]).summary(draws=5, level=0.8)
        for _, row in posterior.draws[model.labels].iloc[[0, 29, 59, 89, 119]].iterrows():
            after = model.evaluate(row).counterfactual(merge=[0, 1])
            rises.append(after.summary().overall.loc["price_change_pct"].item())
    limits = summary.overall.loc[["price_change_pct_lower", "price_change_pct_upper"]].iloc[:, 0]
    np.testing.assert_allclose(limits, np.quantile(rises, [0.1, 0.9]), rtol=1e-6)
    assert "draws of the posterior" in summary.notes[-1]


@pytest.mark.thorough
def test_the_bootstrap_of_a_maximum_has_its_errors(results):
    fit = results["maximum"]
    with quietly():
        found = fit.bootstrap(lambda each: each.params, draws=300)
    np.testing.assert_allclose(found.std_errors, fit.std_errors[found.estimate.index], rtol=0.15)


@pytest.mark.thorough
def test_the_commands(results, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    results["maximum"].data.to_csv("data.csv", index=False)
    (tmp_path / "m.toml").write_text(
        '[products]\ndata = "data.csv"\nmarket = "t"\nshare = "s"\nprice = "p"\nfirm = "f"\n'
        '[demand]\nlinear = "x + p"\ninstruments = ["w", "v"]\n[likelihood]\n'
        "[sample]\ndraws = 400\nchains = 2\n"
    )
    for command, name in (("fit", "StaticLikelihoodFit"), ("sample", "Posterior")):
        assert main([command, "m.toml", "--save", f"{command}.blp", "--report", "r.html"]) == 0
        assert type(blp.load(f"{command}.blp")).__name__ == name
    for flags, source in (([], "estimates"), (["--posterior"], "posterior")):
        capsys.readouterr()
        assert main(["counterfactual", "m.toml", "--merge", "0", "1", "--draws", "5", *flags]) == 0
        assert f"5 draws of the {source}" in capsys.readouterr().out


def test_a_logit_normal_taste_is_explained_in_every_table():
    truth = {"beta[1]": -1.0, "beta[x]": 0.3, "beta[p]": -1.5, "sigma[x]": 1.0}
    model = World(truth, markets=8, random=["x"], distributions={"x": "logit-normal"}).model()
    with quietly():
        found = (
            model.fit_likelihood(starts=1),
            model.sample(draws=10, chains=1, sampler="random_walk"),
        )
    for each in found:
        assert "its rows are the index's" in str(each.summary())
