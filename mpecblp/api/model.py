"""A declared model, with its data read and checked."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpecblp.analysis.designs import with_example
from mpecblp.api import fitting
from mpecblp.api.comparison import Comparison, compare
from mpecblp.api.fit import Fit
from mpecblp.api.fitting import Fitted, Prepared
from mpecblp.api.likelihood import StaticLikelihoodFit, fit_static
from mpecblp.api.posterior import Posterior, sample
from mpecblp.api.pyomo_bridge import from_pyomo, to_pyomo
from mpecblp.data.problem import build_problem
from mpecblp.data.readers import read_declared
from mpecblp.data.references import with_references
from mpecblp.errors import ConvergenceError, InputError
from mpecblp.estimators.space import by_position
from mpecblp.runtime import running
from mpecblp.spec import checks
from mpecblp.spec.declarations import Agents, Declaration, Demand, Products, Supply
from mpecblp.spec.methods import MPEC, NFXP, FitOptions, fit_options


def verified(fitted: Fitted) -> Fit:
    """The fit, or a `ConvergenceError` that carries it."""
    fit = Fit(fitted)
    if not fit.converged:
        notes = fitted.estimate.diagnostics
        raise ConvergenceError(
            f"{notes.method.upper()} did not converge: {'; '.join(notes.faults)}. The solver "
            f"said: {str(notes.status).rstrip('.')}. Try other starting values, several `starts`, "
            "tighter "
            "tolerances or the other method. The last point is this error's `.fit`.",
            fit,
        )
    return fit


class Model:
    """A random-coefficients logit model. Bad data raises `InputError` here, before any solving."""

    def __init__(
        self,
        products: Products,
        demand: Demand,
        agents: Agents | None = None,
        supply: Supply | None = None,
    ) -> None:
        declared = Declaration.of(products, demand, agents, supply)
        resolved = {name: with_example(getattr(declared, name)) for name in ("products", "agents")}
        declared = dataclasses.replace(declared, **resolved)
        table, agent_table = read_declared(declared)
        declared = with_references(declared, table)
        with running(1):
            self._prepared = Prepared(
                declared, build_problem(declared, table, agent_table), agent_table
            )
        for used in filter(None, (table, agent_table)):
            used.settle()

    @property
    def labels(self) -> list[str]:
        """The parameters' labels, in order."""
        return list(self._prepared.problem.design.labels)

    def __repr__(self) -> str:
        markets = self._prepared.problem.markets
        size = f"{len(markets.table):,} rows, {len(markets):,} markets"
        return f"Model({size}; {', '.join(self.labels)})"

    def fit(
        self,
        *,
        method: str | MPEC | NFXP = "mpec",
        steps: int | str = 2,
        weighting: Any = "robust",
        covariance: str = "robust",
        center: bool = True,
        initial_update: bool = False,
        dof_correction: bool = False,
        start: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        starts: int | str = "auto",
        seed: int = 0,
        optimal_instruments: bool | Sequence[str] = False,
        optimal_rounds: int | str | None = None,
        optimal_refresh: bool = False,
        restrictions: Sequence[str | Callable[..., Any]] | None = None,
        executor: Any = None,
        threads: int | None = None,
    ) -> Fit:
        """Estimate by GMM. A search that cannot be verified raises `ConvergenceError`.

        method: "mpec", "nfxp", `MPEC(...)` or `NFXP(...)`.
        steps: the number of GMM steps, or "iterate".
        weighting, covariance: "unadjusted", "robust" or "clustered". A matrix as `weighting` is
            the first step's W.
        center: subtract the mean moment before forming a covariance.
        initial_update: build the first weight at the start, and not from 2SLS.
        dof_correction: scale the covariance by N/(N − parameters).
        start, fixed, bounds: by parameter label.
        starts: "auto" looks for the best optimum, unless `start` is given. A number searches from
            that many starts; 1 is a single local search.
        seed: draws the starts.
        optimal_instruments: True, or the terms that predict the endogenous variables.
        optimal_rounds: how often they are rebuilt: 1, or "iterate" if `steps` is.
        optimal_refresh: rebuild them once more for the standard errors, as Stata's blp does.
        restrictions: such as "sigma[x1] == sigma[x2]" or "mean(own_elasticity) == -4".
        executor: a Dask client or a number of local workers, for `starts` or for one NFXP search.
        threads: by default every core, or OMP_NUM_THREADS.
        """
        arguments = {name: value for name, value in locals().items() if name != "self"}
        return verified(fitting.fit(self._prepared, FitOptions(**arguments)))

    def evaluate(self, params: Mapping[str, float], **options: Any) -> Fit:
        """The model at given parameters, without a search. β and γ may be left to be estimated.

        `options` are `covariance`, `center`, `dof_correction` and `threads`, as in `fit`.
        """
        checks.known_keys(
            "`evaluate`", options, ("covariance", "center", "dof_correction", "threads")
        )
        problem, settings = self._prepared.problem, FitOptions(**options)
        given = by_position(
            problem.design, checks.table_of(checks.number)("params", params), "params"
        )
        return Fit(
            Fitted(self._prepared, problem, settings, fitting.evaluate(problem, settings, given))
        )

    def compare(
        self, *, mpec: MPEC | None = None, nfxp: NFXP | None = None, **options: Any
    ) -> Comparison:
        """Fit by MPEC, and by NFXP with each inner loop, from the same starts.

        `options` are those of `fit`. A method that fails is marked in the table and raises nothing.
        """
        settings = fit_options("`compare`", options, without=("method",))
        if settings.restrictions:
            raise InputError("NFXP cannot impose `restrictions`, so there is nothing to compare.")
        if settings.starts == "auto":  # scouts would do most of each method's work
            settings = dataclasses.replace(settings, starts=1)
        return compare(self._prepared, settings, mpec or MPEC(), nfxp or NFXP())

    def fit_likelihood(
        self,
        *,
        method: str | MPEC | NFXP = "mpec",
        start: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        starts: int | str = "auto",
        seed: int = 0,
    ) -> StaticLikelihoodFit:
        """Estimate by maximum likelihood, with a linear price equation and normal errors.

        The options are those of `fit`, except that `starts` is "auto" or 1.
        """
        arguments = {name: value for name, value in locals().items() if name != "self"}
        return fit_static(self._prepared.problem, FitOptions(**arguments))

    def sample(
        self,
        *,
        draws: int = 5000,
        chains: int = 4,
        warmup: int | None = None,
        seed: int = 0,
        priors: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        executor: Any = None,
    ) -> Posterior:
        """Draw from the posterior of Jiang, Manchanda and Rossi's model.

        Each chain keeps `draws` after a `warmup` of half as many, in which its proposal is tuned.
        """
        return sample(self._prepared, draws, chains, warmup, seed, priors, start, executor)

    def to_pyomo(self, **options: Any) -> Any:
        """The last GMM step's program as a Pyomo `ConcreteModel`, set near its solution.

        `options` are those of `fit`, except that `steps` is 1 unless given.
        """
        unusable = (
            "method",
            "restrictions",
            "optimal_instruments",
            "optimal_rounds",
            "starts",
            "executor",
        )
        return to_pyomo(self._prepared, fit_options("`to_pyomo`", {"steps": 1} | options, unusable))

    def from_pyomo(self, program: Any, *, solve: bool = False) -> Fit:
        """The fit at the solution held by a model from `to_pyomo`, under the constraints added.

        With `solve`, it is first solved by the IPOPT inside CasADi.
        """
        return verified(from_pyomo(self._prepared, program, solve))
