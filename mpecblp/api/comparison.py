"""MPEC beside NFXP with each of its inner loops."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mpecblp.api import fitting
from mpecblp.api.fit import Fit
from mpecblp.api.fitting import Prepared
from mpecblp.blas import one_blas_thread
from mpecblp.economics.economy import Market
from mpecblp.reporting import plots
from mpecblp.reporting.sheet import Sheet, cell
from mpecblp.search.search import load_libraries
from mpecblp.spec.methods import MPEC, NFXP, FitOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Comparison:
    """MPEC beside NFXP with each inner loop. `Model.compare` makes one.

    Parameters
    ----------
    fits, table
        By method, the `Fit`, and a row of its objective, accuracy, counts and time.

    Examples
    --------
    >>> list(small.compare(steps=1).fits)
    ['mpec', 'nfxp-newton', 'nfxp-squarem', 'nfxp-contraction']
    """

    fits: dict[str, Fit]
    table: pd.DataFrame

    def plot(self) -> Figure:
        """A figure of each search's progress over time."""
        return plots.convergence(
            {name: fit.diagnostics["trace"] for name, fit in self.fits.items()}, True
        )

    def summary(self) -> Sheet:
        """`table` with a column for each method. It prints, and has `to_latex` and the like."""
        patterns = {"objective": "{:.8g}", "lipschitz": "{:.5f}", "seconds": "{:.3f}"}
        rows = []
        for name, column in self.table.items():
            pattern = patterns.get(name, "{:.1e}")
            rows.append(
                [name.replace("_", " "), *(cell(value, pattern) for value in column.tolist())]
            )
        note = "The gap is to the lowest objective. Times include every inversion of the shares."
        return Sheet(["", *self.table.index], rows, notes=[note])

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def lipschitz(fit: Fit) -> float:
    """The contraction mapping's local rate at the fit: the largest sup norm of its Jacobian."""
    return float(fit._state.by_row({}, fit._state.graph.contraction_rate())[0].max())


@one_blas_thread()
def compare(prepared: Prepared, options: FitOptions, mpec: MPEC, nfxp: NFXP) -> Comparison:
    methods: dict[str, MPEC | NFXP] = {"mpec": mpec}
    methods |= {
        f"nfxp-{inner}": dataclasses.replace(nfxp, inner=inner)
        for inner in ("newton", "squarem", "contraction")
    }
    load_libraries()
    prepared = fitting.on_nodes_of_a_fit(prepared, options)  # so that all solve one problem
    fits = {}
    for name, method in methods.items():
        Market.built.cache_clear()  # so that each method builds, and pays for, its own graphs
        by_method = dataclasses.replace(options, method=method)
        fits[name] = Fit(fitting.fit(prepared, by_method, nodes="checked"))
    best = min(fits.values(), key=lambda fit: (not fit.converged, fit.objective))
    rows = {}
    for name, fit in fits.items():
        notes, by_contraction = fit.diagnostics, name in ("nfxp-squarem", "nfxp-contraction")
        rows[name] = {
            "converged": fit.converged,
            "objective": fit.objective,
            "parameter_gap": float(np.abs(fit.params - best.params).max()),
            "share_residual": notes["share_residual"],
            "iterations": notes["iterations"],
            "evaluations": notes["evaluations"],
            "inversions": notes["inversions"],
            "contraction_steps": notes["inner_steps"] * by_contraction,
            "newton_steps": notes["inner_steps"] * (not by_contraction),
            "lipschitz": lipschitz(fit),
            "seconds": notes["seconds"],
        }
    return Comparison(fits, pd.DataFrame.from_dict(rows, orient="index"))
