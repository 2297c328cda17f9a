"""Agent data crossed with a rule's nodes, and layouts that are noticed."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from support import frames, products

import mpecblp as blp
from mpecblp.data import integration

TRUE = {"beta[1]": -1.0, "beta[x]": 1.0, "beta[p]": -1.0, "sigma[x]": 0.8, "pi[x,d]": 0.6}
INSTRUMENTS = ["w", "v", "I(x^2)", "gh_quadratic(x)", "x:mean_d"]
DEMAND = blp.Demand("x + p", random="x", demographics={"x": "d"}, instruments=INSTRUMENTS)


@pytest.fixture(scope="module")
def cells():
    """From 3 to 6 weighted rows a market, shuffled."""
    rng = np.random.default_rng(5)
    found = pd.DataFrame({"t": np.repeat(np.arange(40), rng.integers(3, 7, 40))})
    found["d"] = rng.normal(size=len(found)) + rng.normal(size=40)[found.t]
    found["mass"] = rng.uniform(0.5, 2, len(found))
    found["mass"] /= found.groupby("t").mass.transform("sum")
    return found.sample(frac=1, random_state=0)


def shares(data, agents):
    """By plain sums over agents who have the columns t, d, nu and mass."""
    pairs = data.reset_index().merge(agents, on="t")
    pairs["e"] = np.exp(pairs.eval("-1 - p + xi + x * (1 + 0.8 * nu + 0.6 * d)"))
    total = pairs.groupby(["t", "agent"]).e.transform("sum")
    return (pairs.mass * pairs.e / (1 + total)).groupby(pairs["index"]).sum()


def by_hand(cells, nodes):
    """`nodes` has the columns nu and part, and t if they differ by market."""
    both = cells.merge(nodes, on="t") if "t" in nodes else cells.merge(nodes, how="cross")
    return both.assign(mass=both.mass * both.part, agent=np.arange(len(both)))


def hermite(size):
    nodes, weights = hermegauss(size)
    return pd.DataFrame({"nu": nodes, "part": weights / weights.sum()})


@pytest.fixture(scope="module")
def data(cells):
    found = frames(40)[0]
    found["mean_d"] = (cells.d * cells.mass).groupby(cells.t).sum()[found.t].to_numpy()
    return found.assign(s=shares(found, by_hand(cells, hermite(7))))


def nodes_of(rule, size):
    if rule in ("gauss_hermite", "sparse_grid"):  # in one dimension they are one rule
        return hermite(size or 7)
    drawn = integration.draws(blp.Agents(rule=rule), np.full(40, size), 1)[:, 0]
    return pd.DataFrame({"t": np.repeat(np.arange(40), size), "nu": drawn, "part": 1 / size})


@pytest.mark.parametrize("common", [False, True])
@pytest.mark.parametrize(
    ("rule", "size"),
    [("gauss_hermite", None), ("sparse_grid", 4), (None, 16), ("halton", 9), ("mlhs", 10)],
)
def test_crossed_agents_give_the_shares_of_plain_sums(data, cells, rule, size, common):
    given = every = cells
    if common:
        given = cells[cells.t == 0].drop(columns="t")
        every = given.merge(pd.DataFrame({"t": range(40)}), how="cross")
    agents = blp.Agents(given, weight="mass", rule=rule, size=size)
    found = blp.simulate(products(data), DEMAND, agents, params=TRUE, xi="xi")
    expected = shares(data, by_hand(every, nodes_of(rule, size)))
    np.testing.assert_allclose(found.s, expected[found.index], rtol=1e-12)


def test_crossing_in_two_dimensions_by_some_market_columns(data, cells):
    both = pd.concat([data.assign(year=year) for year in (1, 2)], ignore_index=True)
    demand = blp.Demand("x + p", random=["x", "p"], demographics={"x": "d"})
    grid = hermite(3).merge(hermite(3), how="cross").eval("part = part_x * part_y")
    found = [
        blp.simulate(
            products(both, market=["year", "t"]),
            demand,
            agents,
            params=TRUE | {"sigma[p]": 0.3},
            xi="xi",
        ).s
        for agents in (
            blp.Agents(cells, weight="mass", rule="gauss_hermite", size=3),
            blp.Agents(by_hand(cells, grid), weight="mass", nodes=["nu_x", "nu_y"]),
        )
    ]
    np.testing.assert_allclose(*found, rtol=1e-12)


def fitted(data, agents):
    return blp.Model(products(data), DEMAND, agents).fit(start=TRUE)


@pytest.mark.thorough
def test_a_crossed_fit_its_counterfactual_and_its_file(data, cells, tmp_path):
    fit = fitted(data, blp.Agents(cells, weight="mass", rule="gauss_hermite"))
    hand = fitted(data, blp.Agents(by_hand(cells, hermite(7)), weight="mass", nodes="nu"))
    assert (abs(fit.params - pd.Series(TRUE)) < 3 * fit.std_errors).all()
    np.testing.assert_allclose(fit.params, hand.params, rtol=1e-7)
    fit.save(tmp_path / "fit.blp")
    loaded, some = blp.load(tmp_path / "fit.blp"), data[data.t % 3 == 1]
    after = [f.counterfactual(some, merge=[0, 1], costs=0.5).prices for f in (loaded, hand)]
    np.testing.assert_allclose(*after, rtol=1e-7)
    finer = fitted(data, blp.Agents(by_hand(cells, hermite(9)), weight="mass", nodes="nu"))
    np.testing.assert_allclose(loaded.check_integration()["refit"], finer.params, rtol=1e-6)


def test_more_draws_stay_crossed_when_they_equal_the_rows(data, cells):
    rows = (
        cells.merge(pd.DataFrame({"k": range(24)}), how="cross")
        .groupby("t")
        .sample(24, random_state=0)[["t", "d"]]
    )
    found = fitted(data, blp.Agents(rows, size=6)).check_integration(factor=4)["refit"]
    crossed = by_hand(rows.assign(mass=1 / 24), nodes_of("sobol", 24))
    np.testing.assert_allclose(
        found, fitted(data, blp.Agents(crossed, weight="mass", nodes="nu")).params, rtol=1e-6
    )


@pytest.mark.parametrize("size", [None, 30])
def test_one_draw_a_row(data, size):
    rows = pd.DataFrame(
        {"t": np.arange(1200) // 30, "d": np.random.default_rng(0).normal(size=1200)}
    )
    agents = blp.Agents(rows, rule="halton", size=size)
    found = blp.simulate(products(data), DEMAND, agents, params=TRUE, xi="xi")
    paired = rows.assign(nu=nodes_of("halton", 30).nu, mass=1 / 30, agent=rows.index)
    np.testing.assert_allclose(found.s, shares(data, paired)[found.index], rtol=1e-12)


def test_few_rows_with_one_draw_each(data, cells):
    rng = np.random.default_rng(0)
    grid = pd.DataFrame(itertools.product(range(40), range(6), range(6)), columns=["t", "d", "e"])
    grid["mass"] = rng.dirichlet(np.full(36, 9), 40).ravel()
    demand = blp.Demand("x + p", random="x", demographics={"x": ["d", "e"]})
    for table, weight in [
        (cells.assign(e=cells.d**2), "mass"),
        (grid, "mass"),
        (grid[grid.t == 0].drop(columns="t"), None),
        (grid[grid.d + grid.e < 3], None),
    ]:
        with pytest.warns(blp.ModelWarning, match="get one taste draw each"):
            blp.Model(products(data), demand, blp.Agents(table, weight=weight))
    # Samples of people, and cells in a model without a σ, are sound.
    people = grid.assign(d=rng.integers(0, 6, len(grid)), e=rng.integers(0, 6, len(grid)))
    sampled = blp.Model(products(data), demand, blp.Agents(people, weight="mass"))
    assert list(sampled.labels[3:]) == ["sigma[x]", "pi[x,d]", "pi[x,e]"]
    without = blp.Demand("x + p", demographics={"x": "d"})
    by_cell = blp.Model(products(data), without, blp.Agents(cells, weight="mass"))
    assert list(by_cell.labels[3:]) == ["pi[x,d]"]


@pytest.mark.parametrize(
    ("change", "product", "sign"),
    [
        (lambda long: long, "j", "column 'j' holds"),
        (lambda long: long, None, "column 'j' holds"),
        (lambda long: long.sample(frac=0.8, random_state=0), "j", "column 'j' holds"),
        (lambda long: long.rename(columns={"j": "shop"}), "j", "column 'shop' holds"),
        (lambda long: long.drop(columns="j"), "j", "every market has 5 of them"),
    ],
)
def test_rows_by_product(data, change, product, sign):
    data = data.assign(j=data.j.map("store {}".format))
    long = data[["t", "j"]].merge(pd.DataFrame({"person": range(5)}), how="cross")
    long["d"] = np.random.default_rng(0).random(len(long))
    demand = blp.Demand("x + p", demographics={"1": "d"})
    with pytest.warns(blp.ModelWarning, match=f"a row for each agent and product.*{sign}"):
        blp.Model(products(data, product=product), demand, blp.Agents(change(long)))


def test_agents_with_ids_of_their_own_are_not_rows_by_product(data):
    people = frames(40)[1]
    people = people.assign(j=people.groupby("t").cumcount(), f=people.index % 4, h="a")
    fit = blp.Model(products(data), DEMAND, blp.Agents(people, weight="mass")).evaluate(TRUE)
    assert [name for name, *_ in fit._fitted.prepared.agents.used()] == ["t", "d", "mass"]
