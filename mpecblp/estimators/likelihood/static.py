"""Static maximum likelihood with a linear price equation."""

from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import InputError
from mpecblp.estimators.inversion import Start
from mpecblp.estimators.likelihood.errors_model import LinearPart
from mpecblp.estimators.likelihood.search import Likelihood
from mpecblp.estimators.space import Space
from mpecblp.estimators.system import System
from mpecblp.graphs import likelihood as terms
from mpecblp.solvers.pieces import Piece, PieceProgram
from mpecblp.spec.methods import NFXP

MAX_PRODUCTS = 100  # the determinant's second derivatives take about J⁴ operations a market


class StaticLikelihood(Likelihood):
    """x = (δ, scaled parameters, first stage on orthonormal z, log-Cholesky of the errors)."""

    def __init__(self, system: System, space: Space, linear: LinearPart) -> None:
        self.system, self.space, self.linear = system, space, linear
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
        self.program = PieceProgram(pieces, self._rows, *bounds)

    def _split(self, params: Any) -> tuple[Any, Any, Any]:
        """The model's parameters, the first stage (M × E) and the errors' Cholesky factor."""
        errors, end = len(self._units), self._count + len(self.linear.first_stage_labels)
        first_stage = ca.reshape(params[self._count : end, :], self._z.shape[1], errors - 1)
        return (
            params[: self._count] / self.space.scale,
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
        keys = (("residual", 0), ("jacobian", 0, 0))
        shard.form.expressions(keys)
        graph = shard.form.at_size(shard.data)
        residual, jacobian = graph.expressions(keys)
        local = ca.MX.sym("local", batch.products + len(theta))
        own = [graph.inputs[name].mx for name in ("delta", "theta")]
        by_data = [
            s
            for s in ca.symvar(ca.veccat(residual, jacobian))
            if s.name() not in ("delta", "theta")
        ]
        function = ca.Function("market", own + by_data, [terms.log_determinant(jacobian), residual])
        values = local[batch.products :] / self.space.scale[theta] if len(theta) else 0
        rows = np.arange(batch.rows.start, batch.rows.stop).reshape(-1, batch.products)
        columns = np.hstack([rows, np.tile(self._rows + theta, (len(rows), 1))])
        data = [(symbol, shard.data[symbol.name()]) for symbol in by_data]
        objective, equations = function(local[: batch.products], values, *by_data)
        return Piece(local, objective, equations, columns, rows, data)

    def restore(self, params: Array, near: Array | None, inner: NFXP) -> Array | None:
        model, batches = (
            params[: self._count] / self.space.scale,
            self.system.problem.markets.batches,
        )
        starts = None if near is None else [Start(batch.stack(near)) for batch in batches]
        solution = self.system.solve(model, starts, inner)
        return None if solution is None else np.r_[self.system.outcomes(solution, model)[0], params]

    def ceiling(self, params: Array) -> Array:
        highest, rho = super().ceiling(params), self.system.problem.design.rho
        highest[rho] = (self.space.scale[rho] + params[rho]) / 2
        return highest

    def start(self, model: Array, delta: Array) -> Array:
        """All parameters from the model's own, by least squares."""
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
            model * self.space.scale, first_stage.T.ravel(), terms.cholesky_entries(covariance)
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
