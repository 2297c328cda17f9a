"""The posterior density with its gradient, once all that is conjugate has been integrated out.

Write ξ = ψ·a + ε, with Var ε = τ². Under the inverse Wishart, τ² is inverse gamma, a is normal
given τ², and Var ψ is independent of both. So β, a and Var ψ have closed integrals, and are drawn
afterwards. What remains is q: r with ρ as a logit, then t, then the first stage. τ² is exp(t)
times a sum of squared residuals, which takes out the ridge between it and θ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.likelihood.errors_model import LinearPart
from mpecblp.estimators.likelihood.priors import (
    Nonlinear,
    inverse_wishart_draw,
    normal_draw,
)
from mpecblp.estimators.system import Solution


@dataclass(frozen=True)
class _Markets:
    """All that depends on r alone. `slopes` is dδ/dr, and `own` the gradient of `value`."""

    free: Array  # r, with ρ as a logit
    params: Array
    solution: Solution
    delta: Array
    slopes: Array
    value: float  # log det ∂s/∂δ, less the log prior
    own: Array


@dataclass(frozen=True)
class Evaluated:
    """Minus the log density, its gradient, and what the conjugate draws need."""

    value: float
    gradient: Array
    params: Array
    first_stage: Array
    variance: float  # τ²
    gram: Array  # τ² times the precision of (β, a)
    score: Array
    psi_squares: Array


class Density:
    """Each inversion starts from the one before, which changes nothing beyond its tolerance."""

    def __init__(self, theta: Nonlinear, linear: LinearPart) -> None:
        self._system, self._linear, self._priors = theta.system, linear, (priors := theta.priors)
        self._theta, self._last = theta, list[_Markets]()
        self._spread = self._theta.df * priors.error_variance  # the inverse Wishart's scale
        self._fitted = np.linalg.lstsq(linear.z, linear.endogenous)[0]
        psi = linear.endogenous - linear.z @ self._fitted
        self._basis = np.linalg.qr(np.hstack([linear.x, psi]))[0]
        # The first stage is its least squares value plus this matrix times its part of q.
        precision = linear.z.T @ linear.z / linear.degrees
        sizes = np.sqrt((psi**2).sum(axis=0) + self._spread) / linear.degrees
        ridge = np.eye(len(precision)) / priors.first_stage_variance
        roots = [np.linalg.cholesky(precision / size**2 / linear.degrees + ridge) for size in sizes]
        self._units = np.linalg.inv(np.reshape(roots, (-1, *precision.shape))).mT

    @property
    def units(self) -> Array:
        """The natural size of each entry of q."""
        return np.concatenate([self._theta.units, np.ones(1 + self._fitted.size)])

    def position(self, r: Array) -> Array:
        """A q with this r, and the rest near their best."""
        rho = r[self._theta.is_rho].clip(0.01, 0.99)
        q = np.r_[r, -np.log(self._linear.degrees), np.zeros(self._fitted.size)]
        q[: len(r)][self._theta.is_rho] = np.log(rho / (1 - rho))
        return q

    def _markets(self, free: Array) -> _Markets | None:
        if self._last and np.array_equal(free, self._last[0].free):
            return self._last[0]
        theta, system, r = self._theta, self._system, free.copy()
        r[theta.is_rho] = rho = 1 / (1 + np.exp(-free[theta.is_rho]))
        if (solution := theta.solve(r, self._last[0].solution if self._last else None)) is None:
            return None
        slopes, determinants = theta.slopes(r), system.determinants(solution)
        slopes[theta.is_rho] = rho * (1 - rho)
        own, value = r / theta.variances, (r**2 / theta.variances).sum() / 2
        own[theta.is_rho], value = 2 * rho - 1, value - np.log(rho * (1 - rho)).sum()
        for each in determinants:
            own, value = own + (each.gradient * slopes if len(r) else 0.0), value + each.value
        delta = self._linear.net(system.outcomes(solution, theta.params(r))[0])
        moves = system.outcome_slopes(solution)[0][:, system.theta] * slopes
        self._last = [
            _Markets(free.copy(), theta.params(r), solution, delta, moves, float(value), own)
        ]
        return self._last[0]

    def at(self, q: Array) -> Evaluated | None:
        """None where the shares cannot be inverted, or anything overflows."""
        count = len(self._system.theta)
        with np.errstate(all="ignore"):
            if not np.isfinite(q).all() or (markets := self._markets(q[:count])) is None:
                return None
            try:
                found = self._evaluated(markets, q[count], q[count + 1 :])
            except np.linalg.LinAlgError:
                return None
        return found if np.isfinite(found.gradient.sum() + found.value) else None

    def _evaluated(self, markets: _Markets, t: float, shift: Array) -> Evaluated:
        linear, priors, delta = self._linear, self._priors, markets.delta
        terms, shift = linear.x.shape[1], shift.reshape(*self._units.shape[:2], 1)
        first_stage = self._fitted + (self._units @ shift)[..., 0].T
        psi, left = (
            linear.endogenous - linear.z @ first_stage,
            delta - self._basis @ (delta @ self._basis),
        )
        squares = left @ left + self._spread
        variance, regressors = np.exp(t) * squares, np.hstack([linear.x, psi])
        ridge = np.append([variance / priors.beta_variance] * terms, [self._spread] * psi.shape[1])
        gram, score = regressors.T @ regressors + np.diag(ridge), delta @ regressors
        inverse = np.linalg.inv(gram)
        b = inverse @ score
        errors, psi_squares = delta - regressors @ b, gram[terms:, terms:]
        misfit, shrunk = errors @ errors + ridge @ b**2 + self._spread, ridge[:terms]
        counts = linear.degrees + self._theta.df - np.array([terms, 1])

        value = markets.value + misfit / variance / 2 + counts[0] * np.log(variance) / 2
        value += (np.linalg.slogdet(gram)[1] + counts[1] * np.linalg.slogdet(psi_squares)[1]) / 2
        value += (first_stage**2).sum() / priors.first_stage_variance / 2

        by_t = (shrunk @ b[:terms] ** 2 - misfit) / variance + shrunk @ np.diag(inverse)[:terms]
        by_t = (by_t + counts[0]) / 2
        by_delta = errors / variance + 2 * by_t / squares * left
        by_psi = regressors @ inverse[:, terms:] - np.outer(errors / variance, b[terms:])
        by_psi += counts[1] * psi @ np.linalg.inv(psi_squares)
        by_first = first_stage / priors.first_stage_variance - linear.z.T @ by_psi
        by_shift = (by_first.T[:, None] @ self._units).ravel()
        gradient = np.concatenate([markets.own + by_delta @ markets.slopes, [by_t], by_shift])
        parts = markets.params, first_stage, float(variance), gram, score, psi_squares
        return Evaluated(float(value), gradient, *parts)

    def completed(self, at: Evaluated, rng: np.random.Generator) -> Array:
        """A draw of every labelled parameter, given q."""
        linear, params = self._linear, at.params.copy()
        b = normal_draw(np.linalg.cholesky(at.gram / at.variance), at.score / at.variance, rng)
        params[self._system.problem.design.beta], a = np.split(b, [linear.x.shape[1]])
        own = inverse_wishart_draw(at.psi_squares, linear.degrees + self._theta.df - 1, rng)
        spread = np.vstack([np.eye(len(a)), a])
        covariance = spread @ own @ spread.T
        covariance[-1, -1] += at.variance
        return np.append(params, linear.listed(at.first_stage, covariance))
