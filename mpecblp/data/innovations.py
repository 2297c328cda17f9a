"""Moments in the innovations of autocorrelated errors: e = ξ − φ·lag(ξ), or e − lag(e)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data.equation import Equation, warn_of_dropped
from mpecblp.data.instruments import expand_instruments
from mpecblp.data.lags import previous_rows
from mpecblp.data.markets import Markets
from mpecblp.economics.moments import Moments, Scores, Sum
from mpecblp.economics.scores import Picker, ScoreForm
from mpecblp.errors import InputError, listed, warn


def _filters(kind: str, previous: Indices) -> tuple[Any, Any]:
    """Sparse A and B with e = A·ξ − φ·B·ξ. Rows that lack a lag they need are zero."""
    from scipy import sparse

    rows = np.flatnonzero(previous >= 0)
    shape = (len(previous),) * 2
    lag = sparse.csr_array((np.ones(len(rows)), (rows, previous[rows])), shape)
    one = sparse.eye_array(len(previous), format="csr")
    if kind == "levels":
        return one, 0 * one
    before = lag if kind == "innovations" else lag @ lag
    complete = sparse.diags_array(before @ np.ones(len(previous)))
    if not complete.sum():
        raise InputError("Differenced innovations need some product in three periods in a row.")
    change = one if kind == "innovations" else one - lag
    return complete @ change, complete @ change @ lag


class Innovations(Moments):
    """z′e for one equation. `lags` gives the φ on each equation's lagged error.

    Each equation's sum has, as far as they are needed, A′z, then B′z, then a column that is zero
    and only carries its φ into F.
    """

    scored = True

    def __init__(
        self,
        kind: str,
        own: Equation,
        equations: Sequence[Equation],
        lags: dict[int, int],
        previous: Indices,
    ) -> None:
        self.kind, self.unit = kind, own.unit
        self._equations, self._lags = equations, {} if kind == "levels" else lags
        self.now, self.before = _filters(kind, previous)
        self.own = own.informative_in(self.now.diagonal() != 0)
        if lost := self.own.dropped[len(own.dropped) :]:
            warn(f"Instruments redundant in the rows with lags were dropped: {listed(lost)}.")

    @property
    def side(self) -> int:
        return self.own.side

    @property
    def labels(self) -> list[str]:
        if self.kind == "levels":
            return self.own.labels
        return [f"{'supply ' * self.side}{self.kind}: {z}" for z in self.own.instruments]

    @property
    def sums(self) -> list[Sum]:
        z, found = self.own.z, []
        for b, equation in enumerate(self._equations):
            parts = [self.now.T @ z] * (b == self.side) + [self.before.T @ z] * (b in self._lags)
            found.append(Sum(equation.outcome, np.column_stack([*parts, np.zeros(len(z))])))
        return found

    def linear(self) -> tuple[Indices, Array]:
        from scipy.linalg import block_diag

        blocks, parameters = [], list[int]()
        for b, (equation, each) in enumerate(zip(self._equations, self.sums, strict=True)):
            carried = -np.eye(each.z.shape[1])[:, -1:] if b in self._lags else each.z.T[:, :0]
            blocks.append(np.hstack([each.z.T @ equation.x, carried]))
            parameters += [*equation.parameters, *([self._lags[b]] if b in self._lags else [])]
        return np.array(parameters, dtype=np.intp), block_diag(*blocks)

    def function(self, g: Any) -> Any:
        count, start = self.own.z.shape[1], 0
        found = ca.MX.zeros(count)
        for b in range(len(self._equations)):
            if b == self.side:
                found, start = found + g[start : start + count], start + count
            if b in self._lags:
                found, start = found - g[start + count] * g[start : start + count], start + count
            start += 1
        return found

    def spread(self, outcomes: Sequence[Array], params: Array, delta: Array) -> Scores:
        errors = [e.errors(y, params) for e, y in zip(self._equations, outcomes, strict=True)]
        lagged = sum((params[k] * errors[b] for b, k in self._lags.items()), 0 * delta)
        return Scores(self.own.z, self.now @ errors[self.side] - self.before @ lagged)

    def score_form(self, pick: Picker) -> ScoreForm:
        lags = [(pick.parameter(k), -self.before @ pick.errors(b)) for b, k in self._lags.items()]
        return ScoreForm(self.own.z, self.now @ pick.errors(self.side), lags)

    def declared(self) -> Array:
        return self.own.factor


def innovation_blocks(markets: Markets, equations: Sequence[Equation]) -> Iterator[Innovations]:
    """They take the place of the equations' own moments."""
    design, table = markets.design, markets.table
    previous = previous_rows(design.products, table)
    for a, (declared, equation) in enumerate(
        zip((design.demand, design.supply), equations, strict=False)
    ):
        assert declared is not None
        lags = {b: k for (row, b), k in design.phi.items() if row == a}
        blocks = [Innovations(declared.moments, equation, equations, lags, previous)]
        for kind, entries in declared.more_moments.items():
            named = [
                x
                for each in expand_instruments(entries, table, design, False)
                for x in each.build()
            ]
            if not named:
                raise InputError(f"`more_moments` lists no instrument for the {kind}.")
            labels, columns = zip(*named, strict=True)
            own = equation.instrumented(labels, np.column_stack(columns))
            warn_of_dropped(own)
            blocks.append(Innovations(kind, own, equations, lags, previous))
        _refuse_differenced_away(blocks, [design.labels[k] for k in equation.parameters])
        yield from blocks


def _refuse_differenced_away(blocks: Sequence[Innovations], labels: Sequence[str]) -> None:
    x = blocks[0].own.x
    left = sum(np.abs(block.now @ x).max(axis=0, initial=0) for block in blocks)
    if (gone := left <= 1e-9 * np.abs(x).max(axis=0)).any():
        raise InputError(
            f"Differencing removes {listed(np.array(labels)[gone])}, whose term does not change "
            'over time. Take it out (a constant by "0 + ..."), or add moments in levels.'
        )
