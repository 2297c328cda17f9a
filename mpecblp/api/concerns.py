"""What an economist should know before trusting a converged fit. A sound fit has none of these."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpecblp.analysis.sales_terms import built_from_sales
from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.api.surveyed import survey_table
from mpecblp.arrays import Array
from mpecblp.data.design import Design
from mpecblp.data.markets import Markets
from mpecblp.data.problem import Problem
from mpecblp.economics.moments import COST_FLOOR
from mpecblp.errors import InputError, listed
from mpecblp.estimators.diagnostics import Diagnostics, Rival, Target
from mpecblp.estimators.weighting import weighs_at_start
from mpecblp.inference.estimate import Estimate
from mpecblp.spec.methods import FitOptions

MANY_AGENTS = 0.05  # of the weight
MANY_RISING = 0.01  # of the products
MANY_COSTS, MANY_UNMODELLED_COSTS = 0.05, 0.25  # with a supply side, and without
MANY_EFFECTS = 0.1  # of the rows
FEW_CLUSTERS = 30
UNBALANCED = 20.0  # the ratio of the standard deviations of ξ and ω, either way round
WEAK_F = 5.0
WEAK_CONDITIONAL_F = 4.0  # about Stock and Yogo's value for a bias of 30% of least squares'
MISSED = 5.0  # standard errors between a survey's statistic and the model's
MISSED_TARGET = 0.01  # of a calibration's target
ZERO_IN_GMM = (
    "the other errors allow for estimating its variance. Use taste_variances or profile_interval "
    "for it, or take it out of `random`."
)
ZERO_IN_LIKELIHOOD = "the other errors take it as known. Consider taking it out of `random`."


def of_gmm(problem: Problem, options: FitOptions, estimate: Estimate) -> list[str]:
    notes, design = estimate.diagnostics, problem.design
    economic = [
        *of_demand(problem.markets, estimate.params, estimate.delta),
        *_costs_at_floor(notes),
    ]
    return [
        *of_rivals(notes.rivals or [], bool(economic)),
        *_weak(notes),
        *of_limits(design, estimate.params, notes, ZERO_IN_GMM),
        *economic,
        *_sales_held_fixed(problem, options),
        *_clusters(problem, options, estimate),
        *_unbalanced(problem, options, estimate),
        *_missed(problem, estimate),
    ]


def of_likelihood(problem: Problem, params: Array, delta: Array, notes: Diagnostics) -> list[str]:
    economic = list(of_demand(problem.markets, params, delta))
    limits = of_limits(problem.design, params, notes, ZERO_IN_LIKELIHOOD)
    rivals = of_rivals(notes.rivals or [], bool(economic))
    return [*rivals, *limits, *economic, *of_effects(problem)]


def of_effects(problem: Problem) -> Iterator[str]:
    """In a likelihood they are incidental parameters."""
    absorb, rows = problem.equations[0].absorb, len(problem.shares)
    if absorb.effects and absorb.parameters > MANY_EFFECTS * rows:
        yield (
            f"The likelihood has {absorb.parameters:,} absorbed effects for {rows:,} rows. With so "
            "few rows for each, the variances and the random tastes are biased, and intervals too "
            "narrow. Compare with GMM, which effects do not bias."
        )


def of_calibration(
    problem: Problem, estimate: Estimate, targets: Sequence[Target], gaps: Array, bound: list[str]
) -> list[str]:
    """`gaps` are relative to the targets, and `bound` has the parameters that are at one."""
    found, worst = [], targets[int(gaps.argmax())]
    if gaps.max() > MISSED_TARGET:
        found.append(
            f"The model cannot meet all targets, and misses {worst['target']!r} most: it gives "
            f"{worst['model']:.4g}."
        )
    found += [f"The targets put {listed(bound)} at a bound."] * bool(bound)
    found += of_limits(
        problem.design, estimate.params, replace(estimate.diagnostics, at_zero=[]), ""
    )
    return [*found, *of_demand(problem.markets, estimate.params, estimate.delta)]


def of_rivals(rivals: Sequence[Rival], doubtful: bool) -> Iterator[str]:
    """A rival counts if it fits nearly as well, or if the fit itself is `doubtful`."""
    for rival in [rival for rival in rivals if rival["close"] or doubtful][:2]:
        figures = f"objective {rival['objective']:.6g} against {rival['against']:.6g}"
        if np.isfinite(rival["elasticity"]):
            figures += (
                f", mean own elasticity {rival['elasticity']:.3g} against "
                f"{rival['elasticity_against']:.3g}"
            )
        if label := rival.get("differs_most"):
            figures += f", and {label} differs most"
        if rival["twin"]:
            yield (
                f"Other signs of σ give a rival optimum: {figures}. Only the asymmetry of the "
                "draws can do that, so use more draws or a quadrature."
            )
        else:
            when = "Before the optimal instruments, a" if rival.get("earlier") else "A"
            yield (
                f'{when} rival optimum tells another story: {figures}. diagnostics["rivals"] has '
                "its parameters. Check that your conclusions hold there too."
            )


def _weak(notes: Diagnostics) -> Iterator[str]:
    if (f := notes.price_first_stage_f) is not None and f < WEAK_F:
        yield (
            f"Weak instruments: the price's first-stage F is {f:.2f}. Its coefficient is biased "
            "towards OLS, and standard errors and tests do not hold. See first_stage(), and use "
            "robust_interval."
        )
    named = {*(notes.weakly_identified or ())}
    strengths = {k: x for k, x in (notes.conditional_f or {}).items() if x < WEAK_CONDITIONAL_F}
    is_price = f is not None and f < WEAK_F and [k[:4] for k in strengths] == ["beta"]  # said above
    if not is_price and (
        shown := [f"{k} ({x:.2f})" for k, x in strengths.items() if k not in named]
    ):
        yield (
            f"Weak identification: the conditional F is under {WEAK_CONDITIONAL_F:g} for "
            f"{listed(shown, 10)}. Such estimates may be biased, and their standard errors and "
            "tests far off. Report robust_interval instead. For more precision, add "
            "instruments such as gh_quadratic(...), use optimal_instruments, or fix a parameter."
        )
    if weak := notes.weakly_identified:
        yield (
            "The moment Jacobian is nearly rank deficient: the instruments say almost nothing "
            f"about {listed(weak, 10)}, alone or in some combination. Do not rely on those "
            "estimates or their standard errors. Add instruments or fix a parameter."
        )


def of_limits(design: Design, params: Array, notes: Diagnostics, advice: str) -> Iterator[str]:
    zero, bound = notes.at_zero or [], notes.at_bound or []
    if zero:
        where = "At a bound" if set(zero) & set(bound) else "At zero"
        yield f"{where}: {listed(zero, 10)}. A σ of zero has no standard error, and {advice}"
    if pressed := [label for label in bound if label not in zero]:
        yield (
            f"At a bound: {listed(pressed, 10)}. Standard errors are computed as if there were no "
            "bound. There the estimate is not normally distributed, so z, p and the interval do "
            "not hold, and the other parameters' errors are only approximate."
        )
    for k in design.rho:
        if not design.choice.domain.contains(params[[k]]):
            yield (
                f"{design.labels[k]} is estimated at {params[k]:.4g}, outside [0, 1), where nested "
                "logit is not consistent with utility maximisation. Its standard errors are those "
                "of the linear IV regression and remain valid as such, but elasticities and "
                "counterfactuals have no economic meaning. Check the nests and the instruments."
            )
    if len(design.choice.levels) > 1:
        for outer, inner in itertools.pairwise(design.rho):
            if params[outer] > params[inner] + 1e-8:
                wide, narrow = design.labels[outer], design.labels[inner]
                yield (
                    f"{wide} = {params[outer]:.4g} exceeds {narrow} = {params[inner]:.4g}, so this "
                    "nested logit is not consistent with utility maximisation. List the nests in "
                    f'another order, or impose restrictions="{narrow} >= {wide}".'
                )


def of_demand(markets: Markets, params: Array, delta: Array) -> Iterator[str]:
    """Demand that slopes up, or that is too flat for the prices to cover any cost."""
    design = markets.design
    if not design.is_priced or (params[design.rho] >= design.choice.domain.wall).any():
        return
    state = DemandState(Setting(markets), params, delta)
    try:
        with np.errstate(all="ignore"):
            liking = state.liking_price()
            rising = state.own_elasticities() * state.prices > 0 if liking.any() else np.zeros(1)
            if liking.mean() > MANY_AGENTS or rising.mean() > MANY_RISING:
                yield (
                    f"Demand slopes up for {liking.mean():.1%} of the agents and "
                    f"{rising.mean():.1%} of the products. {state.rising_demand()}"
                )
            if design.products.firm is not None and rising.mean() < 1:
                yield from _negative_costs(state)
    except InputError:  # the measure that needs this derivative says why it has none
        return


def _negative_costs(state: DemandState) -> Iterator[str]:
    if state.design.supply and (count := (state.margins < 0).sum()) and state.liking_price().any():
        yield (
            f"{count:,} implied markups are negative, through agents who like higher prices. They "
            f"give the objective poles, between which minima mean little. {state.rising_demand()}"
        )
    negative = (state.margins > state.prices) & (state.prices > 0)
    if negative.mean() > (MANY_COSTS if state.design.supply else MANY_UNMODELLED_COSTS):
        yield (
            f"{negative.sum():,} of {len(negative):,} implied marginal costs are negative: demand "
            f"is too inelastic for {state.markets.conduct}, so markups and mergers are not "
            "credible. "
            "Check the price's instruments, the market size and the owners."
        )


def _costs_at_floor(notes: Diagnostics) -> Iterator[str]:
    if count := notes.costs_at_floor:
        yield (
            f"{count:,} implied marginal costs are negative or below {COST_FLOOR:.1%} of the "
            "price. Their logarithm was extended by a quadratic, which pulls on the estimate. Try "
            'costs="linear".'
        )


def _sales_held_fixed(problem: Problem, options: FitOptions) -> Iterator[str]:
    if problem.design.supply is None and not options.restrictions:
        return
    if terms := built_from_sales(problem.design.terms, problem.markets):
        yield (
            f"The demand term {listed(terms)} is built from sales, but is held fixed in the "
            "markups and elasticities that a supply side or a restriction uses. For a nested "
            "logit, take it out and give Demand(nest=...)."
        )


def _clusters(problem: Problem, options: FitOptions, estimate: Estimate) -> Iterator[str]:
    weighted = estimate.diagnostics.weight == "clustered"
    if options.covariance != "clustered" and not weighted:
        return
    sizes, parameters = np.bincount(problem.clusters), estimate.directions.shape[1]
    effective = sizes.sum() ** 2 / (sizes @ sizes)
    scored = sum(len(block.labels) for block in problem.moments.blocks if block.scored)
    if weighted and len(sizes) < 1.5 * scored:
        count = f"{len(sizes)} clusters for a weight of {scored} moments"
    elif len(sizes) < max(FEW_CLUSTERS, parameters + 1):
        count = f"{len(sizes)} clusters for {parameters} parameters"
    elif effective < FEW_CLUSTERS / 2:
        count = f"{len(sizes)} clusters so uneven that they count as {effective:.0f}"
    else:
        return
    yield f"With only {count}, clustered errors are too small and tests reject too often."


def _unbalanced(problem: Problem, options: FitOptions, estimate: Estimate) -> Iterator[str]:
    by_2sls = isinstance(options.weighting, str) and not weighs_at_start(problem, options)
    is_exact = len(estimate.moments) == estimate.directions.shape[1]  # so no weight matters
    if len(estimate.errors) < 2 or is_exact or not by_2sls or isinstance(options.steps, str):
        return
    xi, omega = estimate.errors.std(axis=1)
    if max(xi, omega) > UNBALANCED * min(xi, omega):
        yield (
            f"The first-step weight is unbalanced: it adds ξ (standard deviation {xi:.3g}) to ω "
            f"({omega:.3g}) as they are, and so all but ignores "
            f"{'demand' if omega > xi else 'supply'}. Give initial_update=True, under which the "
            "estimate does not depend on the units of money."
        )


def _missed(problem: Problem, estimate: Estimate) -> Iterator[str]:
    if not problem.surveys:
        return
    table = survey_table(problem, estimate)
    gaps = ((table["observed"] - table["model"]) / table["std_error"]).abs()
    if gaps.max() > MISSED:
        (survey, moment), row = gaps.idxmax(), table.iloc[gaps.argmax()]
        yield (
            f"The model misses {(gaps > MISSED).sum()} of the surveys' statistics by over "
            f"{MISSED:g} standard errors. The worst is {moment} in {survey!r}: "
            f"{row['observed']:.4g} against {row['model']:.4g}. Check that the survey samples the "
            "population of the shares and the agents, and that the model can fit it."
        )
