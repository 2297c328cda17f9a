"""A fit's prices, read under another conduct than its own."""

import numpy as np
import pandas as pd
import pytest
from conduct.logit_industry import DEMAND, TASTES, fitted, plain_costs, products, sales
from numpy.testing import assert_allclose
from support import quietly

import mpecblp as blp

OTHERS = ["cournot", "monopoly", "competitive"]
EXCLUDED = ["x", "sum_rivals(x)"]
TARGET = "mean(markup where firm == 'A') == 0.15"


def with_entrants(data):
    entrants = data.query("j == 0").assign(j=99, firm="E", w=0.25, q=np.nan)
    return pd.concat([data, entrants], ignore_index=True)


def shifters(data):
    return np.column_stack([np.ones(len(data)), data["w"], data["v"]])


@pytest.mark.parametrize("conduct", OTHERS)
@pytest.mark.parametrize("form", ["linear", "log"])
def test_entrants_and_shifters_follow_the_costs_of_the_observed_conduct(conduct, form):
    data = sales()
    forward, back = (np.log, np.exp) if form == "log" else (np.array, np.array)
    outcome = forward(plain_costs(conduct))
    gamma = np.linalg.lstsq(shifters(data), outcome)[0]
    errors = np.append(outcome - shifters(data) @ gamma, np.zeros(12))
    changed = with_entrants(data.assign(v=data["v"] + 0.5 * (data["firm"] == "B")))

    fit = fitted(blp.Supply("w + v", instruments=EXCLUDED, costs=form))
    after = fit.counterfactual(changed, observed_conduct=conduct)
    assert_allclose(after.costs(), back(shifters(changed) @ gamma + errors), rtol=1e-9)


def test_an_entrant_has_the_absorbed_effects_of_the_observed_conduct():
    data = sales()
    changed = with_entrants(data)
    columns = np.column_stack([changed["w"], pd.get_dummies(changed["t"])]).astype(float)
    gamma = np.linalg.lstsq(columns[: len(data)], plain_costs("monopoly"))[0]

    after = fitted(blp.Supply("w", absorb="t")).counterfactual(changed, observed_conduct="monopoly")
    assert_allclose(after.costs()[len(data) :], columns[len(data) :] @ gamma, rtol=1e-7)


def test_returns_to_scale_are_those_of_the_observed_conduct():
    data = sales()
    x = np.column_stack([shifters(data), np.log(data["q"])])
    z = np.column_stack([shifters(data), data["x"]])
    slope = np.linalg.solve(z.T @ x, z.T @ plain_costs("monopoly"))[-1]

    def under(conduct):
        supply = blp.Supply("w + v + log(q)", instruments="x", conduct=conduct)
        return fitted(supply)

    fit = under("bertrand")
    after = fit.counterfactual(unit_tax=0.2, observed_conduct="monopoly")
    moved = slope * np.log(after.quantities / data["q"])
    assert abs(slope - fit.params["gamma[log(q)]"]) > 0.01
    assert_allclose(after.costs(), plain_costs("monopoly") + moved, rtol=1e-8)
    assert_allclose(fit.pass_through(0, conduct="monopoly"), under("monopoly").pass_through(0))
    assert_allclose(fit.profits(conduct="monopoly"), under("monopoly").profits())


def test_a_fixed_cost_coefficient_stays():
    data = sales()
    model = blp.Model(products(data), DEMAND, None, blp.Supply("w", instruments=EXCLUDED))
    with quietly():
        fit = model.fit(method="nfxp", starts=1, fixed=TASTES | {"gamma[w]": 0.9})
    after = fit.counterfactual(with_entrants(data), observed_conduct="cournot")
    constant = (plain_costs("cournot") - 0.9 * data["w"]).mean()
    assert_allclose(after.costs()[len(data) :], constant + 0.9 * 0.25)


def test_a_coefficient_without_an_instrument_stays_with_a_warning():
    supply = blp.Supply("w + v + log(q)", endogenous="log(q)", covariance_instruments="1")
    fit = blp.Model(products(sales()), DEMAND, None, supply).evaluate(
        TASTES | {"gamma[log(q)]": 0.05}
    )
    with pytest.warns(blp.ModelWarning, match=r"gamma\[log\(q\)\] was estimated under Bertrand"):
        after = fit.counterfactual(unit_tax=0.2, observed_conduct="cournot")
    with pytest.warns(blp.ModelWarning, match="no instrument in levels"):
        fit.profits(conduct="cournot")
    moved = 0.05 * np.log(after.quantities / sales()["q"])
    assert_allclose(after.costs(), plain_costs("cournot") + moved, rtol=1e-8)


