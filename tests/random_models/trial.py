"""One case as mpecblp fits it, with what the oracles make of that fit."""

from functools import cached_property

import numpy as np

from random_models.peer import Peer
from random_models.plain_gmm import COST_FLOOR, Gmm


class Trial:
    """Each oracle works at the estimate of `fit`, and builds its own instruments and weight."""

    def __init__(self, case, fits, options):
        self.case, self.features, self.data = case, case.features, case.data
        self.fits, self._options = fits, options
        self._method = sorted(fits)[self.features.seed % len(fits)]
        self.fit = fits[self._method]
        self.params = self.fit.params.to_dict()

    @cached_property
    def preliminary(self):
        """The fit at which optimal instruments are built."""
        options = self._options | {"optimal_instruments": False}
        return self.case.model.fit(method=self._method, **options)

    def first_step(self, fit):
        """The estimate behind the weight of a fit under the declared instruments, if any."""
        return fit.optima.iloc[0][fit.params.index].to_dict() if self.features.steps > 1 else None

    @cached_property
    def gmm(self):
        gmm = Gmm(self.case)
        if self.features.optimal:
            return Gmm(self.case, gmm.optimal_instruments(self.preliminary.params.to_dict()))
        return gmm

    @cached_property
    def weight(self):
        return self.gmm.weight(None if self.features.optimal else self.first_step(self.fit))

    @cached_property
    def jacobian(self):
        return self.gmm.jacobian(self.params)

    @cached_property
    def quality(self):
        return self.gmm.world.quality(self.params)

    @cached_property
    def costs(self):
        return self.gmm.world.costs(self.params, self.quality)

    @cached_property
    def markets(self):
        """The smallest market, the largest and two others."""
        sizes = self.data.groupby("market").size()
        return {t: self.gmm.world.markets[t] for t in (sizes.idxmin(), sizes.idxmax(), 0, 1)}

    @cached_property
    def peer(self):
        return Peer(self.case, self.gmm.z if self.features.optimal else None)

    @cached_property
    def results(self):
        """PyBLP's."""
        if self.features.optimal:
            return self.peer.at(self.params)
        return self.peer_results(self.peer, self.fit)

    def peer_results(self, peer, fit):
        earlier = self.first_step(fit)
        return peer.at(fit.params.to_dict(), earlier and peer.at(earlier).updated_W)

    @cached_property
    def peer_applies(self):
        """PyBLP has no ρ outside [0, 1), and no logarithm of a cost near or below zero."""
        points = [self.params, self.first_step(self.fit) or {}]
        rho = np.array([x for point in points for k, x in point.items() if k.startswith("rho")])
        if not ((rho >= 0) & (rho < 0.99)).all():
            return False
        world = self.gmm.world
        costs = (world.costs(point, world.quality(point)) for point in points if point)
        return self.features.costs != "log" or all(
            (c > COST_FLOOR * world.prices).all() for c in costs
        )

    @property
    def identified(self):
        """Otherwise the standard errors are mostly rounding, and the fit says so."""
        return not self.fit.diagnostics["weakly_identified"]
