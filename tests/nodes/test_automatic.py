"""rule="auto" against dense rules, and the check of nodes that the user chose."""

import numpy as np
import pandas as pd
import pytest
from nodes.tails import (
    GRID,
    MASS,
    declared,
    errors_apart,
    hermite,
    kinds,
    plain_shares,
    route_model,
    routes,
)
from support import METHODS, quietly, shared

import mpecblp as blp
from mpecblp.data import node_rules

pytestmark = pytest.mark.filterwarnings("ignore::mpecblp.ModelWarning")
ROUTES = routes()
TWO = routes(60, sigma=2.0, sigma_x=1.0)
TRUTH = {"beta[1]": -6.0, "beta[x]": 1.0, "beta[p]": -1.0, "sigma[1]": 3.0}


@pytest.fixture(scope="module")
def fit():
    with quietly():
        return route_model(ROUTES).fit()


@pytest.fixture(scope="module")
def exact():
    with quietly():
        return route_model(ROUTES, hermite(100)).fit(start={"sigma[1]": 3.0})


def test_the_default_finds_buyers_in_the_tail(fit, exact):
    assert errors_apart(fit, exact) < 0.01
    assert fit.diagnostics["integration_error"] < 0.01
    assert fit.diagnostics["agents"] < 100
    assert "integration" not in kinds(fit)
    np.testing.assert_allclose(fit.own_elasticities(), exact.own_elasticities(), rtol=1e-3)


def test_sobol_keeps_its_numbers_and_is_told_how_far_off_they_are(exact):
    with pytest.warns(blp.ModelWarning, match='Integration error.*rule="auto"'):
        sobol = route_model(ROUTES, blp.Agents(rule="sobol")).fit(starts=1)
    sized = route_model(ROUTES, blp.Agents(size=256)).fit(starts=1)
    assert sobol.params.equals(sized.params)
    assert sobol.diagnostics["agents"] == 256
    assert kinds(sobol)[0] == "integration"
    moved = ((sobol.params - exact.params) / sobol.std_errors).abs().max()
    assert sobol.diagnostics["integration_error"] == pytest.approx(moved, rel=0.35)


@pytest.mark.parametrize(
    ("agents", "count"),
    [
        ({"seed": 1}, 256),
        ({"size": 40}, 40),
        ({"rule": "gauss_hermite"}, 7),
        ({"rule": "mlhs"}, 256),
    ],
)
def test_any_other_choice_gives_the_nodes_that_were_asked_for(agents, count):
    found = route_model(ROUTES, blp.Agents(**agents)).fit(starts=1, method="nfxp")
    assert found.diagnostics["agents"] == count
    assert found.diagnostics["integration_error"] > 0


def test_auto_with_a_size_is_refused():
    with pytest.raises(blp.InputError, match="takes no `size` or `seed`"):
        blp.Agents(rule="auto", size=100)


def test_nodes_from_the_data_have_no_finer_rule():
    people = pd.DataFrame({"nu": GRID, "mass": MASS})
    agents = blp.Agents(people, nodes="nu", weight="mass")
    found = route_model(ROUTES, agents).fit(starts=1, method="nfxp")
    assert "integration_error" not in found.diagnostics


@pytest.mark.parametrize("method", METHODS)
def test_two_tastes_agree_with_a_dense_product(method):
    found = route_model(TWO, random=["1", "x"]).fit(method=method, starts=1)
    start = found.params.filter(like="sigma").to_dict()
    dense = route_model(TWO, hermite(31), ["1", "x"]).fit(method="nfxp", start=start)
    assert errors_apart(found, dense) < 0.01


