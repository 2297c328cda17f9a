"""Run the chains of either sampler, and gather their draws."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from mpecblp.analysis.integration_error import Discrepancy, of_integration
from mpecblp.api.fitting import Prepared
from mpecblp.api.likelihood_estimation import LikelihoodAttempt, likelihood_of, maximise
from mpecblp.api.posterior import Posterior, by_chain_and_draw
from mpecblp.api.refinement import discrepancy_of, refined
from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.errors import ConvergenceError, InputError, ModelWarning, warn
from mpecblp.estimators.diagnostics import Diagnostics
from mpecblp.estimators.likelihood.errors_model import linear_part
from mpecblp.estimators.likelihood.hamiltonian import hamiltonian
from mpecblp.estimators.likelihood.priors import Nonlinear, Priors, Run
from mpecblp.estimators.likelihood.random_walk import random_walk
from mpecblp.estimators.system import System
from mpecblp.inference.tastes import taste_products
from mpecblp.memory import require_memory
from mpecblp.parallel import connected, run_tasks
from mpecblp.runtime import Progress, running
from mpecblp.search.optimum import Work
from mpecblp.spec import checks
from mpecblp.spec.checks import Check, Checked
from mpecblp.spec.methods import FitOptions

_SAMPLERS = {"hmc": hamiltonian, "random_walk": random_walk}
_MOST_NODES = 1024  # since every draw inverts the shares
_LONGEST_WARMUP = 300  # of HMC by default, which starts at the mode


def _priors(name: str, value: Any) -> Mapping[str, float]:
    given = checks.table_of(checks.positive)(name, value)
    checks.known_keys(f"`{name}`", given, [each.name for each in fields(Priors)])
    return dict(given)


@dataclass(frozen=True, kw_only=True)
class SampleOptions(Checked):
    """The arguments of `Model.sample`."""

    draws: int = 5000
    chains: int = 4
    warmup: int | None = None
    seed: int = 0
    priors: Mapping[str, float] = field(default_factory=dict)
    start: Mapping[str, float] = field(default_factory=dict)
    executor: Any = None
    sampler: str = "hmc"

    _checks: ClassVar[Mapping[str, Check]] = {
        "draws": checks.whole(8, 10**7),
        "chains": checks.whole(1, 1000),
        "warmup": checks.whole(0, 10**7),
        "seed": checks.whole(0),
        "priors": _priors,
        "start": checks.table_of(checks.number),
        "sampler": checks.one_of(tuple(_SAMPLERS)),
    }

    @property
    def dropped(self) -> int:
        most = _LONGEST_WARMUP if self.sampler == "hmc" else self.draws
        return min(self.draws // 2, most) if self.warmup is None else self.warmup


def _one_chain(shared: tuple[Problem, SampleOptions], number: int) -> Run:
    problem, options = shared
    with running(1, progress=True) as runtime:
        runtime.progress.begin(f"chain {number + 1}")
        theta = Nonlinear(
            System.by_product(problem, runtime), Priors(**options.priors), options.start
        )
        linear, rng = (
            linear_part(problem, "The sampler"),
            np.random.default_rng([options.seed, number]),
        )
        return _SAMPLERS[options.sampler](theta, linear, options.dropped, options.draws, rng)


def _on_chosen_nodes(prepared: Prepared, options: SampleOptions) -> Prepared:
    """Under rule="auto", the nodes that a maximum of the likelihood needs, within a budget."""
    problem = prepared.problem
    if problem.markets.population.rule is None:
        return prepared
    chooser = prepared.chooser()
    pilot = partial(maximise, problem, FitOptions(method="nfxp", start=options.start, starts=1))
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        try:
            attempt = refined(chooser, problem.markets, pilot, min(chooser.most, _MOST_NODES))[0]
        except (ConvergenceError, InputError):  # a posterior can exist where no maximum does
            return prepared
    return replace(prepared, problem=attempt.problem)


def _at_the_mean(prepared: Prepared, draws: Array) -> Discrepancy | None:
    """How finer nodes would move the posterior means. `draws` is chains × draws × parameters."""
    problem = prepared.problem
    if not problem.design.dimensions:
        return None
    draws = draws.reshape(-1, draws.shape[2])
    mean = draws.mean(axis=0)
    options = FitOptions(method="nfxp")
    try:
        with running(1) as runtime:
            likelihood = likelihood_of(problem, options, runtime)
            point = likelihood.at(mean)
            if point is None:
                return None
            delta = likelihood.system.outcomes(point.solution, mean)[0]
    except InputError:  # the likelihood has no maximum
        return None
    notes = Diagnostics(
        method="sample",
        faults=[],
        share_residual=point.error,
        projected_gradient=np.nan,
        hessian_eigenvalues=[],
        work=Work(),
    )
    cov = np.atleast_2d(np.cov(draws, rowvar=False))
    attempt = LikelihoodAttempt(
        problem, options, likelihood.space, mean, cov, delta, notes, -point.value, [], []
    )
    return discrepancy_of(attempt, prepared.chooser())


def sample(prepared: Prepared, options: SampleOptions) -> Posterior:
    began, design, chains = time.perf_counter(), prepared.problem.design, range(options.chains)
    labels = design.labels + linear_part(prepared.problem, "The sampler").labels
    require_memory(
        4 * (options.chains * options.draws + options.dropped) * len(labels),
        f"Keeping {options.chains:,} chains of {options.draws:,} draws",
        "Lower `draws`, `chains` or `warmup`.",
    )
    prepared = _on_chosen_nodes(prepared, options)
    found, progress, shared = {}, Progress(), (prepared.problem, replace(options, executor=None))
    with connected(options.executor) as client:
        for number, result in run_tasks(client, _one_chain, shared, chains):
            found[number] = result
            progress.count(len(found), options.chains, "chains")
    progress.clear()
    runs = [found[k] for k in chains]
    values = np.array([run.draws for run in runs])
    columns = dict(zip(labels, np.moveaxis(values, 2, 0), strict=True))
    for name, pairs in taste_products(design).items() if design.demand.correlated else ():
        columns[name] = sum(values[..., a] * values[..., b] for a, b in pairs)
    notes: dict[str, object] = {
        "sampler": options.sampler,
        "acceptance": [run.acceptance for run in runs],
        "divergences": [run.divergences for run in runs],
        "warmup": options.dropped,
        "seed": options.seed,
        "priors": dict(options.priors),
        "seconds": time.perf_counter() - began,
    }
    discrepancy = _at_the_mean(prepared, values[..., : len(design.labels)])
    if discrepancy is not None:
        notes["integration_error"] = discrepancy.std_errors
    if concerns := list(of_integration(discrepancy, prepared.problem.markets)):
        notes["concerns"] = concerns
    posterior = Posterior(
        prepared, by_chain_and_draw(np.dstack([*columns.values()]), list(columns)), notes
    )
    for concern in posterior.concerns:
        warn(concern)
    return posterior
