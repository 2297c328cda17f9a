"""The linear part that static ML and the Bayesian sampler share.

δ = x·β + ξ        endogenous = z·first stage + ψ        (ψ, ξ) jointly normal

Both equations have the absorbed effects, which are projected out of every column here.
"""

from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.absorb import Absorber
from mpecblp.data.problem import Problem
from mpecblp.economics.densities import covariance_labels
from mpecblp.errors import InputError


@dataclass(frozen=True)
class LinearPart:
    x: Array  # N × K
    z: Array  # N × M: the exogenous terms and the excluded instruments, as declared
    endogenous: Array  # N × E
    absorb: Absorber
    first_stage_labels: list[str]
    covariance_labels: list[str]

    @property
    def labels(self) -> list[str]:
        return self.first_stage_labels + self.covariance_labels

    @property
    def degrees(self) -> int:
        """The rows, less the absorbed effects."""
        return len(self.x) - (self.absorb.parameters if self.absorb.effects else 0)

    def net(self, delta: Array) -> Array:
        return self.absorb(delta[:, None])[:, 0]

    def listed(self, first_stage: Array, covariance: Array) -> Array:
        """The values of `labels`."""
        return np.append(first_stage.T, covariance[np.tri(len(covariance), dtype=bool)])


def linear_part(problem: Problem, estimator: str) -> LinearPart:
    design, demand = problem.design, problem.equations[0]
    if design.supply is not None:
        raise InputError(
            f"{estimator} has a linear price equation in place of a supply side. Leave Supply out."
        )
    if design.surveys or design.phi:
        what = "surveys" if design.surveys else "moments in innovations"
        raise InputError(f"{estimator} cannot use {what}, which are for GMM. Leave them out.")
    price = design.endogenous.price
    columns = {} if price is None else {price: problem.table.numbers(price)}
    columns |= {term.label: term.values(problem.table) for term in design.endogenous.others}
    if (short := len(columns) - (demand.z.shape[1] - int((~demand.endogenous).sum()))) > 0:
        raise InputError(
            f"Each endogenous variable ({', '.join(columns)}) needs an excluded instrument, and "
            f"{short} {'is' if short == 1 else 'are'} missing. Add instruments, or give "
            "endogenous=[]."
        )
    endogenous = np.array(list(columns.values())).reshape(len(columns), len(problem.shares)).T
    labels = [f"first_stage[{name},{z}]" for name in columns for z in demand.instruments]
    names = [*(f"psi:{name}" for name in columns), "xi"]
    z, absorb = demand.z @ demand.factor, demand.absorb
    return LinearPart(demand.x, z, absorb(endogenous), absorb, labels, covariance_labels(names))
