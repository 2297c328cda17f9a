"""The Metropolis-within-Gibbs sampler of Jiang, Manchanda and Rossi (2009).

The Metropolis step on the nonlinear parameters has β integrated out, and carries the variance of ξ
along in proportion to the residuals' sum of squares. Neither changes the posterior; both spare the
chain from creeping along the ridges between Σ and those parameters.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.design import ONES
from mpecblp.errors import ConvergenceError
from mpecblp.estimators.likelihood.errors_model import LinearPart
from mpecblp.estimators.system import Solution, System
from mpecblp.spec import checks
from mpecblp.spec.checks import Check, Checked
from mpecblp.spec.methods import NFXP

ACCEPTANCE = 0.34  # what the warm-up aims for
_INNER = NFXP(inner_tol=1e-10)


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


@dataclass(frozen=True)
class _Inverted:
    """The nonlinear parameters on the sampler's scale, and all that depends on them alone."""

    r: Array
    solution: Solution
    delta: Array
    log_weight: float  # the prior over the Jacobian


class Chain:
    def __init__(
        self, system: System, linear: LinearPart, priors: Priors, rng: np.random.Generator
    ) -> None:
        self.system, self.linear, self.priors, self.rng = system, linear, priors, rng
        design = system.problem.design
        self.in_logs = np.array([design.on_diagonal(x) for x in design.loadings], dtype=bool)
        self.is_rho = np.isin(system.theta, design.rho)
        self.variances = np.array(
            [self._variance(design.labels[x.parameter], x.draw) for x in design.loadings]
        )
        self.variances[self.in_logs] = priors.log_diagonal_variance
        self.params = np.zeros(len(design.labels))
        self._xx, self._zz = linear.x.T @ linear.x, linear.z.T @ linear.z
        self._basis, self._df = np.linalg.qr(linear.x)[0], priors.error_df or len(design.beta) + 1
        self.first_stage = np.linalg.lstsq(linear.z, linear.endogenous)[0]
        self.covariance = np.diag(np.append(self._psi().var(axis=0) + 1e-12, priors.error_variance))

    def _variance(self, label: str, draw: int) -> float:
        if label.startswith("rho"):
            return np.inf  # uniform on [0, 1)
        if label.startswith("sigma"):
            return self.priors.off_diagonal_variance
        return self.priors.beta_variance if draw == ONES else self.priors.pi_variance

    def _psi(self) -> Array:
        return self.linear.endogenous - self.linear.z @ self.first_stage

    def _natural(self, r: Array) -> Array:
        return np.where(self.in_logs, np.exp(np.minimum(r, 50)), r)

    def invert(self, r: Array, near: _Inverted | None) -> _Inverted | None:
        if not self.system.problem.design.choice.domain.contains(r[self.is_rho]):
            return None
        params = self.params.copy()
        params[self.system.theta] = self._natural(r)
        solution = self.system.solve(params, near.solution if near else None, _INNER)
        if solution is None and near is not None:  # a rejection must not depend on the warm start
            solution = self.system.solve(params, None, _INNER)
        if solution is None:
            return None
        log_weight = sum(np.linalg.slogdet(part.inverses[0])[1].sum() for part in solution.parts)
        delta = self.system.outcomes(solution, params)[0]
        return _Inverted(r, solution, delta, float(log_weight - (r**2 / self.variances).sum() / 2))

    def _conditional(self) -> tuple[Array, float]:
        """The regression of ξ on ψ, and the variance that it leaves."""
        loading = np.linalg.solve(self.covariance[:-1, :-1], self.covariance[:-1, -1])
        return loading, float(self.covariance[-1, -1] - self.covariance[-1, :-1] @ loading)

    def _beta_root(self, variance: float) -> Array:
        return np.linalg.cholesky(
            self._xx / variance + np.eye(len(self._xx)) / self.priors.beta_variance
        )

    def _log_density(self, state: _Inverted, y: Array, loading: Array, variance: float) -> float:
        """Of r and log variance given the rest, with β integrated out of y = x·β + error."""
        root = self._beta_root(variance)
        fitted = np.linalg.solve(root, self.linear.x.T @ y / variance)
        squares = y @ y + self._df * self.priors.error_variance * (1 + loading @ loading)
        volume = (len(y) + self._df + len(loading)) * np.log(variance) / 2 + np.log(
            np.diag(root)
        ).sum()
        return float(state.log_weight - (squares / variance - fitted @ fitted) / 2 - volume)

    def metropolis(self, state: _Inverted, step: Array) -> tuple[_Inverted, float]:
        """The next state, and the chance that the step had of being accepted."""
        if (trial := self.invert(state.r + step, state)) is None:
            return state, 0.0
        loading, variance = self._conditional()
        old, new = (each.delta - self._psi() @ loading for each in (state, trial))
        squares = [y @ y - ((self._basis.T @ y) ** 2).sum() + 1 for y in (old, new)]
        proposed = variance * squares[1] / squares[0]
        gain = self._log_density(trial, new, loading, proposed) - self._log_density(
            state, old, loading, variance
        )
        chance = float(np.exp(min(gain, 0.0)))
        if not self.rng.random() < chance:
            return state, chance
        self.covariance[-1, -1] += proposed - variance
        return trial, chance

    def _normal(self, root: Array, score: Array) -> Array:
        """A draw with precision root·root′ and mean precision⁻¹·score."""
        return np.linalg.solve(
            root.T, np.linalg.solve(root, score) + self.rng.standard_normal(len(score))
        )

    def gibbs(self, state: _Inverted) -> None:
        """Draw β, then the first stage, then the errors' covariance."""
        linear, priors, design = self.linear, self.priors, self.system.problem.design
        loading, variance = self._conditional()
        mean, root = self._psi() @ loading, self._beta_root(variance)
        self.params[self.system.theta] = self._natural(state.r)
        self.params[design.beta] = self._normal(root, linear.x.T @ (state.delta - mean) / variance)
        xi = state.delta - linear.x @ self.params[design.beta]
        if linear.endogenous.size:
            loading = self.covariance[:-1, -1] / self.covariance[-1, -1]
            inverse = np.linalg.inv(
                self.covariance[:-1, :-1] - np.outer(loading, self.covariance[-1, :-1])
            )
            precision = (
                np.kron(inverse, self._zz)
                + np.eye(self.first_stage.size) / priors.first_stage_variance
            )
            score = linear.z.T @ (linear.endogenous - np.outer(xi, loading)) @ inverse
            self.first_stage = (
                self._normal(np.linalg.cholesky(precision), score.T.ravel())
                .reshape(-1, len(self._zz))
                .T
            )
        errors = np.column_stack([self._psi(), xi])
        size, df = errors.shape[1], self._df
        scale = errors.T @ errors + df * priors.error_variance * np.eye(size)
        bartlett = np.tril(self.rng.standard_normal((size, size)), -1)
        bartlett += np.diag(np.sqrt(self.rng.chisquare(df + len(xi) - np.arange(size))))
        half = np.linalg.solve(bartlett, np.linalg.cholesky(scale).T)
        self.covariance = half.T @ half

    def first_proposal(self, state: _Inverted) -> Array:
        """The covariance of r in the model linearised at a state."""
        slopes = np.vstack(
            [part.tangents[0].reshape(-1, len(state.r)) for part in state.solution.parts]
        )
        slopes = slopes * np.where(self.in_logs, self._natural(state.r), 1.0)
        slopes -= self.linear.x @ np.linalg.lstsq(self.linear.x, slopes)[0]
        return np.linalg.inv(
            slopes.T @ slopes / self.covariance[-1, -1]
            + np.diag(1 / self.variances + 12 * self.is_rho)
        )

    def record(self) -> Array:
        return np.r_[
            self.params,
            self.first_stage.T.ravel(),
            self.covariance[np.tril_indices(len(self.covariance))],
        ]


