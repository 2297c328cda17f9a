"""A likelihood subject to equilibrium equations, as a criterion for the searches."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.errors import ConvergenceError, InputError
from mpecblp.runtime import Progress
from mpecblp.search.criterion import TIGHT, Caution, Criterion, Point
from mpecblp.search.space import Space
from mpecblp.solvers.linalg import whitening
from mpecblp.solvers.pieces import PieceProgram, PiecesAt
from mpecblp.spec.methods import MPEC, NFXP


def check_method(method: MPEC | NFXP) -> None:
    if isinstance(method, NFXP) and method.outer != "trust-region":
        raise InputError('A likelihood is maximised with outer="trust-region" only.')
    if isinstance(method, MPEC) and (method.solver == "pyomo" or method.form == "agents"):
        raise InputError('A likelihood takes neither solver="pyomo" nor form="agents".')


class LikelihoodPoint(Point):
    criterion: Likelihood

    def __init__(self, likelihood: Likelihood, at: PiecesAt, along: tuple[Array, Array]) -> None:
        self.criterion, self._at, self.variables = likelihood, at, at.x
        self.params, (self.tangent, self.multipliers) = at.program.parameters(at.x), along
        self.error = at.program.residual(at.constraints)
        self.value = at.objective + float(self.multipliers @ at.constraints)

    @cached_property
    def gradient(self) -> Array:
        return self.tangent.T @ self._at.gradient

    @cached_property
    def hessian(self) -> Array:
        entries = self._at.hessian(1.0, self.multipliers)
        return self._at.program.hessian_pattern.between(entries, self.tangent)

    def covariance(self) -> Array:
        """The inverse of the observed information, for all parameters."""
        if (root := whitening(self.hessian)) is None:
            return np.full((len(self.params),) * 2, np.nan)
        half = root @ self.tangent[-len(self.params) :].T
        return half.T @ half


class Likelihood(Criterion[LikelihoodPoint]):
    """Minus the log likelihood, in parameters that the program has already scaled."""

    caution = Caution(radius=0.5, astray=12.0, patience=25, polish=True)

    def __init__(
        self, pieces: PieceProgram, walls: Array, sigmas: Sequence[Indices], progress: Progress
    ) -> None:
        self._program, self._solves, self._cold = pieces, 0, 0
        lower, upper = pieces.parameters(pieces.lower), pieces.parameters(pieces.upper)
        space = Space(lower, upper, walls, np.ones(len(walls)), np.eye(len(walls)))
        super().__init__(space, space.free, sigmas, progress)

    @abstractmethod
    def restore(self, params: Array, near: Array | None, inner: NFXP) -> Array | None:
        """The program's variables that solve the equations at these parameters, or None."""

    def _point(self, params: Array, guess: Array | None, inner: NFXP) -> LikelihoodPoint | None:
        self._solves, self._cold = self._solves + 1, self._cold + (guess is None)
        if (x := self.restore(params, guess, inner)) is None:
            return None
        at = self._program.at(x)
        along = at.along_solutions if np.isfinite(at.objective) else None
        point = along and LikelihoodPoint(self, at, along)
        return point if point and np.isfinite(point.value) else None

    def at(
        self, params: Array, near: LikelihoodPoint | None = None, inner: NFXP = TIGHT
    ) -> LikelihoodPoint | None:
        guess = near.variables + near.tangent @ (self.x(params) - near.x) if near else None
        return self._point(params, guess, inner)

    def first_point(self, params: Array) -> LikelihoodPoint:
        if (point := self.at(params)) is None:
            raise ConvergenceError(
                "The model's equations cannot be solved at the start. Try another."
            )
        return point

    def program(self) -> PieceProgram:
        return self._program

    def lifted(self, point: LikelihoodPoint) -> tuple[Array, Array]:
        return point.variables, point.multipliers

    def restored(self, variables: Array) -> LikelihoodPoint | None:
        return self._point(self.space.clip(self._program.parameters(variables)), variables, TIGHT)

    def spent(self) -> tuple[int, float]:
        return self._solves, self._solves + self._cold / 2

    def error(self, params: Array, residual: float) -> float:
        return 2 * residual

    def described(self, value: float) -> str:
        return f"log likelihood {-value:.8g}"
