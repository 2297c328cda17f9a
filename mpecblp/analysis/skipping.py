"""A counterfactual without the markets that have no equilibrium."""

from dataclasses import replace

import numpy as np

from mpecblp.analysis.conditions import Pricing
from mpecblp.analysis.scenario import Scenario
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Mask


class SolvedPart:
    """Cuts what was computed for all of a scenario's rows down to those of the solved markets."""

    def __init__(self, whole: Scenario, failed: Mask) -> None:
        """`failed` is by market of the scenario."""
        self.scenario = whole
        self._rows = np.arange(len(whole.table))
        self._is_whole = not failed.any()
        if failed.any():
            self.scenario, self._rows = whole.without(failed)

    def state(self, whole: DemandState) -> DemandState:
        if self._is_whole:
            return whole
        setting = self.scenario.setting.at_prices(whole.prices[self._rows])
        delta = whole.delta[self._rows]
        return DemandState(setting, whole.params, delta, whole.swallowed, whole.threads)

    def pricing(self, whole: Pricing) -> Pricing:
        if self._is_whole:
            return whole
        rows = self._rows
        scale = whole.scale
        if scale is not None:
            table = scale.table.take(rows)
            scale = replace(scale, table=table, sizes=scale.sizes[rows], factor=scale.factor[rows])
        taxes = whole.unit_tax[rows], whole.ad_valorem[rows]
        return Pricing(whole.costs[rows], *taxes, whole.fixed[rows], scale)
