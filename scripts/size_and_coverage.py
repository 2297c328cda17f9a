"""Simulate how often each 5% test rejects a true hypothesis, and each 95% interval covers.

    python scripts/size_and_coverage.py --workers 2 --out results      # and with --panels, say

It gives the tables of docs/inference.md, and the figures of docs/weak-instruments.md. The costly
intervals get a fifth of the samples.
"""

import argparse
import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the samples run side by side

import numpy as np
import pandas as pd

import mpecblp as blp

NAMES = {
    "market": "t",
    "share": "s",
    "price": "p",
    "product": "j",
    "firm": "firm",
}
NAMES |= {"period": "year", "series": "city"}
AGENTS = blp.Agents(rule="gauss_hermite", size=7)
INSTRUMENTS = ["w", "v", "I(w^2)", "I(x^2)", "gh_quadratic(x)"]
COSTLY_EVERY, DRAWS = 5, 100
Outcomes = Iterator[tuple[str, bool]]


@dataclass(frozen=True)
class Design:
    markets: int
    products: int
    options: dict[str, Any] = field(default_factory=dict)
    demand: dict[str, Any] = field(default_factory=dict)
    truth: dict[str, float] = field(default_factory=dict)
    common: float = 0.0  # the part of the variance of ξ and w that a market's products share
    supply: bool = False
    costs: dict[str, Any] = field(default_factory=dict)
    survey: dict[str, Any] = field(default_factory=dict)
    shared: float = 0.1  # how much of ξ's shock is in ω
    strength: float = 1.0  # of the cost shifters in the price
    cities: int = 1  # the markets of one period
    idle: int = 0  # further instruments, which explain nothing
    skedastic: float = 0.6  # how much more ξ varies where v is positive
    agents: blp.Agents = field(default_factory=lambda: AGENTS)


def _tastes(sigma: float) -> dict[str, Any]:
    return {"demand": {"random": "x"}, "truth": {"sigma[x]": sigma}}


