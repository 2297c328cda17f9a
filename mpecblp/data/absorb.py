"""Fixed effects that are projected out instead of estimated."""

from collections.abc import Sequence

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.ids import Ids
from mpecblp.data.table import Table
from mpecblp.errors import ConvergenceError


def effect_ids(entry: str, table: Table) -> Ids:
    """The levels of one entry of `absorb`: a column, or columns joined by colons."""
    if table.has(entry):
        return table.ids(entry)
    names = (part.strip() for part in entry.split(":"))
    return table.ids(*(n[2:-1].strip("`") if n.startswith("C(") else n.strip("`") for n in names))


class Absorber:
    """Residuals from a regression on the dummies of every absorbed effect."""

    def __init__(self, entries: Sequence[str], table: Table) -> None:
        self.effects = {entry: effect_ids(entry, table) for entry in entries}

    @property
    def parameters(self) -> int:
        """How many dummies this stands for, if the effects are connected and none nests another."""
        return sum(len(ids) - 1 for ids in self.effects.values()) + bool(self.effects)

    def __call__(self, x: Array) -> Array:
        """`x` is rows × columns, and is left as it was."""
        varying = [ids.codes for ids in self.effects.values() if len(ids) > 1]
        if not self.effects or not x.size:
            return x
        if len(varying) > 1:
            return self._several(x, np.column_stack(varying))
        codes = varying[0] if varying else np.zeros(len(x), dtype=np.intp)
        counts = np.bincount(codes)
        result = np.empty(x.shape, order="F")
        for k, column in enumerate(x.T):
            result[:, k] = column - (np.bincount(codes, column) / counts)[codes]
        return result

    def _several(self, x: Array, codes: Array) -> Array:
        import pyhdfe

        options = {"tol": 1e-14, "transform": "symmetric", "acceleration": "cg"}
        options["acceleration_tol"] = 1e-30
        algorithm = pyhdfe.create(codes, None, False, False, None, "map", options)
        scale = np.maximum(np.abs(x).max(axis=0), 1e-300)  # its tolerance is absolute
        try:
            return algorithm.residualize(x / scale) * scale
        except RuntimeError as error:
            raise ConvergenceError(f"The fixed effects could not be absorbed: {error}") from None

    def solve(self, values: Array) -> dict[str, Array]:
        """Each effect by level. The first carries the constant; later ones average zero by row."""
        from scipy import sparse
        from scipy.sparse.linalg import lsmr

        effects = list(self.effects.values())
        counts = np.concatenate([np.bincount(ids.codes) for ids in effects])
        rows = np.arange(len(values))
        dummies = [sparse.csr_array((np.ones(len(rows)), (rows, ids.codes))) for ids in effects]
        scaled = sparse.hstack(dummies).tocsr() * counts**-0.5
        solution = lsmr(scaled, values, atol=1e-15, btol=1e-15, maxiter=20_000)[0] * counts**-0.5
        parts = np.split(solution, np.cumsum([len(ids) for ids in effects])[:-1])
        for part, ids in zip(parts[1:], effects[1:], strict=True):
            mean = part[ids.codes].mean()
            part -= mean
            parts[0] += mean
        return dict(zip(self.effects, parts, strict=True))
