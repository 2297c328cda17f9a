"""The dynamic durable-goods model."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mpecblp.analysis.designs import with_example
from mpecblp.analysis.durables import with_values
from mpecblp.api.likelihood import LikelihoodFit, Maximised, as_reported, verified
from mpecblp.api.rivals import is_close
from mpecblp.arrays import Array
from mpecblp.concern import Concern, gravest_first
from mpecblp.data.panel import Panel, build_panel
from mpecblp.data.readers import read_products
from mpecblp.errors import InputError, listed
from mpecblp.estimators.diagnostics import Diagnostics
from mpecblp.estimators.likelihood.criterion import LikelihoodPoint, check_method
from mpecblp.estimators.likelihood.dynamic import DynamicLikelihood, Layout
from mpecblp.memory import require_memory
from mpecblp.parallel import connected
from mpecblp.runtime import Progress, running
from mpecblp.search.multistart import End, ranked, search_each
from mpecblp.search.optimum import Listed, Work
from mpecblp.search.scouting import Outing
from mpecblp.search.search import Search
from mpecblp.spec import checks
from mpecblp.spec.declarations import Products
from mpecblp.spec.dynamics import Dynamics
from mpecblp.spec.kinds import Executor, Method, Params
from mpecblp.spec.methods import NFXP, FitOptions

_BELLMAN_ERROR = 0.1
_SEARCHES = 3.0  # the scouts' budget, in single searches, which take seconds here
_SAME = 1e-4


class DynamicFit(LikelihoodFit):
    """Types are numbered from the least averse to price. The last type has the remaining mass.

    Parameters
    ----------
    found, xi
        The maximum, and unobserved quality by row. `DynamicModel.fit` supplies them.

    Examples
    --------
    >>> tv = blp.Products("example:durable_products", market="market", share="share",
    ...                   price="price", product="product", where="product == 1")
    >>> xi = blp.DynamicModel(tv, discount=0.96, types=1).fit(starts=1).xi
    """

    def __init__(self, found: Maximised, xi: pd.Series) -> None:
        super().__init__(found)
        self.xi = xi


def _scattered(layout: Layout, start: Array, seed: int, number: int) -> Array:
    rng, start = np.random.default_rng([seed, number]), start.copy()
    beta, alpha, odds, *_ = layout.split(start)  # views, changed in place
    beta += rng.normal()
    alpha *= rng.uniform(0.6, 1.5, len(alpha))
    odds += rng.normal(size=len(odds))
    return start


def _concerns(found: Maximised, values: list[float], parameters: int) -> Iterator[Concern]:
    best, *others = sorted(values, reverse=True)
    others = [value for value in others if best - value > _SAME]  # not the types renumbered
    if others and is_close(-others[0], -best, parameters, None):
        yield Concern(
            "rival_optimum",
            f"A rival optimum fits nearly as well: log likelihood {others[0]:.6g} against "
            f"{best:.6g}. The types are weakly identified; try fewer.",
        )
    if (error := found.diagnostics.bellman_error or 0.0) > _BELLMAN_ERROR:
        yield Concern(
            "integration",
            f"The Bellman equation is off by up to {error:.2g} in utility at the observed prices, "
            "so the estimate may owe something to the approximation. Raise `order` and `grid`.",
        )
    if rising := [k for k, value in found.params.items() if k.startswith("alpha") and value > 0]:
        yield Concern(
            "rising_demand",
            f"Demand slopes up: {listed(rising)} is positive. Try fewer types, or another `start`.",
        )


def _check_memory(panel: Panel, dynamics: Dynamics) -> None:
    """The factors are measured, and most of them are CasADi's derivatives."""
    products = len(panel.names)
    per_row = 3500 + 70 * (dynamics.order + 1) ** products
    require_memory(
        dynamics.types * (panel.prices.size * per_row + 60 * dynamics.terms(products)),
        f"The dynamic model, with {panel.prices.size:,} rows and {dynamics.types} types,",
        "Use fewer markets or periods, or lower `types`, `order` or `grid`.",
    )


