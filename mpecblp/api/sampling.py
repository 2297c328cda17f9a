"""Run the chains of either sampler, and gather their draws."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar

import numpy as np

from mpecblp.api.fitting import Prepared
from mpecblp.api.posterior import Posterior, by_chain_and_draw
from mpecblp.data.problem import Problem
from mpecblp.errors import warn
from mpecblp.estimators.likelihood.errors_model import linear_part
from mpecblp.estimators.likelihood.hamiltonian import hamiltonian
from mpecblp.estimators.likelihood.priors import Nonlinear, Priors, Run
from mpecblp.estimators.likelihood.random_walk import random_walk
from mpecblp.estimators.system import System
from mpecblp.inference.tastes import taste_products
from mpecblp.parallel import connected, run_tasks
from mpecblp.runtime import Progress, running
from mpecblp.spec import checks
from mpecblp.spec.checks import Check, Checked

_SAMPLERS = {"hmc": hamiltonian, "random_walk": random_walk}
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


def sample(prepared: Prepared, options: SampleOptions) -> Posterior:
    began, design, chains = time.perf_counter(), prepared.problem.design, range(options.chains)
    labels = design.labels + linear_part(prepared.problem, "The sampler").labels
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
    notes = {
        "sampler": options.sampler,
        "acceptance": [run.acceptance for run in runs],
        "divergences": [run.divergences for run in runs],
        "warmup": options.dropped,
        "seed": options.seed,
        "priors": dict(options.priors),
        "seconds": time.perf_counter() - began,
    }
    posterior = Posterior(
        prepared, by_chain_and_draw(np.dstack([*columns.values()]), list(columns)), notes
    )
    for concern in posterior.concerns:
        warn(concern)
    return posterior
