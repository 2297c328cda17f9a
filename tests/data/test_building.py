"""Formulas, instruments, integration rules and the checks made before solving."""

import math
import warnings

import numpy as np
import pandas as pd
import pyblp
import pytest
from formulaic import Formula, model_matrix
from scipy.stats import norm
from support import TRUTH, World, products

import mpecblp as blp
from mpecblp.data import formulas, integration
from mpecblp.data.formulas import expand_formula
from mpecblp.data.instruments import expand_instruments
from mpecblp.data.readers import read_table
from mpecblp.data.terms import matrix


@pytest.fixture(scope="module")
def world():
    return World(markets=12)


@pytest.mark.parametrize(
    "formula",
    [
        "x + log(p) + x:w",
        "0 + h + x",
        "h * x",
        "C(f) + h:p",
        "(x + w + v)**2 - 1",
        "I(x**2 / p) + h:C(f)",
    ],
)
def test_formulas_agree_with_formulaic(world, formula):
    table = read_table(world.data, "data")
    terms = expand_formula(formula, table)
    expected = model_matrix(formula, world.data.astype({"h": "category"}))
    labels = [label.replace("Intercept", "1").replace(" ", "") for label in expected.columns]
    ours = pd.DataFrame(
        matrix(terms, table), columns=[term.label.replace(" ", "") for term in terms]
    )
    np.testing.assert_allclose(ours[labels], expected)
    assert len(terms) == len(labels)


def test_terms_keep_their_spelling_and_have_derivatives(world):
    table, data = read_table(world.data, "data"), world.data
    (term,) = expand_formula('0 + I(p^2 / (1+w)):I(h == "a")', table)
    assert term.label == 'I(p^2 / (1+w)):I(h == "a")'
    np.testing.assert_allclose(
        term.derivative(table, "p"), 2 * data.p / (1 + data.w) * (data.h == "a")
    )
    np.testing.assert_allclose(term.derivative(table, "p", 2), 2 / (1 + data.w) * (data.h == "a"))


def built(world, entry):
    model = blp.Model(products(world.data), blp.Demand("p", nest="h"))
    found = expand_instruments(
        [entry], read_table(world.data, "data"), model._prepared.problem.design, True
    )
    return np.column_stack([values for item in found for _, values in item.build()])


def test_instruments_agree_with_pyblp(world):
    frame, formula = (
        world.data.rename(columns={"t": "market_ids", "f": "firm_ids"}),
        pyblp.Formulation("0 + x + w"),
    )
    sums = np.hstack([built(world, "sum_own_firm(x, w)"), built(world, "sum_rivals(x, w)")])
    np.testing.assert_allclose(sums, pyblp.build_blp_instruments(formula, frame), atol=1e-12)
    np.testing.assert_allclose(
        built(world, "sum_others(x, w)"), sums[:, :2] + sums[:, 2:], atol=1e-12
    )
    for version in ("local", "quadratic"):
        expected = pyblp.build_differentiation_instruments(formula, frame, version)
        np.testing.assert_allclose(
            built(world, f"gh_{version}(x, w)")[:, [0, 2, 1, 3]], expected, atol=1e-10
        )


def test_the_other_builders(world):
    data = world.data
    np.testing.assert_allclose(
        built(world, "sum_nest(1)")[:, 0], data.groupby(["t", "h"]).x.transform("size") - 1
    )
    elsewhere = [
        data.p[(data.j == j) & (data.t != t)].mean() for t, j in zip(data.t, data.j, strict=True)
    ]
    np.testing.assert_allclose(built(world, "hausman(p)")[:, 0], elsewhere)
    np.testing.assert_allclose(
        built(world, "polynomial(2, x, log(p))"),
        np.c_[data.x**2, data.x * np.log(data.p), np.log(data.p) ** 2],
    )
    with pytest.raises(blp.InputError, match="sold in no other such market"):
        built(world, "hausman(p, t)")


def test_patterns_match_in_natural_order(world):
    assert read_table(world.data, "data").matching("z1*")[:3] == ["z1", "z10", "z11"]
    assert read_table(world.data, "data").matching("z*")[:3] == ["z0", "z1", "z2"]


