"""What must agree. A check yields named gaps, and nothing where it does not apply."""

import tempfile
from pathlib import Path

import numpy as np
import pyblp

import mpecblp as blp
from random_models import changes
from random_models.peer import Peer, ownership_matrices
from random_models.plain_demand import markets_of

TOLERANCE = 1e-6  # between two calculations at one estimate
# A search may stop where a step would gain 1e-9 of the objective. The step is the root of that.
SEARCH_TOLERANCES = {
    "methods: estimates": 1e-3,
    "methods: objective": 1e-4,
    "methods: best optimum": 1e-4,
    "NumPy: optimum": 1e-4,
    "PyBLP: optimum": 1e-4,
}


def tolerance(name):
    return SEARCH_TOLERANCES.get(name, TOLERANCE)


def gap(found, expected, least=1e-6):
    """The largest difference, relative to the largest value expected."""
    found, expected = np.ravel(found).astype(float), np.ravel(expected).astype(float)
    if found.shape != expected.shape:
        return np.inf
    return np.abs(found - expected).max(initial=0) / np.abs(expected).max(initial=least)


def methods(trial):
    if len(trial.fits) < 2:
        return
    one, other = trial.fits.values()
    yield "methods: objective", gap(one.objective, other.objective, 1)
    if trial.identified:
        symmetric = trial.features.agents == "quadrature"  # so that σ's sign means nothing
        a, b = (
            fit.params.mask(symmetric & fit.params.index.str.startswith("sigma"), fit.params.abs())
            for fit in (one, other)
        )
        distances = ((a - b) / trial.fit.std_errors)[trial.fit.std_errors != 0]
        yield "methods: estimates", distances.abs().max(skipna=False)


def best_optimum(trial):
    """The search must end no higher than one that is told where the truth is."""
    options = trial.case.options | {"steps": 1, "optimal_instruments": False}
    informed = trial.case.model.fit(method="nfxp", start=trial.case.truth, **options).objective
    for fit in trial.fits.values():
        excess = fit.diagnostics["step_objectives"][0] - informed
        yield "methods: best optimum", max(excess, 0) / max(informed, 1)


def simulation(trial):
    truth, world = trial.case.truth, trial.gmm.world
    errors = world.errors(truth)
    yield "NumPy: simulated data", gap(errors, trial.data[["xi", "omega"][: len(errors)]].T)


def estimate_by_numpy(trial):
    fit, gmm, weight, slopes = trial.fit, trial.gmm, trial.weight, trial.jacobian
    errors, moments = gmm.errors(trial.params), gmm.moments(trial.params)
    yield "NumPy: xi", gap(fit.xi, errors[0])
    if trial.features.costs:
        yield "NumPy: omega", gap(fit.omega, errors[1])
    yield "NumPy: objective", gap(fit.objective, moments @ weight @ moments, 1)
    for label, value in trial.case.options["fixed"].items():
        yield "fixed parameters", gap([fit.params[label], fit.std_errors[label]], [value, 0])
    if not trial.identified:
        return
    root = np.linalg.cholesky(weight).T
    inside = ~np.isin(gmm.free, fit.diagnostics["at_bound"])
    removable = np.linalg.qr(root @ slopes[:, inside])[0].T @ root @ moments
    yield "NumPy: optimum", np.linalg.norm(removable) / max(1, fit.objective) ** 0.5
    bread = np.linalg.pinv(root @ slopes) @ root
    variances = np.diag(bread @ gmm.moment_covariance(trial.params) @ bread.T)
    ratios = fit.std_errors[gmm.free].to_numpy() / np.sqrt(variances)
    yield "NumPy: standard errors", np.abs(ratios - 1).max()


def estimate_by_pyblp(trial):
    if not trial.peer_applies:
        return
    fit, results, features, free = trial.fit, trial.results, trial.features, trial.gmm.free
    yield "PyBLP: objective", gap(fit.objective, results.objective, 1)
    yield "PyBLP: linear estimates", gap(fit.params[free], trial.peer.read(results, free))
    yield "PyBLP: xi", gap(fit.xi, results.xi)
    if features.costs:
        yield "PyBLP: omega", gap(fit.omega, results.omega)
    # With supply, PyBLP's unadjusted errors are not the sandwich. NumPy settles those.
    if trial.identified and not (features.costs and features.covariance == "unadjusted"):
        yield "PyBLP: standard errors", _errors_gap(trial, results)


def _errors_gap(trial, results):
    theirs = trial.peer.read(results, trial.gmm.free, "_se")
    return np.abs(trial.fit.std_errors[theirs.index] / theirs - 1).max(skipna=False)


def optimal_instruments_by_pyblp(trial):
    """Where the two recipes coincide. Elsewhere PyBLP is given NumPy's instruments."""
    features = trial.features
    plain = features.price == "linear" and not features.costs and not features.fixed
    if features.optimal and plain and trial.identified and trial.peer_applies:
        peer = Peer(trial.case)
        before = trial.peer_results(peer, trial.preliminary)
        peer.problem = before.compute_optimal_instruments("approximate").to_problem()
        yield "PyBLP: optimal instruments", _errors_gap(trial, peer.at(trial.params))


