"""What must agree with PyBLP in a model that has an extension."""

import numpy as np
import pyblp

from random_models import changes
from random_models.checks import gap, methods, saved_twice
from random_models.peer import ownership_matrices
from random_models.plain_gmm import COST_FLOOR


def _results(trial):
    """None where PyBLP has no answer. A survey's weight is built at the start."""
    fit, start = trial.fit, trial.case.truth
    rho = fit.params.filter(like="rho")
    floor = COST_FLOOR * trial.data["prices"] if trial.features.costs == "log" else -np.inf
    if (
        (rho >= 0.99).any()
        or (rho < 0).any()
        or (trial.features.costs and (fit.costs() < floor).any())
    ):
        return None
    weight = trial.peer.at(start).W if len(fit.survey_moments()) else None
    return trial.peer.at(trial.params, weight)


def by_pyblp(trial):
    if (results := _results(trial)) is None:
        return
    fit, peer, labels = trial.fit, trial.peer, list(trial.params)
    yield "PyBLP: objective", gap(fit.objective, results.objective, 1)
    yield "PyBLP: linear estimates", gap(fit.params, peer.read(results, labels))
    yield "PyBLP: xi", gap(fit.xi, results.xi)
    if len(surveyed := fit.survey_moments()):
        yield "PyBLP: survey moments", gap(surveyed["model"], results.micro_values)
    unusual = fit.diagnostics["at_bound"] or fit.diagnostics["at_zero"]
    comparable = trial.features.covariance != "unadjusted" and trial.case.extension.same_errors
    if trial.identified and not unusual and comparable:
        theirs = peer.read(results, labels, "_se")
        yield "PyBLP: standard errors", np.abs(fit.std_errors / theirs - 1).max(skipna=False)
        steps = results.parameter_covariances[: results.theta.size, : results.theta.size]
        slope = results.gradient.ravel()
        yield "PyBLP: optimum", np.sqrt(slope @ steps @ slope / len(fit.xi)) / max(1, fit.objective)
        yield from _sensitivity(fit, results)
    yield "PyBLP: costs", gap(fit.costs(), results.compute_costs())
    for t in (0, 1):
        yield (
            "PyBLP: elasticities",
            gap(fit.elasticities(t), results.compute_elasticities(market_id=t)),
        )
        theirs = results.compute_long_run_diversion_ratios(market_id=t)
        yield "PyBLP: long-run diversion", gap(fit.long_run_diversion_ratios(t), theirs)
    yield from _merger(trial, results)


def _sensitivity(fit, results):
    """The two order rows and columns differently, so each row's length is compared."""
    ours, theirs = fit.sensitivity().to_numpy(), results.parameter_sensitivity
    lengths = (np.sort(np.linalg.norm(x, axis=1)) for x in (ours, theirs))
    yield "PyBLP: sensitivity", np.abs(np.divide(*lengths) - 1).max()


def _merger(trial, results):
    after = trial.fit.counterfactual(**changes.merger(trial.case))
    weights = ownership_matrices(changes.merged(trial.data), trial.case.ownership)
    for t in (0, 1):
        at = np.flatnonzero(trial.data["market"] == t)
        theirs = results.compute_prices(
            ownership=weights[at, : len(at)],
            costs=trial.fit.costs().to_numpy()[at],
            constant_costs=not trial.case.extension.moving_costs,
            market_id=t,
            iteration=pyblp.Iteration("simple", {"atol": 1e-14, "max_evaluations": 5000}),
        )
        yield "PyBLP: merger", gap(after.prices.to_numpy()[at], theirs)
        if trial.features.price == "linear" and "pi[prices,distance]" not in trial.params:
            surplus = results.compute_consumer_surpluses(theirs, market_id=t)
            yield "PyBLP: surplus", gap(after.consumer_surplus()[t], surplus)


def saved(trial):
    loaded = saved_twice(trial.fit)
    for ask in (
        lambda fit: fit.cov.fillna(0),
        lambda fit: fit.weighting_matrix,
        lambda fit: fit.survey_moments(),
        lambda fit: fit.bootstrap(lambda each: each.objective, draws=2).draws,
        lambda fit: fit.counterfactual(remove="product == 0 and market < 12").prices,
    ):
        yield "saved fit", gap(ask(loaded), ask(trial.fit))


CHECKS = [methods, by_pyblp, saved]
