"""One linear equation, for mean utility or for cost, with its instruments."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data.absorb import Absorber
from mpecblp.data.precision import precisions, rounded_columns
from mpecblp.data.table import Table
from mpecblp.economics.economy import Direct
from mpecblp.economics.moments import Moments, Scores, Sum
from mpecblp.economics.scores import Picker, ScoreForm
from mpecblp.errors import InputError, listed, warn

_COLLINEAR = 1e-9  # a column's part outside the span of the earlier ones, relative to its length
_CHUNK = 2048


@dataclass(frozen=True)
class Equation(Moments):
    """outcome = x·coefficients + absorbed effects + error, with E[z · error] = 0."""

    name: str
    parameters: Indices
    x: Array  # N × K, with the absorbed effects projected out
    endogenous: Mask
    absorb: Absorber
    z: Array  # N × M, likewise, and then made orthonormal
    instruments: tuple[str, ...]  # the exogenous terms, then the excluded instruments
    factor: Array  # the instruments as declared are z · factor
    dropped: tuple[str, ...] = ()
    outcome: Direct = dataclasses.field(default_factory=Direct)
    unit: float = 1.0  # of the error: one, or for a cost in money, the price
    rounded: frozenset[str] = frozenset()  # the columns of the data that are in single precision
    scored = True

    @property
    def labels(self) -> list[str]:
        return [z if self.name == "demand" else f"{self.name}: {z}" for z in self.instruments]

    @property
    def side(self) -> int:
        return int(self.name == "supply")

    @property
    def sums(self) -> list[Sum]:
        return [Sum(self.outcome, self.z)]

    def linear(self) -> tuple[Indices, Array]:
        return self.parameters, self.z.T @ self.x

    def spread(self, outcomes: Sequence[Array], params: Array, delta: Array) -> Scores:
        return Scores(self.z, self.errors(outcomes[0], params))

    def score_form(self, pick: Picker) -> ScoreForm:
        return ScoreForm(self.z, pick.errors(self.side))

    def first_weight(self) -> Array:
        return np.linalg.inv(self.z.T @ self.z)

    def declared(self) -> Array:
        return self.factor

    def errors(self, outcome: Array, params: Array) -> Array:
        return self.absorb(outcome[:, None])[:, 0] - self.x @ params[self.parameters]

    def informative_in(self, rows: Mask) -> Equation:
        """Less the instruments that are redundant in these rows."""
        columns = self.z @ self.factor
        noise = precisions(self.instruments, self.rounded)
        kept = _independent(columns[rows], _lengths(columns), noise)[1]
        if len(kept) == len(self.instruments):
            return self
        found = self.instrumented([self.instruments[k] for k in kept], columns[:, kept])
        lost = tuple(z for z in self.instruments if z not in found.instruments)
        return dataclasses.replace(found, dropped=self.dropped + lost)

    def instrumented(self, labels: Sequence[str], columns: Array) -> Equation:
        """The same equation under other instruments, less any that are redundant."""
        lengths = _lengths(columns)
        columns = self.absorb(columns)
        factor, kept = _independent(columns, lengths, precisions(labels, self.rounded))
        inverse = np.zeros((len(labels), len(kept)))
        inverse[kept] = np.linalg.inv(factor)
        return dataclasses.replace(
            self,
            z=columns @ inverse,
            instruments=tuple(labels[k] for k in kept),
            factor=factor,
            dropped=tuple(label for k, label in enumerate(labels) if k not in kept),
        )


def build_equation(
    name: str,
    parameters: Sequence[int],
    labels: Sequence[str],
    x: Array,
    endogenous: Mask,
    excluded: list[tuple[str, Array]],
    absorb: Absorber,
    table: Table,
    calibrated: Sequence[int] | None = None,
) -> Equation:
    """`excluded` is emptied as it is copied, since it can be most of a problem's memory.

    A calibration needs no instruments, and its targets settle the coefficients of the `calibrated`
    terms, which may therefore be collinear.
    """
    absorbed = absorb(x)
    rounded = rounded_columns(table)
    noise = precisions(labels, rounded)
    if idle := _redundant_among(calibrated or (), x, absorbed, noise):
        endogenous = endogenous | np.isin(np.arange(len(labels)), idle)
        rest = np.setdiff1d(np.arange(len(labels)), idle)
        others = [labels[k] for k in rest]
        _refuse_collinear(name, others, x[:, rest], absorbed[:, rest], noise[rest])
    else:
        _refuse_collinear(name, labels, x, absorbed, noise)
    exogenous = np.flatnonzero(~endogenous).tolist()
    names = [labels[k] for k in exogenous]
    columns = np.empty((len(x), len(exogenous) + len(excluded)), order="F")
    columns[:, : len(names)] = x[:, exogenous]
    while excluded:
        label, values = excluded.pop(0)
        if label not in names:
            columns[:, len(names)] = values
            names.append(label)
    positions = np.array(parameters, dtype=np.intp)
    bare = Equation(
        name, positions, absorbed, endogenous, absorb, x[:, :0], (), np.eye(0), rounded=rounded
    )
    equation = bare.instrumented(names, columns[:, : len(names)])
    if calibrated is None:
        warn_of_dropped(equation)
    return equation


def warn_of_dropped(equation: Equation) -> None:
    if equation.dropped:
        warn(
            f"Redundant {equation.name} instruments were dropped: {listed(equation.dropped, 20)}. "
            "Each is zero, or a combination of the other instruments and the absorbed effects."
        )


def _lengths(columns: Array) -> Array:
    lengths = np.sqrt(np.einsum("nk,nk->k", columns, columns))
    return np.where(lengths > 0, lengths, 1.0)


def _first_redundant(factor: Array, noise: Array) -> int | None:
    """Of columns of length one, from the R of their QR factors.

    What column k adds to the earlier ones is the combination R⁻¹[:, k]·R[k, k] of the columns. It
    is only rounding if it is no longer than the same combination of their `noise`.
    """
    weak = np.flatnonzero(np.abs(np.diag(factor)) < _COLLINEAR)
    sound = int(weak[0]) if len(weak) else len(factor)
    if noise[:sound].any():
        inverse = np.linalg.inv(factor[:sound, :sound])
        rounding = np.flatnonzero(np.linalg.norm(noise[:sound, None] * inverse, axis=0) >= 1)
        sound = int(rounding[0]) if len(rounding) else sound
    return sound if sound < factor.shape[1] else None


def _independent(columns: Array, lengths: Array, noise: Array) -> tuple[Array, list[int]]:
    """The columns that add to the span of those before them, and the R of their QR factors."""
    if not columns.shape[1]:
        return np.eye(0), []
    step = max(_CHUNK, 4 * columns.shape[1])
    parts = [np.linalg.qr(columns[i : i + step], "r") for i in range(0, len(columns), step)]
    small = np.vstack(parts) / lengths
    kept = list(range(columns.shape[1]))
    while kept:
        factor = np.asarray(np.linalg.qr(small[:, kept], "r"))
        redundant = _first_redundant(factor, noise[kept])
        if redundant is None:
            return factor * np.sign(np.diag(factor))[:, None] * lengths[kept], kept
        del kept[redundant]
    return np.eye(0), []


def _redundant_among(terms: Sequence[int], x: Array, absorbed: Array, noise: Array) -> list[int]:
    """Those of some terms that add nothing to the span of all the others."""
    if not terms:
        return []
    order = [*(k for k in range(x.shape[1]) if k not in terms), *terms]
    kept = {order[k] for k in _independent(absorbed[:, order], _lengths(x)[order], noise[order])[1]}
    return [k for k in terms if k not in kept]


def _refuse_collinear(
    name: str, labels: Sequence[str], x: Array, absorbed: Array, noise: Array
) -> None:
    lengths = _lengths(x)
    kept = _independent(absorbed, lengths, noise)[1]
    if len(kept) == len(labels):
        return
    k = min(set(range(len(labels))) - set(kept))
    scaled = absorbed / lengths
    if np.linalg.norm(scaled[:, k]) < max(_COLLINEAR, noise[k]):
        cause = "does not vary within the absorbed effects" if x[:, k].any() else "is always zero"
    else:
        weights = np.linalg.lstsq(scaled[:, :k], scaled[:, k])[0]
        matters = np.abs(weights) > max(1e-6, 100 * noise[: k + 1].max())
        cause = "is collinear with " + listed(np.array(labels[:k])[matters], 10)
    raise InputError(f"The {name} term {labels[k]} {cause}. Take it out of the formula.")
