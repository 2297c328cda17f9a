"""A survey of consumers, whose statistics the model must match."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mpecblp.errors import InputError
from mpecblp.spec import checks
from mpecblp.spec.checks import Check, Checked
from mpecblp.spec.declarations import reading
from mpecblp.spec.kinds import Covariance, Data, Label, Params


def _moments(name: str, value: Any) -> dict[str, float] | tuple[str, ...]:
    if hasattr(value, "items"):
        found = checks.table_of(checks.number)(name, value)
        return {checks.text(name, text): number for text, number in found.items()}
    texts = checks.texts(name, value)
    if len(set(texts)) < len(texts):
        raise InputError(f"`moments` lists {max(texts, key=texts.count)!r} twice.")
    return texts


def _markets(name: str, value: Any) -> tuple[Any, ...]:
    listed = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    found = tuple(tuple(x) if isinstance(x, list) else x for x in (value if listed else [value]))
    if not found:
        raise checks.wrong(name, "a list of one or more markets", value)
    return found


@dataclass(frozen=True, eq=False)
class Survey(Checked):
    """Statistics from a sample of consumers, which the model must match (micro moments).

    A moment is arithmetic on `mean(x)`, `cov(x, y)` and `corr(x, y)`, each with an optional
    `where`. A name is a column of the agents or of the chosen product. `inside` is 0 for the
    outside good, as are its product columns, and `second(x)` is x of the second choice.

    Parameters
    ----------
    name
        What tables call it.
    size
        The number of respondents. Records are counted, and `covariance` makes it needless.
    moments
        Each moment with its observed value; or with `data`, just a list of the moments.
    where, weight
        Who can be sampled, such as "inside", and to what their chance of it is proportional.
    markets
        The markets that were sampled; by default all.
    removes
        A column of the products, such as the firm: a second choice is made without the whole
        group of the first.
    covariance
        That of the observed statistics, in place of the one that the model implies.
    data
        The respondents' records, with the market, their demographics and their choices.
    choice, second, outside
        The records' columns of the first choice (by default named as `Products`'s `product`) and
        of the second, and the label there for the outside good. An empty cell means that too.
    optimal
        After a first fit, match the records' mean scores in place of `moments`.
    read
        Settles an ambiguous file, as in `Products`.

    Examples
    --------
    >>> buyers = blp.Survey("buyers", size=500, where="inside", moments={
    ...     "mean(income where mushy == 1)": 0.35, "mean(1 - second(inside))": 0.28})
    """

    name: str
    _: KW_ONLY
    size: float | None = None
    moments: Params | Sequence[str] = ()
    where: str | None = None
    weight: str | None = None
    markets: Sequence[Label] | None = None
    removes: str | None = None
    covariance: Covariance | None = field(default=None, repr=False)
    data: Data | None = field(default=None, repr=False)
    choice: str | None = None
    second: str = "second"
    outside: Label = "outside"
    optimal: bool = False
    read: Mapping[str, str | int] = field(default_factory=dict)

    _checks: ClassVar[Mapping[str, Check]] = {
        **dict.fromkeys(("name", "where", "weight", "removes", "choice", "second"), checks.text),
        "size": checks.positive,
        "moments": _moments,
        "markets": _markets,
        "optimal": checks.flag,
        "read": reading,
    }

    @property
    def _texts(self) -> list[str]:
        """All that may name columns."""
        return list(filter(None, (*self.moments, self.where, self.weight)))

    def _check_together(self) -> None:
        subject, has_values = f"The survey {self.name!r}", isinstance(self.moments, dict)
        if self.data is not None and has_values and self.moments:
            raise InputError(f"{subject} has `data`, so list its `moments` without values.")
        if self.data is not None and self.size is not None:
            raise InputError(f"{subject} has `data`, whose records are counted: leave `size` out.")
        if self.data is None and self.optimal:
            raise InputError(f"{subject} needs `data` for optimal=True, which uses the records.")
        if self.data is None and self.moments and not has_values:
            raise InputError(f"{subject} needs a value for each of its `moments`, or `data`.")
        if self.data is None and self.size is None and self.covariance is None:
            raise InputError(f"{subject} needs its `size`, the number of respondents.")
        if self.covariance is not None:
            if self.optimal:
                raise InputError(f"{subject} cannot have both `covariance` and optimal=True.")
            object.__setattr__(self, "covariance", _matrix(self.covariance, list(self.moments)))


def _matrix(given: Any, labels: list[str]) -> np.ndarray:
    """A covariance matrix in the order of the moments. A list of variances is its diagonal."""
    if isinstance(given, Mapping):
        given = pd.Series(given)
    if isinstance(given, pd.Series | pd.DataFrame) and not isinstance(given.index, pd.RangeIndex):
        if any(sorted(map(str, axis)) != sorted(labels) for axis in given.axes):
            raise InputError("The labels of `covariance` must be those of `moments`.")
        given = given.loc[labels] if given.ndim == 1 else given.loc[labels, labels]
    try:
        found = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        found = np.empty(0)
    found = np.diag(found) if found.ndim == 1 else found
    if found.shape != (len(labels),) * 2 or not np.isfinite(found).all() or not labels:
        raise InputError(
            f"`covariance` must be a {len(labels)} × {len(labels)} matrix of numbers, or a list "
            "of the variances, in the order of `moments`."
        )
    sizes = np.sqrt(np.abs(np.outer(np.diag(found), np.diag(found))))
    symmetric = (np.abs(found - found.T) <= 1e-6 * sizes).all()
    if not symmetric or not sizes.all() or np.linalg.eigvalsh(found / sizes)[0] <= 1e-12:
        raise InputError("`covariance` must be symmetric and positive definite.")
    return np.asarray(found + found.T) / 2
