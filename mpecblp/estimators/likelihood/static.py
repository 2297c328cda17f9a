"""Static maximum likelihood with a linear price equation."""

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array
from mpecblp.economics import densities as terms
from mpecblp.errors import InputError
from mpecblp.estimators.layout import Setup
from mpecblp.estimators.likelihood.criterion import Likelihood, LikelihoodPoint
from mpecblp.estimators.likelihood.errors_model import LinearPart
from mpecblp.estimators.objective import Objective
from mpecblp.estimators.starts import solvable, taste_parameters
from mpecblp.estimators.system import System
from mpecblp.estimators.weighting import two_stage_weight
from mpecblp.markets.inversion import Start
from mpecblp.search.space import Space
from mpecblp.solvers.pieces import Piece, PieceProgram
from mpecblp.spec.methods import NFXP

MAX_PRODUCTS = 100  # the determinant's second derivatives take about J⁴ operations a market
_FAR = 4.0  # in units of utility


class StaticLikelihood(Likelihood):
    """x = (δ, scaled parameters, first stage on orthonormal z, log-Cholesky of the errors)."""

    def __init__(self, system: System, space: Space, linear: LinearPart) -> None:
        self.system, self._model, self.linear = system, space, linear
        problem = system.problem
        if (largest := max(batch.products for batch in problem.markets.batches)) > MAX_PRODUCTS:
            raise InputError(
                f"Maximum likelihood takes up to {MAX_PRODUCTS} products a market, not {largest:,}."
            )
        self._rows, self._count = len(problem.shares), len(space.scale)
        self._units = np.append(linear.endogenous.std(axis=0), 1.0)
        self._z = problem.equations[0].z * np.sqrt(self._rows)
        unbounded = np.full(len(linear.first_stage_labels) + len(linear.covariance_labels), np.inf)
        self._params = ca.MX.sym("params", self._count + len(unbounded))
        pieces = [self._density(), *(self._market(k) for k in range(len(system.shards)))]
        bounds = (
            np.r_[space.lower * space.scale, -unbounded],
            np.r_[space.upper * space.scale, unbounded],
        )
        program, walls = (
            PieceProgram(pieces, self._rows, *bounds),
            np.r_[space.walls * space.scale, unbounded],
        )
        super().__init__(program, walls, problem.design.sigma_columns, system.runtime.progress)
        is_held = ~system.is_linear | ~space.free
        self._linear_fit = replace(
            space, lower=np.where(is_held, 0.0, -np.inf), upper=np.where(is_held, 0.0, np.inf)
        )

    def _split(self, params: Any) -> tuple[Any, Any, Any]:
        """The model's parameters, the first stage (M × E) and the errors' Cholesky factor."""
        errors, end = len(self._units), self._count + len(self.linear.first_stage_labels)
        first_stage = ca.reshape(params[self._count : end, :], self._z.shape[1], errors - 1)
        return (
            params[: self._count] / self._model.scale,
            first_stage,
            terms.cholesky_factor(params[end:], errors),
        )

    def _density(self) -> Piece:
        problem, n = self.system.problem, self._rows
        local = ca.MX.sym("local", n + self._params.numel())
        model, first_stage, factor = self._split(local[n:])
        xi = local[:n] - ca.mtimes(ca.DM(self.linear.x), model[problem.design.beta, :])
        psi = ca.DM(self.linear.endogenous / self._units[:-1]) - ca.mtimes(
            ca.DM(self._z), first_stage
        )
        constant = terms.log_jacobian_constant(
            problem.shares, problem.outside / problem.markets.population.mass
        )
        objective = terms.negative_log_density(
            [psi[:, e] for e in range(psi.size2())] + [xi], factor
        )
        objective += constant + n * np.log(self._units).sum()
        return Piece(
            local, objective, ca.MX(0, 1), np.arange(local.numel())[None], np.zeros((1, 0), np.intp)
        )

    def _market(self, k: int) -> Piece:
        shard, batch, theta = (
            self.system.shards[k],
            self.system.problem.markets.batches[k],
            self.system.theta,
        )
        form, local = shard.form, ca.MX.sym("local", batch.products + len(theta))
        residual, jacobian = form.at_size(shard.data, [form.residual(0), form.own_jacobian(0)])
        symbols = {symbol.name(): symbol for symbol in ca.symvar(ca.veccat(residual, jacobian))}
        own, by_data = [symbols.pop("delta"), symbols.pop("theta")], list(symbols.values())
        function = ca.Function("market", own + by_data, [terms.log_determinant(jacobian), residual])
        values = local[batch.products :] / self._model.scale[theta] if len(theta) else 0
        rows = np.arange(batch.rows.start, batch.rows.stop).reshape(-1, batch.products)
        columns = np.hstack([rows, np.tile(self._rows + theta, (len(rows), 1))])
        data = [(symbol, shard.data[symbol.name()]) for symbol in by_data]
        objective, equations = function(local[: batch.products], values, *by_data)
        return Piece(local, objective, equations, columns, rows, data)

    def model(self, params: Array) -> Array:
        """The demand model's own parameters, unscaled."""
        return params[: self._count] / self._model.scale

    def restore(self, params: Array, near: Array | None, inner: NFXP) -> Array | None:
        model, batches = self.model(params), self.system.problem.markets.batches
        starts = None if near is None else [Start(batch.stack(near)) for batch in batches]
        solution = self.system.solve(model, starts, inner)
        return None if solution is None else np.r_[self.system.outcomes(solution, model)[0], params]

    def scattered(self, params: Array) -> LikelihoodPoint | None:
        """With β from one step of linear GMM, and the rest by least squares."""
        setup = Setup(self.system, self._linear_fit)
        if (
            gmm := Objective(setup, two_stage_weight(self.system.problem)).at(self.model(params))
        ) is None:
            return None
        delta = self.system.outcomes(gmm.solution, gmm.params)[0]
        return self.at(self._completed(self._model.clip(gmm.params), delta))

    def first(self, model: Array) -> tuple[LikelihoodPoint, float]:
        """The point for a start, shrunk while it is far out and that helps; and the factor."""
        space, tastes, factor = self._model, taste_parameters(self.system.problem.design), 1.0
        design, model = self.system.problem.design, model.copy()
        model[design.rho] = model[design.rho].clip(
            design.choice.domain.lower, 0.99 * design.choice.domain.wall
        )
        point = solvable(self.system, space, model, lambda p: self.scattered(p * space.scale))
        while np.abs(point.params[tastes]).max(initial=0) > _FAR:
            params = point.params.copy()
            params[tastes] /= 4
            nearer = self.scattered(self.space.clip(params))
            if nearer is None or not nearer.value < point.value:
                break
            point, factor = nearer, factor / 4
        return point, factor

    def _completed(self, model: Array, delta: Array) -> Array:
        endogenous = self.linear.endogenous / self._units[:-1]
        first_stage = self._z.T @ endogenous / self._rows
        xi = delta - self.linear.x @ model[self.system.problem.design.beta]
        errors = np.column_stack([endogenous - self._z @ first_stage, xi])
        covariance = errors.T @ errors / self._rows
        if not np.linalg.eigvalsh(covariance)[0] > 1e-12:
            raise InputError(
                "An equation fits exactly, so the likelihood has no maximum. Is the price among "
                "its own instruments?"
            )
        return np.r_[
            model * self._model.scale, first_stage.T.ravel(), terms.cholesky_entries(covariance)
        ]

    def reported(self) -> Any:
        """A function of the parameters that gives them as they are labelled, and its Jacobian."""
        model, first_stage, factor = self._split(self._params)
        declared = np.linalg.inv(self.system.problem.equations[0].factor) * np.sqrt(self._rows)
        first_stage = ca.mtimes([ca.DM(declared), first_stage, ca.DM(np.diag(self._units[:-1]))])
        values = ca.vertcat(
            model,
            ca.vec(first_stage),
            terms.covariance_entries(ca.mtimes(ca.diag(self._units), factor)),
        )
        return ca.Function("reported", [self._params], [values, ca.jacobian(values, self._params)])
