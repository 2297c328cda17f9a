import runpy

import numpy as np
import pyomo.environ as pyo
import pytest
from support import CYIPOPT, ROOT, TRUTH, World, products, quietly

import mpecblp as blp


@pytest.fixture(scope="module")
def world():
    return World()


@pytest.fixture(scope="module")
def model(world):
    return world.model()


def close(a, b, tolerance=1e-6):
    np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", ["ipopt", CYIPOPT])
def test_mean_elasticity_on_nevo(nevo, nevo_fit, solver):
    import pyblp

    fit = nevo.fit(
        method=blp.MPEC(solver=solver), steps=1, restrictions="mean(own_elasticity) == -4"
    )
    data, agents = (
        np.genfromtxt(p, names=True, delimiter=",", dtype=None)
        for p in (pyblp.data.NEVO_PRODUCTS_LOCATION, pyblp.data.NEVO_AGENTS_LOCATION)
    )
    found, params = [], fit.params
    for market in np.unique(data["market_ids"]):
        rows, own = data["market_ids"] == market, agents[agents["market_ids"] == market]
        utility, tastes = fit.delta.to_numpy()[rows, None], {}
        for k, name in enumerate(["1", "prices", "sugar", "mushy"]):
            tastes[name] = params[f"sigma[{name}]"] * own[f"nodes{k}"]
            tastes[name] += sum(
                params.get(f"pi[{name},{d}]", 0) * own[d] for d in own.dtype.names[-4:]
            )
            utility = utility + (1 if name == "1" else data[name][rows, None]) * tastes[name]
        P = np.exp(utility) / (1 + np.exp(utility).sum(axis=0))
        close(P @ own["weights"], data["shares"][rows], 1e-10)
        slope = (P * (1 - P) * (params["beta[prices]"] + tastes["prices"])) @ own["weights"]
        found.append(slope * data["prices"][rows] / data["shares"][rows])
    assert np.mean(found) == pytest.approx(-4, abs=1e-7)
    assert fit.objective > nevo_fit.objective + 0.01
    assert fit.restrictions["binding"].to_dict() == {"mean(own_elasticity) == -4": True}
    assert fit.hansen_test().df == nevo_fit.hansen_test().df + 1


@pytest.mark.thorough
def test_slack_restrictions_change_nothing(nevo, nevo_fit):
    fit = nevo.fit(steps=1, restrictions=["mean(own_elasticity) <= -2", "sigma[prices] >= 0"])
    close(fit.params, nevo_fit.params)
    close(fit.std_errors, nevo_fit.std_errors)
    assert fit.restrictions["binding"].tolist() == [False, False]


@pytest.mark.thorough
@pytest.mark.parametrize(
    "restriction",
    ["sigma[prices] == 2", "sigma[prices] <= 2", lambda q: q["sigma[prices]"] ** 3 == 8],
)
def test_one_parameter_gives_what_fixed_gives(nevo, restriction):
    restricted, fixed = nevo.fit(restrictions=[restriction]), nevo.fit(fixed={"sigma[prices]": 2})
    close(restricted.objective, fixed.objective)
    close(restricted.params, fixed.params)
    close(restricted.std_errors, fixed.std_errors)


@pytest.mark.thorough
def test_the_multiplier_is_the_objectives_slope(model):
    fits = [
        model.fit(steps=1, restrictions=f"sigma[x] - sigma[p] == {c}") for c in (0.5, 0.499, 0.501)
    ]
    close(
        -fits[0].restrictions["multiplier"].item(),
        (fits[2].objective - fits[1].objective) / 0.002,
        1e-5,
    )
    close(fits[0].std_errors["sigma[x]"], fits[0].std_errors["sigma[p]"])


@pytest.mark.thorough
def test_restrictions_by_product_and_over_subsets(world, model):
    with quietly():
        free = model.fit(steps=1)
        floor = free.costs().min() + 0.05
        fit = model.fit(steps=1, restrictions=f"cost >= {floor}")
        close(fit.costs().min(), floor)
        assert 0 < fit.restrictions["rows_binding"].item() < 4
        fit = model.fit(
            steps=1,
            restrictions=[
                'own_elasticity <= -2.62 where h == "a" and x < 0',
                "mean(markup where f == 1) == 0.25",
            ],
        )
        data = world.data
        assert fit.restrictions["binding"].tolist() == [True, True]
        highest = fit.own_elasticities()[(data.h == "a") & (data.x < 0)].max()
        assert highest == pytest.approx(-2.62, abs=1e-7)
        assert fit.own_elasticities().max() > -2.5  # the other rows are free
        close(fit.markups()[data.f == 1].mean(), 0.25)
        by_function = model.fit(
            steps=1,
            restrictions=lambda q: [
                q.mean(q.markup, where=data.f == 1) == 0.25,
                q.own_elasticity[np.flatnonzero((data.h == "a") & (data.x < 0)).tolist()] <= -2.62,
            ],
        )
    close(by_function.params, fit.params)


