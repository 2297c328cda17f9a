"""Anderson's (1965) acceleration of a fixed-point iteration, for each market on its own."""

import numpy as np

from mpecblp.arrays import Array, Indices, Mask

_MEMORY = 6
_IDENTITY = np.eye(_MEMORY)


class Anderson:
    """Finds the mix of the last few iterates that has the shortest step.

    It only hastens an iteration that is already contracting, and only in the direction of the
    plain step, so that both reach the same fixed point. A move that did harm is taken back.
    """

    def __init__(self, sizes: Indices) -> None:
        """Market t has the next `sizes[t]` rows."""
        self._sizes, self._firsts = sizes, np.cumsum(sizes) - sizes
        self._steps, self._targets = np.zeros((2, _MEMORY, sizes.sum()))  # their differences
        self._gram = np.zeros((len(sizes), _MEMORY, _MEMORY))
        self._known = np.zeros((len(sizes), _MEMORY), dtype=bool)  # since the last setback
        self._step, self._target = np.zeros((2, sizes.sum()))
        self._length: Array = np.zeros(len(sizes))
        self._mixed = np.zeros(len(sizes), dtype=bool)
        self._count = 0

    def _sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self._firsts, axis=-1)

    def move(self, x: Array, step: Array, allowed: Mask) -> Array:
        """The change in x in place of the plain `step`, which markets not `allowed` keep."""
        slot, used = self._count % _MEMORY, min(self._count + 1, _MEMORY)
        length, target = self._sums(step * step), x + step
        contracts, harmed = length < self._length, self._mixed & (length > 4 * self._length)
        steps, targets, gram = self._steps[:used], self._targets[:used], self._gram[:, :used, :used]
        steps[slot], targets[slot] = step - self._step, target - self._target
        self._known &= contracts[:, None]
        self._known[:, slot] = contracts
        gram[:, slot] = gram[:, :, slot] = self._sums(steps * steps[slot]).T
        found, self._mixed = step, contracts & allowed
        if self._mixed.any():
            weights, known = np.zeros((used, len(gram))), self._known[self._mixed, :used]
            live = gram[self._mixed] * (known[:, None] & known[..., None])
            sides = self._sums(steps * step).T[self._mixed] * known
            live += _IDENTITY[:used, :used] * (1e-12 * live + 1e-290)
            weights[:, self._mixed] = np.linalg.solve(live, sides[..., None])[..., 0].T
            found = step - np.einsum("mn,mn->n", weights.repeat(self._sizes, axis=1), targets)
            if (against := self._mixed & ~(self._sums(found * step) > 0)).any():
                found = np.where(against.repeat(self._sizes), step, found)
                self._mixed &= ~against
        if harmed.any():
            found, length[harmed] = np.where(harmed.repeat(self._sizes), self._target - x, found), 0
        self._step, self._target, self._length = step, target, length
        self._count += 1
        return found