def test_costs_without_a_logarithm_give_an_entrant_none():
    data = sales()
    data.loc[0, "p"] = 0.7  # between its margins under the two conducts
    fit = fitted(blp.Supply("w + v", costs="log"), data)
    with pytest.warns(blp.ModelWarning, match="1 costs have no logarithm.*Give `costs`"):
        fit.counterfactual(with_entrants(data), observed_conduct="monopoly")


@pytest.mark.parametrize(
    "arguments",
    [
        lambda fit: {"costs": 0.9 * fit.costs(), "observed_conduct": "cournot"},
        lambda fit: {"costs": fit.costs() - 0.1, "observed_conduct": "cournot"},
        lambda fit: {"costs": fit.costs(conduct="cournot"), "conduct": "cournot"},
    ],
)
def test_given_costs_of_another_conduct_are_noticed(arguments):
    fit = fitted()
    with pytest.warns(blp.ModelWarning, match="`costs` follow those that the prices imply under"):
        fit.counterfactual(merge=["A", "B"], **arguments(fit))


def test_given_costs_of_the_observed_conduct_pass():
    costs = 0.9 * plain_costs("cournot")
    after = fitted().counterfactual(costs=costs, observed_conduct="cournot")
    assert_allclose(after.costs(), costs)


def calibrated(target=TARGET, **more):
    return blp.calibrate(products(sales().query("t == 0")), blp.Demand("p"), targets=target, **more)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.counterfactual(merge=["A", "B"], observed_conduct="cournot"),
        lambda fit: fit.markups(conduct="cournot"),
        lambda fit: fit.upward_pricing_pressure(["A", "B"], conduct="cournot"),
        lambda fit: fit.required_efficiencies(["A", "B"], conduct="cournot"),
        lambda fit: fit.hypothetical_monopolist("j < 3", conduct="cournot"),
    ],
)
def test_a_calibrated_margin_belongs_to_its_conduct(call, tmp_path):
    calibrated().save(tmp_path / "fit")
    with pytest.warns(blp.ModelWarning, match="markup.*Give that `conduct` to `calibrate`"):
        call(blp.load(tmp_path / "fit"))


def test_a_calibration_serves_its_own_conduct_and_an_elasticity_serves_any():
    after = calibrated(conduct="cournot").counterfactual(observed_conduct="cournot")
    assert_allclose(after.markups()[[0, 4]].mean(), 0.15)
    after = calibrated("mean(own_elasticity) == -6").counterfactual(observed_conduct="cournot")
    assert_allclose(after.own_elasticities().mean(), -6)


@pytest.mark.thorough
def test_a_restricted_margin_belongs_to_its_conduct():
    with quietly():
        fit = blp.Model(products(sales()), DEMAND).fit(restrictions=TARGET, starts=1)
    with pytest.warns(blp.ModelWarning, match="markup.*Give that conduct to `Supply`"):
        fit.counterfactual(observed_conduct="cournot")


def test_a_calibration_does_not_know_an_entrants_cost():
    fit = calibrated(conduct="cournot")
    changed = with_entrants(fit.data)
    with pytest.warns(blp.ModelWarning, match="gets the mean cost of all products"):
        after = fit.counterfactual(changed)
    assert_allclose(after.costs().iloc[-1], fit.costs().mean())


@pytest.mark.parametrize("conduct", ["bertrand", "cournot"])
@pytest.mark.parametrize("option", ["cost_factor", "costs"])
def test_a_saving_on_a_negative_cost_is_noticed(option, conduct):
    data = sales()
    data.loc[5, "p"] = 0.3
    fit = fitted(data=data)
    with quietly():
        value = 0.8 if option == "cost_factor" else 0.8 * fit.costs(conduct=conduct)
    with pytest.warns(blp.ModelWarning, match=f"In row 5 .* `{option}` has the wrong sign"):
        fit.counterfactual(observed_conduct=conduct, **{option: value})


def test_a_saving_that_spares_the_negative_cost_passes():
    data = sales()
    data.loc[5, "p"] = 0.3
    after = fitted(data=data).counterfactual(cost_factor=np.where(data["t"] == 1, 0.8, 1))
    assert_allclose(after.quantities[:8], data["q"][:8])
    assert after.quantities[8:16].sum() > data["q"][8:16].sum()
