"""What an economist should know before trusting a converged fit. A sound fit has none of these."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpecblp.analysis.sales_terms import built_from_sales
from mpecblp.api.demand_concerns import costs_at_floor, of_demand
from mpecblp.api.inference_concerns import of_inference
from mpecblp.api.surveyed import survey_table
from mpecblp.arrays import Array
from mpecblp.concern import Concern, gravest_first
from mpecblp.data.design import Design
from mpecblp.data.paired_prices import built_from_price, held_price
from mpecblp.data.problem import Problem
from mpecblp.errors import listed
from mpecblp.estimators.diagnostics import Diagnostics, Rival, Target
from mpecblp.estimators.weighting import weighs_at_start
from mpecblp.inference.estimate import Estimate
from mpecblp.spec.methods import FitOptions

MANY_EFFECTS = 0.1  # of the rows
UNBALANCED = 20.0  # the ratio of the standard deviations of ξ and ω, either way round
MISSED = 5.0  # standard errors between a survey's statistic and the model's
SAME_ELASTICITY = 0.05  # the relative gap within which two optima tell one story
MISSED_TARGET = 0.01  # of a calibration's target
ZERO_IN_GMM = (
    "the other errors allow for estimating its variance. Use taste_variances or profile_interval "
    "for it, or take it out of `random`."
)
ZERO_IN_LIKELIHOOD = "the other errors take it as known. Consider taking it out of `random`."


def of_gmm(problem: Problem, options: FitOptions, estimate: Estimate) -> list[Concern]:
    notes, design = estimate.diagnostics, problem.design
    economic = [
        *of_demand(problem.markets, estimate.params, estimate.delta),
        *costs_at_floor(notes),
    ]
    found = [
        *of_rivals(notes.rivals or [], bool(economic)),
        *of_inference(problem, options, estimate),
        *of_limits(design, estimate.params, notes, ZERO_IN_GMM),
        *economic,
        *_sales_held_fixed(problem, options),
        *_price_held_fixed(problem),
        *_unbalanced(problem, options, estimate),
        *_missed(problem, estimate),
    ]
    return gravest_first(found)


def of_likelihood(
    problem: Problem, params: Array, delta: Array, notes: Diagnostics
) -> list[Concern]:
    economic = list(of_demand(problem.markets, params, delta))
    limits = of_limits(problem.design, params, notes, ZERO_IN_LIKELIHOOD)
    rivals = of_rivals(notes.rivals or [], bool(economic))
    return gravest_first(
        [*rivals, *limits, *economic, *_price_held_fixed(problem), *of_effects(problem)]
    )


def of_effects(problem: Problem) -> Iterator[Concern]:
    """In a likelihood they are incidental parameters."""
    absorb, rows = problem.equations[0].absorb, len(problem.shares)
    if absorb.effects and absorb.parameters > MANY_EFFECTS * rows:
        yield Concern(
            "incidental_effects",
            f"The likelihood has {absorb.parameters:,} absorbed effects for {rows:,} rows. With so "
            "few rows for each, the variances and the random tastes are biased, and intervals too "
            "narrow. Compare with GMM, which effects do not bias.",
        )


def of_calibration(
    problem: Problem, estimate: Estimate, targets: Sequence[Target], gaps: Array, bound: list[str]
) -> list[Concern]:
    """`gaps` are relative to the targets, and `bound` has the parameters that are at one."""
    found, worst = [], targets[int(gaps.argmax())]
    if gaps.max() > MISSED_TARGET:
        text = (
            f"The model cannot meet all targets, and misses {worst['target']!r} most: it gives "
            f"{worst['model']:.4g}. Take out a target, or add a parameter such as a nest."
        )
        found.append(Concern("missed_target", text))
    if bound:
        text = f"The targets put {listed(bound)} at a bound. Check the targets, or the `bounds`."
        found.append(Concern("at_bound", text))
    found += of_limits(
        problem.design, estimate.params, replace(estimate.diagnostics, at_zero=[]), ""
    )
    return gravest_first([*found, *of_demand(problem.markets, estimate.params, estimate.delta)])


def of_rivals(rivals: Sequence[Rival], doubtful: bool) -> Iterator[Concern]:
    """A rival counts if it fits nearly as well, or if the fit itself is `doubtful`."""
    advice = (
        ' diagnostics["rivals"] has its parameters. Check that your conclusions hold there too.'
    )
    for rival in _other_stories([rival for rival in rivals if rival["close"] or doubtful])[:2]:
        figures = f"objective {rival['objective']:.6g} against {rival['against']:.6g}"
        if np.isfinite(rival["elasticity"]):
            figures += (
                f", mean own elasticity {rival['elasticity']:.3g} against "
                f"{rival['elasticity_against']:.3g}"
            )
        if label := rival.get("differs_most"):
            figures += f", and {label} differs most"
        if rival["twin"]:
            yield Concern(
                "rival_optimum",
                f"Other signs of σ give a rival optimum: {figures}. Only the asymmetry of the "
                "nodes can do that, so give `Agents` more draws or a quadrature.",
            )
        elif rival.get("root"):
            yield Concern(
                "rival_optimum",
                "The moments of the optimal instruments have a rival root, which tells another "
                f"story: the declared instruments' {figures}.{advice}",
            )
            advice = " Check that one too."
        else:
            when = "Before the optimal instruments, a" if rival.get("earlier") else "A"
            yield Concern(
                "rival_optimum",
                f"{when} rival optimum tells another story: {figures}.{advice}",
            )
            advice = " Check that one too."


def _other_stories(rivals: Sequence[Rival]) -> list[Rival]:
    """Without any whose mean elasticity is that of the fit, or of an earlier rival."""
    kept: list[Rival] = []
    for rival in rivals:
        known = [rival["elasticity_against"], *(other["elasticity"] for other in kept)]
        if not np.isclose(rival["elasticity"], known, rtol=SAME_ELASTICITY, atol=0).any():
            kept.append(rival)
    return kept


def of_limits(design: Design, params: Array, notes: Diagnostics, advice: str) -> Iterator[Concern]:
    zero, bound = notes.at_zero or [], notes.at_bound or []
    if zero:
        where = "At a bound" if set(zero) & set(bound) else "At zero"
        yield Concern(
            "at_zero",
            f"{where}: {listed(zero, 10)}. A σ of zero has no standard error, and {advice}",
        )
    if pressed := [label for label in bound if label not in zero]:
        cure = "Widen the bounds, or hold the parameter by `fixed` and say so."
        labels = np.array(design.labels)[design.rho]
        if set(pressed) <= set(labels[np.abs(params[design.rho]) < 1e-6]):
            cure = (
                "A ρ is not negative by default, and at zero its nests play no part. Take them "
                "out or try others, or hold it by `fixed` and say so."
            )
        yield Concern(
            "at_bound",
            f"At a bound: {listed(pressed, 10)}. There the estimate is not normally distributed, "
            "so z, p and the interval do not hold, and the other parameters' errors are only "
            f"approximate. {cure}",
        )
    for k in design.rho:
        if not design.choice.domain.contains(params[[k]]):
            yield Concern(
                "rho_range",
                f"{design.labels[k]} is estimated at {params[k]:.4g}, outside [0, 1), where nested "
                "logit is not consistent with utility maximisation. Its standard errors remain "
                "valid, but elasticities and counterfactuals have no economic meaning. Check the "
                "nests and the instruments.",
            )
    if len(design.choice.levels) > 1:
        for outer, inner in itertools.pairwise(design.rho):
            if params[outer] > params[inner] + 1e-8:
                wide, narrow = design.labels[outer], design.labels[inner]
                yield Concern(
                    "nest_order",
                    f"{wide} = {params[outer]:.4g} exceeds {narrow} = {params[inner]:.4g}, so this "
                    "nested logit is not consistent with utility maximisation. List the nests in "
                    f'another order, or impose restrictions="{narrow} >= {wide}".',
                )


def _sales_held_fixed(problem: Problem, options: FitOptions) -> Iterator[Concern]:
    if problem.design.supply is None and not options.restrictions:
        return
    if terms := built_from_sales(problem.design.terms, problem.markets):
        yield Concern(
            "sales_term",
            f"The demand term {listed(terms)} is built from sales, but is held fixed in the "
            "markups and elasticities that a supply side or a restriction uses. For a nested "
            "logit, take it out and give Demand(nest=...).",
        )


def _price_held_fixed(problem: Problem) -> Iterator[Concern]:
    if terms := built_from_price(problem.markets):
        yield Concern("price_by_product", held_price(terms))


def _unbalanced(problem: Problem, options: FitOptions, estimate: Estimate) -> Iterator[Concern]:
    by_2sls = isinstance(options.weighting, str) and not weighs_at_start(problem, options)
    is_exact = len(estimate.moments) == estimate.directions.shape[1]  # so no weight matters
    if len(estimate.errors) < 2 or is_exact or not by_2sls or isinstance(options.steps, str):
        return
    xi, omega = estimate.errors.std(axis=1)
    if max(xi, omega) > UNBALANCED * min(xi, omega):
        yield Concern(
            "unbalanced_weight",
            f"The first-step weight is unbalanced: it adds ξ (standard deviation {xi:.3g}) to ω "
            f"({omega:.3g}) as they are, and so all but ignores "
            f"{'demand' if omega > xi else 'supply'}. Give initial_update=True, under which the "
            "estimate does not depend on the units of money.",
        )


def _missed(problem: Problem, estimate: Estimate) -> Iterator[Concern]:
    if not problem.surveys:
        return
    table = survey_table(problem, estimate)
    gaps = ((table["observed"] - table["model"]) / table["std_error"]).abs()
    if gaps.max() > MISSED:
        (survey, moment), row = gaps.idxmax(), table.iloc[gaps.argmax()]
        yield Concern(
            "missed_survey",
            f"The model misses {(gaps > MISSED).sum()} of the surveys' statistics by over "
            f"{MISSED:g} standard errors. The worst is {moment} in {survey!r}: "
            f"{row['observed']:.4g} against {row['model']:.4g}. Check that the survey samples the "
            "population of the shares and the agents, and that the model can fit it.",
        )