DESIGNS = {
    "Effects": Design(4, 250, {"steps": 1, "dof_correction": True}, {"absorb": ["j", "t"]}),
    "Clusters": Design(
        100, 8, {"steps": 1, "covariance": "clustered"}, {"absorb": "j"}, common=0.5
    ),
    "σ = 1": Design(120, 8, **_tastes(1.0)),
    "σ = 0": Design(120, 8, **_tastes(0.0)),
    "Lognormal": Design(
        120,
        8,
        demand={"random": "x", "distributions": {"x": "lognormal"}},
        truth={"beta[x]": 0.0, "sigma[x]": 0.5},
    ),
    "Supply": Design(120, 8, {"initial_update": True}, supply=True),
}
SURVEYED = {
    "demand": {"random": "x", "demographics": {"x": "d"}},
    "truth": {"sigma[x]": 1.0, "pi[x,d]": 0.5},
}
MOMENTS = ["cov(d, x)", "corr(x, second(x))"]
FURTHER = {
    "Survey": Design(60, 8, survey={"moments": MOMENTS}, **SURVEYED),
    "Scores": Design(60, 8, survey={"moments": MOMENTS, "optimal": True}, **SURVEYED),
    "Covariance": Design(120, 8, supply=True, costs={"covariance_instruments": "1"}, shared=0.0),
    "Innovations": Design(
        120,
        8,
        demand={"moments": "innovations", "instruments": ["w", "v", "lag(s, p, x)"]},
        truth={"phi[xi]": 0.6},
    ),
}
BLURRED = {"random": "x", "instruments": ["w", "v", "noise", "blurred"]}
WEAK = {
    "Weak price": Design(100, 8, strength=0.04, **_tastes(1.0)),
    "Weak σ": Design(100, 8, demand=BLURRED, truth={"sigma[x]": 1.0}),
    "Both, clustered": Design(
        100,
        8,
        {"covariance": "clustered"},
        BLURRED,
        {"sigma[x]": 1.0},
        common=0.3,
        strength=0.04,
    ),
    "σ at 0": Design(100, 8, **_tastes(0.0)),
    "σ at 0.15": Design(100, 8, **_tastes(0.15)),
}
LAGGED = {"moments": "innovations", "instruments": ["w", "v", "lag(s, p, x, w)"]}
DIFFERENCED = {"moments": "differenced"}
DIFFERENCED |= {"instruments": ["1", "w", "v", "lag(w)", "lag(p, w, v, 2)"]}
PERSISTENT = {"phi[xi]": 0.6}
PANELS = {
    "Unadjusted": Design(
        160,
        8,
        {"covariance": "unadjusted", "weighting": "unadjusted"},
        LAGGED,
        PERSISTENT,
        cities=40,
        skedastic=0.0,
    ),
    "Differenced": Design(400, 8, {}, DIFFERENCED, {"phi[xi]": 0.3}, cities=50),
    "Differenced, long": Design(400, 8, {}, DIFFERENCED, {"phi[xi]": 0.3}),
    "With levels": Design(
        160, 8, {}, LAGGED | {"more_moments": {"levels": ["1", "x"]}}, PERSISTENT, cities=20
    ),
}
NESTED = {"nest": "nest", "instruments": ["w", "v", "sum_nest(x, w)"]}
OTHERS = {
    "Optimal": Design(120, 8, {"optimal_instruments": True}, **_tastes(1.0)),
    "Continuous": Design(120, 8, {"steps": "continuous"}, **_tastes(1.0)),
    "Restricted": Design(
        120, 8, {"method": "mpec", "restrictions": "beta[1] == 2 * sigma[x]"}, **_tastes(1.0)
    ),
    "ρ = 0": Design(120, 8, demand=NESTED, truth={"rho": 0.0}),
    "Small shares": Design(
        120,
        8,
        demand={"random": "x"},
        truth={"sigma[x]": 2.0, "beta[1]": -8.0},
        agents=blp.Agents(),
    ),
}
MANY_WEAK = {
    "Optimal, many weak": Design(
        100, 8, {"optimal_instruments": True}, strength=0.04, idle=20, **_tastes(1.0)
    ),
}
ALL = DESIGNS | FURTHER | WEAK | PANELS | OTHERS | MANY_WEAK  # a design's place seeds its samples
WEAK |= MANY_WEAK
GROUPS = {"further": FURTHER, "panels": PANELS, "others": OTHERS, "weak": WEAK}
FINE = blp.Agents(rule="gauss_hermite", size=80)  # draws the data where the default rule is tried
PEOPLE = blp.Agents(pd.DataFrame({"d": [-1.5, -0.5, 0.5, 1.5]}), rule="gauss_hermite", size=7)


