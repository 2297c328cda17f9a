"""The GMM objective, its sandwich and optimal instruments in plain NumPy, with dummies."""

import numpy as np
import pandas as pd
from scipy import linalg

from random_models.cases import SUPPLY_INSTRUMENTS
from random_models.plain_demand import markets_of, term_values

_STEP = 1e-30
COST_FLOOR = 1e-3  # of the price


def fitted(columns, values):
    return columns @ np.linalg.lstsq(columns, values)[0]


def basis(columns):
    """Orthonormal columns with the same span. GMM depends on nothing else."""
    lengths = np.linalg.norm(columns, axis=0)
    return linalg.orth(columns[:, lengths > 1e-9] / lengths[lengths > 1e-9], rcond=1e-9)


def dummies(data, names):
    blocks = [pd.get_dummies(data[name]).to_numpy(float) for name in names]
    return np.hstack([np.empty((len(data), 0)), *blocks])


class World:
    """Prices and shares, and the errors that any parameters imply for them."""

    def __init__(self, case, prices, shares):
        self.features, self.data = case.features, case.data
        self.prices, self.shares = np.asarray(prices), np.asarray(shares)
        self.markets = markets_of(case, case.data, case.ownership)

    def by_row(self, function):
        """The results of a function of a market and its rows' positions, in the data's order."""
        markets = self.markets.values()
        values = np.concatenate([function(market, market.at) for market in markets])
        return values[np.argsort(np.concatenate([market.at for market in markets]))]

    def quality(self, params, near=None):
        return self.by_row(
            lambda market, at: market.quality(
                params, self.prices[at], self.shares[at], None if near is None else near[at]
            )
        )

    def costs(self, params, quality):
        return self.prices - self.by_row(
            lambda market, at: market.margins(params, quality[at], self.prices[at])
        )

    def errors(self, params, near=None):
        """ξ and, with supply, ω, one a row. They still hold the absorbed effects."""
        quality = self.quality(params, near)
        errors = [quality - params.get("beta[1]", 0)]
        if self.features.costs:
            costs = self.costs(params, quality)
            if self.features.costs == "log":
                safe = np.where(costs.real > (floor := COST_FLOOR * self.prices), costs, floor)
                costs = np.log(safe) + (costs / safe - 1) - (costs / safe - 1) ** 2 / 2
            shifted = sum(params[f"gamma[{name}]"] * self.data[name].to_numpy() for name in "wv")
            errors.append(costs - shifted - params.get("gamma[1]", 0))
        return np.array(errors)

    def slopes(self, params, labels):
        """The errors' derivatives, equations × rows × labels."""
        near = self.quality(params)
        moved = [self.errors(params | {k: params[k] + 1j * _STEP}, near) for k in labels]
        shape = len(labels), 1 + bool(self.features.costs), len(near)
        return np.reshape(moved, shape).transpose(1, 2, 0).imag / _STEP


class Gmm:
    """Under the declared instruments, or else those given for each equation."""

    def __init__(self, case, instruments=None):
        self.case, self.features, data = case, case.features, case.data
        self.world = World(case, data["prices"], data["shares"])
        self.free = [label for label in case.truth if label not in case.options["fixed"]]
        absorbed = self.features.absorbed[: 1 + bool(self.features.costs)]
        self._effects = [basis(dummies(data, names)) if names else None for names in absorbed]
        instruments = instruments or [
            self._columns(0, ["x", "y", *case.instruments]),
            self._columns(1, ["w", "v", *SUPPLY_INSTRUMENTS]),
        ]
        self.z = [basis(self._within(k, instruments[k])) for k in range(len(absorbed))]

    def _columns(self, equation, names):
        constant = [] if self.features.absorbed[equation] else ["one"]
        return self.case.data.assign(one=1.0)[constant + names].to_numpy()

    def _within(self, equation, values):
        effects = self._effects[equation]
        return values if effects is None else values - effects @ (effects.T @ values)

    def errors(self, params):
        return np.array([self._within(k, e) for k, e in enumerate(self.world.errors(params))])

    def _stacked(self, values):
        return np.concatenate([z.T @ value for z, value in zip(self.z, values, strict=True)])

    def moments(self, params):
        return self._stacked(self.errors(params))

    def jacobian(self, params):
        return self._stacked(self.world.slopes(params, self.free))

    def moment_covariance(self, params):
        pairs = list(zip(self.z, self.errors(params), strict=True))
        if self.features.covariance == "unadjusted":
            pairs = [(z, e - self.features.center * e.mean()) for z, e in pairs]
            return np.block([[np.mean(e * f) * z.T @ y for y, f in pairs] for z, e in pairs])
        parts = np.hstack([z * e[:, None] for z, e in pairs])
        parts -= self.features.center * parts.mean(axis=0)
        if self.features.covariance == "clustered":
            parts = dummies(self.case.data, ["cluster"]).T @ parts
        return parts.T @ parts

    def weight(self, earlier):
        """The efficient one at the estimate of the step before, or 2SLS if there is none."""
        if earlier is None:
            return np.eye(sum(z.shape[1] for z in self.z))
        return np.linalg.inv(self.moment_covariance(earlier))

    def optimal_instruments(self, params):
        """For each equation, the expected derivatives of the errors, and the exogenous terms."""
        features, errors = self.features, self.errors(params)
        linear = [t for t in features.terms if t not in features.lognormal_signs]
        exogenous = [term for term in linear if "prices" not in term]
        given = ("beta[1]", "gamma", *(f"beta[{term}]" for term in exogenous))
        labels = [label for label in self.free if not label.startswith(given)]
        world, surprises = self._expected(params, errors, linear)
        slopes = world.slopes(params, labels)
        for term, surprise in surprises.items():
            if f"beta[{term}]" in labels:
                slopes[0][:, labels.index(f"beta[{term}]")] -= surprise
        slopes = np.einsum("ab,bnk->ank", np.linalg.inv(np.atleast_2d(np.cov(errors))), slopes)
        shared = [self._columns(0, exogenous)]
        shared += [self._columns(1, ["w", "v"])] if features.costs else []
        return [np.hstack([slope, *shared]) for slope in slopes]

    def _expected(self, params, errors, linear):
        """The world without errors, and how far each term's prediction is from its value there."""
        observed, data = self.world, self.case.data
        quality, surprises = observed.quality(params), {}
        expected = quality - errors[0]
        if self.features.costs:
            costs = observed.costs(params, quality)
            costs = costs / np.exp(errors[1]) if self.features.costs == "log" else costs - errors[1]
            prices = observed.by_row(
                lambda m, at: m.equilibrium(params, expected[at], costs[at], observed.prices[at])
            )
        else:  # each term in the price is predicted by a regression of its own
            predictors = np.hstack([self.z[0], dummies(data, self.features.absorbed[0])])
            prices = fitted(predictors, observed.prices)
            before, after = term_values(data, observed.prices), term_values(data, prices)
            for term in (term for term in linear if "prices" in term):
                surprises[term] = fitted(predictors, before[term][0]) - after[term][0]
                expected = expected + params[f"beta[{term}]"] * surprises[term]
        shares = observed.by_row(lambda m, at: m.demand(params, expected[at], prices[at])[0])
        return World(self.case, prices, shares), surprises
