"""Confidence sets by inverting a robust test along one quantity.

The test is taken on a grid that widens away from the estimate, out to where the model has all but
reached its limit. Each turning point of S between two grid points is then looked for, since a
narrow piece lies there if anywhere; and each end is found by Brent's method.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mpecblp.concern import Concern, gravest_first
from mpecblp.errors import ConvergenceError, listed, warn
from mpecblp.figures import axes
from mpecblp.inference.held import Held, Holder, lower_of
from mpecblp.inference.robust_tests import TESTS, clr_pvalue
from mpecblp.printing import printable
from mpecblp.runtime import Progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GROWTH, _FAR_GROWTH = 1.5, 3.0  # of the distance from the estimate, and beyond `_NEAR` steps
_NEAR = 40.0
_PROBES, _REFINEMENTS = 6, 12  # the tests for a turning point, and for an end
_REJECTED = 0.001  # the p-value of S at which a set is doubted
_HOPELESS, _GIVE_UP = 1e-6, 3  # a p-value, and how many in a row end a walk along which S rises


@dataclass(frozen=True)
class RobustInterval:
    """The values that a test robust to weak instruments does not reject. `x in interval` works.

    Parameters
    ----------
    quantity, estimate
        What was tested, and its value at the fit. Of a σ, both are its absolute value.
    pieces
        The (lower, upper) pairs, in order. An end may be infinite, and there may be no piece.
    level, test, wald
        The confidence level, the test's name, and Wald's (lower, upper) at that level.
    curve
        The p-value, by each value that was tested.
    concerns
        What to know before trusting the set. Each was also a warning.

    Examples
    --------
    The example of `plot` uses this `interval`.

    >>> interval = small.fit(optimal_instruments=True).robust_interval("beta[p]")
    >>> len(interval.pieces), -2 in interval
    (1, True)
    """

    quantity: str
    estimate: float
    pieces: list[tuple[float, float]]
    level: float
    test: str
    wald: tuple[float, float]
    curve: pd.Series = field(repr=False)
    concerns: list[Concern]

    def __contains__(self, value: float) -> bool:
        return any(lower <= value <= upper for lower, upper in self.pieces)

    @printable
    def __str__(self) -> str:
        shown = " and ".join(f"[{lower:.5g}, {upper:.5g}]" for lower, upper in self.pieces)
        wald = f"; Wald: [{self.wald[0]:.5g}, {self.wald[1]:.5g}]" * bool(np.isfinite(self.wald[0]))
        title = f"{100 * self.level:g}% set for {self.quantity} by {self.test}"
        return "\nConcern: ".join([f"{title}: {shown or 'empty'}{wald}", *self.concerns])

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the p-value, the set and Wald's interval, and return the figure.

        Parameters
        ----------
        ax
            The Matplotlib axes to draw on; by default those of a new figure.

        Examples
        --------
        >>> figure = interval.plot()
        """
        ax, tested = ax or axes(size=(6.0, 3.6))[0], self.curve.index
        ends = np.r_[self.estimate, self.wald, np.ravel(self.pieces)]
        low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
        margin = (high - low) * (1.5 if np.isinf(ends).any() else 0.3) or np.inf
        low, high = max(low - margin, tested[0]), min(high + margin, tested[-1])
        for k, piece in enumerate(self.pieces):
            label = "_" * bool(k) + f"{100 * self.level:g}% set"
            ax.axvspan(*np.clip(piece, low, high), alpha=0.15, linewidth=0, label=label)
        ax.plot(tested, self.curve, marker="o", markersize=3, label=self.test)
        ax.axhline(1 - self.level, color="grey", linewidth=0.8, linestyle=":")
        if np.isfinite(self.wald[0]):
            ax.plot(self.wald, [-0.04] * 2, color="black", marker="|", label="Wald's interval")
        ax.set(xlim=(low, high), ylim=(-0.08, 1.03), ylabel="p-value")
        ax.set_xlabel(self.quantity, parse_math=False)
        ax.legend(fontsize="small")
        return ax.figure


@dataclass(frozen=True)
class Reach:
    """The first `step` from the `centre`, how `far` to go from it, and the quantity's bounds."""

    centre: float
    step: float
    far: float
    bounds: tuple[float, float]

    def grid(self, side: int) -> Iterator[float]:
        distance, bound = self.step, self.bounds[side > 0]
        room = side * (bound - self.centre)
        while distance < min(self.far, room):
            yield self.centre + side * distance
            growth = _GROWTH if distance < _NEAR * self.step else _FAR_GROWTH
            distance = max(distance + self.step, distance * growth)
        if room > 0:
            yield bound if room <= self.far else self.centre + side * self.far