class Sample:
    """One data set of a design, with its fit and the model at the truth."""

    def __init__(self, design: Design, seed: list[int]) -> None:
        self.design, rng = design, np.random.default_rng(seed)
        is_differenced = design.demand.get("moments") == "differenced"
        self.truth = {} if "absorb" in design.demand or is_differenced else {"beta[1]": 2.0}
        self.truth |= {"beta[x]": 1.0, "beta[p]": -1.5} | design.truth
        self.truth |= {"gamma[1]": 1.5, "gamma[w]": 0.5} if design.supply else {}
        supply = blp.Supply("w", instruments=["x", "v"], **design.costs) if design.supply else None
        instruments = INSTRUMENTS + [f"idle{k}" for k in range(design.idle)]
        formula = "0 + x + p" if is_differenced else "x + p"
        demand = blp.Demand(formula, **{"instruments": instruments} | design.demand)
        parts = demand, PEOPLE if design.survey else design.agents, supply
        exact = parts if design.agents is AGENTS else (demand, FINE, supply)
        products = blp.Products(self._draw(rng), **NAMES)
        self.data = blp.simulate(products, *exact, params=self.truth, xi="xi", omega="omega")
        self.model = blp.Model(blp.Products(self.data, **NAMES), *parts)
        self.true = blp.Model(blp.Products(self.data, **NAMES), *exact).evaluate(self.truth)
        if design.survey:
            asked = blp.Survey("s", size=1000, where="inside")
            records = self.true.simulate_survey(asked, second=True, seed=seed[1])
            survey = blp.Survey("s", data=records, where="inside", **design.survey)
            self.model = blp.Model(blp.Products(self.data, **NAMES), *parts, surveys=[survey])
        try:
            self.fit = self.model.fit(**{"method": "nfxp", "starts": 1} | design.options)
        except blp.ConvergenceError as error:
            if error.fit is None or design not in WEAK.values():
                raise
            self.fit = error.fit  # leaving these out would select on the instruments' strength

    def _draw(self, rng: np.random.Generator) -> pd.DataFrame:
        design = self.design
        t, j = np.divmod(np.arange(n := design.markets * design.products), design.products)

        def shock() -> np.ndarray:
            shared, own = rng.normal(size=design.markets)[t], rng.normal(size=n)
            return design.common**0.5 * shared + (1 - design.common) ** 0.5 * own

        x = rng.normal(size=n) * rng.uniform(0.5, 1.5, design.markets)[t]
        w, v, error = shock(), rng.normal(size=n), shock()
        xi = 0.3 * error * (0.7 + design.skedastic * (v > 0))
        series = design.cities * design.products
        for rows in np.arange(n).reshape(-1, series)[1:]:
            xi[rows] += self.truth.get("phi[xi]", 0) * xi[rows - series]
        if design.demand.get("moments") == "differenced":  # a fixed effect of each series
            xi += 0.2 * np.resize(rng.normal(size=series), n)
        data = pd.DataFrame({"t": t, "j": j, "firm": j % 4, "x": x, "w": w, "v": v})
        data["size"] = np.sin(j)
        data["year"], data["city"] = np.divmod(t, design.cities)
        data["nest"] = j % 2
        return data.assign(
            p=3 + design.strength * (0.4 * w + 0.1 * v) + 0.5 * xi + 0.1 * rng.normal(size=n),
            xi=xi + ("absorb" in design.demand) * (0.5 * data["size"] - 2),
            omega=design.shared * error + 0.1 * rng.normal(size=n),
            noise=shock(),
            other=shock(),
            blurred=x**2 + 30 * rng.normal(size=n),
            **{f"idle{k}": rng.normal(size=n) for k in range(design.idle)},
        )


def hansen(sample: Sample) -> Outcomes:
    yield "Hansen's J", sample.fit.hansen_test().pvalue < 0.05


def sizes(sample: Sample) -> Outcomes:
    """Whether each test rejects."""
    fit, truth = sample.fit, sample.truth
    yield from hansen(sample)
    linear = [f"{label} == {truth[label]}" for label in ("beta[x]", "beta[p]")]
    tests = {"Wald": fit.wald_test, "Distance": fit.distance_test, "LM": fit.lm_test}
    for name, test in tests.items():
        yield f"{name}, two β", test(linear).pvalue < 0.05
    for name, test in tests.items() if "sigma[x]" in truth else ():
        yield f"{name}, σ", test(f"sigma[x] == {truth['sigma[x]']}").pvalue < 0.05
    absorb = sample.design.demand.get("absorb", ())
    irrelevant = blp.Demand("x + p", instruments=["noise", "other"], absorb=absorb)
    weak = blp.Model(blp.Products(sample.data, **NAMES), irrelevant)
    options = sample.design.options | {"steps": 1}
    yield "First-stage F", weak.fit(**options).first_stage()["pvalue"].item() < 0.05


