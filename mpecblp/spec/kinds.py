"""Names for what public arguments accept.

`help()` shows the name, and not all that it stands for, in a module that postpones its annotations.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd

from mpecblp.files import PathLike
from mpecblp.spec.conduct import Conduct
from mpecblp.spec.methods import MPEC, NFXP


class OtherFrame(Protocol):
    """A table of Polars, Arrow or their like."""

    def to_pandas(self) -> pd.DataFrame: ...


class DaskClient(Protocol):
    submit: Callable[..., object]
    gather: Callable[..., object]


Data: TypeAlias = pd.DataFrame | OtherFrame | Mapping[str, Iterable[object]] | PathLike
Label: TypeAlias = Hashable  # of a market or a firm; a tuple if several columns name it
PerRow: TypeAlias = float | str | Sequence[float] | np.ndarray | pd.Series  # text names a column
ProfitWeights: TypeAlias = Mapping[Label, Mapping[Label, float]] | pd.DataFrame
Merge: TypeAlias = Sequence[Label] | Sequence[Sequence[Label]]
Conducts: TypeAlias = str | Conduct | Mapping[str, object]  # a kind, or the arguments of one
Params: TypeAlias = Mapping[str, float] | pd.Series  # by the parameter's label
Method: TypeAlias = str | MPEC | NFXP  # "mpec" and "nfxp" take the default settings
Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]]
Weighting: TypeAlias = str | np.ndarray | pd.DataFrame  # a kind of covariance, or W itself
Covariance: TypeAlias = np.ndarray | pd.DataFrame | Params | Sequence[float | Sequence[float]]
Hypothesis: TypeAlias = str | Callable[..., object] | Sequence[str | Callable[..., object]]
Statistic: TypeAlias = float | np.ndarray | pd.Series | pd.DataFrame  # computed at each draw
Executor: TypeAlias = DaskClient | str | int  # or a scheduler's address, or a number of workers
FitOption: TypeAlias = Weighting | Params | Bounds | Hypothesis | Executor | bool | None
ReadSettings: TypeAlias = Mapping[str, str | int | Sequence[str]]
Join: TypeAlias = Mapping[str, "Data | Sequence[str] | ReadSettings"]
