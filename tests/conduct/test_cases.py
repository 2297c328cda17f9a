"""What a merger case needs: welfare, calibration, market definition and the report."""

import json

import numpy as np
import pandas as pd
import pytest
from conduct.players import DEMANDS, NODES, Industry
from numpy.testing import assert_allclose
from scipy import integrate, optimize
from support import quietly

import mpecblp as blp
from mpecblp.analysis import welfare
from mpecblp.cli import main

BRANDS = pd.DataFrame({"t": 1, "j": list("ABCDE"), "f": [1, 1, 2, 3, 4], "h": [0, 1, 0, 1, 1]})
BRANDS = BRANDS.assign(s=[0.2, 0.1, 0.25, 0.15, 0.05], p=[10.0, 8, 11, 7, 6])
PRODUCTS = blp.Products(BRANDS, market="t", share="s", price="p", product="j", firm="f")


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["tree", "budget"])
def test_surplus_is_the_area_behind_demand_by_any_path(kind):
    industry = Industry(blp.Conduct(), **DEMANDS[kind])
    fit, market = industry.at_truth(), industry.market()
    after = fit.counterfactual(merge=[0, 1], cost_factor=np.where(industry.data["f"] == 1, 0.6, 1))
    p = market.rows["p"].to_numpy()
    change = after.prices[market.index].to_numpy() - p
    assert change.min() < 0 < change.max()
    area = integrate.quad(lambda x: market.sales(p + x * change) @ change, 0, 1)[0]
    assert_allclose(after.compensating_variation()[0], area, rtol=1e-9)
    by_path = welfare.compensations(fit._state, after._state, after._scenario.origin)
    assert_allclose(welfare.averaged(after._state, by_path)[0], area, rtol=1e-6)
    groups, mass = after.compensating_variation(by="rich"), NODES.groupby("rich")["mass"].sum()
    assert_allclose(groups @ mass, after.compensating_variation())
    assert_allclose(fit.consumer_surplus(by="rich == 1") @ mass, fit.consumer_surplus())


@pytest.mark.thorough
def test_with_a_log_price_it_is_the_mean_of_each_buyers_variation():
    """A buyer pays a to avoid the change if that leaves her best choice as good as after it."""
    industry = Industry(blp.Conduct(), price="log(p)", random=False)
    fit, market = industry.at_truth(), industry.market()
    after = fit.counterfactual(merge=[0, 1, 2])
    old, new = market.rows["p"].to_numpy(), after.prices[market.index].to_numpy()

    def exceeding(a):  # the chance that she would pay more than a
        return market.sales(np.minimum(old + a, new)) @ (new - old > a)

    expected = integrate.quad(exceeding, 0, (new - old).max(), points=new - old)[0]
    assert_allclose(after.compensating_variation()[0], expected, rtol=1e-6)
    assert_allclose(after.summary().by_market["surplus_change"][0], -expected, rtol=1e-6)
    shocks = np.random.default_rng(0).gumbel(size=(1 + len(old), 400_000))
    values = market.base[:, :1] + shocks[1:]
    left = np.maximum((values - 3 * np.log(new)[:, None]).max(axis=0), shocks[0])
    paid = (np.exp((values - left) / 3) - old[:, None]).max(axis=0).clip(0)
    assert_allclose(paid.mean(), expected, rtol=0.01)
    with pytest.raises(blp.InputError, match="compensating_variation"):
        after.consumer_surplus()
    for other in (fit.counterfactual(remove="f == 1"), fit.counterfactual(xi=0.5)):
        assert "surplus_change" not in other.summary().by_market
        with pytest.raises(blp.InputError, match="only for a change in prices"):
            other.compensating_variation()


