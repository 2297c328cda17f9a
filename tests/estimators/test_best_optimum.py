"""The default search finds the best of several optima, by either method."""

import dataclasses

import numpy as np
import pytest
from support import METHODS, TRUTH, World, products, quietly

import mpecblp as blp
from mpecblp.estimators import gmm, weighting
from mpecblp.runtime import Progress
from mpecblp.search import scouting
from mpecblp.search.criterion import Criterion, Point
from mpecblp.search.space import Space

Z = ["sum_own_firm(1, hpwt, space)", "sum_rivals(hpwt, space)"]


@pytest.fixture(scope="module")
def cars():
    """Five years of automobiles with supply, whose objective has poles between its minima."""
    names = {"market": "market_ids", "share": "shares", "price": "prices", "firm": "firm_ids"}
    return blp.Model(
        blp.Products("example:blp_products", where="market_ids >= 1986", **names),
        blp.Demand("prices + hpwt + air + mpd + space", instruments=Z, random="prices"),
        blp.Agents(rule="gauss_hermite"),
        blp.Supply("hpwt + air + space", instruments=Z),
    )


@pytest.fixture(scope="module")
def fits(cars):
    with quietly():
        return {method: cars.fit(method=method) for method in METHODS}


@pytest.mark.thorough
def test_both_methods_reach_what_a_single_search_misses(cars, fits):
    with quietly():
        single = cars.fit(method="nfxp", starts=1, steps=1)
        threaded = cars.fit(method="nfxp", threads=2)
    assert single.objective == pytest.approx(362.2927, abs=1e-3)
    assert "scout_starts" not in single.diagnostics
    for fit in (*fits.values(), threaded):
        assert fit.diagnostics["step_objectives"][0] == pytest.approx(229.5241, abs=1e-3)
        np.testing.assert_allclose(fit.params, fits["nfxp"].params, rtol=1e-5)
    assert single.objective == pytest.approx(fits["mpec"].optima["objective"][1])


@pytest.mark.thorough
def test_a_later_step_is_searched_too(cars, monkeypatch):
    """After a first step that is held at the inferior minimum, and under the same weight."""
    search = gmm._search

    def blind_at_first(estimator, point, plan, number, *rest):
        if number > 1:
            return search(estimator, point, plan, number, *rest)
        step = search(estimator, point, dataclasses.replace(plan, starts=1), number, *rest)
        return dataclasses.replace(step, unit=estimator.system.work)  # as its scouts record it

    monkeypatch.setattr(gmm, "_search", blind_at_first)
    monkeypatch.setattr(weighting, "efficient_weight", lambda p, *_: weighting.two_stage_weight(p))
    with quietly():
        found = cars.fit(method="nfxp").diagnostics["step_objectives"]
    assert found == pytest.approx([362.2927, 229.5241], abs=1e-3)


def test_scouts_do_not_settle_between_poles(fits):
    with quietly():
        assert fits["mpec"].markups().min() > 0


def test_the_diagnostics_show_the_help_that_mpec_had(fits):
    notes = fits["mpec"].diagnostics
    assert notes["inversions"] > notes["scout_inversions"] > notes["scout_starts"] > 10
    assert notes["scout_iterations"] > notes["iterations"] > 0
    assert 0 < notes["scout_seconds"] < notes["seconds"]
    assert "NFXP scouts tried" in str(fits["mpec"])


@pytest.mark.thorough
def test_the_scouts_keep_to_their_budget(cars, fits):
    with quietly():
        single = cars.fit(method="nfxp", starts=1).diagnostics
    assert fits["nfxp"].diagnostics["inversions"] < 10 * single["inversions"]


@pytest.mark.thorough
def test_large_problems_get_fewer_scouts(monkeypatch):
    model = World().model()
    usual = model.fit(steps=1).diagnostics["scout_inversions"]
    monkeypatch.setattr(scouting, "_LARGE", 100)
    assert model.fit(steps=1).diagnostics["scout_inversions"] < usual / 2


@pytest.mark.thorough
def test_a_start_or_a_comparison_means_one_search():
    model = World(markets=12).model()
    assert "scout_starts" not in model.fit(start={"sigma[x]": 1}).diagnostics
    compared = model.compare(steps=1).fits.values()
    assert ["scout_starts" in fit.diagnostics for fit in compared] == [False] * 4


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(4))
def test_twins_are_one_optimum_with_the_signs_of_a_single_search(seed):
    world = World(seed=seed)
    model = blp.Model(products(world.data), world.demand, blp.Agents(size=32, seed=seed))
    with quietly():
        single, fit = (model.fit(method="nfxp", steps=1, starts=n) for n in (1, "auto"))
    np.testing.assert_allclose(fit.params, single.params, atol=1e-6)


def test_a_lower_twin_does_not_replace_the_first_minimum():
    """On a tilted double well, with scouts that may start on either side."""

    class Well(Point):
        gradient = hessian = None

        def __init__(self, criterion, x):
            self.criterion, self.params, self.error = criterion, x, 0.0
            self.value = float(5 + (x[0] ** 2 - 1) ** 2 + 0.1 * x[0])
            self.gradient, self.hessian = 4 * x * (x**2 - 1) + 0.1, np.diag(12 * x**2 - 4)

    class Wells(Criterion):
        program = lifted = restored = None
        count = 0

        def at(self, params, near=None, inner=None):
            self.count += 1
            return Well(self, params)

        def spent(self):
            return self.count, self.count

    open_ = np.full(1, np.inf)
    space = Space(-open_, open_, open_, np.ones(1), np.eye(1))
    wells = Wells(space, space.free, [np.array([0])], Progress(False))
    # Just right of zero the tilt leads into the left well.
    outing = scouting.Outing((), 20, known=[np.array([0.01])])
    (minimum,) = scouting.scout(wells.at(np.array([2.0])), outing).minima
    assert minimum.params > 0 > minimum.twins[0].params
    assert minimum.twins[0].value < minimum.value


@pytest.mark.parametrize("method", METHODS)
def test_a_limit_on_sigma_is_not_escaped_by_its_sign(method):
    with pytest.warns(blp.ModelWarning, match="At a bound"):
        fit = World().model().fit(method=method, steps=1, bounds={"sigma[x]": (None, 0.6)})
    assert fit.params["sigma[x]"] == pytest.approx(0.6)


@pytest.mark.thorough
def test_restrictions_are_imposed_at_the_best_optimum(cars, fits):
    with quietly():
        fit = cars.fit(steps=1, restrictions="beta[air] >= -100")
    assert fit.objective == pytest.approx(fits["mpec"].optima["objective"][0])


@pytest.fixture(scope="module")
def likelihood():
    world = World({k: v for k, v in TRUTH.items() if k != "sigma[p]"}, random=["x"], markets=20)
    return blp.Model(products(world.data), world.demand, blp.Agents(rule="gauss_hermite"))


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
def test_the_likelihood_recovers_from_far_starts(likelihood, method):
    with quietly():
        best = likelihood.fit_likelihood(method=method)
        far = [
            likelihood.fit_likelihood(method=method, start={"sigma[x]": s}) for s in (0, 60, 1e4)
        ]
    assert best.diagnostics["scout_starts"] > 3
    assert [fit.objective for fit in far] == pytest.approx([best.objective] * len(far), abs=1e-6)
    assert far[1].diagnostics["start_scaled_by"] < 1