@pytest.mark.parametrize(
    ("rule", "theirs"), [("gauss_hermite", "product"), ("sparse_grid", "grid")]
)
def test_quadrature_agrees_with_pyblp(rule, theirs):
    nodes, weights = integration.quadrature(rule, 4, 3)
    other = pyblp.build_integration(pyblp.Integration(theirs, 4), 3)
    direction = np.array([0.3, -0.8, 0.5])
    assert weights @ np.exp(nodes @ direction) == pytest.approx(
        other.weights.ravel() @ np.exp(other.nodes @ direction)
    )
    assert weights @ (nodes[:, 0] ** 4 * nodes[:, 1] ** 2) == pytest.approx(3)
    assert (weights < 0).any() == (rule == "sparse_grid")


@pytest.mark.parametrize("rule", ["sobol", "halton", "scrambled_halton", "mlhs", "monte_carlo"])
def test_draws_are_seeded_standard_normals(rule):
    nodes = integration.draws(blp.Agents(rule=rule), np.array([4096, 4096]), 3)
    np.testing.assert_allclose(np.cov(nodes.T), np.eye(3), atol=0.05)
    np.testing.assert_array_equal(
        nodes, integration.draws(blp.Agents(rule=rule), np.array([4096, 4096]), 3)
    )


def test_halton_points_follow_stata():
    nodes = integration.draws(blp.Agents(rule="halton", burn=2), np.array([1, 1]), 2)
    np.testing.assert_allclose(norm.cdf(nodes), [(3 / 4, 1 / 9), (1 / 8, 4 / 9)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(columns="x"), "no column 'x'"),
        (
            lambda d: d.assign(x=d.x.mask(d.index == 5)),
            "'x' of the product data has no value in row 5",
        ),
        (lambda d: d.assign(z3=d.z3.mask(d.index == 5, np.inf)), "'z3' .* is infinite in row 5"),
        (lambda d: d.assign(t=d.t.mask(d.index == 5)), "'t' .* no value in row 5"),
        (lambda d: pd.concat([d, d.loc[[7]]]), "more than once in market 0"),
        (lambda d: d.assign(t=d.t.replace(3, 99)), "no agents .* for market 99"),
        (lambda d: d.assign(x=2 * d.p - 1), "p is collinear with 1, x"),
        (lambda d: d.assign(s=-d.s), "zero or negative"),
        (lambda d: d.iloc[:0], "no rows"),
    ],
)
def test_bad_data(world, change, message):
    with pytest.raises(blp.InputError, match=message):
        world.model(change(world.data))


@pytest.mark.parametrize(
    ("demand", "message"),
    [
        ({"linear": "x + f + p", "absorb": "j"}, "f does not vary within the absorbed effects"),
        ({"linear": "p + log(x)"}, r"log\(x\) is undefined or infinite in rows"),
        ({"linear": "s ~ x"}, "right-hand side only"),
        ({"linear": "x + (p"}, "Cannot read the formula"),
        ({"linear": "x + lg(p)"}, "Did you mean 'log'"),
        ({"linear": "x", "random": ["x", "x"]}, "twice"),
        ({"linear": "x", "random": ["1", "x", "p"]}, "`nodes` gives 2 columns"),
        ({"linear": "x", "random": ["x", "p"], "distributions": {"q": "lognormal"}}, "model lacks"),
        ({"linear": "x", "rho_by_nest": True}, "needs `nest`"),
        ({"linear": "(" * 60 + "x" + ")" * 60}, "nested more than 50"),
        ({"linear": "(x + p + w + v + z1 + z2)**12"}, "more than 5,000 terms"),
        ({"linear": "(x + p)**0.5"}, "power must be a whole number"),
        ({"linear": "x + " * 3000 + "x"}, "limit is 10,000"),
        (
            {"linear": "p", "instruments": "polynomial(10, x, w, v, z1, z2, z3, z4)"},
            "more than 5,000 terms",
        ),
    ],
)
def test_bad_declarations(world, demand, message):
    with pytest.raises(blp.InputError, match=message):
        blp.Model(products(world.data), blp.Demand(**demand), world.agents)


