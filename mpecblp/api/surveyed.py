"""What a fit says of surveys, and the second pass that optimal micro moments take."""

import numpy as np
import pandas as pd

from mpecblp.data.problem import Problem
from mpecblp.data.survey.frame import Frame
from mpecblp.data.survey.moments import Frozen, about
from mpecblp.data.survey.scores import ScorePoint
from mpecblp.data.survey.simulation import simulated_records
from mpecblp.data.survey.values import SECOND
from mpecblp.errors import InputError
from mpecblp.estimators.estimator import Estimator
from mpecblp.inference.estimate import Estimate
from mpecblp.spec.declarations import Agents
from mpecblp.spec.survey import Survey


def survey_table(problem: Problem, estimate: Estimate) -> pd.DataFrame:
    rows, surveys, names = list[tuple[float, ...]](), list[str](), list[str]()
    for block in problem.surveys:
        span = problem.moments.rows[problem.moments.blocks.index(block)]
        fitted = block.observed - estimate.moments[span] * block.scales
        errors = np.sqrt(np.diag(estimate.moment_cov)[span]) * block.scales
        rows += zip(block.observed, fitted, errors, strict=True)
        surveys, names = surveys + [block.survey.name] * len(block.names), names + block.names
    index = pd.MultiIndex.from_arrays([surveys, names], names=["survey", "moment"])
    return pd.DataFrame(rows, index, ["observed", "model", "std_error"], dtype=float)


def with_scores(estimator: Estimator, estimate: Estimate) -> Problem:
    """The problem in which each optimal survey matches its scores at this estimate."""
    problem, space = estimator.problem, estimator.space
    tastes = np.array([each.parameter for each in problem.design.loadings], dtype=np.intp)
    positions = tastes[space.free[tastes]]
    if not len(positions):
        raise InputError(
            "A survey with optimal=True matches the scores of the σ, π and ρ that are estimated, "
            "and none is. Free one, or give the survey `moments` and optimal=False."
        )
    slopes = estimator.system.error_slopes(estimate.params)[0][:, positions]
    point = ScorePoint(estimate.params, estimate.delta, positions, space.scale[positions], slopes)
    optimal = {
        survey.name: Frozen(None, point) for survey, _ in problem.design.surveys if survey.optimal
    }
    return problem.with_surveys(problem.frozen | optimal)


def simulate_survey(
    problem: Problem, agents: Agents, estimate: Estimate, survey: Survey, second: bool, seed: int
) -> pd.DataFrame:
    markets, people = problem.markets, problem.markets.population.people
    with about(survey):
        frame = Frame(survey, markets, problem.shares, 0)
        frame.check([])
        second = second or SECOND in frame.weight.axes or survey.removes is not None
        entries = [*agents.nodes, *filter(None, [agents.weight])]
        hidden = [name for entry in entries for name in people.matching(entry)] if people else []
        return simulated_records(
            frame,
            lambda: frame.joints(estimate.params, estimate.delta, second),
            second,
            hidden,
            np.random.default_rng(seed),
        )
