"""A `World` in plain NumPy, under two levels of nests, of which one level and none are cases."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import linalg, optimize


class Market:
    def __init__(self, data, agents, params):
        self.rows, self.params = data.index, params
        self.x, self.p, self.s, self.f = (data[c].to_numpy() for c in "xpsf")
        self.w, self.d, nu0, nu1 = (agents[c].to_numpy() for c in ("mass", "d", "nu0", "nu1"))
        self.nu = nu0, nu1
        self.nest = np.equal.outer(*[data["h"].to_numpy()] * 2)
        self.subnest = self.nest & np.equal.outer(*[data.get("g", data["j"]).to_numpy()] * 2)

    def tastes(self):
        get = self.params.get
        return get("sigma[x]", 0) * self.nu[0] + get("pi[x,d]", 0) * self.d

    def probabilities(self, delta):
        outer = 1 - self.params.get("rho", 0)
        inner = 1 - self.params.get("rho_sub", 1 - outer)
        kernel = np.exp((delta[:, None] + np.outer(self.x, self.tastes())) / inner)
        low = self.subnest @ kernel
        within = kernel * low ** (inner / outer - 1)
        high = self.nest @ within
        attraction = within * high ** (outer - 1)
        return attraction / (1 + attraction.sum(axis=0))

    def shares(self, delta):
        return self.probabilities(delta) @ self.w

    def by_delta(self, delta):
        """∂s_j/∂δ_k, by complex steps."""
        steps = 1e-30j * np.eye(len(delta))
        return np.column_stack([self.shares(delta + step).imag for step in steps]) * 1e30

    def by_price(self, delta):
        return self.params["beta[p]"] * self.by_delta(delta)

    def inverted(self, delta):
        for _ in range(20):
            shares = self.shares(delta)
            if np.abs(gap := np.log(shares / self.s)).max() < 1e-13:
                return delta
            delta = delta - np.linalg.solve(self.by_delta(delta), shares * gap)
        raise AssertionError("The shares were not inverted.")

    def weights(self, rivals, firms=None):
        return np.where(np.equal.outer(*[self.f if firms is None else firms] * 2), 1.0, rivals)

    def margins(self, delta, rivals=0.0, firms=None):
        response = self.weights(rivals, firms) * self.by_price(delta).T
        return -np.linalg.solve(response, self.shares(delta))

    def merged_prices(self, delta, firms, rivals=0.0):
        costs = self.p - self.margins(delta, rivals)

        def gap(p):
            moved = delta + self.params["beta[p]"] * (p - self.p)
            return p - costs - self.margins(moved, rivals, firms)

        return optimize.root(gap, self.p, tol=1e-13).x


def markets(world, params):
    agents = world.agent_data.groupby("t")
    return [Market(d, agents.get_group(t), dict(params)) for t, d in world.data.groupby("t")]


class GMM:
    """The sums z′ξ and z′ω, then whatever `further(markets, deltas)` gives."""

    def __init__(self, world, fit, further=lambda *_: [], rivals=0.0):
        self.markets, self.labels = markets(world, fit.params), list(fit.params.index)
        self.further, self.rivals, self.supply = further, rivals, world.supply
        self.deltas = [fit.delta[m.rows].to_numpy() for m in self.markets]  # only a start
        data = world.data.loc[np.concatenate([m.rows for m in self.markets])].assign(one=1.0)
        self.x, self.shifters = data[["one", "x", "p"]].to_numpy(), data[["one", "w"]].to_numpy()
        self.z = [data[["one", "x", *world.demand.instruments]].to_numpy()]
        if self.supply:
            self.z.append(data[["one", "w", *self.supply.instruments]].to_numpy())

    def parts(self, values):
        params = dict(zip(self.labels, values, strict=True))
        for market in self.markets:
            market.params = params
        deltas = [m.inverted(d) for m, d in zip(self.markets, self.deltas, strict=True)]
        errors = [np.concatenate(deltas) - self.x @ values[:3]]
        if self.supply:
            pairs = zip(self.markets, deltas, strict=True)
            costs = np.concatenate([m.p - m.margins(d, self.rivals) for m, d in pairs])
            errors.append(costs - self.shifters @ values[-2:])
        scores = np.hstack([z * e[:, None] for z, e in zip(self.z, errors, strict=True)])
        return scores, self.further(self.markets, deltas)

    def moments(self, values):
        scores, further = self.parts(values)
        return np.append(scores.sum(axis=0), further)

    def jacobian(self, values):
        steps = 1e-5 * np.eye(len(values))
        changes = [self.moments(values + h) - self.moments(values - h) for h in steps]
        return np.column_stack(changes) / 2e-5

    def first_weight(self, *own):
        return linalg.block_diag(*(np.linalg.inv(z.T @ z) for z in self.z), *own)

    def spread(self, values, *own):
        scores = self.parts(values)[0]
        return linalg.block_diag(len(scores) * np.cov(scores.T, bias=True), *own)

    def check(self, fit, weight, *own, directions=None):
        """The fit's objective, that it is stationary along `directions`, and its covariance."""
        values = fit.params.to_numpy()
        directions = np.eye(len(values)) if directions is None else directions
        m, slope = self.moments(values), self.jacobian(values) @ directions
        response = directions @ np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight)
        cov = response @ self.spread(values, *own) @ response.T
        assert fit.converged
        assert_allclose(fit.objective, m @ weight @ m, rtol=1e-7)
        assert_allclose(response @ m, 0, atol=1e-6)
        assert_allclose(fit.std_errors, np.sqrt(np.diag(cov)), rtol=1e-6, atol=1e-10)
        return cov