def test_quantities_give_shares_and_inputs_stay_unchanged(world):
    data = world.data.assign(size=1000.0 + world.data.t)
    data["q"] = data.s * data["size"]
    before = data.copy()
    model = world.model(data, share=None, quantity="q", market_size="size")
    fit = model.fit(start=TRUTH)
    fit.counterfactual(data, merge=[0, 1])
    pd.testing.assert_frame_equal(data, before)
    data["p"] = 0.0  # and a later change to the frame does not reach the model
    np.testing.assert_allclose(
        fit.own_elasticities(), world.model().fit(start=TRUTH).own_elasticities(), rtol=1e-7
    )


@pytest.mark.thorough
def test_demographics_need_no_sigma():
    world = World(
        {"beta[1]": -1.0, "beta[x]": 1.0, "beta[p]": -1.5, "sigma[x]": 1.0, "pi[p,d]": 0.2},
        random=["x"],
        demographics={"p": "d"},
    )
    fit = world.model().fit()
    assert abs(fit.params["pi[p,d]"] - 0.2) < 4 * fit.std_errors["pi[p,d]"]


def test_agents_by_some_of_the_market_columns(world):
    data = pd.concat([world.data.assign(year=year) for year in (1, 2)], ignore_index=True)
    fit = world.model(data, market=["year", "t"]).evaluate(TRUTH)
    np.testing.assert_allclose(fit.xi, data.xi, atol=1e-10)
    assert len(fit.elasticities((2, 3))) == (world.data.t == 3).sum()


def test_likely_mistakes_draw_a_warning(world):
    data = world.data.assign(log_price=np.log(world.data.p), brand="B" + world.data.f.astype(str))
    with pytest.warns(
        blp.ModelWarning, match="No term involves 'p', so every term is treated as exogenous"
    ):
        blp.Model(products(data), blp.Demand("log_price", instruments="w"))
    data.loc[3, "brand"] = "b0."
    with pytest.warns(blp.ModelWarning, match="both 'B0' and 'b0.'"):
        blp.Model(products(data, firm="brand"), blp.Demand("p"))
    data.loc[3, "brand"] = "Bo"
    with pytest.warns(blp.ModelWarning, match="just one row for Bo"):
        blp.Model(products(data), blp.Demand("p", absorb="brand"))
    with pytest.raises(blp.InputError, match=r"Write I\(x\^2\)"):
        blp.Model(products(data), blp.Demand("x + x^2"))


@pytest.mark.parametrize(
    "formula", ["({})**3", "({0}):({0}) - z1", "({0}) * (x + h) / w", "({})^2"]
)
def test_interactions_come_in_the_order_of_formulaic(world, formula):
    formula = formula.format("z1 + z2 + x:z3 + z4 + h")
    expected = [str(term) for term in Formula(formula, _ordering="none")]
    assert [str(term) for term in formulas._parse(formula)] == expected


@pytest.mark.parametrize(("columns", "power"), [(9, 4), (9, 9), (18, 3)])
def test_terms_are_counted_without_their_repeats(world, columns, power):
    table = read_table(world.data.assign(z17=1.0), "data")
    formula = f"({' + '.join(f'z{k}' for k in range(columns))})**{power}"
    count = sum(math.comb(columns, order) for order in range(power + 1))
    assert len(expand_formula(formula, table)) == count
    with pytest.raises(blp.InputError, match="more than 5,000 terms. Shorten"):
        expand_formula(f"({' + '.join(f'z{k}' for k in range(18))})**9", table)


@pytest.mark.parametrize(
    ("usual", "lone", "slip"),
    [
        ("Toyota", "Toyta", True),
        ("Toyota", "Toyoat", True),
        ("Toyota", "Tayota", True),
        ("Coca-Cola", "Coca Cola", True),
        ("F1B04", "F1BO4", True),
        ("Toyota", "Honda", False),
        ("F1B04", "F1B06", False),
        ("peugeot 205", "peugeot 305", False),
        ("mercedes C", "mercedes E", False),
        ("storeA", "storeB", False),
        (101, 110, False),
    ],
)
def test_a_lone_id_draws_a_warning_only_if_it_looks_like_a_slip(world, usual, lone, slip):
    brands = [lone, *[usual, 7, 8] * len(world.data)][: len(world.data)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        blp.Model(products(world.data.assign(brand=brands)), blp.Demand("p", absorb="brand:h"))
    assert [f"one row for {lone} (like {usual})" in str(w.message) for w in caught] == [True] * slip
