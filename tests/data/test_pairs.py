"""Variables of agent and product. The random models compare their estimates with PyBLP's."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import World, products, quietly

import mpecblp as blp

WORLD = World(markets=10)
PEOPLE = WORLD.agent_data.assign(zip=lambda a: [f"z{k}" for k in a.groupby("t").cumcount()])
PAIRS = pd.MultiIndex.from_product([PEOPLE.zip.unique(), range(15)], names=["zip", "j"]).to_frame(
    False
)
PAIRS["km"] = np.random.default_rng(0).gamma(2, 0.5, len(PAIRS))
PAIRS["open"] = (PAIRS["km"] < 2) * 1
TRUTH = {"beta[1]": 0.5, "beta[x]": 1, "beta[p]": -1.5, "pi[1,km]": -1, "pi[1,km:d]": 0.3}
DEMAND = blp.Demand("x + p", instruments="z*", demographics={"1": ["km", "km:d"]})


def agents(pairs=PAIRS, **more):
    return blp.Agents(
        PEOPLE, weight="mass", agent="zip", by_product=pairs, **{"available": "open"} | more
    )


DATA = blp.simulate(products(WORLD.data), DEMAND, agents(), params=TRUTH, xi="xi")


def plain_shares(data, pairs):
    cells = data.reset_index().merge(PEOPLE).merge(pairs)
    odds = cells["open"] * np.exp(
        0.5 + cells.x - 1.5 * cells.p + cells.xi - cells.km * (1 - 0.3 * cells.d)
    )
    chosen = odds / (1 + odds.groupby([cells.t, cells.zip]).transform("sum"))
    return (chosen * cells.mass).groupby(cells["index"]).sum()[data.index]


@pytest.fixture(scope="module")
def fit():
    return blp.Model(products(DATA), DEMAND, agents()).evaluate(TRUTH)


def test_one_table_serves_every_market_and_mixes_with_the_agents_columns(fit):
    assert_allclose(DATA.s, plain_shares(DATA, PAIRS), rtol=1e-12)
    assert_allclose(fit.xi, DATA.xi, atol=1e-11)


def test_a_counterfactual_moves_a_store_and_lets_one_enter(fit):
    moved = PAIRS.assign(km=PAIRS.km / (1 + (PAIRS.j == 2)), open=PAIRS["open"] | (PAIRS.j == 2))
    entrant = DATA[:1].assign(j=14, xi=0.0, s=np.nan).set_axis([9999])
    data = pd.concat([DATA, entrant])
    after = fit.counterfactual(data, by_product=moved, fixed_prices=True)
    assert_allclose(after.shares, plain_shares(data, moved), rtol=1e-10)
    same = fit.counterfactual(by_product=PAIRS)
    assert_allclose(same.prices, DATA.p, rtol=1e-9)
    with pytest.raises(blp.InputError, match="no row for agent .* and product 15"):
        fit.counterfactual(pd.concat([DATA, entrant.assign(j=15)]), fixed_prices=True)


@pytest.mark.thorough
def test_a_survey_of_distances_travelled_and_its_scores(fit):
    records = fit.simulate_survey(blp.Survey("s", size=3000, where="inside"))
    travelled = records.astype({"j": int}).merge(PAIRS)
    assert travelled["open"].all()
    moments = ["mean(km)", "mean(log(km) * d)"]
    for optimal in (False, True):
        survey = blp.Survey("s", data=records, where="inside", moments=moments, optimal=optimal)
        found = blp.Model(products(DATA), DEMAND, agents(), surveys=[survey]).fit(starts=1)
        assert ((found.params - pd.Series(TRUTH)).abs() < 3 * found.std_errors).all()
        assert found.std_errors["pi[1,km]"] < 0.06
        assert optimal or np.isclose(
            found.survey_moments()["observed"].iloc[0], travelled.km.mean()
        )


def test_what_cannot_be_bought_needs_no_distance(fit):
    gaps = PAIRS.assign(km=PAIRS.km.where(PAIRS["open"] == 1))
    assert (
        blp.Model(products(DATA), DEMAND, agents(gaps)).evaluate(TRUTH).objective == fit.objective
    )


def test_availability_alone_makes_agents_differ():
    logit, truth = replace(DEMAND, demographics={}), {k: v for k, v in TRUTH.items() if "beta" in k}
    data = blp.simulate(
        products(DATA), logit, agents(), params=truth, xi=0 * DATA.xi + 1e-3 * DATA.v
    )
    with quietly():
        model = blp.Model(products(data), logit, agents())
        assert_allclose(model.fit().params, list(truth.values()), atol=3e-3)
        held = model.fit(steps=1, fixed={"beta[x]": 0.9}).params
        for solver in ({}, {"options": {"linear_solver": "mumps"}}):
            found = model.fit(steps=1, restrictions=["beta[x] == 0.9"], method=blp.MPEC(**solver))
            assert_allclose(found.params, held, atol=1e-7)


def test_a_product_that_nobody_can_buy_must_be_removed(fit):
    with pytest.raises(blp.InputError, match="No agent can buy.*`remove`"):
        fit.counterfactual(by_product=PAIRS.assign(open=PAIRS.open * (PAIRS.j != 3)))


@pytest.mark.parametrize(
    ("pairs", "cause"),
    [
        (PAIRS[1:], "no row for agent z0 and product 0"),
        (pd.concat([PAIRS, PAIRS[:1]]), "one agent and product in rows.*market column 't'"),
        (PAIRS.assign(open=2), "between 0 and 1"),
        (PAIRS.assign(open=PAIRS.j != 3), "Too few agents can buy"),
        (PAIRS.assign(km=PAIRS.km.mask(PAIRS.index == 0), open=1), "'km'.*no value in row 0"),
        (PAIRS.assign(d=1.0), "'d' is a column of both"),
        (PAIRS.drop(columns="zip"), "no column 'zip'"),
    ],
)
def test_a_table_that_cannot_serve(pairs, cause):
    with pytest.raises(blp.InputError, match=cause):
        blp.Model(products(DATA), DEMAND, agents(pairs))


def test_combinations_that_cannot_work():
    curved = blp.Demand("x + p", demographics={"x": "km"}, distributions={"x": "lognormal"})
    with pytest.raises(blp.InputError, match="cannot shift the lognormal"):
        blp.Model(products(DATA), curved, agents())
    with pytest.raises(blp.InputError, match=r"Products\(product="):
        blp.Model(products(DATA, product=None), DEMAND, agents())
    with pytest.raises(blp.InputError, match="not `by_product`"):
        blp.Model(products(DATA), DEMAND, agents()).to_pyomo()
