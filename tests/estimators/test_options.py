"""The options of a fit, against closed forms and against each other."""

import signal
import threading

import numpy as np
import pandas as pd
import pytest
from support import CYIPOPT, METHODS, NEEDS_CYIPOPT, TRUTH, World, products, quietly

import mpecblp as blp
from mpecblp.analysis.designs import dube_fox_su
from mpecblp.estimators import memory


@pytest.fixture(scope="module")
def world():
    return World()


def close(a, b, tolerance=1e-6):
    np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def test_plain_logit_is_two_stage_least_squares(world):
    data = world.data
    fit = blp.Model(products(data), blp.Demand("x + p", instruments=["w", "v"])).fit(
        steps=1, covariance="unadjusted"
    )
    y = np.log(data.s / (1 - data.groupby("t").s.transform("sum")))
    X, Z = (np.column_stack([np.ones(len(y)), data[c]]) for c in (["x", "p"], ["x", "w", "v"]))
    fitted = Z @ np.linalg.lstsq(Z, X)[0]
    beta = np.linalg.lstsq(fitted, y)[0]
    close(fit.params, beta, 1e-10)
    close(fit.cov, (y - X @ beta).var(ddof=0) * np.linalg.inv(fitted.T @ fitted), 1e-10)
    close(fit.own_elasticities(), beta[2] * data.p * (1 - data.s), 1e-10)
    assert fit.diagnostics["iterations"] == fit.diagnostics["inversions"] == 0


@pytest.mark.parametrize("absorb", [["j"], ["j", "t"], ["f:h"]])
def test_absorbed_effects_agree_with_dummies(world, absorb):
    dummies = " + ".join(":".join(f"C({c})" for c in entry.split(":")) for entry in absorb)
    fits = [
        blp.Model(
            products(world.data), blp.Demand(linear, absorb=a, **world.settings), world.agents
        ).fit(steps=1, dof_correction=True, start={"sigma[x]": 1, "sigma[p]": 0.3})
        for linear, a in (("x + p", absorb), (f"x + p + {dummies}", []))
    ]
    labels = fits[0].params.index
    close(fits[0].objective, fits[1].objective)
    close(fits[0].params, fits[1].params[labels])
    close(fits[0].std_errors, fits[1].std_errors[labels])
    close(fits[0].xi, fits[1].xi)


@pytest.mark.parametrize(
    "method",
    [
        blp.MPEC(form="agents"),
        blp.MPEC(options={"mumps_pivot_order": 0}),
        blp.MPEC(solver="sqpmethod", options={"qpsol": "qrqp", "tol_du": 1e-9, "tol_pr": 1e-9}),
        blp.NFXP(inner="contraction"),
        blp.NFXP(outer="bfgs"),
        blp.NFXP(outer="nelder-mead", outer_tol=1e-12),
    ],
)
def test_every_route_gives_one_answer(method):
    model = World(markets=8).model()
    close(
        model.fit(method=method, start=TRUTH, steps=1).params,
        model.fit(method="nfxp", start=TRUTH, steps=1).params,
        1e-5,
    )


@pytest.mark.thorough
@pytest.mark.parametrize("inner", ["contraction", "squarem"])
def test_damped_contraction_under_nests(inner):
    world = World(TRUTH | {"rho": 0.6}, nest="h", markets=12)
    fits = [
        world.model().fit(method=blp.NFXP(inner=name), start=world.truth)
        for name in ("newton", inner)
    ]
    close(fits[0].params, fits[1].params)


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
def test_fixed_and_bounds(world, method):
    model = world.model()
    fixed = model.fit(method=method, steps=1, fixed={"sigma[x]": 0.7, "beta[x]": 1.1})
    assert fixed.params["sigma[x]"] == 0.7
    assert fixed.std_errors["beta[x]"] == 0
    assert "(fixed)" in str(fixed)
    with pytest.warns(
        blp.ModelWarning, match=r"At a bound: beta\[x\], sigma\[x\]\. There the estimate"
    ):
        bounded = model.fit(
            method=method, steps=1, bounds={"sigma[x]": (None, 0.7), "beta[x]": (1.1, 5)}
        )
    close(bounded.params, fixed.params)


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
def test_a_zero_start_leaves_the_saddle_of_symmetric_nodes(world, method):
    model = blp.Model(products(world.data), world.demand, blp.Agents(rule="gauss_hermite", size=5))
    with quietly():
        close(
            model.fit(method=method, steps=1, start={"sigma[x]": 0, "sigma[p]": 0}).objective,
            model.fit(steps=1).objective,
        )


