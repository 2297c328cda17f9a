"""Results after the fit, against plain NumPy. Each check yields a name and two values."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import fsolve

import mpecblp as blp
from random_models.crossed.case import CONDUCTS, ENTRANT, SECOND_CHOICES, SURVEYED, YEARS
from random_models.crossed.market import Market, nodes_of

MARKETS = [0, YEARS - 1]  # with six products, and with one
WHERE = " or ".join(f"t == {market}" for market in MARKETS)


class Trial:
    """A result of a case, with the oracle's markets at its parameters."""

    def __init__(self, case, result):
        self.case = case
        self.result = result
        self.params = dict(result.params)
        self.nodes = nodes_of(case, result)
        self.rows = case.data.query(WHERE)
        self.conduct = case.conduct
        if case.conduct.rivals == "estimate":
            self.conduct = replace(case.conduct, rivals=self.params["conduct[rivals]"])
        knows_conduct = "gamma[1]" in self.params
        self.given = None if knows_conduct else case.spelled(case.conduct)

    def change(self, data=None, **options):
        options = {"observed_conduct": self.given} | options
        return self.result.counterfactual(data, where=WHERE, **options)

    @cached_property
    def unchanged(self):
        return self.change()

    @cached_property
    def quality(self):
        """By row: δ without the price's part. A posterior has δ only through its shares."""
        data = self.case.data
        if not hasattr(self.result, "delta"):
            return self._inverted()
        if self.case.features["tastes"] == "lognormal":
            return self.result.delta
        term = data["p"] if self.case.price_term == "p" else np.log(data["p"])
        return self.result.delta - self.params[self.case.price_label] * term

    def _inverted(self):
        quality = pd.Series(0.0, self.rows.index)
        for _, rows in self.rows.groupby("t"):

            def gaps(values, rows=rows):
                market = Market(self.case, self.params, self.nodes, rows, values, self.case.pairs)
                return np.log(market.quantities(rows["p"].to_numpy()) * rows["size"] / rows["q"])

            quality[rows.index] = fsolve(gaps, np.full(len(rows), 2.0), xtol=1e-12)
        return quality

    def markets(self, rows=None, quality=None, pairs=None):
        quality = self.quality if quality is None else quality
        pairs = self.case.pairs if pairs is None else pairs
        for label, own in (self.rows if rows is None else rows).groupby("t"):
            yield label, Market(self.case, self.params, self.nodes, own, quality[own.index], pairs)

    def equilibrium(self, after, conduct=None, kept=1.0, **world):
        """Its quantities, surplus and first-order conditions."""
        margins = after.margins()
        has_surplus = self.case.features["price"] != "log"
        surplus = after.consumer_surplus() if has_surplus else None
        for label, market in self.markets(**world):
            index = market.rows.index
            prices = after.prices[index].to_numpy()
            sales = market.quantities(prices) * market.rows["size"]
            yield "quantities", after.quantities[index], sales
            total = margins["total"][index].to_numpy()
            wholesale = margins.get("wholesale", margins["total"])[index].to_numpy()
            unmet = market.unmet(conduct or self.conduct, prices, total, wholesale, kept)
            yield "conditions", 1 + unmet, np.ones(len(unmet))
            if has_surplus and (market.slopes < -0.5).all():
                yield "surplus", surplus[label], market.surplus(prices)

    def costs_at(self, after):
        """The observed costs, at the sales of a counterfactual."""
        index = after.prices.index
        growth = np.log(after.quantities / self.rows["q"][index])
        return self.unchanged.costs()[index] + self.params.get("gamma[log(q)]", 0) * growth


def no_change(trial):
    after = trial.unchanged
    yield "prices", after.prices, trial.rows["p"]
    yield from trial.equilibrium(after)
    if trial.case.features["estimator"] == "given":
        yield "true costs", after.costs(), trial.rows["cost"]


def substitution(trial):
    after = trial.unchanged
    for label, market in trial.markets():
        prices = market.rows["p"].to_numpy()
        sales = market.quantities(prices)
        slopes = market.derivatives(prices)
        apart = ~np.eye(len(prices), dtype=bool)
        yield "elasticities", after.elasticities(label), slopes * prices / sales[:, None]
        diverted = -slopes.T / np.diag(slopes)[:, None]
        yield "diversion", after.diversion_ratios(label).to_numpy()[apart], diverted[apart]
        gained = np.array([market.quantities(prices, j) - sales for j in range(len(prices))])
        found = after.long_run_diversion_ratios(label).to_numpy()
        yield "second choices", found[apart], (gained / sales[:, None])[apart]


def merger(trial):
    after = trial.change(merge=list(map(trial.case.name, "BA")))
    yield from trial.equilibrium(after, rows=trial.rows.replace({"firm": {"B": "A"}}))
    yield "costs", after.costs(), trial.costs_at(after)
    gain = (after.profits() - trial.unchanged.profits()) @ trial.rows["size"]
    yield "total profit", 1 + after.summary().totals["profit_change"], 1 + gain


def taxes_and_savings(trial):
    after = trial.change(unit_tax=0.05, ad_valorem_tax=0.1, cost_factor=0.9)
    yield from trial.equilibrium(after, kept=1 / 1.1)
    yield "costs", after.costs(), 0.9 * trial.costs_at(after)
    yield "margins", 1 + after.margins()["total"], 1 + after.prices / 1.1 - 0.05 - after.costs()