def test_units_and_the_order_of_rows_do_not_matter():
    plain = route_model(TWO, random=["1", "x"]).fit(method="nfxp", starts=1)
    other = TWO.assign(x=1000 * TWO["x"], w2=TWO["x"] - TWO["w"]).sample(frac=1, random_state=1)
    products, demand = declared(other, ["1", "x"])
    z = ["w", "I(x^2)", "sum_others(1, x, w, exp(w2))"]
    demand = blp.Demand("x + p", instruments=z, random=["1", "x"])
    changed = blp.Model(products, demand).fit(method="nfxp", starts=1)
    assert changed.diagnostics["agents"] == plain.diagnostics["agents"]
    np.testing.assert_allclose(changed.params * [1, 1000, 1, 1, 1000], plain.params, rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"restrictions": "beta[p] <= -0.5"}, {"steps": "continuous"}]
)
def test_a_negative_start_ends_at_a_positive_sigma(options):
    model = route_model(TWO, random=["1", "x"], correlated=True)
    start = {"sigma[1]": 2.0, "sigma[x,1]": 0.1, "sigma[x]": 1.0}
    positive = model.fit(start=start, **options)
    turned = model.fit(start={label: -value for label, value in start.items()}, **options)
    assert (turned.params[["sigma[1]", "sigma[x]"]] > 0).all()
    assert (turned.optima[["sigma[1]", "sigma[x]"]] > 0).all(axis=None)
    assert ((turned.params - positive.params) / positive.std_errors).abs().max() < 0.01
    scale = np.outer(positive.std_errors, positive.std_errors)
    np.testing.assert_allclose(turned.cov / scale, positive.cov / scale, atol=0.01)
    hypothesis = "sigma[x,1] == 0.5"
    expected = positive.distance_test(hypothesis).statistic
    assert turned.distance_test(hypothesis).statistic == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    "limit", [{"bounds": {"sigma[1]": (None, 2.0)}}, {"restrictions": "sigma[1] <= 2"}]
)
def test_a_sigma_does_not_escape_a_limit_by_its_sign(limit):
    found = route_model(ROUTES).fit(start={"sigma[1]": -1.5}, **limit)
    assert found.params["sigma[1]"] == pytest.approx(2.0)


def test_a_fixed_sigma_keeps_the_sign_that_was_given():
    assert route_model(ROUTES).fit(fixed={"sigma[1]": -3.0}).params["sigma[1]"] == -3.0


def test_a_budget_that_stops_the_refinement_is_a_concern(monkeypatch, exact):
    monkeypatch.setattr(node_rules, "_MOST_NODES", 7)
    monkeypatch.setattr(node_rules, "_ALWAYS_AFFORDABLE", 7)
    with pytest.warns(blp.ModelWarning, match="standard errors.*as far as"):
        short = route_model(ROUTES).fit(starts=1)
    assert short.diagnostics["integration_error"] > 0.1
    assert errors_apart(short, exact) > 0.1


def test_simulated_shares_are_exact_and_invert_on_the_same_nodes():
    truth = TRUTH | {"sigma[1]": 2.0, "sigma[x]": 1.0}
    parts = declared(TWO.drop(columns="s"), ["1", "x"])
    frame = blp.simulate(*parts, params=truth, xi="xi")
    np.testing.assert_allclose(frame["s"], TWO["s"], rtol=5e-4)
    again = route_model(frame, random=["1", "x"]).evaluate(truth)
    np.testing.assert_allclose(again.xi, TWO["xi"], atol=1e-10)


def test_evaluation_at_the_estimate_repeats_the_fit(fit):
    again = route_model(ROUTES).evaluate(fit.params.to_dict())
    np.testing.assert_allclose(again.delta, fit.delta, atol=1e-5)


def test_counterfactual_shares_are_exact(fit):
    dearer = ROUTES.assign(p=1.3 * ROUTES["p"])
    after = fit.counterfactual(dearer, fixed_prices=True)
    delta = fit.delta + fit.params["beta[p]"] * 0.3 * ROUTES["p"]
    loadings = np.full((len(ROUTES), 1), fit.params["sigma[1]"])
    np.testing.assert_allclose(after.shares, plain_shares(ROUTES, delta, loadings), rtol=1e-5)


def test_a_saved_fit_keeps_its_nodes(fit, tmp_path):
    fit.save(tmp_path / "routes.blp")
    loaded = blp.load(tmp_path / "routes.blp")
    assert loaded.diagnostics["integration_error"] == fit.diagnostics["integration_error"]
    assert kinds(loaded) == kinds(fit)
    np.testing.assert_allclose(loaded.own_elasticities(), fit.own_elasticities(), rtol=1e-12)
    moves = loaded.check_integration()
    pd.testing.assert_frame_equal(moves, fit.check_integration(), atol=1e-6)
    assert moves["change_in_std_errors"].abs().max() < 0.01


