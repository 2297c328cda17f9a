"""Stata's codes, wherever a firm or a retailer is named."""

import pandas as pd
import pytest
from conduct.logit_industry import DEMAND, TASTES, fitted, products, sales
from numpy.testing import assert_allclose

import mpecblp as blp

FIRMS = {1: "A", 2: "B", 3: "C", 4: "D"}
STORES = {10: "north", 20: "south"}
CODES = {label: code for code, label in (FIRMS | STORES).items()}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    data = sales().query("t < 3")
    coded = data.assign(firm=data["firm"].map(CODES), store=data["store"].map(CODES))
    path = tmp_path_factory.mktemp("stata") / "sales.dta"
    coded.to_stata(path, write_index=False, value_labels={"firm": FIRMS, "store": STORES})
    return path


@pytest.fixture(scope="module", params=["live", "loaded"])
def coded(request, path):
    fit = fitted(data=path)
    if request.param == "loaded":
        fit.save(path.with_suffix(".blp"), columns="store")
        fit = blp.load(path.with_suffix(".blp"))
    return fit


def tiers(name, **more):
    return blp.Conduct(retailer="store", integrated=[(name("A"), name("north"))], **more)


def sold(fit, name):
    return fit.data.astype({"firm": object}).replace({"firm": {"B": name("A")}})


def saving(name):
    firms = pd.Index(list(map(name, "ABCD")), name="firm")
    return pd.Series([0.9, 1, 1, 1], firms)


CALLS = {
    "merge": lambda fit, n: fit.counterfactual(fit.data, merge=[n("A"), n("B")]).prices,
    "ownership": lambda fit, n: fit.counterfactual(ownership={n("A"): {n("B"): 0.5}}).prices,
    "merge and ownership": lambda fit, n: (
        fit.counterfactual(merge=[n("A"), "B"], ownership={n("B"): {n("C"): 0.5}}).prices
    ),
    "integrate": lambda fit, n: (
        fit.counterfactual(
            fit.data, observed_conduct=tiers(n), integrate=[(n("B"), n("south"))]
        ).prices
    ),
    "one retailer": lambda fit, n: (
        fit.counterfactual(observed_conduct={"retailer": True}, integrate=[n("C")]).prices
    ),
    "the firm column": lambda fit, n: fit.counterfactual(sold(fit, n)).prices,
    "a Series by firm": lambda fit, n: fit.counterfactual(cost_factor=saving(n)).prices,
    "margins": lambda fit, n: fit.margins(conduct=tiers(n)),
    "pressure": lambda fit, n: fit.upward_pricing_pressure([n("A"), n("B")], conduct=tiers(n)),
    "efficiencies": lambda fit, n: fit.required_efficiencies([n("A"), n("B")]),
}


@pytest.mark.parametrize("call", CALLS)
def test_a_code_gives_what_plain_names_give(coded, call):
    plain = fitted(data=sales().query("t < 3"))
    assert_allclose(CALLS[call](coded, CODES.get), CALLS[call](plain, str), rtol=1e-8)


def test_codes_in_declarations(path):
    def figures(data, name):
        supply = blp.Supply("w", conduct=tiers(name, bargaining=0.8))
        weights = {name("C"): {name("D"): 0.5}}
        fit = fitted(supply, data, ownership=weights)
        after = fit.counterfactual(merge=[name("A"), name("B")])
        parts = products(data, ownership=weights), DEMAND
        simulated = blp.simulate(*parts, params=TASTES, costs=3.0, conduct=tiers(name))
        return [fit.costs(), after.prices, simulated["p"]]

    assert_allclose(figures(path, CODES.get), figures(sales().query("t < 3"), str), rtol=1e-8)


def test_the_table_names_the_labels(coded):
    after = coded.counterfactual(observed_conduct={"retailer": "store"}, integrate=[(1, 10)])
    assert "firm A and retailer north together" in " ".join(after.table().notes)


def test_an_unknown_code_and_two_weights_for_one_pair_are_refused(coded):
    with pytest.raises(blp.InputError, match="The firm 9 is to be integrated, but has no product"):
        coded.counterfactual(observed_conduct={"retailer": True}, integrate=[9])
    with pytest.raises(blp.InputError, match="two weights of firm 'A' on firm 'B'"):
        coded.counterfactual(ownership={1: {2: 0.5}, "A": {"B": 0.4}})
