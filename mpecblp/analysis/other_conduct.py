"""A fit's prices, read as the outcome of another conduct than the one that it was fitted under."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array, Mask
from mpecblp.data.ownership import is_same_conduct
from mpecblp.data.problem import Problem
from mpecblp.data.terms import CONSTANT
from mpecblp.economics.moments import COST_FLOOR
from mpecblp.errors import listed, warn
from mpecblp.spec.declarations import has_lags

_OF_MARGINS = re.compile(r"\b(markup|cost)\b")


@dataclass(frozen=True)
class Imposed:
    """What the user imposed on a fit, under its own conduct."""

    fixed: Sequence[int] = ()  # the positions of parameters
    conditions: Sequence[str] = ()  # the targets of a calibration, or the restrictions that bind


def cost_outcome(state: DemandState) -> Array:
    """What the cost equation explains: the implied costs, or their logarithms.

    A cost that is not positive has the logarithm of a small one.
    """
    costs = state.prices - state.margins
    supply = state.design.supply
    if supply is None or supply.costs != "log":
        return costs
    return np.log(np.where(costs > 0, costs, COST_FLOOR * np.abs(state.prices).mean()))


class OtherConduct:
    """Demand stays as it was estimated. The costs, and so the cost equation, do not."""

    def __init__(self, problem: Problem, imposed: Imposed) -> None:
        self._problem = problem
        self._imposed = imposed

    def differs(self, setting: Setting) -> bool:
        return not is_same_conduct(self._problem.design.conduct, setting.markets)

    def state(self, estimated: DemandState, setting: Setting) -> DemandState:
        """The fit's demand, or a draw's, in a setting of the observed rows.

        Under another conduct, γ is estimated again from that conduct's costs c, by 2SLS:

            γ = argmin |z′(c − x·γ)|²        x: N × K, z: N × M and orthonormal
        """
        state = estimated.within(setting)
        if state.design.supply is None or not self.differs(setting):
            return state
        equation = self._problem.equations[1]
        moved = self._unfixed() & ~self._uninstrumented()
        x = equation.x[:, moved]
        z = equation.z if equation.endogenous[moved].any() else np.linalg.qr(x)[0]
        lengths = np.linalg.norm(x, axis=0)
        errors = equation.errors(cost_outcome(state), state.params)
        params = state.params.copy()
        step = np.linalg.lstsq(z.T @ x / lengths, z.T @ errors)[0] / lengths
        params[equation.parameters[moved]] += step
        return state.with_cost_equation(params)

    def _unfixed(self) -> Mask:
        """By cost term. A constant that was fixed is the level of the fit's own costs."""
        design = self._problem.design
        is_constant = np.array([term == CONSTANT for term in design.costs], dtype=bool)
        return is_constant | ~np.isin(design.gamma, self._imposed.fixed)

    def _uninstrumented(self) -> Mask:
        """By cost term: the endogenous ones, unless instruments in levels identify them."""
        equation = self._problem.equations[1]
        unfixed = self._unfixed()
        endogenous = equation.endogenous & unfixed
        if not endogenous.any() or has_lags(self._problem.design.supply):
            return endogenous
        x = equation.x[:, unfixed]
        rank = np.linalg.matrix_rank(equation.z.T @ x / np.linalg.norm(x, axis=0), tol=1e-9)
        return endogenous & (rank < unfixed.sum())

    def warn_of_conditions(self, state: DemandState) -> None:
        """Demand that was made to give some margins gives others under another conduct."""
        texts = [repr(x) for x in dict.fromkeys(self._imposed.conditions) if _OF_MARGINS.search(x)]
        if not texts or not self.differs(state.setting):
            return
        design = self._problem.design
        remedy = "Give that conduct to `Supply`, and fit again."
        if design.is_calibrated:
            remedy = "Give that `conduct` to `calibrate`."
        warn(
            f"Demand was made to meet {listed(texts)} under {design.conduct}. Under "
            f"{state.markets.conduct} the margins are others, and need not meet it. {remedy}"
        )

    def warn_of_cost_equation(self, state: DemandState) -> None:
        """For a result that uses the cost equation: where `state` could not estimate it again."""
        design = self._problem.design
        if design.supply is None or not self.differs(state.setting):
            return
        conduct = state.markets.conduct
        if (held := self._uninstrumented()).any():
            labels = listed(np.array(design.labels)[design.gamma][held])
            warn(
                f"{labels} was estimated under {design.conduct}, and no instrument in levels "
                f"estimates it under {conduct}, so it stays. Give that conduct to `Supply`, and "
                "fit again."
            )
        count = np.count_nonzero(state.prices <= state.margins)
        if design.supply.costs == "log" and count:
            warn(
                f"Under {conduct}, {count:,} costs have no logarithm, so the cost equation is no "
                "guide to an entrant's cost or to a change in costs. Give `costs`."
            )