@pytest.mark.thorough
def test_a_logit_from_one_margin(tmp_path):
    fit = blp.calibrate(PRODUCTS, blp.Demand("p"), targets=["mean(markup where f == 2) == 0.3"])
    assert fit.params["beta[p]"] == pytest.approx(-1 / (0.3 * 11 * (1 - 0.25)))
    assert fit.converged
    assert fit.std_errors.isna().all()
    assert_allclose(fit.counterfactual().prices, BRANDS["p"])
    fit.save(tmp_path / "fit")
    fit.report(tmp_path / "fit.html")
    assert repr(blp.load(tmp_path / "fit")) == repr(fit)
    assert "calibrated" in repr(fit)
    with pytest.raises(blp.InputError, match="no sampling error"):
        fit.counterfactual(merge=[1, 2]).summary(draws=10)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "conduct"), [("log price", "bertrand"), ("budget", "bertrand"), ("tree", "cournot")]
)
def test_calibration_finds_the_parameters_behind_its_targets(kind, conduct):
    industry = Industry(blp.Conduct(conduct), **DEMANDS[kind])
    true, data = industry.at_truth(), industry.data
    ratios = [true.diversion_ratios(t).to_numpy() for t in (0, 1)]
    nests = [data.loc[data.t == t, "h"].to_numpy() == 0 for t in (0, 1)]
    within = np.concatenate(
        [((r - np.diag(np.diag(r))) @ h)[h] for r, h in zip(ratios, nests, strict=True)]
    )
    targets = [
        f"mean(markup where f == 0) == {true.markups()[data.f == 0].mean()}",
        f"mean(diversion(h == 0) where h == 0) == {within.mean()}",
        f"mean(own_elasticity) == {true.own_elasticities().mean()}",
        f"mean(outside_diversion where t == 1) == {np.diag(ratios[1]).mean()}",
        f"mean(aggregate_elasticity where t == 0) == {true.aggregate_elasticities()[0]}",
    ]
    fixed = true.params.filter(like="sigma")
    parts = industry.products(data), industry.demand, industry.agents
    fit = blp.calibrate(*parts, targets=targets, fixed=fixed, conduct=conduct)
    found = fit.params.filter(regex="rho|p")
    assert_allclose(found, true.params[found.index], rtol=1e-6)
    assert_allclose(fit.costs(), industry.costs, atol=1e-6)


@pytest.mark.parametrize("margin", [0.02, 0.9, 30])
def test_a_logit_from_any_margin(margin):
    with quietly():
        fit = blp.calibrate(PRODUCTS, blp.Demand("p"), targets=f"mean(markup) == {margin}")
    own = BRANDS.groupby("f")["s"].transform("sum")
    assert fit.params["beta[p]"] == pytest.approx(-(1 / BRANDS["p"] / (1 - own)).mean() / margin)


@pytest.mark.thorough
def test_targets_that_do_not_settle_the_parameters():
    nested, margin = blp.Demand("p", nest="h"), "mean(markup) == 0.3"
    for targets, error, said in [
        ([margin], blp.InputError, r"1 target for the 2 parameters beta\[p\], rho"),
        ([margin, "mean(2 * markup) == 0.6"], blp.InputError, "do not determine"),
        ([margin, "mean(outside_diversion) == 0.9"], blp.ConvergenceError, "The closest"),
        ([margin, "rho >= 0.2"], blp.InputError, "is an equality"),
    ]:
        with pytest.raises(error, match=said):
            blp.calibrate(PRODUCTS, nested, targets=targets)
    with pytest.raises(blp.InputError, match="do not determine"):
        blp.calibrate(PRODUCTS, blp.Demand("p"), targets=margin, conduct="competitive")
    with pytest.warns(blp.ModelWarning, match="cannot meet all targets"):
        blp.calibrate(PRODUCTS, blp.Demand("p"), targets="markup == 0.3")


def test_the_hypothetical_monopolist():
    industry = Industry(blp.Conduct(), **DEMANDS["budget"])
    found, market = industry.at_truth().hypothetical_monopolist("h == 0").loc[0], industry.market()
    p, own = market.rows["p"].to_numpy(), (market.rows["h"] == 0).to_numpy()

    def profit(rises):
        prices = p.copy()
        prices[own] *= 1 + rises
        return ((prices - market.costs) * market.sales(prices)) @ own

    best = optimize.minimize(lambda x: -100 * profit(x), np.zeros(own.sum()), tol=1e-9).x
    assert_allclose(found["profit_change_pct"], 100 * (profit(0.05) / profit(0) - 1), rtol=1e-9)
    mean = np.average(best, weights=(p * market.sales(p))[own])
    assert_allclose(found["best_increase_pct"], 100 * mean, rtol=1e-4)
    assert found["profitable"] == (found["actual_loss"] < found["critical_loss"])


