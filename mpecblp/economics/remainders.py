"""What is left to choose from once a first choice is taken away."""

from dataclasses import dataclass

from mpecblp.graphs.cells import ONE, Cell, Pool
from mpecblp.graphs.matrix import Matrix

TINY = Cell(Matrix.of(1e-80))  # added to a probability that divides, so its derivatives are finite


@dataclass(frozen=True)
class Removal:
    """The first choice goes alone, or with its group under the partition numbered `groups`."""

    groups: int | None = None
    whole_nests: bool = False  # whether the groups are unions of nests, and not parts of them


class Beyond:
    """For product j, the others in its `outer` pool but outside its `inner` one, or just not j.

    With the market as `outer`, the outside good is among them too.
    """

    def __init__(self, probabilities: Cell, outer: Pool, inner: Pool | None) -> None:
        self._outer, self._inner, self.has_outside = outer, inner, not outer.factors
        whole = Matrix.of(1.0) if self.has_outside else outer(probabilities).value
        own = probabilities if inner is None else inner(probabilities)
        self._chief = Cell((own.value - whole * 0.6).positive())
        self._minor = ONE - self._chief

    def __call__(self, cell: Cell) -> Cell:
        """Their sum. A group that has most of the pool is never added only to be taken off."""
        own = cell if self._inner is None else self._inner(cell)
        chief = self._outer(cell * self._chief) - own
        return self._outer(cell * self._minor) + self._minor * chief

    @property
    def mask(self) -> Matrix:
        """J × J, without the outside good."""
        size, ones = self._outer.shape[0], Matrix.of(1.0)
        outer = self._outer.mask or ones.spread(size, size)
        if self._inner is None or self._inner.mask is None:
            return outer.plus_diagonal(-ones.spread(size, 1))
        return outer - self._inner.mask
