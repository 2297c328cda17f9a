"""A declared model, with its data read and checked."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypedDict, Unpack

from mpecblp.analysis.designs import with_example
from mpecblp.api import fitting
from mpecblp.api.comparison import Comparison, compare
from mpecblp.api.fit import Fit
from mpecblp.api.fitting import Fitted, Prepared
from mpecblp.api.posterior import Posterior
from mpecblp.api.pyomo_bridge import from_pyomo, to_pyomo
from mpecblp.api.sampling import SampleOptions, sample
from mpecblp.api.static_likelihood import StaticLikelihoodFit, fit_static
from mpecblp.data.problem import build_problem
from mpecblp.data.readers import read_declared
from mpecblp.data.references import with_references
from mpecblp.errors import ConvergenceError, InputError
from mpecblp.estimators.space import by_position
from mpecblp.printing import printable
from mpecblp.runtime import running
from mpecblp.spec import checks
from mpecblp.spec.declarations import Agents, Demand, Products, Supply
from mpecblp.spec.kinds import Bounds, Executor, FitOption, Hypothesis, Method, Params, Weighting
from mpecblp.spec.methods import MPEC, NFXP, FitOptions, fit_options
from mpecblp.spec.survey import Survey
from mpecblp.spec.whole import Declaration

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel  # type: ignore[import-untyped]


class EvaluateOptions(TypedDict, total=False):
    covariance: str
    center: bool
    dof_correction: bool
    threads: int | None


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


def prepare(declared: Declaration) -> Prepared:
    """Read and check the tables of a declaration."""
    resolved = {name: with_example(getattr(declared, name)) for name in ("products", "agents")}
    declared = dataclasses.replace(declared, **resolved)
    tables = read_declared(declared)
    declared = with_references(declared, tables.products)
    with running(1):
        problem = build_problem(declared, tables)
    for used in tables:
        used.settle()
    return Prepared(declared, problem, tables.agents)


class Model:
    """A random-coefficients logit model. Bad data raises `InputError` here, before any solving.

    Parameters
    ----------
    products, demand
        The product data with the roles of its columns, and the terms of utility.
    agents
        The consumers over whom random tastes are integrated; by default `Agents()`, which
        chooses the nodes and checks their accuracy.
    supply
        A cost equation, to estimate jointly with demand under its conduct.
    surveys
        A list of `Survey`, whose statistics are matched as further moments.

    Examples
    --------
    >>> blp.Model(products, blp.Demand("prices + sugar", instruments="demand_instruments*")).labels
    ['beta[1]', 'beta[prices]', 'beta[sugar]']
    """

    def __init__(
        self,
        products: Products,
        demand: Demand,
        agents: Agents | None = None,
        supply: Supply | None = None,
        surveys: Sequence[Survey] = (),
    ) -> None:
        self._prepared = prepare(Declaration.of(products, demand, agents, supply, surveys))

    @property
    def labels(self) -> list[str]:
        """The parameters' labels, in order."""
        return list(self._prepared.problem.design.labels)

    @printable
    def __repr__(self) -> str:
        markets = self._prepared.problem.markets
        size = f"{len(markets.table):,} rows, {len(markets):,} markets"
        return f"Model({size}; {', '.join(self.labels)})"

    def fit(
        self,
        *,
        method: Method = "mpec",
        steps: int | str = 2,
        weighting: Weighting = "robust",
        covariance: str = "robust",
        center: bool = True,
        initial_update: bool = False,
        dof_correction: bool = False,
        start: Params | None = None,
        fixed: Params | None = None,
        bounds: Bounds | None = None,
        starts: int | str = "auto",
        seed: int = 0,
        optimal_instruments: bool | Sequence[str] = False,
        optimal_rounds: int | str | None = None,
        optimal_refresh: bool = False,
        restrictions: Hypothesis | None = None,
        resample_agents: int | None = None,
        executor: Executor | None = None,
        threads: int | None = None,
    ) -> Fit:
        """Estimate by GMM. A search that cannot be verified raises `ConvergenceError`.

        Parameters
        ----------
        method
            "mpec" or "nfxp", or `MPEC(...)` or `NFXP(...)` to change their settings.
        steps
            The number of GMM steps; "iterate" to update the weight until the estimate settles; or
            "continuous" to minimise with the weight taken at the same parameters as the moments.
        weighting, covariance
            "unadjusted", "robust" or "clustered", for the weight and for the standard errors. A
            matrix as `weighting` is the first step's W; later steps then follow `covariance`.
        center
            Subtract the mean moment before forming either.
        initial_update
            Build the first weight at the starting values, and not from 2SLS. Surveys imply it.
        dof_correction
            Scale each equation's variance by N/(N − parameters), counting absorbed effects.
        start, fixed, bounds
            By label: starting values, values to hold, and (lower, upper) with None for no limit.
        starts, seed
            "auto" looks for the best optimum, unless `start` is given. A number searches from that
            many starts; 1 is a single local search. `seed` draws the starts.
        optimal_instruments
            True to estimate again with Chamberlain's instruments, or the terms that predict the
            endogenous variables for them.
        optimal_rounds
            How often they are rebuilt, or "iterate". By default once, or "iterate" if `steps` is.
        optimal_refresh
            Rebuild them once more for the standard errors, as Stata's blp does.
        restrictions
            For MPEC: texts such as "sigma[x1] == sigma[x2]", "mean(own_elasticity) == -4" or
            "cost >= 0", or functions such as `lambda q: q.mean(q.markup) <= 0.3`.
        resample_agents
            Draw the agents anew this many times, to put simulation error in the standard errors.
        executor
            Shares out the `starts`, or the markets of a single NFXP search: a Dask client, a
            scheduler's address or a number of local workers.
        threads
            The threads over markets; by default every core, or OMP_NUM_THREADS.

        Examples
        --------
        >>> held = small.fit(covariance="clustered", fixed={"sigma[x1]": 1})
        >>> print(held.params["beta[p]"].round(1))
        -2.0
        """
        arguments = {name: value for name, value in locals().items() if name != "self"}
        return verified(fitting.fit(self._prepared, FitOptions(**arguments)))

    def evaluate(self, params: Params, **options: Unpack[EvaluateOptions]) -> Fit:
        """The model at given parameters, under the 2SLS weight. Nothing is searched or `converged`.

        With surveys, the weight is the one that is efficient there.

        Parameters
        ----------
        params
            The values by label. Any β, γ or φ that is left out is estimated.
        **options
            `covariance`, `center`, `dof_correction` and `threads`, as in `fit`.

        Examples
        --------
        >>> elasticities = small.evaluate({"sigma[x1]": 1}).own_elasticities()
        """
        checks.known_keys(
            "`evaluate`", options, ("covariance", "center", "dof_correction", "threads")
        )
        settings = FitOptions(**options)
        values = checks.table_of(checks.number)("params", params)
        given = by_position(self._prepared.problem.design, values, "params")
        return Fit(fitting.evaluated(self._prepared, settings, given))

    def compare(
        self, *, mpec: MPEC | None = None, nfxp: NFXP | None = None, **options: FitOption
    ) -> Comparison:
        """Fit by MPEC, and by NFXP with each inner loop, from the same starts.

        A method that fails is marked in the table and raises nothing.

        Parameters
        ----------
        mpec, nfxp
            The settings of each method. NFXP's `inner` is replaced by each of the three in turn.
        **options
            Those of `fit` but `method` and `restrictions`. Here starts="auto" is a single search.

        Examples
        --------
        >>> seconds = small.compare(nfxp=blp.NFXP(inner_tol=1e-12), steps=1).table["seconds"]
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
        method: Method = "mpec",
        start: Params | None = None,
        fixed: Params | None = None,
        bounds: Bounds | None = None,
        starts: int | str = "auto",
        seed: int = 0,
    ) -> StaticLikelihoodFit:
        """Estimate by maximum likelihood, with a linear price equation and normal errors.

        The model may have no supply side and no surveys.

        Parameters
        ----------
        method
            "mpec", "nfxp", or either's settings, save for Pyomo, form="agents" and another `outer`.
        start, fixed, bounds
            As in `fit`, by the model's `labels`, which leave out the price equation and variances.
        starts, seed
            "auto" looks for the best maximum from starts that `seed` draws, unless `start` is
            given. 1 is a single local search.

        Examples
        --------
        >>> print(small.fit_likelihood(starts=1).params["sigma[x1]"].round(1))
        1.0
        """
        arguments = {name: value for name, value in locals().items() if name != "self"}
        return fit_static(self._prepared, FitOptions(**arguments))

    def sample(
        self,
        *,
        draws: int = 5000,
        chains: int = 4,
        warmup: int | None = None,
        seed: int = 0,
        priors: Mapping[str, float] | None = None,
        start: Params | None = None,
        executor: Executor | None = None,
        sampler: str = "hmc",
    ) -> Posterior:
        """Draw from the posterior of Jiang, Manchanda and Rossi's model. Unmixed chains warn.

        The likelihood, and its limits, are those of `fit_likelihood`.

        Parameters
        ----------
        draws, chains
            How many draws each chain keeps, and the number of chains. HMC seldom needs over 1,000.
        warmup
            The draws before those, which tune the sampler and are dropped; by default half as
            many, and for HMC at most 300.
        seed
            Draws the chains, which do not depend on the workers.
        priors
            Changes to the priors: "beta_variance", "pi_variance" and "first_stage_variance" (100),
            "log_diagonal_variance" (0.5) and "off_diagonal_variance" (1) of Σ, and the inverse
            Wishart's "error_df" (the linear terms + 1) and "error_variance" (1).
        start
            Values of the nonlinear parameters, by label, around which the chains start.
        executor
            Shares out the chains: a Dask client, a scheduler's address or a number of local
            workers.
        sampler
            "hmc" for Hamiltonian Monte Carlo, or "random_walk". Both have the same posterior.

        Examples
        --------
        >>> posterior = small.sample(draws=300, chains=1, priors={"beta_variance": 25})
        """
        arguments = {name: value for name, value in locals().items() if name != "self"}
        return sample(self._prepared, SampleOptions(**arguments))

    def to_pyomo(self, **options: FitOption) -> ConcreteModel:
        """The last GMM step's program as a Pyomo model, set near its solution.

        Parameters
        ----------
        **options
            Those of `fit` but `method`, `restrictions`, `optimal_instruments`, `optimal_rounds`,
            `resample_agents`, `starts` and `executor`. `steps` is 1 unless given.

        Examples
        --------
        >>> list(small.to_pyomo().theta)
        ['beta[1]', 'beta[x1]', 'beta[p]', 'sigma[x1]']
        """
        unusable = (
            "method",
            "restrictions",
            "optimal_instruments",
            "optimal_rounds",
            "resample_agents",
            "starts",
            "executor",
        )
        return to_pyomo(self._prepared, fit_options("`to_pyomo`", {"steps": 1} | options, unusable))

    def from_pyomo(self, program: ConcreteModel, *, solve: bool = False) -> Fit:
        """The fit at the solution that a Pyomo model holds, under the constraints added to it.

        Parameters
        ----------
        program
            What this same model's `to_pyomo` returned, or a clone of it.
        solve
            Solve it first, by the IPOPT inside CasADi. Otherwise it must be solved already.

        Examples
        --------
        >>> program = small.to_pyomo()
        >>> program.theta["sigma[x1]"].setlb(0.5)
        >>> bounded = small.from_pyomo(program, solve=True)
        """
        return verified(from_pyomo(self._prepared, program, solve))
