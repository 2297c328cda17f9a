"""Agents' random coefficients as functions of θ, and the chain rule through them."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from mpecblp.graphs.matrix import Matrix, total

Kind = Literal[
    "normal", "lognormal", "-lognormal", "logit-normal", "paired", "slope", "rho", "conduct"
]
LOGNORMAL_SIGN = {"lognormal": 1.0, "-lognormal": -1.0}


class Tastes:
    """Coefficients `b` (K × I) and their derivatives `v` (P × I), v_pi = ∂b_k(p),i / ∂θ_p.

    `draws` (P × I) holds the node or demographic that each parameter multiplies.
    """

    def __init__(
        self, direction: Sequence[int], kinds: Sequence[Kind], theta: Matrix, draws: Matrix
    ) -> None:
        self.select = np.eye(len(kinds))[:, list(direction)]  # K × P
        self._one_to_one = list(direction) == list(range(len(kinds)))
        self._draws = draws
        self.sums = self.select @ theta  # K × 1; equals ρ on a nesting direction
        index = theta * draws if self._one_to_one else (theta.T * self.select) @ draws
        sign = np.array([[LOGNORMAL_SIGN.get(kind, 0.0)] for kind in kinds])
        lognormal = np.abs(sign)
        logistic = np.array([[float(kind == "logit-normal")] for kind in kinds])
        linear = 1 - lognormal - logistic
        self._pairs = self.select.T @ ((1 - linear) * self.select)
        self._bend: Matrix | None = None  # f″/f′, where it is not one
        self.b, self.v = index, draws
        if linear.all():
            return
        values, slopes = [index * linear], [Matrix.of(linear)]
        if lognormal.any():
            values.append((index * lognormal).exp() * sign)
            slopes.append(values[-1])
        if logistic.any():
            values.append(((index * -logistic).exp() + 1.0).reciprocal() * logistic)
            slopes.append(values[-1] * (-values[-1] + 1.0))
            self._bend = values[-1] * -2.0 + 1.0
        self.b, self.v = total(values), draws * self.rows_by_parameter(total(slopes))

    def columns_by_parameter(self, x: Matrix) -> Matrix:
        """Repeat K columns, one a direction, into P columns, one a parameter."""
        return x if self._one_to_one else x @ self.select

    def rows_by_parameter(self, x: Matrix) -> Matrix:
        return x if self._one_to_one else self.select.T @ x

    def second_order(
        self, curvature: Callable[[int], Matrix], slope: Matrix, weighted: Matrix, w: Matrix | float
    ) -> Matrix:
        """The P × P Hessian in θ of Σ_i w_i f_i(b_i).

        `curvature(k)` is ∂²f_i/∂b∂b_k and `slope` is ∂f_i/∂b, both K × I; `weighted` is w∘v.
        """
        hessian = total(
            ((self.rows_by_parameter(curvature(k)) * self.v) @ weighted.T) * chosen[None]
            for k, chosen in enumerate(self.select)
        )
        return self.with_own_curvature(hessian, self.rows_by_parameter(slope), w)

    def with_own_curvature(self, hessian: Matrix, slope: Matrix, w: Matrix | float) -> Matrix:
        """Add the term that arises because a coefficient such as a lognormal is curved in θ.

        `slope` is ∂f_i/∂b_k(p), P × I.
        """
        if not self._pairs.any():
            return hessian
        slope = slope if self._bend is None else slope * self.rows_by_parameter(self._bend)
        return hessian + ((slope * self.v * w) @ self._draws.T) * self._pairs