def _one_start(
    panel: Panel, dynamics: Dynamics, options: FitOptions, number: int
) -> End[tuple[Maximised, Array]]:
    """The maximum from start `number`, with its ξ."""
    unit = float(panel.prices.std())  # so that the search does not depend on the currency
    shift = np.log(unit) * panel.prices[~panel.first].size  # in minus the log likelihood
    with running(1, progress=True) as runtime:
        runtime.progress.begin(f"start {number + 1}")
        scaled, search = (
            replace(panel, prices=panel.prices / unit),
            Search[LikelihoodPoint](options.method),
        )
        likelihood = DynamicLikelihood(scaled, dynamics, runtime.progress)
        layout, labels = likelihood.layout, likelihood.layout.labels(panel.names)
        units, reported = layout.units(unit), layout.reported()
        values = reported(likelihood.automatic_start())[0].full().ravel() * units
        given = with_values(layout, labels, values, options.start, "start")
        start = layout.from_reported(reported(given)[0].full().ravel() / units)
        began, optima = time.perf_counter(), None
        point = likelihood.first_point(
            _scattered(layout, start, options.seed, number) if number else start
        )
        if options.searches == "auto":
            starts = (_scattered(layout, start, options.seed, k) for k in itertools.count(1))
            optimum, survey = search.best(point, Outing(starts, _SEARCHES))
            optima = [Listed(objective=m.value + shift, starts=m.starts) for m in survey.minima]
        else:
            optimum = search.local(point)
        point = optimum.point
        if not np.array_equal(ordered := layout.ordered(point.params), point.params):
            point = likelihood.at(ordered) or point
        notes = replace(
            Diagnostics.of(options.method, optimum),
            optima=optima,
            seconds=time.perf_counter() - began,
            bellman_error=likelihood.bellman.error(point.variables, scaled.prices),
        )
    values, cov = as_reported(point, reported)
    params, cov = pd.Series(values * units, labels), cov * np.outer(units, units)
    found = Maximised("Dynamic demand for durable goods", params, cov, -point.value - shift, notes)
    xi = point.variables[likelihood.delta] - layout.split(point.params)[0]
    return End(point.value, point.params, not notes.faults, (found, xi))


class DynamicModel:
    """Durable goods, bought once by a few types of consumer who may wait for lower prices.

    Parameters
    ----------
    products
        Needs `price`, and each `product` in every period. Shares are of those yet to buy.
    discount
        The consumers' known discount factor, at least 0 and below 1.
    period
        A column of consecutive whole numbers.
    types
        The number of consumer types, from 1 to 6. They differ in their price coefficient.
    order, grid
        For the value of waiting, the Chebyshev polynomial's order and its points in each price.
    nodes
        The Gauss–Hermite nodes in each error, for the expectation.

    Examples
    --------
    The example of `fit` uses this `dynamic`.

    >>> tv = blp.Products("example:durable_products", market="market", share="share",
    ...                   price="price", product="product", where="product == 1")
    >>> dynamic = blp.DynamicModel(tv, discount=0.96, types=1)
    """

    def __init__(
        self,
        products: Products,
        *,
        discount: float,
        period: str = "period",
        types: int = 2,
        order: int = 4,
        grid: int = 6,
        nodes: int = 3,
    ) -> None:
        if not isinstance(products, Products):
            raise checks.wrong("products", "Products(...)", products)
        self._dynamics = Dynamics(
            discount=discount, types=types, order=order, grid=grid, nodes=nodes
        )
        table = read_products(with_example(products))
        self._panel, self._index = (
            build_panel(products, checks.text("period", period), table),
            table.index,
        )
        self._dynamics.check_size(len(self._panel.names))

    @property
    def labels(self) -> list[str]:
        """The parameters' labels, in order."""
        return Layout(len(self._panel.names), self._dynamics.types).labels(self._panel.names)

    def fit(
        self,
        *,
        method: Method = "mpec",
        start: Params | None = None,
        starts: int | str = "auto",
        seed: int = 0,
        executor: Executor | None = None,
    ) -> DynamicFit:
        """Estimate by maximum likelihood. A search that is not verified raises `ConvergenceError`.

        Parameters
        ----------
        method
            As in `Model.fit_likelihood`, except that NFXP's `inner` must be "newton".
        start
            Starting values by label, in place of the automatic ones.
        starts, seed
            "auto" looks for the best maximum, unless `start` is given. A number searches from that
            many starts; 1 is a single local search. `seed` draws the starts.
        executor
            Shares out the `starts`: a Dask client, a scheduler's address or a number of local
            workers.

        Examples
        --------
        >>> print(dynamic.fit(starts=1).params["alpha[1]"].round(1))
        -1.1
        """
        options = FitOptions(method=method, start=start or {}, starts=starts, seed=seed)
        if isinstance(options.method, NFXP) and options.method.inner != "newton":
            raise InputError('Both inner loops of the dynamic model use inner="newton".')
        check_method(options.method)
        count = options.starts if isinstance(options.starts, int) else 1
        _check_memory(self._panel, self._dynamics)
        one = partial(_one_start, self._panel, self._dynamics, options)
        with connected(executor) as client:
            ends = search_each(one, range(count), client, Progress(False))
        best, errors = ranked(ends, 1.0)[0].details
        values = [float(end.details[0].log_likelihood) for end in ends if end.converged]
        notes = replace(
            best.diagnostics, work=best.diagnostics.work + Work(failed_starts=count - len(values))
        )
        values = [-optimum["objective"] for optimum in notes.optima or ()] or values
        found = (
            None
            if notes.faults
            else gravest_first(_concerns(best, values, 2 * self._dynamics.types - 1))
        )
        best = replace(
            best, diagnostics=replace(notes, start_log_likelihoods=values, concerns=found)
        )
        xi = np.empty(len(self._index))
        xi[self._panel.rows] = errors
        return verified(DynamicFit(best, pd.Series(xi, self._index, name="xi")))
