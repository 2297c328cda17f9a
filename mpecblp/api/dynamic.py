"""The dynamic durable-goods model."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.designs import with_example
from mpecblp.analysis.durables import with_values
from mpecblp.api.likelihood import LikelihoodFit, Maximised, verified
from mpecblp.api.rivals import is_close
from mpecblp.arrays import Array
from mpecblp.data.panel import Panel, build_panel
from mpecblp.data.readers import read_products
from mpecblp.errors import ConvergenceError, InputError, listed
from mpecblp.estimators.likelihood.dynamic import DynamicLikelihood, Layout
from mpecblp.estimators.likelihood.scouted import Outing, maximise_scouted
from mpecblp.estimators.likelihood.search import Maximum, check_method, maximise
from mpecblp.estimators.twins import Mirror
from mpecblp.parallel import connected, run_tasks
from mpecblp.runtime import Progress, running
from mpecblp.spec import checks
from mpecblp.spec.declarations import Products
from mpecblp.spec.dynamics import Dynamics
from mpecblp.spec.methods import MPEC, NFXP, FitOptions

_BELLMAN_ERROR = 0.1
_SEARCHES = 3.0  # the scouts' budget, in single searches, which take seconds here
_SAME = 1e-4


class DynamicFit(LikelihoodFit):
    """Types are numbered from the least averse to price. The last type has the remaining mass."""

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


def _maximum(
    likelihood: DynamicLikelihood,
    start: Array,
    options: FitOptions,
    number: int,
    progress: Progress,
) -> Maximum:
    layout = likelihood.layout
    if options.searches != "auto":
        start = _scattered(layout, start, options.seed, number) if number else start
        return maximise(likelihood, start, options.method, progress)
    scattered = (_scattered(layout, start, options.seed, k) for k in itertools.count(1))
    outing = Outing(scattered, _SEARCHES, Mirror())
    maximum, optima = maximise_scouted(likelihood, start, outing, options.method, progress)
    maximum.diagnostics["optima"] = [
        {"below": o.objective - optima[0].objective, "starts": o.starts} for o in optima
    ]
    return maximum


def _concerns(notes: dict[str, Any], parameters: int) -> Iterator[str]:
    best, *others = sorted(notes["start_log_likelihoods"], reverse=True)
    others = [value for value in others if best - value > _SAME]  # not the types renumbered
    if others and is_close(-others[0], -best, parameters, None):
        yield (
            f"A rival optimum fits nearly as well: log likelihood {others[0]:.6g} against "
            f"{best:.6g}. The types are weakly identified; try fewer."
        )
    if (error := notes["bellman_error"]) > _BELLMAN_ERROR:
        yield (
            f"The Bellman equation is off by up to {error:.2g} in utility at the observed prices, "
            "so the estimate may owe something to the approximation. Raise `order` and `grid`."
        )


def _one_start(
    shared: tuple[Panel, Dynamics, FitOptions], number: int
) -> tuple[Maximised, Array] | str:
    """The maximum from start `number` with its ξ, or why there is none."""
    panel, dynamics, options = shared
    unit = float(panel.prices.std())  # so that the search does not depend on the currency
    with running(1, progress=True) as runtime:
        runtime.progress.stage = f"start {number + 1}: "
        likelihood = DynamicLikelihood(
            dataclasses.replace(panel, prices=panel.prices / unit), dynamics
        )
        layout, labels = likelihood.layout, likelihood.layout.labels(panel.names)
        units, reported = layout.units(unit), layout.reported()
        start = likelihood.automatic_start()
        values = reported(start)[0].full().ravel() * units
        start = layout.from_reported(
            reported(with_values(layout, labels, values, options.start, "start"))[0].full().ravel()
            / units
        )
        try:
            maximum = _maximum(likelihood, start, options, number, runtime.progress)
        except ConvergenceError as error:
            return str(error)
        params = maximum.point.whole[likelihood.states :]
        if not np.array_equal(ordered := layout.ordered(params), params):
            maximum = Maximum(likelihood.at(ordered) or maximum.point, maximum.diagnostics)
        x = maximum.point.whole
        maximum.diagnostics["bellman_error"] = likelihood.bellman.error(x, likelihood.panel.prices)
    found = Maximised.of("Dynamic demand for durable goods", labels, maximum, reported)
    value = found.log_likelihood - np.log(unit) * panel.prices[~panel.first].size
    found = dataclasses.replace(
        found,
        params=found.params * units,
        cov=found.cov * np.outer(units, units),
        log_likelihood=value,
    )
    return found, x[likelihood.delta] - layout.split(x[likelihood.states :])[0]


class DynamicModel:
    """Durable goods, bought once by a few types of consumer who may wait for lower prices.

    `products` needs `price` and `product`; shares are of those who have not yet bought, and
    `period` is a column of consecutive whole numbers. `discount` is the known discount factor.
    The value of waiting is a Chebyshev polynomial of `order` in each price, fitted on `grid`
    points a price, with `nodes` Gauss–Hermite nodes for each error.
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
        return Layout(len(self._panel.names), self._dynamics.types).labels(self._panel.names)

    def fit(
        self,
        *,
        method: str | MPEC | NFXP = "mpec",
        start: Mapping[str, float] | None = None,
        starts: int | str = "auto",
        seed: int = 0,
        executor: Any = None,
    ) -> DynamicFit:
        """Estimate by maximum likelihood. The options are those of `Model.fit`."""
        options = FitOptions(method=method, start=start or {}, starts=starts, seed=seed)
        if isinstance(options.method, NFXP) and options.method.inner != "newton":
            raise InputError('Both inner loops of the dynamic model use inner="newton".')
        check_method(options.method)
        count = options.starts if isinstance(options.starts, int) else 1
        with connected(executor) as client:
            ends = dict(
                run_tasks(client, _one_start, (self._panel, self._dynamics, options), range(count))
            )
        reached = [end for _, end in sorted(ends.items()) if not isinstance(end, str)]
        if not reached:
            raise ConvergenceError(ends[0])
        best, errors = min(
            reached,
            key=lambda end: (bool(end[0].diagnostics["faults"]), round(-end[0].log_likelihood, 6)),
        )
        values = [
            float(found.log_likelihood) for found, _ in reached if not found.diagnostics["faults"]
        ]
        notes = best.diagnostics
        notes["failed_starts"] = count - len(values)
        if optima := notes.get("optima"):
            for optimum in optima:
                optimum["objective"] = optimum.pop("below") - best.log_likelihood
            values = [-optimum["objective"] for optimum in optima]
        notes["start_log_likelihoods"] = values
        if not notes["faults"]:
            notes["concerns"] = list(_concerns(notes, 2 * self._dynamics.types - 1))
            if rising := [k for k in self.labels if k.startswith("alpha") and best.params[k] > 0]:
                notes["concerns"].append(f"Demand slopes up: {listed(rising)} is positive.")
        xi = np.empty(len(self._index))
        xi[self._panel.rows] = errors
        return verified(DynamicFit(best, pd.Series(xi, self._index, name="xi")))
