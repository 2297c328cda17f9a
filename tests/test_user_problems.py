"""What most often goes wrong for people who estimate this model."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support import METHODS, ROOT, TRUTH, World, products, quietly

import mpecblp as blp


@pytest.fixture(scope="module")
def world():
    return World()


def near_truth(fit, truth):
    return (np.abs(fit.params - pd.Series(truth)[fit.params.index]) < 4 * fit.std_errors).all()


@pytest.mark.thorough
def test_a_second_endogenous_variable(world):
    rng = np.random.default_rng(1)
    data = world.data.assign(shifter=rng.normal(size=len(world.data)))
    data["ads"] = data.shifter + 10 * data.xi
    truth, settings = (
        TRUTH | {"beta[ads]": 0.2},
        {"instruments": ["z*", "shifter"], "random": ["x", "p"]},
    )
    demand = blp.Demand("x + p + ads", endogenous=["p", "ads"], **settings)
    data = blp.simulate(products(data), demand, world.agents, params=truth, xi="xi")
    assert near_truth(blp.Model(products(data), demand, world.agents).fit(), truth)
    assert near_truth(
        blp.Model(products(data), demand, world.agents).fit(optimal_instruments=True), truth
    )
    assert not near_truth(
        blp.Model(products(data), blp.Demand("x + p + ads", **settings), world.agents).fit(), truth
    )


@pytest.mark.thorough
def test_no_price():
    truth = {"beta[1]": -3.0, "beta[x]": 1.0, "sigma[x]": 1.0}
    world = World(truth, linear="x", random=["x"])
    fit = world.model(price=None).fit()
    assert near_truth(fit, truth)
    assert (np.sign(fit.own_elasticities(wrt="x")[world.data.x > 1]) == 1).all()
    changed = world.data.assign(x=world.data.x + 1)
    expected = blp.simulate(
        products(changed, price=None), world.demand, world.agents, params=fit.params, xi=fit.xi
    )
    np.testing.assert_allclose(fit.counterfactual(changed).shares, expected.s)
    with pytest.raises(blp.InputError, match="needs a price"):
        fit.own_elasticities()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("instruments", [[], ["x", "z7"]])
def test_a_cost_equation_with_only_fixed_effects(method, instruments):
    world = World(TRUTH | {"gamma[1]": 2.0}, blp.Supply("1"), markets=60)
    supply = blp.Supply("1", absorb="j", instruments=instruments)
    with quietly():
        fit = blp.Model(products(world.data), world.demand, world.agents, supply).fit(
            method=method, start=TRUTH
        )
        assert near_truth(fit, TRUTH)
        costs = fit.costs()
    np.testing.assert_allclose(
        fit.omega, costs - costs.groupby(world.data.j).transform("mean"), atol=1e-8
    )


def test_too_few_instruments_by_count_and_by_rank(world):
    def fit(data, instruments, **more):
        return blp.Model(
            products(data), blp.Demand("x + p", instruments=instruments, **more), world.agents
        ).fit()

    with pytest.raises(blp.InputError, match="5 parameters and only 3 instruments.*2 are missing"):
        fit(world.data, "w", random=["x", "p"])
    with (
        pytest.warns(blp.ModelWarning),
        pytest.raises(blp.InputError, match=r"I\(2\*w\) are dropped: 1 is missing"),
    ):
        fit(world.data, ["w", "v", "I(2*w)"], random=["x", "p"])
    X = np.column_stack([np.ones(len(world.data)), world.data[["x", "p"]]])
    useless = world.data.w - X @ np.linalg.lstsq(X, world.data.w)[0]
    with pytest.raises(blp.InputError, match=r"beta\[p\].*by rank, 1 is missing"):
        fit(world.data.assign(u=useless), "u")


@pytest.mark.thorough
def test_a_parameter_without_information_is_named(world):
    agents = blp.Agents(
        world.agent_data.assign(twin=world.agent_data.d), weight="mass", nodes="nu*"
    )
    demand = blp.Demand("x + p", demographics={"x": ["d", "twin"]}, **world.settings)
    with pytest.warns(blp.ModelWarning, match=r"rank deficient.*about pi\[x,d\], pi\[x,twin\],"):
        fit = blp.Model(products(world.data), demand, agents).fit(method="nfxp")
    assert fit.std_errors.isna().tolist() == [False] * 5 + [True] * 2


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [50.0, 1e4, 1e100])
def test_a_start_where_utilities_overflow(world, method, size):
    with quietly():
        fit = world.model().fit(method=method, steps=1, start={"sigma[x]": size, "sigma[p]": size})
    assert fit.objective == pytest.approx(world.model().fit(steps=1).objective)


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
def test_rho_near_one(method):
    truth = {"beta[1]": -1.0, "beta[x]": 0.2, "beta[p]": -0.3, "sigma[x]": 0.1, "rho": 0.95}
    world = World(truth, nest="h", random=["x"], markets=60)
    fit = world.model().fit(method=method, steps=1)
    assert near_truth(fit, truth)
    assert world.model().evaluate(truth | {"rho": 0.99}).diagnostics["share_residual"] < 1e-10
    assert fit.diagnostics["inner_steps"] < 50 * fit.diagnostics["inversions"]


@pytest.mark.parametrize("method", [*METHODS, blp.MPEC(form="agents")])
def test_a_tiny_outside_share(method):
    world = World(TRUTH | {"beta[1]": 18.0})
    assert 1 - world.data.groupby("t").s.sum().min() < 1e-5
    fit = world.model().fit(method=method, steps=1, start=TRUTH)
    assert near_truth(fit, world.truth)
    assert fit.diagnostics["inner_steps"] < 30 * fit.diagnostics["inversions"]


@pytest.mark.thorough
def test_a_large_nested_logit_is_one_regression():
    rng, n = np.random.default_rng(0), 500_000
    data = pd.DataFrame(
        {
            "t": np.arange(n) // 50,
            "j": rng.integers(0, 8, n) + np.arange(n) % 50 * 8,
            "w": rng.random(n),
            "x": rng.normal(size=n),
        }
    )
    data = data.assign(
        h=data.j % 5, p=1 + data.w + rng.random(n), xi=0.1 * rng.normal(size=n) - 3 + data.j / 400
    )
    truth = {"beta[x]": 0.5, "beta[p]": -1.0, "rho": 0.6}
    demand = blp.Demand("x + p", instruments=["w", "sum_nest(x, w)"], nest="h", absorb=["t", "j"])
    data = blp.simulate(products(data, firm=None), demand, params=truth, xi="xi")
    fit = blp.Model(products(data, firm=None), demand).fit()
    assert near_truth(fit, truth)
    assert fit.diagnostics["iterations"] == fit.diagnostics["inversions"] == 0


def test_an_estimate_of_rho_above_one(world):
    data, nests = world.data.copy(), [world.data.t, world.data.h]
    within = np.log(data.s / data.s.groupby(nests).transform("sum"))
    data["y"] = (
        np.log(data.s / (1 - data.groupby("t").s.transform("sum"))) - 1.3 * within + 0.1 * data.xi
    )
    model = blp.Model(products(data), blp.Demand("y", endogenous=[], instruments="z*", nest="h"))
    with pytest.warns(
        blp.ModelWarning, match=r"rho is estimated at 1\.\d+, outside \[0, 1\).*standard errors"
    ):
        model.fit()
    with pytest.warns(blp.ModelWarning, match="At a bound: rho"):
        assert model.fit(bounds={"rho": (0, 0.9)}).params["rho"] == pytest.approx(0.9)


@pytest.mark.thorough
def test_supply_and_instruments_on_large_markets_stay_quadratic():
    rng, J = np.random.default_rng(0), 700
    data = pd.DataFrame(
        {
            "t": np.arange(2 * J) // J,
            "j": np.arange(2 * J) % J,
            "x": rng.normal(size=2 * J),
            "w": rng.random(2 * J),
        }
    )
    data["f"] = data.j % 20
    truth = {
        "beta[1]": -3.0,
        "beta[x]": 1.0,
        "beta[p]": -2.0,
        "sigma[x]": 0.5,
        "gamma[1]": 1.0,
        "gamma[w]": 1.0,
    }
    parts = (
        blp.Demand("x + p", instruments=["w", "gh_local(x)", "gh_quadratic(x)"], random="x"),
        blp.Agents(size=16),
        blp.Supply("w", instruments="x"),
    )
    data = blp.simulate(products(data), *parts, params=truth, xi_sd=0.2, omega_sd=0.1)
    tracemalloc.start()
    fit = blp.Model(products(data), *parts).fit(method="nfxp", steps=1, start=truth)
    costs = fit.costs()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert near_truth(fit, truth)
    assert peak < 8 * J**3 / 20
    np.testing.assert_allclose(
        costs, fit.params["gamma[1]"] + fit.params["gamma[w]"] * data.w + fit.omega
    )


def test_a_product_rule_in_seven_dimensions(world):
    demand = blp.Demand("x + p", random=["1", "x", "p", "w", "v", "z2", "z3"])
    with pytest.raises(blp.InputError, match=r"823,543 nodes.*sparse_grid"):
        blp.Model(products(world.data), demand, blp.Agents(rule="gauss_hermite"))
    with pytest.raises(blp.InputError, match="too many"):
        blp.Model(products(world.data), demand, blp.Agents(size=10**9))


def test_the_docs_give_every_stata_option_and_result():
    page = (ROOT / "docs" / "stata-and-pyblp.md").read_text()
    options = "endog stochastic markets optinst tolin tolout draws burn iter"
    options += " demofile initsd initdemo elast robustweight robust random noisily nocons"
    results = "N T conv draws burn obj cmd b V initsd initd elast sample"
    assert [name for name in options.split() if not re.search(rf"`{name}\b", page)] == []
    assert all(f"`e({name})`" in page for name in results.split())


@pytest.mark.parametrize(
    "spell",
    [
        lambda c: c.map("id {}".format),
        lambda c: c + 0.5,
        lambda c: c.astype("category"),
        lambda c: pd.to_datetime(c, unit="D"),
    ],
)
def test_any_kind_of_id(world, spell):
    agents = blp.Agents(
        world.agent_data.assign(t=spell(world.agent_data.t)), weight="mass", nodes="nu*"
    )
    data = world.data.assign(**{name: spell(world.data[name]) for name in "tjf"})
    fit = blp.Model(products(data), world.demand, agents).fit(start=TRUTH)
    np.testing.assert_allclose(fit.params, world.model().fit(start=TRUTH).params, rtol=1e-8)
    assert list(fit.elasticities(data.t.iloc[0]).index) == list(data.j[data.t == data.t.iloc[0]])


def test_a_labelled_table_of_median_elasticities_in_one_call(world):
    fit = world.model().evaluate(TRUTH)
    medians = fit.median_elasticities()
    each = [fit.elasticities(t) for t in range(30)]
    assert medians.loc[2, 5] == pytest.approx(
        np.median([e.loc[2, 5] for e in each if {2, 5} <= set(e.index)])
    )
    assert r"\begin{tabular}" in blp.table(medians).to_latex()
    each = [fit.diversion_ratios(t) for t in range(30)]
    assert fit.median_diversion_ratios().loc[2, 5] == pytest.approx(
        np.median([d.loc[2, 5] for d in each if {2, 5} <= set(d.index)])
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda d: d.s.mask(d.t == 4, 0),
            r"zero or negative.*\(market 4\).*drop products without sales",
        ),
        (lambda d: 100 * d.s, "markets 0, 1.*percentages: divide them by 100"),
        (
            lambda d: d.s / d.groupby("t").s.transform("sum"),
            "markets 0, 1.*sum to 1.*leave out the outside good",
        ),
    ],
)
def test_impossible_shares(world, change, message):
    with pytest.raises(blp.InputError, match=message):
        world.model(world.data.assign(s=change(world.data)))


def test_own_firm_sums_of_single_product_firms(world):
    demand = blp.Demand("x + p", instruments=["w", "sum_own_firm(x, w)", "sum_rivals(x)"])
    with pytest.warns(blp.ModelWarning, match=r"dropped: sum_own_firm\(x\), sum_own_firm\(w\)\."):
        fit = blp.Model(products(world.data, firm="j"), demand).fit()
    assert list(fit.weighting_matrix.index) == ["1", "x", "w", "sum_rivals(x)"]


def test_weights_that_do_not_sum_to_one(world):
    agents = blp.Agents(
        world.agent_data.assign(mass=2 * world.agent_data.mass), weight="mass", nodes="nu*"
    )
    with pytest.warns(blp.ModelWarning, match="used as given") as caught:
        fit = blp.Model(products(world.data), world.demand, agents).evaluate(TRUTH)
    assert len(caught) == 1
    np.testing.assert_allclose(
        fit.delta, world.model(world.data.assign(s=world.data.s / 2)).evaluate(TRUTH).delta
    )


@pytest.mark.thorough
@pytest.mark.parametrize("supply", [None, blp.Supply("w + v", instruments="x")])
def test_optimal_instruments_predict_every_endogenous_variable(world, supply):
    rng = np.random.default_rng(1)
    data = world.data.assign(shifter=rng.normal(size=len(world.data)))
    data["ad1"] = 0.3 * data.shifter + 3 * data.xi
    truth = TRUTH | {"beta[ad1]": -0.7, "sigma[ad1]": 0.2}
    truth |= {"gamma[1]": 0.5, "gamma[w]": 1.0, "gamma[v]": 1.0} if supply else {}
    del truth["sigma[p]"]
    demand = blp.Demand(
        "x + p + ad1",
        endogenous=["p", "ad*"],
        instruments=["z*", "shifter", "I(shifter^2)"],
        random=["x", "ad1"],
        distributions={"ad1": "lognormal"},
    )
    data = blp.simulate(
        products(data), demand, world.agents, supply, params=truth, xi="xi", omega_sd=0.1
    )
    with quietly():
        fit = blp.Model(products(data), demand, world.agents, supply).fit(
            start=truth, fixed={"sigma[ad1]": 0.2}, optimal_instruments=True
        )
    assert abs(fit.params["beta[ad1]"] + 0.7) < 4 * fit.std_errors["beta[ad1]"]
    assert list(fit.first_stage().index) == ["p", "ad1"]


@pytest.mark.parametrize("entry", ["p*", "log(p)", "s"])
def test_an_endogenous_column_is_no_instrument(world, entry):
    with pytest.raises(blp.InputError, match="is itself endogenous"):
        blp.Model(products(world.data), blp.Demand("x + p", instruments=["w", entry]))