def measures_by_numpy(trial):
    fit, prices = trial.fit, trial.data["prices"].to_numpy()
    yield "NumPy: costs", gap(fit.costs(), trial.costs)
    for t, market in trial.markets.items():
        state = trial.params, trial.quality[market.at], prices[market.at]
        shares, slopes = market.demand(*state)
        yield "NumPy: elasticities", gap(fit.elasticities(t), slopes * state[2] / shares[:, None])
        yield "NumPy: diversion", gap(fit.diversion_ratios(t), _diversion(market, *state))
        if trial.features.price == "linear":
            yield "NumPy: surplus", gap(fit.consumer_surplus()[t], market.surplus(*state))


def _diversion(market, params, quality, prices):
    """From the definition: raise one price by a complex step, and see who gains what it loses."""
    rows = []
    for j, step in enumerate(1e-30j * np.eye(len(prices))):
        gains = market.demand(params, quality, prices + step)[0].imag
        lost, gains[j] = -gains[j], -gains.sum()
        rows.append(gains / lost)
    return rows


def measures_by_pyblp(trial):
    if not trial.peer_applies:
        return
    fit, results = trial.fit, trial.results
    yield "PyBLP: costs", gap(fit.costs(), results.compute_costs())
    for t in trial.markets:
        for wrt in ("prices", "x"):
            theirs = results.compute_elasticities(wrt, market_id=t)
            yield "PyBLP: elasticities", gap(fit.elasticities(t, wrt=wrt), theirs)
        # PyBLP's ratios take ∂s_j/∂p_k for ∂s_k/∂p_j, which holds only under a linear price.
        if trial.features.price == "linear":
            theirs = results.compute_diversion_ratios(market_id=t)
            yield "PyBLP: diversion", gap(fit.diversion_ratios(t), theirs)
            theirs = results.compute_consumer_surpluses(market_id=t)
            yield "PyBLP: surplus", gap(fit.consumer_surplus()[t], theirs)


def merger(trial):
    after = trial.fit.counterfactual(**changes.merger(trial.case))
    data, ownership = changes.merged(trial.data), trial.case.ownership
    prices, markets = after.prices.to_numpy(), markets_of(trial.case, data, ownership)
    for market in markets.values():
        margins = market.margins(trial.params, trial.quality[market.at], prices[market.at])
        yield "NumPy: merger", gap(prices[market.at], trial.costs[market.at] + margins)
    if trial.peer_applies:
        weights = ownership_matrices(data, ownership)
        for t in trial.markets:
            at = markets[t].at
            theirs = trial.results.compute_prices(
                ownership=weights[at, : len(at)],
                costs=trial.costs[at],
                market_id=t,
                iteration=pyblp.Iteration("simple", {"atol": 1e-14, "max_evaluations": 5000}),
            )
            yield "PyBLP: merger", gap(prices[at], theirs)


def compound_counterfactual(trial):
    rows, arguments = changes.compound(trial)
    after = trial.fit.counterfactual(rows.drop(columns=["quality", "cost"]), **arguments)
    table = after.summary().by_market
    for t, market in markets_of(trial.case, changes.merged(rows), trial.case.ownership).items():
        own = rows.iloc[market.at]
        prices, capped = after.prices[own.index].to_numpy(), own["capped"].to_numpy()
        state = trial.params, own["quality"].to_numpy(), prices
        (shares, slopes), kept = market.demand(*state), 1 / (1 + own["rate"].to_numpy())
        margins = (kept * prices - own["duty"] - own["cost"] * own["saving"]).to_numpy()
        conditions = kept + (market.owners * slopes.T) @ margins / shares
        yield "NumPy: compound prices", np.abs(conditions[~capped]).max(initial=0)
        yield "NumPy: compound prices", gap(prices[capped], own["prices"][capped])
        yield "NumPy: compound shares", gap(after.shares[own.index], shares)
        expected = {"profit_after": margins @ shares}
        expected["tax_revenue"] = ((1 - kept) * prices + own["duty"]) @ shares
        if trial.features.price == "linear":
            expected["surplus_after"] = market.surplus(*state)
        for name, value in expected.items():
            yield "NumPy: compound totals", gap(table.loc[t, name], value)


def saved_twice(fit):
    with tempfile.TemporaryDirectory() as folder:
        for name in ("once", "twice"):
            fit.save(Path(folder, name))
            fit = blp.load(Path(folder, name))
    return fit


def save_and_load(trial):
    loaded = saved_twice(trial.fit)
    rows, arguments = changes.compound(trial)
    for ask in (
        lambda fit: fit.params,
        lambda fit: fit.cov.fillna(0),
        lambda fit: fit.xi,
        lambda fit: fit.weighting_matrix,
        lambda fit: fit.own_elasticities(),
        lambda fit: fit.costs(),
        lambda fit: fit.counterfactual(rows, **arguments).prices,
    ):
        expected = ask(trial.fit)
        yield "saved fit", gap(ask(loaded), expected)


CHECKS = [
    methods,
    best_optimum,
    simulation,
    estimate_by_numpy,
    estimate_by_pyblp,
    optimal_instruments_by_pyblp,
    measures_by_numpy,
    measures_by_pyblp,
    merger,
    compound_counterfactual,
    save_and_load,
]
