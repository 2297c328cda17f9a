"""Follow known minima to a criterion that differs a little, as it does under finer nodes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from mpecblp.errors import InputError
from mpecblp.search.criterion import P
from mpecblp.search.optimum import Minimum, Optimum, Work
from mpecblp.search.search import Search

Effort = Literal["search", "follow", "polish"]
"""To search anew for minima, to follow all that are known, or to follow the best alone."""

_SAME_PLACE = 0.02  # in units of utility
_HOPELESS = 50.0  # how far above the best a minimum may be and still be followed; or else
_HOPELESS_FACTOR = 2.0  # by how many times the best's own value


def followed(
    search: Search[P], near: P, known: Sequence[Minimum], effort: Effort
) -> tuple[Optimum[P], list[Minimum]]:
    """The best end of a search from each known minimum, and the minima with the best first.

    A minimum that is far above the best is listed as it was, and so are all others in a "polish".
    Those that meet add up their starts.
    """
    criterion = near.criterion
    best = search.local(_point_at(near, known[0]) or near)
    work = best.work
    minima = [Minimum(best.point.value, best.point.params, known[0].starts)]
    if effort == "polish" and best.verdict.converged:
        return best, [*minima, *known[1:]]
    for minimum in known[1:]:
        margin = max(_HOPELESS, _HOPELESS_FACTOR * abs(best.point.value))
        if best.verdict.converged and minimum.value > best.point.value + margin:
            minima.append(minimum)
            continue
        end = _from(search, _point_at(near, minimum))
        work += Work() if end is None else end.work
        if end is None or not end.verdict.converged:
            continue
        if not best.verdict.converged:
            best = end
            minima = []
        x = criterion.x(end.point.params)
        for other in minima:
            y = criterion.x(other.params)
            gap = criterion.mirror.like(x, y) - y
            if np.sqrt(gap @ criterion.metric @ gap) < _SAME_PLACE:
                other.count(minimum.starts)
                break
        else:
            minima.append(Minimum(end.point.value, end.point.params, minimum.starts))
            if end.point.value < best.point.value:
                best = end
    minima.sort(key=lambda minimum: minimum.value)
    return replace(best, work=work), minima


def _point_at(near: P, minimum: Minimum) -> P | None:
    params = near.criterion.space.clip(minimum.params)
    return near.criterion.at(params, near) or near.criterion.at(params)


def _from(search: Search[P], start: P | None) -> Optimum[P] | None:
    try:
        return None if start is None else search.local(start)
    except InputError:  # restrictions cannot be reached from there
        return None
