"""Anderson's (1965) acceleration of a fixed-point iteration, for each market on its own."""

import numpy as np

from mpecblp.arrays import Array, Indices, Mask

_MEMORY = 6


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
        self._step, self._target = np.zeros((2, sizes.sum()))
        self._length = np.zeros(len(sizes))
        self._mixed = np.zeros(len(sizes), dtype=bool)
        self._count = 0

    def _sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self._firsts, axis=-1)

    def move(self, x: Array, step: Array, allowed: Mask) -> Array:
        """The change in x in place of the plain `step`, which markets not `allowed` keep."""
        slot, used = self._count % _MEMORY, min(self._count + 1, _MEMORY)
        length, target = self._sums(step * step), x + step
        contracts = length < self._length
        harmed = self._mixed & (length > 4 * self._length)
        steps, targets, gram = self._steps[:used], self._targets[:used], self._gram[:, :used, :used]
        steps[slot], targets[slot] = step - self._step, target - self._target
        if not contracts.all():
            stale = np.repeat(~contracts, self._sizes)
            steps[:, stale] = targets[:, stale] = gram[~contracts] = 0.0
        gram[:, slot] = gram[:, :, slot] = self._sums(steps * steps[slot]).T
        chosen, weights = contracts & allowed, np.zeros((len(gram), used))
        live, sides = gram[chosen], self._sums(steps * step).T[chosen, :, None]
        ridge = np.eye(used) * (1e-12 * live + 1e-290)
        weights[chosen] = np.linalg.solve(live + ridge, sides)[..., 0]
        mixed = step - np.einsum("mn,mn->n", np.repeat(weights.T, self._sizes, axis=1), targets)
        self._mixed = chosen & (self._sums(mixed * step) > 0)
        found = np.where(np.repeat(self._mixed, self._sizes), mixed, step)
        if harmed.any():
            found = np.where(np.repeat(harmed, self._sizes), self._target - x, found)
        self._step, self._target, self._length = step, target, np.where(harmed, 0.0, length)
        self._count += 1
        return found