def test_the_summary_has_prices_shares_margins_and_concentration():
    fit = blp.calibrate(PRODUCTS, blp.Demand("p"), targets="mean(markup) == 0.3")
    after = fit.counterfactual(merge=[1, 2])
    summary, costs = after.summary(), fit.costs()
    parts = BRANDS.groupby("f")["s"].sum() / 0.75
    assert_allclose(summary.by_firm["sales_share_before"], parts)
    assert_allclose(summary.by_firm["price_after"], after.prices.groupby(BRANDS["f"]).mean())
    revenue = after.prices @ after.shares
    assert_allclose(summary.all_firms["margin_after"], 1 - costs @ after.shares / revenue)
    row = summary.by_market.iloc[0]
    assert_allclose(row[["hhi_before", "hhi_after"]], [1e4 * parts @ parts, after.hhi().item()])
    assert_allclose(row["hhi_delta"], 2e4 * parts[1] * parts[2])
    assert after.table().footer[0][0] == "All"


MODEL = """
[products]
data = "data.csv"
market = "t"
share = "s"
price = "p"
firm = "name"
[demand]
linear = "x + p"
instruments = ["w", "v"]
"""


@pytest.fixture
def model_file(tmp_path):
    data = Industry(blp.Conduct(), markets=40, random=False).data
    names = np.array(["<b>A&B</b>", "$x_1$", "C"])[data["f"]]
    data.assign(name=names).to_csv(tmp_path / "data.csv", index=False)

    def written(more):
        (tmp_path / "model.toml").write_text(MODEL + more)
        return str(tmp_path / "model.toml")

    return written


@pytest.mark.thorough
def test_the_report_keeps_names_as_text(model_file, tmp_path, capsys):
    more = '[supply]\nlinear = "w + v"\nconduct = { rivals = 0.1 }\n[fit]\nstarts = 1\n'
    page, table = tmp_path / "merger.html", tmp_path / "merger.tex"
    flags = ["--merge", "C", "$x_1$", "--draws", "4", "--report", str(page), "--table", str(table)]
    with quietly():
        assert main(["counterfactual", model_file(more), *flags]) == 0
    text = page.read_text("utf-8")
    assert "&lt;b&gt;A&amp;B" in text
    assert "<b>" not in text
    assert text.count("<img") == 2
    assert all(word in text for word in ("HHI", "Margin after", "Upper", "weight of 0.1 on rivals"))
    assert r"\$x\_1\$" in table.read_text("utf-8")
    assert "HHI" in capsys.readouterr().out


@pytest.mark.thorough
def test_a_model_file_calibrates_and_tests_conduct(model_file, capsys):
    more = '[calibrate]\ntargets = ["mean(own_elasticity) == -4"]\n'
    assert main(["fit", model_file(more), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["diagnostics"]["targets"][0][
        "model"
    ] == pytest.approx(-4)
    more += '[counterfactual]\nobserved_conduct = { retailer = "r" }\nintegrate = [["C", "a"]]\n'
    assert main(["counterfactual", model_file(more), "--json"]) == 0
    assert set(json.loads(capsys.readouterr().out)["by_retailer"]) == {"a", "b"}
    more = '[conduct_test]\nmodels = ["bertrand", { kind = "monopoly" }]\ncosts = "w + v"\n'
    assert main(["conduct", model_file(more + 'instruments = ["sum_rivals(x)"]'), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["confidence_set"] == ["bertrand"]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"conduct": "cornot"}, "Did you mean 'cournot'"),
        ({"conduct": {"rivals": "estimate"}}, "no estimate of `rivals`"),
        ({"conduct": {"rivals": 2}}, "from 0 to 1"),
        ({"conduct": {"bargaining": 0.5}}, "needs `retailer`"),
        ({"conduct": {"retailer": "shop"}}, "no column 'shop'"),
        ({"conduct": {"retailer": "h", "integrated": [1, 0]}}, "pairs"),
        ({"conduct": {"retailer": True, "integrated": [9]}}, "firm 9 is to be integrated"),
        ({"integrate": [1]}, "needs two tiers"),
        ({"conduct": "cournot", "fixed_prices": [1, 0, 0, 0, 0]}, "all of a market's products"),
        ({"where": "f == 1"}, "only some products"),
    ],
)
def test_bad_input_is_named(changes, said):
    fit = blp.calibrate(PRODUCTS, blp.Demand("p"), targets="mean(markup) == 0.3")
    with pytest.raises(blp.InputError, match=said):
        fit.counterfactual(**changes)
