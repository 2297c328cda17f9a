"""One method's searches: from a start, or for the best of several minima."""

import importlib
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Generic

from mpecblp.runtime import running
from mpecblp.search.criterion import P
from mpecblp.search.nfxp import search_nfxp
from mpecblp.search.optimum import Minimum, Optimum, Work
from mpecblp.search.safeguard import search_mpec
from mpecblp.search.scouting import Findings, Outing, scout
from mpecblp.solvers.block_solver import BlockSolver
from mpecblp.solvers.casadi_solver import CasadiSolver
from mpecblp.solvers.cyipopt_solver import CyipoptSolver
from mpecblp.solvers.solver import Solver
from mpecblp.spec.methods import MPEC, NFXP


def load_libraries() -> None:
    """Load what a first solve would, so that a comparison of times does not charge it to anyone."""
    importlib.import_module("scipy.sparse")
    with running(1):  # which loads IPOPT
        pass


class Search(Generic[P]):
    """Serves criteria whose programs share their patterns, such as GMM under any weight."""

    def __init__(self, method: MPEC | NFXP) -> None:
        self.method = method

    @cached_property
    def solver(self) -> Solver:
        assert isinstance(self.method, MPEC)
        name, options = self.method.solver, self.method.options
        if name == "ipopt":
            return BlockSolver(options)
        return CyipoptSolver(options) if name == "cyipopt" else CasadiSolver(name, options)

    def local(self, start: P) -> Optimum[P]:
        if isinstance(self.method, NFXP):
            return search_nfxp(start, self.method)
        return search_mpec(start, self.solver)

    def best(self, start: P, outing: Outing) -> tuple[Optimum[P], Findings]:
        """NFXP scouts find the best minimum, and the method ends it."""
        criterion, began = start.criterion, time.perf_counter()
        before = criterion.spent()[0]
        first, factor = criterion.drawn_in(start)
        survey = scout(first, outing)
        inversions, seconds = criterion.spent()[0] - before, time.perf_counter() - began
        work = survey.work + Work(scout_inversions=inversions, scout_seconds=seconds)
        if survey.minima:
            optimum, minima = self._finished(start, survey.minima)
        else:
            optimum, minima = self.local(start), []
        optimum = replace(optimum, work=optimum.work + work, scaled_by=factor)
        return optimum, replace(survey, minima=minima)

    def _finished(self, start: P, minima: Sequence[Minimum]) -> tuple[Optimum[P], list[Minimum]]:
        """The search from shortly before the best minimum; if that strays, from the minimum."""
        criterion, best = start.criterion, minima[0]
        assert best.approach is not None
        optimum = self.local(criterion.at(best.approach) or start)
        gap = criterion.x(optimum.point.params - best.params)
        if optimum.verdict.converged:
            strayed = not gap @ criterion.metric @ gap < 1e-6
        else:  # unless it stopped at a limit on iterations or time
            strayed = isinstance(self.method, MPEC) and not optimum.exhausted
        if strayed and (there := criterion.at(best.params)) is not None:
            again = self.local(there)
            work, trace = optimum.work + again.work, optimum.trace + again.trace
            optimum = replace(again, work=work, trace=trace)
        reached = replace(best, value=optimum.point.value, params=optimum.point.params)
        return optimum, [reached, *minima[1:]]