def test_a_restriction_on_plain_logit(world):
    model = blp.Model(products(world.data), blp.Demand("x + p", instruments="z*"))
    fit = model.fit(restrictions="mean(own_elasticity) == -5")
    close(fit.params["beta[p]"], -5 / (world.data.p * (1 - world.data.s)).mean())
    close(model.fit(restrictions="beta[x] == -beta[p]").params[1:].sum(), 0)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "conflicting",
    [
        ["sigma[x] >= 2", "sigma[x] <= 1"],
        ["sigma[x] == 1", "2 * sigma[x] == 3"],
        ["mean(own_elasticity) <= -5", "own_elasticity >= -4"],
        pytest.param(["sigma[x]^2 <= -1"], marks=pytest.mark.slow),
    ],
)
def test_an_infeasible_set_names_its_members(conflicting):
    with pytest.raises(blp.InputError, match="infeasible") as caught:
        World(markets=8).model().fit(steps=1, restrictions=["beta[x] <= 50", *conflicting])
    assert all(text in str(caught.value) for text in conflicting)
    assert "beta[x]" not in str(caught.value)


@pytest.mark.parametrize("method", ["nfxp", blp.MPEC(solver="pyomo"), blp.MPEC(form="agents")])
def test_a_method_that_cannot_impose_them_says_so(model, method):
    with pytest.raises(blp.InputError, match="cannot"):
        model.fit(method=method, restrictions="own_elasticity <= -1")


@pytest.mark.thorough
def test_a_pyomo_model_can_be_extended(model, world, tmp_path):
    program = model.to_pyomo(start=TRUTH)
    row = world.data.iloc[0]
    assert (row["t"], row["j"]) in program.delta
    program.gap = pyo.Var(initialize=0.5)
    program.defined = pyo.Constraint(
        expr=program.gap == program.theta["sigma[x]"] - program.theta["sigma[p]"]
    )
    program.small = pyo.Constraint(expr=program.gap**2 <= 0.25)
    program.write(str(tmp_path / "model.nl"))
    assert (tmp_path / "model.nl").read_text().startswith("g3")
    with pytest.raises(blp.ConvergenceError):
        model.from_pyomo(program)  # not solved yet
    fit, native = (
        model.from_pyomo(program, solve=True),
        model.fit(steps=1, restrictions="sigma[x] - sigma[p] <= 0.5"),
    )
    close(fit.params, native.params)
    close(fit.std_errors, native.std_errors)
    assert fit.restrictions["binding"].to_dict() == {"defined": True, "small": True}


@pytest.mark.thorough
def test_a_pyomo_constraint_on_mean_utility(model, world):
    program, row = model.to_pyomo(steps=2, start=TRUTH), world.data.iloc[0]
    target = program.delta[row["t"], row["j"]].value + 0.01
    program.pinned = pyo.Constraint(expr=program.delta[row["t"], row["j"]] == target)
    fit = model.from_pyomo(program, solve=True)
    close(fit.delta.iloc[0], target)
    assert fit.objective > model.fit(start=TRUTH).objective


@pytest.mark.slow
def test_the_pyomo_example(capsys):
    runpy.run_path(str(ROOT / "models" / "pyomo_constraint.py"))
    assert "Restriction spread binds" in capsys.readouterr().out


def test_pyomo_refuses_what_it_does_not_cover(world):
    with pytest.raises(blp.InputError, match="not nests"):
        World(TRUTH | {"rho": 0.3}, nest="h").model().to_pyomo()
    with pytest.raises(blp.InputError, match="the limit is 200,000"):
        blp.Model(products(world.data), world.demand, blp.Agents(size=2048)).to_pyomo()


def test_a_missing_extra_gives_the_install_command(model, monkeypatch):
    monkeypatch.setitem(__import__("sys").modules, "cyipopt", None)
    with pytest.raises(
        blp.InputError, match=r'^This needs cyipopt: pip install "mpecblp\[cyipopt\]"$'
    ):
        model.fit(method=blp.MPEC(solver="cyipopt"))
