"""Optimal micro moments: the slopes of a record's log likelihood, frozen at a first estimate.

Any fixed function of a record gives a valid moment, as long as the model averages the same one.
So the approximations here cost a little efficiency, and no consistency.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data.choices import Joint
from mpecblp.data.survey.frame import Frame
from mpecblp.data.survey.records import Records
from mpecblp.data.survey.statistics import Statistic
from mpecblp.data.survey.values import AGENT, FIRST, SECOND, Factor, Value
from mpecblp.data.terms import matrix
from mpecblp.economics.demand import DemandGraph
from mpecblp.errors import InputError
from mpecblp.graphs.graph import Values, select
from mpecblp.memory import require_memory

_STEP = 1e-4  # in units of utility
_CELLS = 500_000  # products × agents in one call
_FEWEST_NODES = 64


@dataclass(frozen=True)
class ScorePoint:
    """An estimate, and the parameters at `positions`: their `scales`, and the `slopes` of δ."""

    params: Array
    delta: Array
    positions: Indices
    scales: Array
    slopes: Array  # N × those parameters


class Scoring:
    """The score of a first choice given demographics, plus that of a second given the first."""

    def __init__(self, frame: Frame, records: Records, point: ScorePoint) -> None:
        self._frame, self._records, self._point = frame, records, point
        markets = frame.markets
        self._markets, self._population, self._view = markets, markets.population, markets.view()
        self._graph = DemandGraph.of(self._view.economy)
        self._first, self._seen, self._traits = self.require(frame, records)
        self._second = records.chosen(True)
        if (pairs := self._population.pairs) is not None:
            self._agent_codes = pairs.agent_codes(pairs.people)
        subject = f"The scores of {len(point.positions)} parameters for every agent and product"
        require_memory(3 * len(point.positions) * markets.cells, subject, "Use fewer agents.")

    @staticmethod
    def require(frame: Frame, records: Records) -> tuple[Indices, Indices, Array]:
        """The first choices, the columns of the agents' draws that records show, and their values.

        With `by_product`, a record shows just which agent it is.
        """
        design, pairs = frame.markets.design, frame.markets.population.pairs
        if (first := records.chosen(False)) is None:
            raise InputError(
                "optimal=True needs each record's choice. Name its column in `choice`."
            )
        if records.chosen(True) is not None and frame.groups is not None:
            raise InputError("optimal=True cannot be combined with `removes`.")
        if pairs is not None:
            everything = design.dimensions + np.arange(len(design.demographics))
            return first, everything, pairs.agent_codes(records.table)[:, None] + 0.0
        known = [all(map(records.table.has, term.columns)) for term in design.demographics]
        terms = list(itertools.compress(design.demographics, known))
        return first, design.dimensions + np.flatnonzero(known), matrix(terms, records.table)

    def statistics(self) -> tuple[list[Statistic], Array]:
        """One for each parameter, and its mean in the records."""
        markets, count = self._markets, len(self._point.positions)
        firsts, seconds, totals = list[Array](), list[Array](), np.zeros(count)
        for k, inputs in enumerate(markets.inputs(self._view, {"delta": self._point.delta})):
            batch, values = markets.batches[k], inputs | self._frame.group_inputs(k)
            shape = count, len(batch.markets), batch.products + 1
            firsts.append(np.zeros((*shape, 1, batch.agents)))
            seconds.append(np.zeros((*shape, shape[2] * (self._second is not None), 1)))
            for t in np.flatnonzero(self._frame.sampled[batch.markets]).tolist():
                own, rows = select(values, slice(t, t + 1)), batch.single(t).rows
                mine = np.flatnonzero(self._records.market == batch.markets[t])
                chosen = np.maximum(self._first[mine] - rows.start + 1, 0)
                scores, kinds = self._first_scores(own, rows, batch.markets[t], mine)
                firsts[k][:, t, :, 0] = scores[:, :, kinds[: batch.agents]]
                totals += scores[:, chosen, kinds[batch.agents :]].sum(axis=1)
                if self._second is not None:
                    seconds[k][:, t, ..., 0] = both = self._slopes(self._both, own, rows)
                    after = np.maximum(self._second[mine] - rows.start + 1, 0)
                    totals += both[:, chosen, after].sum(axis=1)
        return list(self._labelled(firsts, seconds)), totals / len(self._records)

    def _labelled(self, firsts: list[Array], seconds: list[Array]) -> Iterator[Statistic]:
        for p, position in enumerate(self._point.positions):
            value = Value.of(
                Factor(f"score {p}", frozenset({FIRST, AGENT}), None, [x[p] for x in firsts])
            )
            if self._second is not None:
                axes = frozenset({FIRST, SECOND})
                value += Value.of(Factor(f"second score {p}", axes, None, [x[p] for x in seconds]))
            yield Statistic.mean(f"score of {self._markets.design.labels[position]}", value)

    def _slopes(self, likelihood: Callable[[Values], Array], values: Values, rows: slice) -> Array:
        """Of its logarithm in each parameter, with δ keeping the shares, by central differences."""
        point, found = self._point, []
        for position, scale, slope in zip(
            point.positions, point.scales, point.slopes[rows].T, strict=True
        ):
            sides = []
            for step in (_STEP / scale, -_STEP / scale):
                params = point.params.copy()
                params[position] += step
                moved = {
                    "theta": self._view.theta(params),
                    "delta": values["delta"] + step * slope[:, None],
                }
                sides.append(likelihood(values | moved))
            with np.errstate(all="ignore"):
                found.append(np.log(sides[0] / sides[1]) * scale / (2 * _STEP))
        return np.nan_to_num(np.array(found), posinf=0.0, neginf=0.0)

    def _both(self, values: Values) -> Array:
        return Joint.of(self._graph, values, self._frame.removal).table(values["weights"])[0]

    def _first_scores(
        self, values: Values, rows: slice, market: int, mine: Indices
    ) -> tuple[Array, Indices]:
        """Parameters × choices × kinds of person, and the kind of each agent and record."""
        population, size = self._population, values["weights"].shape[2]
        agents = population.rows(np.array([market]), size)[0]
        draws = population.draws[agents]
        traits = draws[:, self._seen]
        if population.pairs is not None:
            traits = self._agent_codes[population.origin[agents], None] + 0.0
        everyone = np.vstack([traits, self._traits[mine]])
        _, firsts, kinds = np.unique(
            np.c_[everyone, np.zeros(len(everyone))], axis=0, return_index=True, return_inverse=True
        )
        if (
            population.pairs is not None
            and (strangers := firsts[kinds.ravel()[size:]] >= size).any()
        ):
            place = self._records.table.take(mine).where(strangers)
            raise InputError(f"the agent in {place} of its records is not one of that market's.")
        seen = everyone[firsts] if population.pairs is None else draws[firsts][:, self._seen]
        products = rows.stop - rows.start
        nodes, weights = self._nodes(
            draws, values["weights"][0, 0], _CELLS // (len(seen) * products)
        )
        step, found = max(_CELLS // (products * len(nodes)), 1), []
        for part in (slice(k, k + step) for k in range(0, len(seen), step)):
            crossed = np.tile(nodes, (len(seen[part]), 1))
            crossed[:, self._seen] = seen[part].repeat(len(nodes), axis=0)
            copies = firsts[part].clip(max=size - 1).repeat(len(nodes))
            self._graph.probabilities(False)  # which makes its inputs known
            own = self._graph.of_agents(values, copies)
            own["draws"] = np.ascontiguousarray(crossed[:, list(self._view.draws)].T)
            found.append(self._slopes(partial(self._first_choices, weights), own, rows))
        return np.concatenate(found, axis=2), kinds.ravel()

    def _nodes(self, draws: Array, weights: Array, room: int) -> tuple[Array, Array]:
        """The distinct values of all that records do not show, with their weights; or a sample."""
        hidden = draws.copy()
        hidden[:, self._seen] = 0.0
        nodes, places = np.unique(hidden, axis=0, return_inverse=True)
        if len(nodes) <= (most := max(room, _FEWEST_NODES)):
            return nodes, np.abs(np.bincount(places.ravel(), weights))
        edges = np.cumsum(np.abs(weights))
        picked = np.searchsorted(
            edges, (np.arange(most) + np.random.default_rng(0).random(most)) * edges[-1] / most
        )
        return hidden[picked], np.ones(most)

    def _first_choices(self, weights: Array, values: Values) -> Array:
        first = Joint.of(self._graph, values, None).first[0]
        return first.reshape(len(first), -1, len(weights)) @ weights