@dataclass(frozen=True)
class _Seen:
    held: Held
    pvalue: float

    @property
    def score(self) -> float:
        return self.held.tested.score

    @property
    def settled(self) -> bool:
        return self.held.tested.settled


class _Found(Exception):  # noqa: N818
    """Ends the search for a turning point."""


class Scan:
    def __init__(
        self, holder: Holder, name: str, test: str, level: float, progress: Progress
    ) -> None:
        self._holder, self._name, self._test, self._level = holder, name, test, level
        self._size, self._progress, self._seen = 1 - level, progress, dict[float, _Seen]()
        self._concerns: list[Concern] = []
        self._least = 0.0  # what is taken off each CLR statistic

    def _record(self, value: float, found: Held | None) -> None:
        """The lower of two minima stands."""
        self._progress.show(f"testing {self._name} = {value:.5g}")
        found = lower_of(self._seen[value].held if value in self._seen else None, found)
        if found is not None and not np.isnan(pvalue := self._pvalue(found)):
            self._seen[value] = _Seen(found, pvalue)

    def _pvalue(self, held: Held) -> float:
        tested = held.tested
        if not self._least:
            return tested.result(self._test)[2]
        return clr_pvalue(tested.clr - self._least, tested.strength, tested.moments)

    def _against_best_allowed(self) -> None:
        """CLR compares each value with the best of all, which a bound or restriction may rule out.

        If it rejects them all, each is compared with the best that is allowed, as in Feldman and
        Cousins (1998). That only adds values, so the set covers at least as often.
        """
        self._least = min(seen.held.tested.clr for seen in self._seen.values())
        self._seen = {
            x: _Seen(seen.held, self._pvalue(seen.held)) for x, seen in self._seen.items()
        }
        text = (
            f"The data would have {self._name} or another parameter beyond a limit, such as a σ of "
            "zero or a restriction, and the test rejects every allowed value. The set holds those "
            "that fit nearly as well as the best of them. That does not mean that the estimate is "
            "precise: drop the restriction or the random taste, or check the instruments."
        )
        self._concerns.append(Concern("robust_set", text))

    def _follow(self, value: float, near: float | None) -> None:
        start = None if near is None else self._seen[near].held
        self._record(value, self._holder.following(np.array([value]), start))

    def _at(self, value: float, near: float | None, twice: bool = False) -> _Seen:
        if value not in self._seen:
            self._follow(value, near)
            if twice and not (value in self._seen and self._accepts(value)):
                self._record(value, self._holder.afresh(np.array([value])))
        if value not in self._seen:
            raise ConvergenceError(f"no estimate was found with {self._name} = {value:.6g}")
        return self._seen[value]

    def _accepts(self, value: float) -> bool:
        return self._seen[value].pvalue >= self._size

    def _walk(self, reach: Reach, side: int, thorough: bool) -> bool:
        """Whether the last value is accepted. Unless `thorough`, it stops where all is hopeless."""
        last, hopeless = reach.centre, 0
        try:
            for value in reach.grid(side):
                seen, before = self._at(value, last, twice=True), self._seen[last].held.tested.s
                rising = (
                    seen.pvalue < (_HOPELESS if seen.settled else self._size)
                    and seen.held.tested.s > before
                )
                last, hopeless = value, (hopeless + 1) * rising
                if hopeless == _GIVE_UP and not thorough:
                    break
        except ConvergenceError as error:
            if self._accepts(last):
                text = (
                    f"The test accepts up to {last:.6g}, and {error}. That end is left open. Give "
                    "`bounds` if values beyond it make no sense."
                )
                self._concerns.append(Concern("robust_set", text))
        return self._accepts(last)

    def _spread(self) -> None:
        """Carry each accepted minimum to its rejected neighbours, where it may be the lower one."""
        values = sorted(self._seen)
        for near, value in (*itertools.pairwise(values), *itertools.pairwise(values[::-1])):
            if self._accepts(near) and not self._accepts(value):
                self._follow(value, near)

    def _probe(self, a: float, b: float) -> None:
        """Between two points on one side of the critical value, look for one on the other."""
        from scipy.optimize import brentq

        left, right = (self._seen[x].score for x in (a, b))
        if left * right >= 0 or self._accepts(a) != self._accepts(b):
            return
        if not all(self._seen[x].settled for x in (a, b)):
            return
        if (self._accepts(a) and self._test == "k") or (
            self._test != "k" and self._accepts(a) == (left < 0)
        ):
            return

        def score(value: float) -> float:
            found = self._at(value, a if value - a < b - value else b)
            if self._accepts(value) != self._accepts(a):
                raise _Found
            return found.score

        with contextlib.suppress(_Found, ConvergenceError):
            brentq(score, a, b, xtol=1e-4 * (b - a), maxiter=_PROBES, disp=False)

    def _edge(self, inside: float, outside: float) -> float:
        from scipy.optimize import brentq
        from scipy.special import ndtri

        def excess(value: float) -> float:
            pvalue = self._at(value, inside).pvalue
            return float(ndtri(max(pvalue, 1e-300) / 2) - ndtri(self._size / 2))

        most = _REFINEMENTS if self._seen[inside].settled else _REFINEMENTS // 4
        with contextlib.suppress(ConvergenceError):
            settings = {
                "xtol": 1e-6 * abs(outside - inside),
                "maxiter": most,
                "disp": False,
            }
            edge = brentq(excess, inside, outside, **settings)
            if abs(excess(edge)) < 1e-3:
                return float(edge)
        # The p-value jumps there, so the end is the nearest value beyond all that are accepted.
        between = [
            x for x in sorted(self._seen) if min(inside, outside) <= x <= max(inside, outside)
        ]
        between = between if inside > outside else between[::-1]
        return list(itertools.takewhile(lambda x: not self._accepts(x), between))[-1]

    def _doubts(self, pieces: list[tuple[float, float]]) -> Iterator[Concern]:
        from scipy.special import chdtri

        cure = "Drop the doubtful instruments or restrictions, or enrich the model."
        if not pieces:
            yield Concern(
                "rejected_moments",
                f"The test rejects every value of {self._name}. That speaks against the model, its "
                "instruments or its restrictions, and does not mean that the estimate is precise. "
                + cure,
            )
            return
        tested = {x: seen.held.tested for x, seen in self._seen.items()}
        best = min(tested.values(), key=lambda each: each.s)
        if best.moments > 1 and best.s > chdtri(best.moments - 1, _REJECTED):
            yield Concern(
                "rejected_moments",
                f"The moments are rejected at every value of {self._name} (S is at least "
                f"{best.s:.1f}), so no interval means much. This one may lie far from the "
                f"estimate. {cure}",
            )
        for lower, upper in pieces:
            least = min((each.s for x, each in tested.items() if lower <= x <= upper), default=0)
            if least - best.s > chdtri(best.moments, _REJECTED):
                yield Concern(
                    "robust_set",
                    f"The piece [{lower:.5g}, {upper:.5g}] is spurious: the objective is flat "
                    f"there, but at least {least:.1f} against {best.s:.1f} elsewhere. Leave it "
                    'out, as test="s" does.',
                )
        if vague := [x for x in np.ravel(pieces) if x in tested and not tested[x].settled]:
            yield Concern(
                "robust_set",
                f"At {self._name} = {listed(f'{x:.5g}' for x in vague)} the other parameters run "
                "off without reaching a minimum. The set may be wider there, or unbounded. Give "
                "`bounds` for them, or add instruments.",
            )

    def interval(self, reach: Reach, wald: tuple[float, float]) -> RobustInterval:
        try:
            self._at(reach.centre, None, twice=True)
        except ConvergenceError as error:
            raise ConvergenceError(f"There is no robust interval: {error}.") from None
        unbounded = [self._walk(reach, side, self._holder.is_linear) for side in (-1, 1)]
        if unbounded[0] != unbounded[1] and np.isinf(reach.bounds).all():  # it may return from afar
            self._walk(reach, -1 if unbounded[1] else 1, thorough=True)
        self._spread()
        for pair in itertools.pairwise(sorted(self._seen)):
            self._probe(*pair)
        if self._test == "clr" and not any(map(self._accepts, self._seen)):
            self._against_best_allowed()
        values = sorted(self._seen)
        ends = [reach.bounds[0]] * self._accepts(values[0])
        for a, b in itertools.pairwise(values):
            if self._accepts(a) != self._accepts(b):
                ends.append(self._edge(a, b) if self._accepts(a) else self._edge(b, a))
        ends += [reach.bounds[1]] * self._accepts(values[-1])
        pieces = list(zip(ends[::2], ends[1::2], strict=True))
        self._concerns += self._doubts(pieces)
        for concern in self._concerns:
            warn(concern)
        curve = pd.Series({x: seen.pvalue for x, seen in self._seen.items()}, name="pvalue")
        parts = pieces, self._level, TESTS[self._test], wald
        return RobustInterval(
            self._name,
            reach.centre,
            *parts,
            curve.sort_index().rename_axis(self._name),
            gravest_first(self._concerns),
        )
