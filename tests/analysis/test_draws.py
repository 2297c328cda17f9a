"""Draws keep to the model's restrictions, and say which of them are in doubt."""

import re

import numpy as np
import pandas as pd
import pytest
from analysis.mixture import Mixture
from analysis.test_branches import ALL, LIKERS, said
from numpy.testing import assert_allclose
from support import TRUTH, World, products, quietly

import mpecblp as blp
from mpecblp.api.draws import Draws


def draws_of(fit, function=lambda drawn: drawn.params, count=60):
    return fit.bootstrap(function, draws=count).draws


@pytest.fixture(scope="module")
def model(logit):
    return blp.Model(products(logit.sold()), blp.Demand("x + p", instruments=["w", "v"]))


def test_a_draw_is_the_restricted_estimate_of_the_unrestricted_draw(model):
    free = model.fit()
    limit = free.params["beta[p]"] + free.std_errors["beta[p]"] / 2
    unrestricted = draws_of(free)
    excess = (unrestricted["beta[p]"] - limit).clip(lower=0)
    expected = unrestricted - np.outer(
        excess, free.cov["beta[p]"] / free.cov.loc["beta[p]", "beta[p]"]
    )
    assert (excess > 0).sum() > 10
    assert_allclose(draws_of(model.fit(restrictions=f"beta[p] <= {limit}")), expected, atol=1e-6)


def test_draws_stay_on_a_curved_equality(model):
    fit = model.fit(restrictions="beta[x] * beta[p]**2 == 2.2")
    draws = draws_of(fit)
    assert_allclose(draws["beta[x]"] * draws["beta[p]"] ** 2, 2.2, rtol=1e-8)
    assert_allclose(draws.std(), fit.std_errors, rtol=0.25)


@pytest.mark.thorough
def test_draws_meet_restrictions_on_elasticities_and_costs():
    model = World(markets=12).model()
    with quietly():
        free = model.fit(starts=1)
        mean = free.own_elasticities().mean()
        lowest = free.costs().min()
        fit = model.fit(
            restrictions=[f"mean(own_elasticity) == {1.02 * mean}", f"cost >= {lowest - 0.001}"],
            start=TRUTH,
            starts=1,
        )
        draws = draws_of(fit, lambda f: [f.own_elasticities().mean(), f.costs().min()], 30)
    assert len(draws) == 30
    assert_allclose(draws[0], 1.02 * mean, rtol=1e-8)
    assert draws[1].min() == pytest.approx(lowest - 0.001, abs=1e-8)


def test_a_restriction_that_a_file_lost_is_named(model, tmp_path):
    with quietly():
        model.fit(restrictions=lambda q: q["beta[p]"] <= 0).save(tmp_path / "fit")
    with pytest.warns(blp.ModelWarning, match="draws may break a restriction"):
        draws_of(blp.load(tmp_path / "fit"), count=2)


@pytest.mark.parametrize("rho", [-0.4, 1.3])
def test_draws_surround_a_rho_outside_its_range(logit, rho):
    data = logit.data.assign(g=logit.data.j % 3)
    exps = np.exp((data.x - 1.5 * data.p + data.xi) / (1 - rho))
    nests = exps.groupby([data.t, data.g]).transform("sum")
    inside = exps * nests**-rho
    data["s"] = inside / (1 + inside.groupby(data.t).transform("sum"))
    demand = blp.Demand("x + p", instruments=["w", "v", "sum_nest(x, w)"], nest="g")
    with quietly():
        fit = blp.Model(products(data), demand).fit()
    draws = draws_of(fit, lambda f: [f.params["rho"], f.delta.mean()], 200)
    error = fit.std_errors["rho"]
    assert fit.params["rho"] == pytest.approx(rho, abs=3 * error)
    assert draws[0].mean() == pytest.approx(fit.params["rho"], abs=error / 4)
    assert draws[0].std() == pytest.approx(error, rel=0.15)
    within = np.log(data.s / data.s.groupby([data.t, data.g]).transform("sum")).mean()
    assert_allclose(draws[1], fit.delta.mean() - (draws[0] - fit.params["rho"]) * within)


def test_a_small_sigma_is_drawn_in_its_variance(logit):
    demand = blp.Demand("x + p", instruments=["w", "v", "gh_quadratic(x)"], random="x")
    model = blp.Model(products(logit.sold()), demand, blp.Agents(rule="gauss_hermite", size=7))
    with quietly():
        fit = model.evaluate({"sigma[x]": 0.08})
    error = fit.std_errors["sigma[x]"]
    assert error > 3 * 0.08
    variances = draws_of(fit, count=400)["sigma[x]"] ** 2
    assert variances.quantile(0.9) == pytest.approx(0.08**2 + 1.2816 * 2 * 0.08 * error, rel=0.2)
    assert 0.3 < (variances == 0).mean() < 0.55


def test_the_summary_the_table_and_the_report_share_their_draws(model, monkeypatch, tmp_path):
    calls = []
    at = Draws.at
    monkeypatch.setattr(Draws, "at", lambda *given: calls.append(1) or at(*given))
    after = model.fit().counterfactual(merge=[0, 1])
    wide = after.summary(draws=8).overall.iloc[:, 0]
    after.table(draws=8)
    after.report(tmp_path / "report.html", draws=8)
    narrow = after.summary(draws=8, level=0.5).overall.iloc[:, 0]
    assert len(calls) == 8
    assert narrow["surplus_change_upper"] < wide["surplus_change_upper"]
    after.summary(draws=8, seed=1)
    assert len(calls) == 16


@pytest.mark.thorough
def test_draws_at_no_maximum_are_named_and_do_not_jump():
    fit = Mixture(markets=14).fit
    with quietly():
        failing = draws_of(fit, lambda f: "not a maximum" in said(f.costs)[1], 30)[0]
    assert 0 < failing.sum() < len(failing)
    summary, told = said(lambda: fit.counterfactual(unit_tax=1e-8).summary(draws=30))
    note = rf"In {failing.sum():.0f} of 30 draws, the observed .*: draws {failing.idxmax()},"
    assert re.search(note, told)
    assert re.search(note, "\n".join(summary.notes))
    limits = summary.overall.iloc[:, 0].filter(like="price_change_pct")
    assert limits.abs().max() < 0.01


@pytest.mark.thorough
def test_draws_of_a_result_with_skipped_markets():
    world = Mixture(markets=14, **LIKERS)
    with quietly():
        after = world.fit.counterfactual(merge=ALL, failures="skip")
        summary = after.summary(draws=20)
        found = world.fit.bootstrap(
            lambda f: f.counterfactual(merge=ALL, failures="skip").hhi(), draws=20
        )
    pd.testing.assert_index_equal(summary.by_market.index, after.hhi().index)
    assert summary.by_market["price_change_pct_upper"].notna().all()
    assert found.draws.isna().any(axis=1).sum() > 0
    count = found.draws.isna().any(axis=1).sum()
    assert f"In {count} of 20 draws, some markets have no equilibrium" in "".join(summary.notes)