def test_check_integration_can_refit_on_the_automatic_nodes(exact):
    model = route_model(ROUTES, hermite(6))
    coarse = model.fit(start={"sigma[1]": -2.0})
    refit = coarse.check_integration(blp.Agents())["refit"]
    assert coarse.params["sigma[1]"] < 0
    np.testing.assert_allclose(refit, exact.params * [1, 1, 1, -1], rtol=1e-3)


def test_the_likelihood_is_refined_too():
    found = route_model(ROUTES).fit_likelihood(start={"sigma[1]": -1.0})
    dense = route_model(ROUTES, hermite(100)).fit_likelihood(start={"sigma[1]": 3.0})
    assert found.params["sigma[1]"] > 0
    assert errors_apart(found, dense) < 0.01
    coarse = route_model(ROUTES, hermite(13)).fit_likelihood(start={"sigma[1]": 3.0})
    moved = ((coarse.params - dense.params) / coarse.std_errors).iloc[:4].abs().max()
    assert coarse.diagnostics["integration_error"] == pytest.approx(moved, rel=0.35)


@pytest.mark.thorough
def test_the_sampler_is_checked_at_the_posterior_mean(tmp_path):
    accurate = route_model(ROUTES).sample(draws=60, chains=1)
    assert accurate.diagnostics["integration_error"] < 0.05
    coarse = route_model(ROUTES, blp.Agents(size=16)).sample(draws=60, chains=1)
    coarse.save(tmp_path / "coarse.blp")
    assert "integration" in kinds(blp.load(tmp_path / "coarse.blp"))


def test_calibration_is_refined_too():
    products = declared(ROUTES.query("t < 5"))[0]
    demand = blp.Demand("p", random="1")
    targets = ["mean(own_elasticity) == -3", "mean(outside_diversion) == 0.6"]
    found = blp.calibrate(products, demand, targets=targets, start={"sigma[1]": -2.0})
    dense = blp.calibrate(products, demand, hermite(100), targets=targets)
    np.testing.assert_allclose(found.params, dense.params.abs() * [-1, -1, 1], rtol=1e-4)
    coarse = blp.calibrate(products, demand, blp.Agents(size=16), targets=targets)
    assert "integration" in kinds(coarse)


def test_agent_data_are_crossed_with_the_nodes_when_asked():
    rng = np.random.default_rng(1)
    counts = rng.integers(3, 9, 150)
    people = pd.DataFrame({"t": np.repeat(np.arange(150), counts)})
    people["d"] = rng.normal(size=len(people))

    def fitted(**nodes):
        model = route_model(ROUTES, blp.Agents(people, **nodes), demographics={"x": "d"})
        return model.fit(method="nfxp", starts=1)

    crossed = fitted(rule="auto")
    assert errors_apart(crossed, fitted(rule="gauss_hermite", size=100)) < 0.01
    paired = fitted()
    assert paired.diagnostics["agents"] == 8
    assert 'Agents(data, rule="auto")' in paired.concerns[0]


@pytest.mark.parametrize(
    ("demand", "options"),
    [
        ({"nest": "firm"}, {}),
        ({"supply": blp.Supply("w", instruments="x")}, {"initial_update": True}),
        ({"random": "p", "distributions": {"p": "-lognormal"}}, {}),
        ({}, {"optimal_instruments": True}),
        ({}, {"steps": "iterate"}),
        ({}, {"starts": 4}),
    ],
    ids=["nests", "supply", "lognormal", "optimal", "iterated", "starts"],
)
@pytest.mark.thorough
def test_older_features_agree_with_a_dense_rule(demand, options, monkeypatch):
    monkeypatch.setattr(node_rules, "_FIRST_PART", 0.0)
    monkeypatch.setattr(node_rules, "_ALWAYS_AFFORDABLE", 7)  # so that the fit must be refined
    found = route_model(ROUTES, **demand).fit(**options)
    dense = route_model(ROUTES, hermite(100), **demand).fit(**options)
    assert found.diagnostics["agents"] > 7
    assert errors_apart(found, dense) < 0.05
    if "starts" in options:
        assert found.optima["starts"].sum() + found.diagnostics["failed_starts"] == 4


