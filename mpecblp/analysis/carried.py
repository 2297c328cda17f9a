"""Absorbed effects, carried from the observed rows to changed ones."""

from functools import cached_property

import numpy as np

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data.absorb import Absorber
from mpecblp.data.design import Design
from mpecblp.data.formulas import effect_parts
from mpecblp.data.table import Table

_IDENTIFIED = 1e-5  # how closely standard normal effects must be recovered


class CarriedEffects:
    """Each new row takes the effects of its levels, but a product that is sold keeps its firm's."""

    def __init__(
        self, absorb: Absorber, design: Design, old: Table, new: Table, origin: Indices
    ) -> None:
        self._absorb, self._origin, stays = absorb, origin, origin >= 0
        absorbed = [*design.demand.absorb, *(design.supply.absorb if design.supply else ())]
        firm, levels = design.products.firm, []
        self._moved = ~stays & bool(absorb.effects)
        for entry, ids in absorb.effects.items():
            columns, was = effect_parts(entry, old), ids.codes[origin]
            level = was
            if not stays.all() or all(map(new.has, columns)):
                now = new.ids(*effect_parts(entry, new))
                level = ids.find(now)[now.codes]
            if firm and entry in absorbed and old.position(firm) in map(old.position, columns):
                before, after = old.ids(firm), new.ids(firm)
                sold = stays & (before.find(after)[after.codes] != before.codes[origin])
                level = np.where(sold, was, level)
            self._moved |= level != was
            levels.append(level)
        self._levels = np.array(levels, dtype=np.intp).reshape(len(levels), len(new))
        self.unseen: Mask = self._levels < 0  # effects × rows

    def _centred(self, by_level: dict[str, Array]) -> Array:
        """Effects × rows: each effect less its observed mean, and zero at a level never seen."""
        effects = self._absorb.effects
        centred = [by_level[e] - by_level[e][ids.codes].mean() for e, ids in effects.items()]
        found = [values[level] for values, level in zip(centred, self._levels, strict=True)]
        return np.where(self.unseen, 0.0, found)

    @cached_property
    def unlinked(self) -> Mask:
        """Effects × rows: the levels whose effect the panel does not identify for that row.

        A sum of effects is identified if it is recovered whatever the effects are, and random
        ones show that. Two levels in disconnected parts of the panel fail.
        """
        effects = self._absorb.effects
        if len(effects) < 2 or not self._moved.any():
            return np.zeros_like(self.unseen)
        rng = np.random.default_rng(0)
        true: dict[str, Array] = {e: rng.standard_normal(len(ids)) for e, ids in effects.items()}
        found = self._absorb.solve(np.sum([true[e][ids.codes] for e, ids in effects.items()], 0))
        errors = self._centred({entry: np.subtract(found[entry], true[entry]) for entry in effects})
        return (np.abs(errors) > _IDENTIFIED) & (np.abs(errors.sum(axis=0)) > _IDENTIFIED)

    @cached_property
    def unknown(self) -> Mask:
        """The rows whose effect was not estimated."""
        return self._moved & (self.unseen | self.unlinked).any(axis=0)

    def of(self, values: Array) -> Array:
        """The sum of the effects for each new row, from that sum for each observed row.

        An `unknown` row gets only its identified effects, as deviations. The constant is left to
        its other effects, so that the order of `absorb` does not matter.
        """
        kept = np.where(self._origin >= 0, values[self._origin], 0.0)
        if not self._moved.any():
            return kept
        parts = np.where(self.unlinked, 0.0, self._centred(self._absorb.solve(values)))
        constant = np.where(self.unknown, 0.0, values.mean())
        return np.where(self._moved, parts.sum(axis=0) + constant, kept)
