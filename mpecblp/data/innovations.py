"""Moments in the innovations of autocorrelated errors: e = ξ − φ·lag(ξ), or e − lag(e)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data.equation import Equation, warn_of_dropped
from mpecblp.data.instruments import expand_instruments
from mpecblp.data.lags import previous_rows, series_of
from mpecblp.data.markets import Markets
from mpecblp.economics.moments import Moments, Scores, Sum
from mpecblp.economics.scores import Picker, ScoreForm, Support
from mpecblp.errors import InputError, listed, warn


def _lag_matrix(previous: Indices) -> Any:
    """Sparse L, for which L·x is the lag of x, or zero."""
    from scipy import sparse

    rows = np.flatnonzero(previous >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, previous[rows])), (len(previous),) * 2)


def _filters(kind: str, lag: Any) -> tuple[Any, Any]:
    """Sparse A and B with e = A·ξ − φ·B·ξ. Rows that lack a lag they need are zero."""
    from scipy import sparse

    one = sparse.eye_array(lag.shape[0], format="csr")
    if kind == "levels":
        return one, 0 * one
    before = lag if kind == "innovations" else lag @ lag
    complete = sparse.diags_array(before @ np.ones(lag.shape[0]))
    if not complete.sum():
        raise InputError("Differenced innovations need some product in three periods in a row.")
    change = one if kind == "innovations" else one - lag
    return complete @ change, complete @ change @ lag


def _spells(differences: Any) -> Any:
    """Sparse rows × spells: the runs of innovations that these differences link."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    links = abs(differences)
    rows = np.flatnonzero(links.sum(axis=0))
    labels = connected_components(links > 0, directed=False)[1][rows]
    codes = np.unique(labels, return_inverse=True)[1]
    shape = differences.shape[0], codes.max() + 1
    return sparse.csr_array((np.ones(len(rows)), (rows, codes)), shape)


class Innovations(Moments):
    """z′e for one equation. `lags` gives the φ on each equation's lagged error.

    Each equation's sum has, as far as they are needed, A′z, then B′z, then a column that is zero
    and only carries its φ into F.

    Neighbouring differences D·u share an innovation u. So their scores are those of the same sum
    written as (D′z)′u, with u less its mean in each spell, which D′z does not see.
    """

    scored = True

    def __init__(
        self,
        kind: str,
        own: Equation,
        equations: Sequence[Equation],
        lags: dict[int, int],
        previous: Indices,
        series: Indices,
    ) -> None:
        self.kind = kind
        self.unit = own.unit
        self.series = series
        self.is_serial = kind == "differenced" or (kind == "levels" and bool(lags))
        self._equations = equations
        self._lags = {} if kind == "levels" else lags
        self._lag = _lag_matrix(previous)
        self.now, self.before = _filters(kind, self._lag)
        self.complete = self.now.diagonal() != 0  # the rows that have a moment
        self.own = own.informative_in(self.complete)
        if lost := self.own.dropped[len(own.dropped) :]:
            warn(f"Instruments redundant in the rows with lags were dropped: {listed(lost)}.")
        z = self.own.z * self.complete[:, None]
        if kind == "differenced":
            self._spells = _spells(self.now)
            rows = self._spells.sum(axis=1) > 0
            self.support = Support(rows, int(rows.sum()) - self._spells.shape[1])
            scored = self.now.T @ z
        else:
            self.support = Support(self.complete, int(self.complete.sum()))
            scored = z
        factor = np.linalg.qr(scored, "r")
        factor *= np.sign(np.diag(factor))[:, None]
        inverse = np.linalg.inv(factor)
        self.z = z @ inverse  # zero in the rows without a moment
        self._scored = scored @ inverse  # the orthonormal instruments of the scores
        self._factor = factor @ self.own.factor

    @property
    def mean_spell(self) -> float:
        """Of differences: the innovations in a row that a series has, on average."""
        return float(self.support.rows.sum() / self._spells.shape[1])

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
        z = self.z
        found = []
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

    def _within_spells(self, found: Any) -> Any:
        """Innovations less their means, under differences. A sparse map to them stays a map."""
        from scipy import sparse
        from scipy.sparse.linalg import aslinearoperator

        if self.kind != "differenced":
            return found
        spells = self._spells
        means = sparse.diags_array(1 / spells.sum(axis=0)) @ spells.T
        kept = sparse.diags_array(self.support.rows.astype(float))
        if not sparse.issparse(found):
            return kept @ found - spells @ (means @ found)
        projected = aslinearoperator(spells) @ aslinearoperator(means @ found)
        return aslinearoperator(kept @ found) - projected

    @cached_property
    def _score_filters(self) -> tuple[Any, Any]:
        return _filters("levels" if self.kind == "levels" else "innovations", self._lag)

    def spread(self, outcomes: Sequence[Array], params: Array, delta: Array) -> Scores:
        errors = [e.errors(y, params) for e, y in zip(self._equations, outcomes, strict=True)]
        lagged = sum((params[k] * errors[b] for b, k in self._lags.items()), 0 * delta)
        now, before = self._score_filters
        scores = self._within_spells(now @ errors[self.side] - before @ lagged)
        return Scores(self._scored, scores, self.support)

    def score_form(self, pick: Picker) -> ScoreForm:
        now, before = self._score_filters
        linear = self._within_spells(now @ pick.errors(self.side))
        lags = [
            (pick.parameter(k), self._within_spells(-before @ pick.errors(b)))
            for b, k in self._lags.items()
        ]
        return ScoreForm(self._scored, linear, lags, support=self.support)

    def first_weight(self) -> Array:
        return np.linalg.inv(self.z.T @ self.z)

    def declared(self) -> Array:
        return self._factor


def innovation_blocks(markets: Markets, equations: Sequence[Equation]) -> Iterator[Innovations]:
    """They take the place of the equations' own moments."""
    design, table = markets.design, markets.table
    previous = previous_rows(design.products, table)
    series = series_of(design.products, table)
    for a, (declared, equation) in enumerate(
        zip((design.demand, design.supply), equations, strict=False)
    ):
        assert declared is not None
        lags = {b: k for (row, b), k in design.phi.items() if row == a}
        blocks = [Innovations(declared.moments, equation, equations, lags, previous, series)]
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
            blocks.append(Innovations(kind, own, equations, lags, previous, series))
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
