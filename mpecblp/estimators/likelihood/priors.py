"""The priors of Jiang, Manchanda and Rossi (2009), and what both samplers make of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.design import ONES, Design, Loading
from mpecblp.estimators.space import build_space
from mpecblp.estimators.starts import starting_values
from mpecblp.estimators.system import Solution, System
from mpecblp.spec import checks
from mpecblp.spec.checks import Check, Checked
from mpecblp.spec.methods import NFXP

_INNER = NFXP(inner_tol=1e-10)
UNSTARTED = "The shares cannot be inverted at the start. Give another `start`."


@dataclass(frozen=True, kw_only=True)
class Priors(Checked):
    """Normal priors with mean zero, and an inverse Wishart with scale error_df · error_variance."""

    beta_variance: float = 100.0
    log_diagonal_variance: float = 0.5
    off_diagonal_variance: float = 1.0
    pi_variance: float = 100.0
    first_stage_variance: float = 100.0
    error_df: float | None = None  # K + 1, for K linear terms
    error_variance: float = 1.0

    _checks: ClassVar[Mapping[str, Check]] = dict.fromkeys(
        (
            "beta_variance",
            "log_diagonal_variance",
            "off_diagonal_variance",
            "pi_variance",
            "first_stage_variance",
            "error_df",
            "error_variance",
        ),
        checks.positive,
    )

    def df(self, design: Design) -> float:
        return self.error_df or len(design.beta) + 1

    def variance(self, design: Design, loading: Loading) -> float:
        """Of one of θ, or of its logarithm if it is on the diagonal of Σ."""
        if (label := design.labels[loading.parameter]).startswith("rho"):
            return np.inf  # uniform on [0, 1)
        if design.on_diagonal(loading):
            return self.log_diagonal_variance
        if label.startswith("sigma"):
            return self.off_diagonal_variance
        return self.beta_variance if loading.draw == ONES else self.pi_variance


@dataclass(frozen=True)
class Run:
    """One chain's kept draws, with its mean chance of acceptance and its count of divergences."""

    draws: Array
    acceptance: float
    divergences: int = 0


class Nonlinear:
    """θ as r, which has the diagonal of Σ in logs and independent normal priors, but for ρ."""

    def __init__(self, system: System, priors: Priors, start: Mapping[str, float]) -> None:
        self.system, self.priors, design = system, priors, system.problem.design
        self.in_logs = np.array([design.on_diagonal(x) for x in design.loadings], dtype=bool)
        self.is_rho = np.isin(system.theta, design.rho)
        self.variances = np.array([priors.variance(design, x) for x in design.loadings])
        self.columns = [np.argmax(system.theta == c[:, None], 1) for c in design.sigma_columns]
        self.df = priors.df(design)
        space = build_space(system, {}, {})
        self._scale, self._start = (
            space.scale[system.theta],
            starting_values(system, space, start)[system.theta],
        )

    @property
    def units(self) -> Array:
        """Of r: one unit of utility, unless the prior is tighter."""
        return np.where(
            self.in_logs | self.is_rho, 1.0, np.minimum(1 / self._scale, self.variances**0.5)
        )

    def params(self, r: Array) -> Array:
        """All of the model's, with zeros for β."""
        params = np.zeros(len(self.system.is_linear))
        params[self.system.theta] = np.where(self.in_logs, np.exp(np.minimum(r, 50)), r)
        return params

    def slopes(self, r: Array) -> Array:
        """dθ/dr."""
        return np.where(self.in_logs, np.exp(np.minimum(r, 50)), 1.0)

    def starts(self, rng: np.random.Generator) -> list[Array]:
        """r scattered around the start, so that R-hat can tell; and then at the start itself."""
        start, scale = self._start, self._scale
        r = np.where(self.in_logs, np.log(np.maximum(np.abs(start), 1e-3 / scale)), start)
        return [r + rng.standard_normal(len(r)) * np.where(self.in_logs, 0.5, 0.3 / scale), r]

    def solve(self, r: Array, near: Solution | None) -> Solution | None:
        if not self.system.problem.design.choice.domain.contains(r[self.is_rho]):
            return None
        solution = self.system.solve(self.params(r), near, _INNER)
        if solution is None and near is not None:  # a rejection must not depend on the warm start
            return self.system.solve(self.params(r), None, _INNER)
        return solution


def normal_draw(root: Array, score: Array, rng: np.random.Generator) -> Array:
    """With precision root·root′ and mean precision⁻¹·score."""
    return np.linalg.solve(root.T, np.linalg.solve(root, score) + rng.standard_normal(len(score)))


def inverse_wishart_draw(scale: Array, df: float, rng: np.random.Generator) -> Array:
    size = len(scale)
    bartlett = np.tril(rng.standard_normal((size, size)), -1)
    bartlett += np.diag(np.sqrt(rng.chisquare(df - np.arange(size))))
    half = np.linalg.solve(bartlett, np.linalg.cholesky(scale).T)
    return half.T @ half
