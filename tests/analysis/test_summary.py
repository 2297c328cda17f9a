"""Which markets a summary covers, and how it weights them."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mpecblp as blp
from mpecblp.cli import main

SIZED = {"share": None, "quantity": "q", "market_size": "size"}


@pytest.fixture(scope="module")
def data(logit):
    """Firm 0 is alone in the five large markets."""
    data = logit.sold(logit.data.query("t >= 5 or f == 0"))
    data["size"] = np.where(data.t < 5, 1e6, 1e3)
    return data.assign(q=data.s * data["size"])


@pytest.fixture(scope="module")
def fit(logit, data):
    return logit.fit(data, **SIZED)


def surplus(fit, data, shares):
    inside = shares.groupby(data.t).sum().reindex(range(20), fill_value=0)
    return np.log(1 - inside) / fit.params["beta[p]"]


@pytest.mark.parametrize("rule", ["f != 0", "j not in (0, 4, 7)"])
def test_an_emptied_market_counts(fit, data, rule):
    after = fit.counterfactual(data.query(rule))
    summary = after.summary(draws=3)
    change = surplus(fit, data, after.shares) - surplus(fit, data, data.s)
    assert_allclose(summary.by_market.surplus_change, change)
    assert_allclose(after.consumer_surplus() - fit.consumer_surplus(), change)
    assert_allclose(summary.overall.loc["surplus_change", "mean over markets"], change.mean())
    assert_allclose(summary.by_firm.profit_change[0], -fit.profits()[data.f == 0].sum() / 20)
    assert "20 of 20 markets" in repr(summary)


def test_a_ban_beyond_a_limit_empties_markets(logit):
    data = logit.sold(logit.data.assign(x=logit.data.x + 4 * (logit.data.t < 3)))
    summary = logit.fit(data).counterfactual(data[data.x <= 1]).summary()
    assert len(summary.by_market) == 20
    assert (summary.by_market.share_after[:3] == 0).all()


def test_markets_that_were_not_asked_for_do_not_count(fit, data):
    for rule, count in (("t >= 5", 15), ("t == 7 and j != 1", 1)):
        summary = fit.counterfactual(data.query(rule), merge=[2, 3]).summary()
        assert len(summary.by_market) == count
        assert f"{count} of 20 markets" in summary._repr_html_()
    after = fit.counterfactual(data.query("t >= 10 and f != 0"))
    with pytest.warns(blp.ModelWarning, match="0, 1, 2, 3, 4 sold only what was withdrawn"):
        assert len(after.summary().by_market) == 10
    assert list(after.summary(emptied=[4]).by_market.index) == [4, *range(10, 20)]
    assert len(fit.counterfactual(data[data.f != 0]).summary(emptied=[]).by_market) == 15
    with pytest.raises(blp.InputError, match="market 12, which still has products"):
        after.summary(emptied=[12])


def test_means_and_totals(fit, data):
    after = fit.counterfactual(cost_factor=np.where(data.t < 5, 1.1, 0.8), unit_tax=0.01)
    summary, sizes = after.summary(), data.groupby("t")["size"].first()
    assert_allclose(
        summary.overall["mean over markets"][summary.by_market.columns], summary.by_market.mean()
    )
    rise, gain = 100 * (after.prices / data.p - 1), (after.profits() - fit.profits()) * data["size"]
    expected = {
        "price_change_pct": np.average(rise, weights=data.q),
        "share_after": after.shares @ data["size"] / sizes.sum(),
        "profit_change": gain.sum(),
        "tax_revenue": 0.01 * after.shares @ data["size"],
        "surplus_change": (surplus(fit, data, after.shares) - surplus(fit, data, data.s)) @ sizes,
    }
    assert_allclose(summary.totals[list(expected)], list(expected.values()))
    assert summary.overall.loc["total_surplus_change"].item() == summary.totals["surplus_change"]
    assert "total_surplus_change" not in repr(summary).partition("By firm")[0]
    assert_allclose(summary.by_firm.total_profit_change, gain.groupby(data.f).sum())
    grown = fit.counterfactual(data.assign(size=2 * data["size"])).summary()
    assert_allclose(grown.by_firm.total_quantity_change, data.groupby("f").q.sum())


def test_without_sizes_there_are_no_totals_and_an_unknown_profit_stays_unknown(logit, data):
    entrant = data.tail(1).assign(j=99, f="3").set_axis([999])
    summary = (
        logit.fit(data).counterfactual(pd.concat([entrant, data]), fixed_prices=True).summary()
    )
    assert list(summary.overall) == ["mean over markets"]
    assert summary.totals.empty
    assert np.isnan(summary.overall.loc["profit_change"].item())
    assert summary.by_firm.profit_after.isna().tolist() == [False, False, False, True]


def test_totals_reach_the_command_line(fit, data, tmp_path, capsys):
    data.to_csv(tmp_path / "d.csv", index=False)
    names = {"data": "d.csv", "market": "t", "price": "p", "firm": "f"} | SIZED
    lines = ["[products]", *(f'{key} = "{name}"' for key, name in names.items() if name)]
    lines += ["[demand]", 'linear = "x + p"', 'instruments = ["w", "v"]']
    (tmp_path / "m.toml").write_text("\n".join(lines))
    assert main(["counterfactual", str(tmp_path / "m.toml"), "--merge", "1", "2", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["totals"] == pytest.approx(dict(fit.counterfactual(merge=[1, 2]).summary().totals))
    assert "20 of 20" in found["notes"][0]