def further_sizes(sample: Sample) -> Outcomes:
    fit = sample.fit
    truth = sample.truth
    if fit.hansen_test().df:
        yield from hansen(sample)
    linear = [f"{label} == {truth[label]}" for label in ("beta[x]", "beta[p]")]
    tests = {"Wald": fit.wald_test, "Distance": fit.distance_test, "LM": fit.lm_test}
    for name, test in tests.items():
        yield f"{name}, two β", test(linear).pvalue < 0.05
    yield "robust_test, beta[p]", fit.robust_test(linear[1]).pvalue < 0.05
    elasticity = f"mean(own_elasticity) == {sample.true.own_elasticities().mean()}"
    yield "Wald, mean elasticity", fit.wald_test(elasticity).pvalue < 0.05


def _covers(limits: Any, value: float) -> bool:
    lower, upper = limits
    return bool(lower - 1e-9 <= value <= upper + 1e-9)


def coverage(sample: Sample) -> Outcomes:
    fit, truth = sample.fit, sample.truth
    for label in ("beta[p]", "beta[x]", "gamma[w]", "pi[x,d]", "phi[xi]", "rho"):
        if label in truth:
            yield f"conf_int, {label}", _covers(fit.conf_int().loc[label], truth[label])
    if "sigma[x]" in truth:
        limits = fit.taste_covariance().conf_int().iloc[0]
        yield "taste_covariance", _covers(limits, truth["sigma[x]"] ** 2)
    if "distributions" in sample.design.demand:
        limits = [number.value for number in fit.summary().footer[0][5:7]]
        yield "Lognormal mean", _covers(limits, np.exp(truth["sigma[x]"] ** 2 / 2))
    if "absorb" in sample.design.demand:
        yield "minimum_distance", _covers(fit.minimum_distance("size").conf_int().iloc[1], 0.5)


def costly_coverage(sample: Sample) -> Outcomes:
    fit, truth = sample.fit, sample.truth
    label = "sigma[x]" if "sigma[x]" in truth else "beta[p]"
    profile = fit.profile_interval(label)
    value = np.copysign(truth[label], profile.estimate)
    yield "profile_interval", _covers((profile.lower, profile.upper), value)

    if "random" not in sample.design.demand or "distributions" in sample.design.demand:
        return

    def elasticity(each: blp.Fit) -> float:
        return each.own_elasticities().mean()

    limits = fit.bootstrap(elasticity, draws=DRAWS).conf_int().iloc[0]
    yield "bootstrap, mean elasticity", _covers(limits, elasticity(sample.true))
    if truth["sigma[x]"]:
        market = sample.data[sample.data["t"] == 0]
        found, true = (each.counterfactual(market, merge=[0, 1]) for each in (fit, sample.true))
        rise, overall = "price_change_pct", found.summary(draws=DRAWS).overall.iloc[:, 0]
        limits = overall[[f"{rise}_lower", f"{rise}_upper"]]
        yield "Merger, price rise", _covers(limits, true.summary().overall.loc[rise].item())
        limits = sample.model.fit_likelihood(method="nfxp", starts=1).conf_int().loc["beta[p]"]
        yield "Likelihood, beta[p]", _covers(limits, truth["beta[p]"])


def weak_coverage(sample: Sample) -> Outcomes:
    fit, truth = sample.fit, sample.truth
    for label in ("beta[p]", "sigma[x]"):
        found = fit.robust_interval(label)
        if np.isfinite(found.wald).all():  # a σ of zero has no such interval
            yield f"Wald, {label}", _covers(found.wald, truth[label])
        yield f"robust_interval, {label}", truth[label] in found
        yield f"robust_interval is unbounded, {label}", bool(np.isinf(found.pieces).any())
    if fit.converged:
        limits = fit.taste_variances().iloc[0][["lower", "upper"]]
        yield "taste_variances", _covers(limits, truth["sigma[x]"] ** 2)


