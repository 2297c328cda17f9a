"""What the parties to a vertical merger gain together."""

import re
from dataclasses import replace

import pytest
from conduct.logit_industry import SIZE, TIERS, fitted, sales
from support import quietly

import mpecblp as blp

OWNS_NORTH = replace(TIERS, integrated=[("A", "north")])
TWO_PAIRS = [("A", "north"), ("B", "south")]
CASES = {
    "one pair": (TIERS, {"integrate": [("A", "north")]}, [("A", "north")]),
    "two stores": (TIERS, {"integrate": [("A", "north"), ("A", "south")]}, [("A", "north south")]),
    "two companies": (TIERS, {"integrate": TWO_PAIRS}, TWO_PAIRS),
    "with a merger": (
        TIERS,
        {"integrate": [("B", "north")], "merge": ["A", "B"]},
        [("A B", "north")],
    ),
    "the store owns a firm": (OWNS_NORTH, {"integrate": [("B", "north")]}, [("A B", "north")]),
    "the owner buys a firm": (OWNS_NORTH, {"merge": ["A", "C"]}, [("A C", "north")]),
    "by the firm column": (
        OWNS_NORTH,
        {"data": sales().replace({"firm": {"A": "D"}})},
        [("A D", "north")],
    ),
    "by the store column": (
        OWNS_NORTH,
        {"data": sales().assign(store="north")},
        [("A", "north south")],
    ),
    "all stores become one": (
        TIERS,
        {"conduct": blp.Conduct(retailer=True, integrated=["A"])},
        [("A", "north south")],
    ),
    "one manufacturer": (
        replace(TIERS, kind="monopoly"),
        {"integrate": [("A", "north")]},
        [("A B C D", "north")],
    ),
    "bargaining": (replace(TIERS, bargaining=0.7), {"integrate": TWO_PAIRS}, TWO_PAIRS),
    "others merge": (OWNS_NORTH, {"merge": ["B", "C"]}, []),
    "nothing new": (OWNS_NORTH, {"integrate": [("A", "north")], "unit_tax": 0.1}, []),
}


@pytest.mark.parametrize("name", CASES)
def test_one_figure_for_each_new_company(name):
    before, change, companies = CASES[name]
    data = sales().query("t < 2")
    fit = fitted()
    with quietly():
        after = fit.counterfactual(observed_conduct=before, where="t < 2", **change)
        old = fit.margins(conduct=before).loc[data.index].mul(data["q"], axis=0)
        new = after.margins().mul(after.shares * SIZE, axis=0)
        text = " ".join(after.table().notes)
    expected = []
    for firms, stores in companies:
        gain = (new - old)["wholesale"][data["firm"].isin(firms.split())].sum()
        expected.append(gain + (new - old)["retail"][data["store"].isin(stores.split())].sum())
    told = re.findall(r"together changes by (-?[\d,.]*\d)", text)
    assert [float(x.replace(",", "")) for x in told] == pytest.approx(expected, rel=1e-3)
    for firms, stores in companies:
        members = f"firms? {', '.join(firms.split())} and retailers? {', '.join(stores.split())} "
        assert re.search(members, text)