def run_chain(
    chain: Chain, start: Array, scale: Array, warmup: int, draws: int
) -> tuple[Array, float]:
    """The kept draws and their acceptance rate. `start` is θ, and `scale` its unit of utility."""
    rng, size = chain.rng, len(start)
    r = np.where(chain.in_logs, np.log(np.maximum(np.abs(start), 1e-3 / scale)), start)
    jitter = rng.standard_normal(size) * np.where(
        chain.in_logs, 0.5, 0.3 / scale
    )  # so that R-hat can tell
    state = chain.invert(r + jitter, None) or chain.invert(r, None)
    if state is None:
        raise ConvergenceError("The shares cannot be inverted at the start. Give another `start`.")
    chain.gibbs(state)
    root = np.linalg.cholesky(chain.first_proposal(state)) if size else np.eye(0)
    log_step = np.log(2.0 / np.sqrt(max(size, 1)))
    updates = {int(warmup * part) for part in (0.1, 0.2, 0.35, 0.55, 0.8)}
    history, kept, accepted, since = np.empty((warmup, size)), [], 0, 0
    for i in range(warmup + draws):
        if size:
            before = state
            state, chance = chain.metropolis(
                state, np.exp(log_step) * root @ rng.standard_normal(size)
            )
            accepted += i >= warmup and state is not before
        chain.gibbs(state)
        if i >= warmup:
            kept.append(chain.record())
        elif size:  # the proposal changes in the warm-up alone, so the kept chain is Markov
            history[i], since = state.r, since + 1
            log_step += (chance - ACCEPTANCE) / (since + 10) ** 0.6
            if i in updates and i > 20 * size:
                recent = history[i // 4 : i]
                trust = len(recent) / (len(recent) + 30 * size)
                root = np.linalg.cholesky(
                    trust * np.atleast_2d(np.cov(recent.T))
                    + (1 - trust) * chain.first_proposal(state)
                )
                since = 0
        if i % 20 == 0:
            chain.system.runtime.progress.show(
                f"{'warm-up' if i < warmup else 'draw'} {i + 1 - warmup * (i >= warmup):,}"
            )
    return np.array(kept), accepted / draws if size else 1.0