def entry_and_exit(trial):
    """Product 2 leaves, and a new firm enters market 0. `fit.data` may lack the stores."""
    params = trial.params
    data = trial.result.data
    model = trial.rows.query("t == 0 and j == 1").index
    new = {"j": ENTRANT, "firm": "E", "x": 0.3, "q": np.nan, "p": np.nan}
    entrant = trial.rows.loc[model].assign(**new).set_axis([-1])
    changed = pd.concat([data.assign(store=trial.case.data["store"]), entrant])
    quality = params.get("beta[1]", 0)
    if trial.case.features["tastes"] != "logit-normal":
        quality += 0.3 * params["beta[x]"]
    options = {}
    if "beta[1]" not in params:
        options["xi"] = pd.Series({-1: 2.5})
        quality += 2.5
    if "gamma[w]" not in params:
        options["costs"] = pd.Series({-1: 1.5})
    after = trial.change(changed, remove="j == 2", **options)
    rows = pd.concat([trial.rows.query("j != 2"), entrant])
    qualities = pd.concat([trial.quality, pd.Series({-1: quality})])
    yield from trial.equilibrium(after, rows=rows, quality=qualities)
    if "gamma[w]" in params:
        terms = {"1": 1, "w": entrant["w"][-1], "v": entrant["v"][-1]}
        terms["log(q)"] = np.log(after.quantities[-1])
        cost = sum(params.get(f"gamma[{term}]", 0) * value for term, value in terms.items())
        in_logs = trial.case.features["supply"] == "log"
        yield "entrant's cost", after.costs()[-1], np.exp(cost) if in_logs else cost
    repr(after.table())


def other_distances(trial):
    pairs = trial.case.pairs
    if trial.case.features["pairs"] != "none":
        pairs = pairs.assign(distance=pairs["distance"] / 2, stocked=pairs["stocked"].clip(0.5))
        yield from trial.equilibrium(trial.change(by_product=pairs.iloc[::-1]), pairs=pairs)


def other_conduct(trial):
    """First as the change, and then as what the observed prices show."""
    others = ["bertrand", "cournot", "monopoly", "bargaining"]
    conduct = CONDUCTS[others[trial.case.seed % len(others)]]
    after = trial.change(conduct=conduct)
    yield from trial.equilibrium(after, conduct)
    yield "costs", after.costs(), trial.costs_at(after)
    after = trial.change(observed_conduct=conduct, unit_tax=0.05)
    yield from trial.equilibrium(after, conduct)


def vertical_merger(trial):
    if trial.conduct.retailer == "store":
        pair = "B", "south"
        after = trial.change(integrate=[tuple(map(trial.case.name, pair))])
        conduct = replace(trial.conduct, integrated=[*trial.conduct.integrated, pair])
        yield from trial.equilibrium(after, conduct)
        yield "companies", sum("together changes" in note for note in after.table().notes), 1


def screens(trial):
    if not hasattr(trial.result, "pass_through"):
        return
    merging = list(map(trial.case.name, "AB"))
    cuts = trial.result.required_efficiencies(merging, conduct=trial.given)
    costs = trial.result.costs(conduct=trial.given) * (1 - cuts)
    yield "efficiencies", trial.change(merge=merging, costs=costs).prices, trial.rows["p"]
    first = trial.rows.query("t == 0").index
    step = 1e-3 * (trial.case.data["j"] == 1)
    above, below = (trial.change(unit_tax=tax).prices[first] for tax in (step, -step))
    rates = trial.result.pass_through(0, conduct=trial.given)[1].to_numpy()
    yield "pass-through", 1 + 1e-3 * rates, 1 + (above - below) / 2


def survey(trial):
    case = trial.case
    if not case.moments or case.features["survey"] == "scores":
        return
    sums = np.zeros(6)
    for _, market in trial.markets(case.data):
        prices = market.rows["p"].to_numpy()
        x = market.rows["x"].to_numpy()
        first = market.choices(prices)[0]
        shares = first @ market.masses
        incomes = first @ (market.masses * market.incomes)
        both = [(market.choices(prices, j)[0] - first) @ market.masses for j in range(len(x))]
        both = np.array(both) * (1 - np.eye(len(x)))
        sums += (
            shares.sum(),
            x @ incomes,
            x @ both @ x,
            both.sum(),
            (x > 0) @ incomes,
            (x > 0) @ shares,
        )
    expected = dict(zip([SURVEYED[0], *SECOND_CHOICES], sums[1:4] / sums[0], strict=True))
    expected[SURVEYED[1]] = sums[4] / sums[5]
    found = trial.result.survey_moments()["model"]
    yield "survey", found, [expected[text] for text in case.moments]


def saving(trial):
    path = trial.case.folder / "again.blp"
    trial.result.save(path, columns="store")
    loaded = Trial(trial.case, blp.load(path))
    yield "saved parameters", list(loaded.params.values()), list(trial.params.values())
    yield "saved costs", loaded.change(loaded.result.data).costs(), trial.unchanged.costs()
    if hasattr(trial.result, "std_errors"):
        yield "saved errors", loaded.result.std_errors.fillna(0), trial.result.std_errors.fillna(0)


GROUPS = {
    "owners": [merger, vertical_merger, substitution],
    "products": [entry_and_exit, other_distances],
    "costs": [taxes_and_savings, screens],
    "conduct": [other_conduct, survey],
}


def checks_of(features):
    return [no_change, *GROUPS[features["checks"]], saving]
