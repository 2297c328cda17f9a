"""MPEC takes about as many iterations as NFXP where IPOPT alone took several times more."""

import numpy as np
import pytest
from support import NEEDS_CYIPOPT, TRUTH, World, quietly

import mpecblp as blp
from mpecblp.analysis.designs import dube_fox_su
from mpecblp.solvers.trust_region import convexified

ROUTES = [
    blp.MPEC(),
    blp.MPEC(options={"linear_solver": "mumps"}),
    pytest.param(blp.MPEC(solver="cyipopt"), marks=NEEDS_CYIPOPT),
]
NAMES = ["blocks", "mumps", "cyipopt"]


def compared(model, method, more, **options):
    with quietly():
        fit, other = (model.fit(method=m, steps=1, starts=1, **options) for m in (method, "nfxp"))
    assert fit.objective == pytest.approx(other.objective, rel=1e-7)
    assert fit.diagnostics["iterations"] <= other.diagnostics["iterations"] + more
    assert fit.diagnostics["restarts"] == 0
    drawn_in = -np.log2(fit.diagnostics["start_scaled_by"]) / 2
    assert fit.diagnostics["inversions"] == 2 + drawn_in  # at the start, and to verify the end
    return fit


@pytest.mark.thorough
def test_no_step_crosses_the_poles_of_the_markups():
    """IPOPT's filter would accept the first step, which leaves the pricing conditions off by 5."""
    names = {"market": "market_ids", "share": "shares", "price": "prices", "firm": "firm_ids"}
    z = ["sum_own_firm(1, hpwt, air, space)", "sum_rivals(1, hpwt, air, space)"]
    model = blp.Model(
        blp.Products("example:blp_products", **names),
        blp.Demand("prices + hpwt + air + mpd + space", instruments=z, random="prices"),
        blp.Agents(rule="gauss_hermite", size=5),
        blp.Supply("hpwt + air + mpg + space + trend", instruments=z),
    )
    compared(model, ROUTES[0], 4)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ROUTES, ids=NAMES)
def test_a_sigma_of_zero_is_not_approached_by_halves(method):
    """The barrier alone never reaches the bound."""
    made = dube_fox_su(100, 25, 200, 0.0, rho=0.95)
    sigmas = [f"sigma[{x}]" for x in made.demand.random]
    start = dict(zip([*sigmas, "rho"], [0.05, 0.0554, 0.0124, 0.0504, 0.038, 0.965], strict=True))
    model = blp.Model(made.products, made.demand, made.agents)
    fit = compared(model, method, 4, start=start, bounds=dict.fromkeys(sigmas, (0, None)))
    assert fit.params["sigma[1]"] == 0


def test_a_tolerance_of_the_users_is_left_to_ipopt():
    model = World(markets=8).model()
    ours, theirs = (
        model.fit(steps=1, start=TRUTH, method=blp.MPEC(options=options)).diagnostics
        for options in ({}, {"tol": 1e-30, "acceptable_iter": 5})
    )
    assert (ours["status"], ours["solver_converged"]) == ("Solve_Succeeded", True)
    assert theirs["iterations"] > ours["iterations"] + 1


@pytest.mark.thorough
def test_rho_does_not_run_ahead_of_a_large_sigma():
    made = dube_fox_su(30, 15, 60, 0.0, rho=0.9)
    start = dict(
        zip((f"sigma[{x}]" for x in made.demand.random), [3.3, 0.45, 2.1, 0.68, 7.7], strict=True)
    )
    bounds = dict.fromkeys(start, (0, None))
    with quietly():
        model = blp.Model(made.products, made.demand, made.agents)
        fit = model.fit(steps=1, start=start | {"rho": 0.27}, bounds=bounds)
    assert fit.objective < 2
    assert fit.diagnostics["iterations"] < 80


def test_a_ceiling_holds_back_one_variable_alone():
    headroom = np.array([np.inf, 0.1])
    step, shift, brakes = convexified(-np.ones(2), np.eye(2), np.eye(2), 5.0, headroom)
    np.testing.assert_allclose(step, [1, 0.1])
    np.testing.assert_allclose([shift, *brakes], [0, 0, 9])