def weak_sizes(sample: Sample) -> Outcomes:
    fit, truth = sample.fit, sample.truth
    yield from hansen(sample)
    for test in ("s", "k"):
        pvalue = fit.robust_test(f"beta[p] == {truth['beta[p]']}", test=test).pvalue
        yield f"robust_test {test}, beta[p]", pvalue < 0.05
    elasticity = f"mean(own_elasticity) == {sample.true.own_elasticities().mean()}"
    yield "Wald, mean elasticity", fit.wald_test(elasticity).pvalue < 0.05
    with contextlib.suppress(blp.ConvergenceError):
        yield "robust_test, mean elasticity", fit.robust_test(elasticity).pvalue < 0.05
    if fit.converged and not truth["sigma[x]"]:
        yield "taste_variances", fit.taste_variances()["pvalue"].item() < 0.05
        yield "iia_test", fit.iia_test().pvalue < 0.05


def flagged(sample: Sample) -> Outcomes:
    yield "Not converged", not sample.fit.converged
    yield "Flagged as weak", any(text.startswith("Weak") for text in sample.fit.concerns)


def replicate(task: tuple[str, int]) -> dict[tuple[str, str], float]:
    name, number = task
    warnings.simplefilter("ignore", blp.ModelWarning)
    parts: list[tuple[str, Callable[[Sample], Outcomes]]] = [
        ("Size", sizes),
        ("Coverage", coverage),
    ]
    parts += [("Coverage", costly_coverage)] * (number % COSTLY_EVERY == 0)
    if name in FURTHER | PANELS | OTHERS:
        parts[:] = ("Size", further_sizes), ("Coverage", coverage)
    if name in WEAK:
        parts[:] = ("Size", weak_sizes), ("Coverage", weak_coverage), ("Samples", flagged)
    found, failed = {}, False
    try:
        sample = Sample(ALL[name], [list(ALL).index(name), number])
        for kind, part in parts:
            for label, outcome in part(sample):
                found[kind, label] = float(outcome)
    except (blp.ConvergenceError, blp.InputError):
        failed = True
    return found | {("Samples", "Failed"): float(failed)}


def percentages(name: str, replications: int, pool: Executor, out: Path | None) -> pd.Series:
    """By kind and label. A design that an earlier run left in `out` is not simulated again."""
    kept = out and out / f"coverage-{list(ALL).index(name)}-{replications}.csv"
    if kept and kept.exists():
        return pd.read_csv(kept, index_col=[0, 1]).iloc[:, 0]
    tasks = [(name, number) for number in range(replications)]
    found = 100 * pd.DataFrame(pool.map(replicate, tasks, chunksize=5)).mean()
    found.index = pd.MultiIndex.from_tuples(found.index)
    if kept:
        found.to_csv(kept)
    return found


def tabulated(columns: dict[str, pd.Series]) -> pd.DataFrame:
    labels = list(dict.fromkeys(label for column in columns.values() for label in column.index))
    rows = sorted(labels, key=lambda row: ("Size", "Coverage", "Samples").index(row[0]))
    table = pd.DataFrame({name: column.reindex(rows) for name, column in columns.items()})
    table = table.set_axis([f"{kind}: {label}" for kind, label in rows])
    return table.rename_axis("Percent")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--design", choices=list(ALL), action="append")
    parser.add_argument("--further", action="store_true", help="the designs with further moments")
    parser.add_argument("--panels", action="store_true", help="those with lags")
    parser.add_argument("--others", action="store_true", help="other estimators, nests and shares")
    parser.add_argument("--weak", action="store_true", help="those with weak identification")
    parser.add_argument("--out", type=Path, help="a folder for each design's figures and the table")
    arguments = parser.parse_args()
    group = next((flag for flag in GROUPS if getattr(arguments, flag)), "main")
    if arguments.out:
        arguments.out.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(arguments.workers) as pool:
        columns = {
            name: percentages(name, arguments.replications, pool, arguments.out)
            for name in arguments.design or GROUPS.get(group, DESIGNS)
        }
    table = blp.table(tabulated(columns), digits=1)
    print(table.to_markdown())
    if arguments.out and not arguments.design:
        table.to_markdown(arguments.out / f"coverage-{group}.md")


if __name__ == "__main__":
    main()
