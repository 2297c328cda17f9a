"""The other optima of a search, and whether each tells another story."""

import numpy as np

from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array
from mpecblp.estimators.diagnostics import Rival
from mpecblp.estimators.system import System
from mpecblp.search.optimum import Listed
from mpecblp.search.space import Mirror, Space

_MOST = 3  # that are examined, since each costs an inversion
_OTHER_ELASTICITY = 0.1  # the relative gap in the mean own elasticity that makes another story
_CLOSE_FACTOR = 2.0  # where the moments are rejected, a χ² test between optima means little
_CLOSE_LEVEL = 0.01


def described(
    system: System, space: Space, optima: list[Listed], unit: float | None
) -> list[Rival]:
    """The optima after the first that tell another story than it does.

    A GMM objective rises by `unit` for each unit of χ². Without one, it is minus a log likelihood.
    """
    twins = optima[0].get("twins", []) if optima else []
    if not (others := twins + optima[1:]):
        return []
    design, best = system.problem.design, np.array(optima[0]["params"])
    tastes = np.isin(np.arange(len(best)), [loading.parameter for loading in design.loadings])
    mirror, metric = (
        Mirror.of(design.sigma_columns, space, tastes),
        space.metric[np.ix_(tastes, tastes)],
    )
    labels = [design.labels[k] for k in np.flatnonzero(tastes)]
    elasticity, found = _mean_elasticity(system, best), []
    for other in others[:_MOST]:
        params = np.array(other["params"])
        its = _mean_elasticity(system, params)
        x, y = (params * space.scale)[tastes], (best * space.scale)[tastes]
        alike, gap = mirror.alike(x, y, metric), np.abs(mirror.like(x, y) - y)
        ridge = np.isclose(other["objective"], optima[0]["objective"], rtol=1e-6, atol=0)
        if not (alike or ridge) or abs(its - elasticity) > _OTHER_ELASTICITY * abs(elasticity):
            close = is_close(other["objective"], optima[0]["objective"], len(system.theta), unit)
            rival = Rival(
                objective=other["objective"],
                against=optima[0]["objective"],
                elasticity=its,
                elasticity_against=elasticity,
                params=other["params"],
                close=close,
                twin=other in twins,
                differs_most=labels[gap.argmax()] if len(gap) else None,
            )
            found.append(rival)
    return found


def is_close(objective: float, best: float, parameters: int, unit: float | None) -> bool:
    """Whether the data can hardly tell an optimum from the best."""
    from scipy.special import chdtri

    critical = chdtri(max(parameters, 1), _CLOSE_LEVEL)
    if unit is None:
        return bool(2 * (objective - best) < critical)
    return bool(objective - best < critical * unit or objective < _CLOSE_FACTOR * best)


def _mean_elasticity(system: System, params: Array) -> float:
    """NaN if demand has no price."""
    markets = system.problem.markets
    if not markets.design.is_priced or (solution := system.solve(params)) is None:
        return np.nan
    state = DemandState(Setting(markets), params, system.outcomes(solution, params)[0])
    return float(state.own_elasticities().mean())