@pytest.mark.thorough
def test_a_survey_agrees_with_a_dense_rule():
    survey = blp.Survey(
        "second", size=2000, where="inside", moments={"mean(1 - second(inside))": 0.6}
    )
    fits = [
        blp.Model(*declared(ROUTES), agents, surveys=[survey]).fit(starts=1)
        for agents in (None, hermite(100))
    ]
    assert errors_apart(*fits) < 0.05


def test_resampling_has_nothing_to_draw(fit):
    with pytest.warns(blp.ModelWarning, match="`resample_agents` changes nothing"):
        again = route_model(ROUTES).fit(resample_agents=5)
    assert again.std_errors.equals(fit.std_errors)


@pytest.mark.thorough
def test_all_methods_are_compared_on_the_same_nodes():
    compared = route_model(TWO, random=["1", "x"]).compare(steps=1)
    assert len({each.diagnostics["agents"] for each in compared.fits.values()}) == 1
    assert compared.table["parameter_gap"].max() < 1e-5


@pytest.mark.thorough
def test_seven_tastes_take_sobol_points_and_positive_signs(monkeypatch):
    monkeypatch.setattr(node_rules, "_MOST_NODES", 2048)
    rng = np.random.default_rng(0)
    names = [f"x{k}" for k in range(7)]
    frame = pd.DataFrame(rng.normal(size=(240, 7)), columns=names).assign(t=np.arange(240) // 6)
    z = [f"I({name}^2)" for name in names] + [f"gh_quadratic({', '.join(names)})"]
    demand = blp.Demand(" + ".join(names), instruments=z, random=names)
    truth = {f"beta[{name}]": 0.3 for name in names} | {f"sigma[{name}]": 0.5 for name in names}
    products = blp.Products(frame, market="t", share="s")
    frame = blp.simulate(products, demand, params=truth | {"beta[1]": -3.0}, xi_sd=0.2)
    products = blp.Products(frame, market="t", share="s")
    start = {f"sigma[{name}]": -0.5 for name in names}
    found = blp.Model(products, demand).fit(method="nfxp", start=start)
    many = blp.Model(products, demand, blp.Agents(size=16384))
    dense = many.fit(method="nfxp", start=found.params.filter(like="sigma").to_dict())
    assert (found.params.filter(like="sigma") > 0).all()
    assert errors_apart(found, dense) < max(0.1, 2 * found.diagnostics["integration_error"])


@pytest.mark.slow
def test_five_tastes_of_dube_fox_and_su():
    products = blp.Products(
        shared("dube_fox_su/products.csv"), market="market", share="share", price="price"
    )
    terms = ["1", "x1", "x2", "x3", "price"]
    demand = blp.Demand("x1 + x2 + x3 + price", instruments="z*", random=terms)
    found = blp.Model(products, demand).fit(steps=1)
    start = found.params.filter(like="sigma").to_dict()
    dense = blp.Model(products, demand, hermite(7)).fit(steps=1, method="nfxp", start=start)
    assert min(start.values()) > 0
    assert errors_apart(found, dense) < 0.1


@pytest.mark.parametrize("tastes", [1, 2, 3, 5, 8])
def test_each_rule_of_the_ladder_integrates_a_lognormal_better_when_finer(tastes):
    spreads = np.linspace(1.0, 0.3, tastes)
    rule = next(rule for rule in node_rules.ladder(spreads) if rule.size >= 10 * tastes**2)

    def error(each):
        points, weights = each.nodes
        return abs(weights @ np.exp(points @ spreads) / np.exp(spreads @ spreads / 2) - 1)

    assert error(rule.finer().finer()) < max(error(rule) / 3, 1e-12)
    assert np.abs(rule.finer().nodes[0]).max() > np.abs(rule.nodes[0]).max()
