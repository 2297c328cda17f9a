"""Raw files and computed columns, carried through to a counterfactual."""

import numpy as np
import pandas as pd
import pytest
from raw_data import fitted, sales, two_stage
from support import products, quietly

import mpecblp as blp

DATA = sales()


@pytest.mark.parametrize("price", ["pr / fx", "gross - fx", "cents / 100"])
def test_a_computed_price_in_backticks_is_one_term(price):
    data = DATA.assign(fx=2.0 + DATA.t % 2, cents=100 * DATA.p)
    data = data.assign(pr=data.p * data.fx, gross=data.p + data.fx)
    fit = fitted(data, blp.Demand(f"`{price}`", instruments="w"), price=price)
    np.testing.assert_allclose(fit.params, two_stage(DATA, ()))
    demand = blp.Demand("price", instruments=["w", "x"], random=f"`{price}`")
    assert blp.Model(products(data, price=price), demand).labels[-1] == f"sigma[{price}]"


def test_a_product_that_where_left_out_enters_without_sales():
    fit = fitted(DATA, where="j != 5")
    with pytest.warns(blp.ModelWarning, match="stay out. To let them enter"):
        assert len(fit.counterfactual(DATA, fixed_prices=True).prices) == 100
    entering = DATA.assign(s=DATA.s.where(DATA.j != 5))
    assert len(fit.counterfactual(entering, fixed_prices=True).prices) == 120


def test_product_ids_that_lost_their_spelling_are_noticed():
    fit = fitted(DATA.assign(j=DATA.j.map("{:03}".format)))
    with pytest.warns(blp.ModelWarning, match="120 of 120 rows match no estimated product"):
        fit.counterfactual(DATA, fixed_prices=True)


def test_a_column_inside_the_market_size_is_no_characteristic():
    data = DATA.assign(pop=4000.0 + DATA.t)
    names = {"share": None, "quantity": "q", "market_size": "pop / 4"}
    demand = blp.Demand("x + p", instruments="w", absorb="t")
    fit = fitted(data.assign(q=data.s * data["pop"] / 4), demand, **names)
    grown = fit.counterfactual(fit.data.assign(pop=2 * data["pop"]), fixed_prices=True)
    np.testing.assert_allclose(grown.shares, DATA.s)


@pytest.mark.parametrize(("unit", "step"), [("tq", "QS"), ("td", "D"), ("ty", "YS"), ("tm", "MS")])
def test_dates_stand_for_statas_numbers(unit, step, tmp_path):
    days = pd.date_range("2001-01-01", periods=20, freq=step)
    dated, path = DATA.assign(t=days[DATA.t]), tmp_path / "d.dta"
    dated.to_stata(path, write_index=False, convert_dates={"t": unit})
    from_file, from_frame = fitted(path), fitted(dated)
    np.testing.assert_allclose(from_file.elasticities(days[3]), from_frame.elasticities(days[3]))
    for fit, data in ((from_file, dated), (from_frame, path)):
        np.testing.assert_allclose(fit.counterfactual(data, fixed_prices=True).shares, DATA.s)
    assert len(fitted(path, where=f"t < '{days[10]:%Y-%m-%d}'").xi) == 60
    with pytest.raises(blp.InputError, match="2001-12-11 is a subtraction"):
        fitted(path, where="t >= 2001-12-11")


def test_marks_among_words_are_ids():
    signs = DATA.assign(g=np.where(DATA.j % 2, "+", "-"))
    assert len(fitted(signs, blp.Demand("x + p + g", instruments="w")).params) == 4
    with pytest.warns(blp.ModelWarning, match="holds 'N/A', which counts as an id"):
        fitted(DATA.assign(f=np.array(["N/A", "Ford", "Kia"])[DATA.f]))


def test_an_id_is_spelled_without_its_stray_spaces():
    firms = np.array(["A", "B", "C"], dtype=object)[DATA.f]
    firms[0] = "A "
    assert set(fitted(DATA.assign(f=firms)).data.f) == {"A", "B", "C"}


def test_parts_of_ids_in_where_and_in_crossed_effects():
    data = DATA.assign(j=[f"F{f}B{j}" for f, j in zip(DATA.f, DATA.j, strict=True)])
    assert len(fitted(data, where="left(j, 2) != 'F0'").xi) == 80
    with quietly():
        fits = [
            fitted(data, blp.Demand("x + p", instruments="w", absorb=effect))
            for effect in ("left(j, 2):t", "f:t")
        ]
    np.testing.assert_allclose(fits[0].params, fits[1].params)


def test_agents_whose_market_column_has_another_name():
    people = pd.DataFrame({"market_id": np.repeat(np.arange(20), 30), "d": np.arange(600) / 600})
    demand = blp.Demand("x + p", instruments=["w", "I(x^2)"], demographics={"x": "d"})
    with pytest.warns(blp.ModelWarning, match="'market_id' of the agent data holds the ids of 't'"):
        blp.Model(products(DATA), demand, blp.Agents(people))
