"""Data from a declared model and its true parameters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from mpecblp.analysis.conditions import Pricing
from mpecblp.analysis.equilibrium import solve_prices
from mpecblp.analysis.integration_error import of_integration
from mpecblp.analysis.node_choice import NodeChooser, on_accurate_nodes
from mpecblp.analysis.scale import Scale
from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array
from mpecblp.blas import one_blas_thread
from mpecblp.data.lags import previous_rows
from mpecblp.data.markets import Markets
from mpecblp.data.ownership import check_integrated
from mpecblp.data.per_row import complete, per_row
from mpecblp.data.problem import arrange
from mpecblp.data.readers import read_declared
from mpecblp.data.references import with_references
from mpecblp.data.selection import refuse_undecided
from mpecblp.data.terms import matrix
from mpecblp.errors import InputError, listed, warn
from mpecblp.estimators.space import by_position
from mpecblp.memory import require_memory
from mpecblp.spec import checks
from mpecblp.spec.conduct import conduct_of
from mpecblp.spec.declarations import Agents, Demand, Products, Supply
from mpecblp.spec.kinds import Conducts, Params, PerRow
from mpecblp.spec.whole import Declaration

# Keeps the errors from repeating characteristics that the user drew from the same seed.
_STREAM = 1995


@one_blas_thread()
def simulate(
    products: Products,
    demand: Demand,
    agents: Agents | None = None,
    supply: Supply | None = None,
    *,
    params: Params,
    xi: PerRow | None = None,
    omega: PerRow | None = None,
    costs: PerRow | None = None,
    xi_sd: float = 1.0,
    omega_sd: float = 1.0,
    correlation: float = 0.0,
    seed: int = 0,
    conduct: Conducts | None = None,
) -> pd.DataFrame:
    """A copy of the product data with the shares, or quantities, that the model implies.

    With `supply` or `costs`, prices are set in equilibrium; otherwise they are the data's.
    Only the rows that `where` keeps are returned. A share, quantity or price that is declared as
    an expression is returned in a column of that very name, which then stands in its place.

    Parameters
    ----------
    products, demand, agents, supply
        As for `Model`, except that the data need not have the columns that are simulated.
    params
        The true value of every parameter, by label.
    xi, omega
        The errors of demand and cost with any absorbed effect, as columns or arrays; by default
        drawn as normals. They are returned in columns of these names, if the names are free.
    costs
        Marginal costs, in place of those that `supply` implies.
    xi_sd, omega_sd, correlation, seed
        The standard deviations, the correlation and the seed of the errors that are drawn. With
        a φ they are those of the innovations, and of the errors that have no lag.
    conduct
        How prices are set, in place of that of `supply`; by default "bertrand".

    Examples
    --------
    >>> truth = {"beta[1]": -2, "beta[prices]": -20}
    >>> frame = blp.simulate(products, blp.Demand("prices"), params=truth, costs=0.08)
    """
    if conduct is not None and supply is None and costs is None:
        raise InputError("`conduct` sets prices from costs: give `supply` or `costs` too.")
    if conduct is not None and isinstance(supply, Supply):
        supply = replace(supply, conduct=conduct)
    declared = Declaration.of(products, demand, agents, supply)
    tables = read_declared(declared)
    table = tables.products
    equilibrium = supply is not None or costs is not None
    if equilibrium and products.price is not None and not table.has(products.price):
        table = table.with_column(products.price, 1.0)
    sales = products.share or products.quantity
    if supply is not None and sales is not None and not table.has(sales):
        table = table.with_column(sales, np.nan)  # which a cost term may name
    refuse_undecided(table, products)
    design, population = arrange(with_references(declared, table), replace(tables, products=table))
    markets = Markets(design, table, population)
    if conduct is not None:
        markets = markets.with_conduct(conduct_of("conduct", conduct))
    check_integrated(markets.conduct, markets)
    given = by_position(design, checks.table_of(checks.number)("params", params), "params")
    given = dict.fromkeys(design.phi.values(), 0.0) | given
    if missing := [label for k, label in enumerate(design.labels) if k not in given]:
        raise InputError(f"`params` has no value for {listed(missing, 20)}.")
    true = np.array([given[k] for k in range(len(given))])
    if not design.choice.domain.contains(true[design.rho]):
        raise InputError("ρ must lie in [0, 1).")
    if abs(checks.number("correlation", correlation)) > 1:
        raise checks.wrong("correlation", "between −1 and 1", correlation)

    rng, rows = np.random.default_rng([checks.whole(0)("seed", seed), _STREAM]), markets.table
    first, second = rng.standard_normal((2, len(rows)))[:, np.argsort(markets.input_order)]
    second = correlation * first + np.sqrt(1 - correlation**2) * second
    shocks = {
        "xi": checks.number("xi_sd", xi_sd) * first,
        "omega": checks.number("omega_sd", omega_sd) * second,
    }
    if design.phi:
        shocks = dict(
            zip(shocks, _autocorrelated(markets, true, np.array([*shocks.values()])), strict=True)
        )
    for name, value in (("xi", xi), ("omega", omega)):
        if value is not None:
            shocks[name] = complete(per_row(value, name, rows), name, rows)
    delta = matrix(design.linear, rows) @ true[design.beta] + shocks["xi"]
    given_costs = None if costs is None else complete(per_row(costs, "costs", rows), "costs", rows)

    def solve(on_nodes: Markets) -> DemandState:
        _check_memory(on_nodes)
        state = DemandState(Setting(on_nodes), true, delta)
        return _in_equilibrium(state, given_costs, shocks["omega"]) if equilibrium else state

    chooser = NodeChooser(markets, declared.agents)
    state, discrepancy = on_accurate_nodes(chooser, solve, lambda x: (x.markets, x.params, x.delta))
    for concern in of_integration(discrepancy, markets):
        warn(concern)
    found = {state.price: state.prices} if equilibrium else {}
    if products.quantity is not None:
        found[products.quantity] = state.quantities * per_row(
            products.market_size, "market_size", rows
        )
    else:
        found[products.share or "shares"] = state.shares
    frame = table.source.frame.iloc[table.rows].copy()
    drawn = {
        name: shocks[name] for name in ("xi", "omega")[: 1 + bool(supply)] if not table.has(name)
    }
    for name, values in (drawn | found).items():
        real = table.has(name) and table.expression(name) is None
        frame[frame.columns[table.position(name)] if real else name] = values[markets.input_order]
    return frame


def _check_memory(markets: Markets) -> None:
    """Every market's agents are held, and a few arrays of one batch's products by its agents."""
    agents = [len(batch.markets) * batch.agents for batch in markets.batches]
    cells = max(len(batch.markets) * batch.products * batch.agents for batch in markets.batches)
    require_memory(
        sum(agents) + 2 * cells,
        f"Simulating {len(markets.table):,} rows with {sum(agents):,} agents in all",
        "Use fewer agents, or smaller or fewer markets.",
    )


def _in_equilibrium(state: DemandState, costs: Array | None, omega: Array) -> DemandState:
    """At the prices that follow from the `costs`, or else from the supply side and its ω."""
    markets = state.markets
    design = markets.design
    scale = Scale.of(markets, state.params) if costs is None else None
    if scale is not None:
        products = np.bincount(markets.ids.codes)[markets.ids.codes]
        scale = scale.at(0.3 * state.units / products)
    if costs is None:
        terms = matrix(design.costs, scale.table if scale else markets.table)
        index = terms @ state.params[design.gamma] + omega
        costs = np.exp(index) if design.supply and design.supply.costs == "log" else index
    untaxed = np.zeros(len(costs))
    start = np.where(costs > 0, costs, state.prices)
    return solve_prices(
        state.at_prices(start), Pricing(costs, untaxed, untaxed, untaxed > 0, scale)
    )


def _autocorrelated(markets: Markets, params: Array, innovations: Array) -> Array:
    """ξ and ω, each φ times the lagged errors plus its innovation."""
    previous, phi = previous_rows(markets.design.products, markets.table), np.zeros((2, 2))
    for place, parameter in markets.design.phi.items():
        phi[place] = params[parameter]
    errors, done = innovations.copy(), previous < 0
    while len(ready := np.flatnonzero(~done & done[previous])):
        errors[:, ready] += phi @ errors[:, previous[ready]]
        done[ready] = True
    return errors
