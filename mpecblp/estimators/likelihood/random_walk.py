"""The Metropolis-within-Gibbs sampler of Jiang, Manchanda and Rossi (2009).

The Metropolis step on the nonlinear parameters has β integrated out, and carries the variance of ξ
along in proportion to the residuals' sum of squares. Neither changes the posterior; both spare the
chain from creeping along the ridges between Σ and those parameters.
"""

from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import ConvergenceError
from mpecblp.estimators.likelihood.errors_model import LinearPart
from mpecblp.estimators.likelihood.priors import (
    UNSTARTED,
    Nonlinear,
    Run,
    inverse_wishart_draw,
    normal_draw,
)
from mpecblp.estimators.system import Solution

ACCEPTANCE = 0.34  # what the warm-up aims for


@dataclass(frozen=True)
class _Inverted:
    """The nonlinear parameters on the sampler's scale, and all that depends on them alone."""

    r: Array
    solution: Solution
    delta: Array
    log_weight: float  # the prior over the Jacobian


class _Chain:
    def __init__(self, theta: Nonlinear, linear: LinearPart, rng: np.random.Generator) -> None:
        self.theta, self.system, self.linear, self.rng = theta, theta.system, linear, rng
        self.priors = priors = theta.priors
        design = theta.system.problem.design
        self.params: Array = np.zeros(len(design.labels))
        self._xx, self._zz = linear.x.T @ linear.x, linear.z.T @ linear.z
        self._basis, self._df = np.linalg.qr(linear.x)[0], self.theta.df
        self.first_stage = np.linalg.lstsq(linear.z, linear.endogenous)[0]
        self.covariance = np.diag(np.append(self._psi().var(axis=0) + 1e-12, priors.error_variance))

    def _psi(self) -> Array:
        return self.linear.endogenous - self.linear.z @ self.first_stage

    def invert(self, r: Array, near: _Inverted | None) -> _Inverted | None:
        if (solution := self.theta.solve(r, near.solution if near else None)) is None:
            return None
        log_weight = sum(np.linalg.slogdet(part.inverses[0])[1].sum() for part in solution.parts)
        delta = self.linear.net(self.system.outcomes(solution, self.params)[0])
        log_weight -= (r**2 / self.theta.variances).sum() / 2
        return _Inverted(r, solution, delta, float(log_weight))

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
        count = self.linear.degrees + self._df + len(loading)
        volume = count * np.log(variance) / 2 + np.log(np.diag(root)).sum()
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

    def gibbs(self, state: _Inverted) -> None:
        """Draw β, then the first stage, then the errors' covariance."""
        linear, priors, design = self.linear, self.priors, self.system.problem.design
        loading, variance = self._conditional()
        mean, root = self._psi() @ loading, self._beta_root(variance)
        self.params, score = self.theta.params(state.r), linear.x.T @ (state.delta - mean)
        self.params[design.beta] = normal_draw(root, score / variance, self.rng)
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
            drawn = normal_draw(np.linalg.cholesky(precision), score.T.ravel(), self.rng)
            self.first_stage = drawn.reshape(-1, len(self._zz)).T
        errors = np.column_stack([self._psi(), xi])
        scale = errors.T @ errors + self._df * priors.error_variance * np.eye(errors.shape[1])
        self.covariance = inverse_wishart_draw(scale, self._df + linear.degrees, self.rng)

    def first_proposal(self, state: _Inverted) -> Array:
        """The covariance of r in the model linearised at a state."""
        slopes = np.vstack(
            [part.tangents[0].reshape(-1, len(state.r)) for part in state.solution.parts]
        )
        slopes = self.linear.absorb(slopes) * self.theta.slopes(state.r)
        slopes -= self.linear.x @ np.linalg.lstsq(self.linear.x, slopes)[0]
        return np.linalg.inv(
            slopes.T @ slopes / self.covariance[-1, -1]
            + np.diag(1 / self.theta.variances + 12 * self.theta.is_rho)
        )

    def record(self) -> Array:
        return np.append(self.params, self.linear.listed(self.first_stage, self.covariance))


def random_walk(
    theta: Nonlinear, linear: LinearPart, warmup: int, draws: int, rng: np.random.Generator
) -> Run:
    chain, size, starts = _Chain(theta, linear, rng), len(theta.variances), theta.starts(rng)
    if (state := chain.invert(starts[0], None) or chain.invert(starts[1], None)) is None:
        raise ConvergenceError(UNSTARTED)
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
        chain.system.runtime.progress.count(i + 1, warmup + draws, "sweeps")
    return Run(np.array(kept), accepted / draws if size else 1.0)