@pytest.mark.thorough
def test_own_weighting_matrix_and_iteration(world):
    model = world.model()
    two = model.fit(start=TRUTH)
    weight = two.weighting_matrix
    again = model.fit(start=TRUTH, steps=1, weighting=weight.iloc[::-1, ::-1])
    close(again.params, two.params)
    Z = world.data.assign(**{"1": 1.0})[weight.index].to_numpy()
    mean = Z.T @ two.xi.to_numpy() / len(Z)
    close(len(Z) * mean @ weight.to_numpy() @ mean, two.objective)
    iterated = model.fit(start=TRUTH, steps="iterate")
    implied = np.linalg.inv(np.cov(Z.T * iterated.xi.to_numpy(), bias=True))
    close(model.fit(start=TRUTH, steps=1, weighting=implied).params, iterated.params)
    with pytest.raises(blp.InputError, match="positive definite"):
        model.fit(weighting=-weight)


@pytest.mark.thorough
def test_iterated_optimal_instruments_reach_a_fixed_point(world):
    model = world.model()
    fit = model.fit(start=TRUTH, steps=1, optimal_instruments=True, optimal_rounds="iterate")
    rounds = fit.diagnostics["optimal_rounds"]
    more = model.fit(
        start=TRUTH,
        steps=1,
        optimal_instruments=True,
        optimal_rounds=rounds + 3,
        optimal_refresh=True,
    )
    assert rounds > 1
    assert fit.objective < 1e-10
    close(more.params, fit.params)
    close(more.std_errors, fit.std_errors, 1e-5)


