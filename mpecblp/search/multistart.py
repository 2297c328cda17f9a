"""Search from each of a list of starts, here or on workers, and list the distinct minima."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import ConvergenceError
from mpecblp.parallel import run_tasks
from mpecblp.runtime import Progress
from mpecblp.search.optimum import Minimum

_SAME_VALUE = 1e-6
_SAME_PLACE = 1e-2  # in scaled parameters
_T = TypeVar("_T")


@dataclass(frozen=True)
class End(Generic[_T]):
    """What a worker sends back of one search."""

    value: float
    params: Array
    converged: bool
    details: _T


def _attempt(shared: tuple[Callable[[Any], End[_T]]], start: Any) -> End[_T] | str:
    try:
        return shared[0](start)
    except ConvergenceError as error:
        return str(error)


def search_each(
    search: Callable[[Any], End[_T]], starts: Sequence[Any], client: Any, progress: Progress
) -> list[End[_T]]:
    """The ends that were reached, in the order of their starts."""
    ends: dict[int, End[_T] | str] = {}
    for position, end in run_tasks(client, _attempt, (search,), starts):
        ends[position] = end
        progress.count(len(ends), len(starts), "starts")
    if not (reached := [end for _, end in sorted(ends.items()) if isinstance(end, End)]):
        raise ConvergenceError(str(ends[0]))
    return reached


def ranked(ends: Sequence[End[_T]], scale: Array | float) -> tuple[End[_T], list[Minimum]]:
    """The best end, and the distinct minima with the best first. Of equals, the first stands."""
    groups: list[list[End[_T]]] = []
    for end in (end for end in ends if end.converged):
        for group in groups:
            gap = np.abs((end.params - group[0].params) * scale).max()
            level = abs(end.value - group[0].value) <= _SAME_VALUE * max(1, abs(end.value))
            if level and gap < _SAME_PLACE:
                group.append(end)
                break
        else:
            groups.append([end])
    groups.sort(key=lambda group: float(f"{group[0].value + 1:.9g}"))
    best = groups[0][0] if groups else min(ends, key=lambda end: end.value)
    return best, [Minimum(group[0].value, group[0].params, len(group)) for group in groups]
