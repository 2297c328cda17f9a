"""Where the costs of a counterfactual may not be the ones that were meant."""

import numpy as np

from mpecblp.analysis.anchored import Anchored
from mpecblp.analysis.scale import terms_in_sales
from mpecblp.analysis.scenario import Scenario
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array, Mask
from mpecblp.data.ownership import is_same_conduct
from mpecblp.errors import InputError, warn
from mpecblp.spec.conduct import Conduct

_MANY_COSTS = 0.05  # of the rows


def warn_of_costs(scenario: Scenario, observed: DemandState, given: Anchored) -> None:
    """`given` holds the option `costs`."""
    is_implied = np.isnan(given.given)
    if is_implied.any() and not scenario.changes.constant_costs:
        observed.warn_of_moving_costs()
    scenario.other_conduct.warn_of_conditions(observed)
    if _uses_cost_equation(scenario, observed, is_implied):
        scenario.other_conduct.warn_of_cost_equation(observed)
    _warn_of_calibrated_entrants(scenario, is_implied)
    _warn_of_negative_costs(scenario, observed)
    _warn_of_reversed_factor(scenario, observed, given)
    _warn_of_foreign_costs(scenario, observed, given)


def _uses_cost_equation(scenario: Scenario, observed: DemandState, is_implied: Mask) -> bool:
    """Whether it moves costs with sales, or gives some row a cost other than its own."""
    design = scenario.problem.design
    if design.supply is None:
        return False
    if terms_in_sales(design, observed.table) and not scenario.changes.constant_costs:
        return True
    stays = np.isclose(scenario.implied_costs(observed), scenario.own_costs(observed))
    return bool((is_implied & ~stays).any())


def _warn_of_calibrated_entrants(scenario: Scenario, is_implied: Mask) -> None:
    """A calibration's cost equation is just a constant, and only there to keep the conduct."""
    design = scenario.problem.design
    entering = is_implied & (scenario.origin < 0)
    if design.is_calibrated and design.supply is not None and entering.any():
        warn(
            f"A calibration says nothing of the cost of the entrant in "
            f"{scenario.table.where(entering)}, which gets the mean cost of all products. Give "
            "`costs`."
        )


def _warn_of_negative_costs(scenario: Scenario, observed: DemandState) -> None:
    """A fit's concerns cover only its own conduct."""
    if scenario.other_conduct.differs(observed.setting):
        negative = scenario.own_costs(observed) < 0
        if negative.mean() > _MANY_COSTS:
            warn(
                f"{negative.sum():,} of {len(negative):,} marginal costs are negative under "
                f"{scenario.conducts[0]}, so that conduct hardly explains the observed prices."
            )


def _warn_of_reversed_factor(scenario: Scenario, observed: DemandState, given: Anchored) -> None:
    """A factor below one raises a negative cost."""
    costs = np.where(np.isnan(given.given), scenario.implied_costs(observed), given.given)
    scaled = {
        "`cost_factor`": scenario.cost_factor != 1,
        "the factor in `costs`": given.is_scaled,
    }
    for name, is_scaled in scaled.items():
        if (is_reversed := is_scaled & (costs < 0)).any():
            warn(
                f"In {scenario.table.where(is_reversed)} the marginal cost is negative, so {name} "
                "has the wrong sign there: a saving raises the cost, and an increase lowers it. "
                "Give the change in money, as costs=fit.costs() - saving."
            )


def _warn_of_foreign_costs(scenario: Scenario, observed: DemandState, given: Anchored) -> None:
    """`fit.costs()` has the fit's own conduct, whatever the counterfactual's."""
    before, after = scenario.conducts
    if np.isnan(given.given).all():
        return
    following_own = _part_following(given.given, scenario.own_costs(observed))
    if following_own == 1:
        return
    for conduct in dict.fromkeys([scenario.problem.design.conduct, after]):
        if is_same_conduct(conduct, observed.markets):
            continue
        following = _part_following(given.given, _costs_under(conduct, scenario, observed))
        if following > max(0.5, following_own):
            warn(
                f"`costs` follow those that the prices imply under {conduct}, but the observed "
                f"prices are taken to come from {before}. The gap between the two then counts as "
                "a change in costs. Give fit.costs(conduct=...) and `observed_conduct` one conduct."
            )
            return


def _costs_under(conduct: Conduct, scenario: Scenario, observed: DemandState) -> Array:
    try:
        return scenario.own_costs(observed.within(observed.setting.with_conduct(conduct)))
    except InputError:  # the observed rows do not suit that conduct
        return np.full(len(scenario.table), np.nan)


def _part_following(given: Array, implied: Array) -> float:
    """The part of the given costs that are the implied ones, but for a shared factor or amount."""
    known = ~np.isnan(given + implied)
    if not known.any():
        return 0.0
    follows = np.isclose(given[known], implied[known], rtol=1e-9, atol=0)
    follows |= Anchored(given[known], implied[known]).is_scaled
    gaps = (given - implied)[known]
    if (is_shifted := np.isclose(gaps, np.median(gaps), rtol=1e-9, atol=0)).sum() > 1:
        follows |= is_shifted
    return float(follows.mean())
