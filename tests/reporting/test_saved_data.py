"""What a fit keeps of its data is the same whatever was called before."""

import json

import numpy as np
import pandas as pd
import pytest
from raw_data import fitted, raw_figures, sales
from stored import figures_of
from support import ROOT, products, quietly

import mpecblp as blp

FIXTURES = ROOT / "tests" / "fixtures"
DATA = sales()


def test_earlier_calls_leave_no_trace(tmp_path):
    extra = {"sugar": DATA.j**0.5, "tax": 0.1 * DATA.f, "zone": np.array(["007", "7"])[DATA.j % 2]}
    DATA.assign(**extra, note="a b").to_csv(path := tmp_path / "d.csv", index=False)
    model = blp.Model(products(path), blp.Demand("x + p", instruments="w", absorb="j"))

    def answers(fit):
        found = [fit.minimum_distance("sugar + C(zone)").params, fit.minimum_distance("f").params]
        return np.concatenate([*found, fit.counterfactual(unit_tax="tax").prices])

    fit = model.fit()
    before = fit.data
    fit.save(tmp_path / "early.blp", columns=list(extra))
    live = answers(fit)
    np.testing.assert_allclose(answers(model.fit()), live, rtol=1e-10)
    fit.save(tmp_path / "late.blp", columns=list(extra))
    fit.save(tmp_path / "bare.blp")
    with pytest.raises(blp.InputError, match=r"no column 'sugar'.*save\(columns="):
        blp.load(tmp_path / "bare.blp").minimum_distance("sugar")
    assert (tmp_path / "early.blp").read_bytes() == (tmp_path / "late.blp").read_bytes()
    loaded = blp.load(tmp_path / "early.blp")
    np.testing.assert_allclose(answers(loaded), live, rtol=1e-10)
    assert list(before) == ["t", "j", "f", "s", "x", "w", "p"]
    pd.testing.assert_frame_equal(fit.data, before)
    pd.testing.assert_frame_equal(loaded.data.drop(columns=list(extra)), before)


def test_columns_of_any_kind_do_not_stop_a_save(tmp_path):
    odd = DATA.assign(
        day=pd.Timestamp("2020-01-01", tz="UTC"),
        span=pd.Timedelta(days=1),
        bins=pd.cut(DATA.x, 3),
        lists=[[1]] * len(DATA),
        mixed=[1, "a", None, 2.5] * 30,
        blank=None,
        root=1j,
        flag=pd.array([True, None] * 60),
    )
    fit = fitted(pd.concat([odd, odd[["xi"]]], axis=1))
    fit.save(tmp_path / "a.blp", columns="*")
    blp.load(tmp_path / "a.blp").save(tmp_path / "b.blp")
    np.testing.assert_allclose(blp.load(tmp_path / "b.blp").markups(), fit.markups())


def test_rows_outside_where_are_not_saved(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    fit = fitted(DATA.assign(name=[f"row {k}" for k in DATA.index]), where="t < 10")
    fit.save(tmp_path / "a", columns="name")
    source = blp.load("~/a")._problem.table.source
    assert list(source.frame["name"].cat.categories) == [f"row {k}" for k in range(60)]


def test_the_columns_of_a_restriction_are_saved_and_no_others(tmp_path):
    model = blp.Model(
        products(DATA.assign(zone=DATA.j % 2, secret=7.0)), blp.Demand("x + p", instruments="w")
    )
    fit = model.fit(restrictions="mean(own_elasticity where zone == 1) == -3")
    fit.save(tmp_path / "a")
    loaded = blp.load(tmp_path / "a")
    assert "secret" not in loaded._problem.table.columns
    tests = [each.distance_test("beta[x] == 1").statistic for each in (fit, loaded)]
    assert tests[0] == pytest.approx(tests[1], rel=1e-8)


def test_version_2_opens():
    expected = json.loads((FIXTURES / "fit-v2.json").read_text())
    found = raw_figures(blp.load(FIXTURES / "fit-v2.blp"))
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


def test_version_2_finds_each_agents_row_again():
    records = blp.load(FIXTURES / "fit-v2.blp").simulate_survey(blp.Survey("s", size=3000))
    assert records.groupby("t")["d"].nunique().eq(10).all()


@pytest.mark.thorough
@pytest.mark.parametrize(
    "version", [3, 4, 5, "5-likelihood", "5-posterior", 6, "6-likelihood", "6-posterior", "6-auto"]
)
def test_a_later_version_opens(version):
    expected = json.loads((FIXTURES / f"fit-v{version}.json").read_text())
    with quietly():
        found = figures_of(blp.load(FIXTURES / f"fit-v{version}.blp"))
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("saves", [0, 1])
def test_version_1_keeps_ids_that_are_now_missing_values(saves, tmp_path):
    fit = blp.load(FIXTURES / "fit-v1-ids.blp")
    if saves:
        fit.save(tmp_path / "again.blp")
        fit = blp.load(tmp_path / "again.blp")
    right = fitted(DATA, blp.Demand("x + 0 + C(f) + p", instruments="w"))
    assert fit.params["beta[C(f)[1]]"] == pytest.approx(right.params["beta[C(f)[2]]"])
    np.testing.assert_allclose(
        fit.counterfactual(fit.data, merge=["#N/A", "NULL"]).prices,
        right.counterfactual(merge=[0, 1]).prices,
    )
