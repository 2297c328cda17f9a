"""Time merger prices and bootstrap draws beside PyBLP, on one core, and check that they agree.

    python scripts/benchmark_after.py [nevo 200x25x200 4x600x200]

Both libraries start from the same parameters, with a result that has computed nothing yet. The
fastest of a few runs counts, and PyBLP has the faster of its two iterations for prices. Its
bootstrap holds ξ fixed, where ours inverts the shares again, so ours is checked by its solve.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyblp
import threadpoolctl
from benchmark_cases import make

import mpecblp as blp
from mpecblp.api.fit import Fit

CASES = ["nevo", "200x25x200", "4x600x200"]
DRAWS, FIRMS, SECONDS, AGREE = 10, 5, 1.5, 1e-8


def fastest(work: Callable[[], Any], runs: int = 1) -> tuple[float, Any]:
    """The least processor time in at least `runs` runs, and the result."""
    times: list[float] = []
    while len(times) < runs or sum(times) < SECONDS:
        began = time.process_time()
        found = work()
        times.append(time.process_time() - began)
    return min(times), found


class Pair:
    """One case in both libraries. Simulated products are dealt to five firms."""

    def __init__(self, name: str) -> None:
        self.case = make(name)
        declared = self.case.ours()._prepared.declared
        frame = declared.products.data
        firms = frame["firm_ids"] if "firm_ids" in frame else frame["product"] % FIRMS + 1
        products = replace(declared.products, data=frame.assign(firm=firms), firm="firm")
        model = blp.Model(products, declared.demand, declared.agents)
        self.fit = model.fit(method="nfxp", threads=1, **self.case.options)
        self.firms, self.problem = firms.to_numpy(), self.case.theirs(pyblp)
        self.result = self.solved(self.fit.params)

    def solved(self, params: pd.Series) -> Any:
        """PyBLP's result at our σ and π, and at our price coefficient if it is not the fit's."""
        options = {"sigma": np.diag(params.filter(like="sigma["))}
        if "pi" in self.case.solve:
            options["pi"] = pi = self.case.solve["pi"].copy()
            pi[pi != 0] = params.filter(like="pi[")
        if not params.equals(self.fit.params):
            options["beta"] = beta = np.full(self.problem.K1, np.nan)
            beta[-1] = params.filter(like="beta[").iloc[-1]
        return self.problem.solve(**options, method="1s", optimization=pyblp.Optimization("return"))

    def our_merger(self) -> Any:
        return Fit(self.fit._fitted).counterfactual(merge=[1, 2]).prices.to_numpy()

    def their_merger(self, method: str) -> Any:
        costs = self.result.compute_costs(firm_ids=self.firms)
        iteration = pyblp.Iteration(method, {"atol": 1e-12})  # its default tolerance
        merged = np.where(self.firms == 2, 1, self.firms)
        return self.result.compute_prices(merged, costs=costs, iteration=iteration).ravel()

    def our_draws(self) -> Any:
        return Fit(self.fit._fitted).bootstrap(Fit.own_elasticities, draws=DRAWS).draws.to_numpy()

    def their_draws(self) -> Any:
        return own_elasticities(self.result.bootstrap(draws=DRAWS, seed=0))

    def rows(self) -> Iterator[tuple[str, float, float, float]]:
        """Each task, with our time, PyBLP's, and the largest relative gap between the answers."""
        ours, prices = fastest(self.our_merger, 3)
        runs = [fastest(partial(self.their_merger, method)) for method in ("simple", "squarem")]
        theirs, expected = min(runs, key=lambda run: run[0])
        yield "Merger prices", ours, theirs, np.abs(prices / expected - 1).max()
        (ours, draws), (theirs, _) = fastest(self.our_draws, 3), fastest(self.their_draws)
        params = self.fit.bootstrap(lambda fit: fit.params, draws=2).draws.iloc[0]
        expected = own_elasticities(self.solved(params)).ravel()
        gap = np.abs(draws[0] - expected).max() / np.abs(expected).max()
        yield f"{DRAWS} draws of own elasticities", ours, theirs, gap


def own_elasticities(result: Any) -> Any:
    return result.extract_diagonals(result.compute_elasticities())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    pyblp.options.verbose = False
    warnings.simplefilter("ignore")
    print("| Case | Task | mpecblp, ms | PyBLP, ms | Times faster | Largest gap |")
    print("|---|---|---|---|---|---|")
    with threadpoolctl.threadpool_limits(1):
        for name in parser.parse_args().cases:
            for task, ours, theirs, gap in Pair(name).rows():
                times = f"{1e3 * ours:.1f} | {1e3 * theirs:.0f} | {theirs / ours:.1f}"
                print(f"| {name} | {task} | {times} | {gap:.0e} |", flush=True)
                if not gap < AGREE:
                    raise SystemExit("The answers differ.")


if __name__ == "__main__":
    main()