@pytest.mark.thorough
def test_multistart_lists_the_mirror_images_of_symmetric_nodes(world):
    demand = blp.Demand("x + p", instruments="z*", random="x")
    fit = blp.Model(products(world.data), demand, blp.Agents(rule="gauss_hermite")).fit(
        steps=1, starts=12, method="nfxp"
    )
    optima = fit.optima
    assert optima["starts"].sum() == 12
    close(sorted(optima["sigma[x]"]), [-fit.params["sigma[x]"], fit.params["sigma[x]"]])
    close(optima["objective"], fit.objective)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method",
    [
        blp.MPEC(options={"max_iter": 1}),
        blp.NFXP(outer_tol=1.0),
        blp.NFXP(inner="contraction", inner_tol=1e-3),
    ],
)
def test_a_search_that_stops_early_raises(world, method):
    with pytest.raises(blp.ConvergenceError, match="did not converge") as caught:
        world.model().fit(method=method)
    assert not caught.value.fit.converged
    assert "NOT CONVERGED" in str(caught.value.fit)


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
def test_results_do_not_depend_on_threads(world, method):
    one, two = (world.model().fit(method=method, threads=n) for n in (1, 2))
    close(one.params, two.params, 1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_large_markets_are_solved_for_agents_without_square_arrays(method):
    import tracemalloc

    made = dube_fox_su(2, 3000, 20)
    model = blp.Model(made.products, made.demand, made.agents)
    model.evaluate(made.truth)
    tracemalloc.start()
    fit = model.fit(method=method, steps=1, start=made.truth, fixed={"sigma[1]": 0.5**0.5})
    fit.own_elasticities()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.diagnostics["form"] == "agents"
    assert peak < 8 * 3000**2 / 2
    assert (np.abs(fit.params - pd.Series(made.truth)) <= 4 * fit.std_errors + 1e-12).all()


@pytest.mark.thorough
def test_sparse_grids_with_negative_weights_agree_with_the_product_rule(world):
    rules = blp.Agents(rule="sparse_grid", size=8), blp.Agents(rule="gauss_hermite", size=15)
    fits = [
        blp.Model(products(world.data), world.demand, a).fit(
            method=m, steps=1, fixed={"sigma[p]": 0.2}
        )
        for a in rules
        for m in METHODS
    ]
    for fit in fits:
        close(fit.params, fits[-1].params, 2e-3)


def test_a_problem_too_large_for_memory_is_refused(monkeypatch):
    made = dube_fox_su(2, 3000, 20)
    monkeypatch.setattr(memory, "available_memory", lambda: 10**9)
    with pytest.raises(blp.InputError, match=r'needs about [\d.]+ GB.*form="auto"'):
        blp.Model(made.products, made.demand, made.agents).fit(method=blp.MPEC(form="products"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mpce"}, "Did you mean 'mpec'"),
        ({"start": {"sigma[y]": 1}}, r"sigma\[x\]"),
        ({"start": {"sigma[x]": 3}, "bounds": {"sigma[x]": (0, 1)}}, "outside its bounds"),
        ({"steps": 0}, "at least 1"),
        ({"method": blp.MPEC(options={"no_such": 1})}, "no_such"),
        ({"method": blp.MPEC(options={"linear_solver": "ma57"})}, "linear solver"),
        pytest.param(
            {"method": blp.MPEC(solver="cyipopt", options={"no_such": 1})},
            "no_such",
            marks=NEEDS_CYIPOPT,
        ),
        ({"method": blp.MPEC(solver="nonesuch")}, "not available"),
        ({"method": blp.MPEC(solver="knitro")}, "knitro"),
    ],
)
def test_bad_options(world, options, message):
    with pytest.raises(blp.InputError, match=message):
        world.model().fit(**options)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", ["ipopt", CYIPOPT])
def test_an_interrupt_inside_the_solver_reaches_the_caller(world, solver, monkeypatch):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread only")
    from mpecblp.estimators.markets_at import MarketsAt

    calls, hessian = [], MarketsAt.hessian

    def interrupting(*arguments, **options):
        calls.append(signal.raise_signal(signal.SIGINT))
        return hessian(*arguments, **options)

    monkeypatch.setattr(MarketsAt, "hessian", interrupting)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            world.model().fit(method=blp.MPEC(solver=solver))
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(calls) == 1


@pytest.mark.thorough
def test_compare(world):
    found = world.model().compare(steps=1)
    table = found.table
    assert list(table.index) == ["mpec", "nfxp-newton", "nfxp-squarem", "nfxp-contraction"]
    assert table["converged"].all()
    assert table["parameter_gap"].max() < 1e-6
    mpec, newton, squarem, contraction = table["contraction_steps"]
    assert mpec == newton == 0 < squarem < contraction / 2
    fit, rates = found.fits["mpec"], []
    for market, rows in world.data.groupby("t"):
        agents = world.agent_data[world.agent_data.t == market]
        utility = (
            fit.delta[rows.index].to_numpy()[:, None]
            + rows[["x", "p"]].to_numpy()
            @ (agents[["nu0", "nu1"]] * fit.params[3:].to_numpy()).T.to_numpy()
        )
        P = np.exp(utility) / (1 + np.exp(utility).sum(axis=0))
        rates.append(((P * agents["mass"].to_numpy()) @ P.T).sum(axis=1) / rows["s"])
    close(table["lipschitz"], np.concatenate(rates).max())
    assert "lipschitz" in str(found)
    assert len(found.plot().axes[0].lines) == 4
