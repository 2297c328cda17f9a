"""The plots of a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.figures import axes

Trace = Sequence[Sequence[float]]
_LABELLED = 40  # products beyond which a heat map has no room for names


def convergence(traces: Mapping[str, Trace], by_time: bool) -> Any:
    """Each search's distance from where it, or its GMM step, ends, and its error in the shares."""
    from matplotlib.ticker import LogLocator

    gap, error = axes(2)
    for name, trace in traces.items():
        steps, seconds, values, residuals = np.array(trace, dtype=float).reshape(-1, 4).T
        ends = values[np.searchsorted(steps, steps, side="right") - 1]
        x = seconds if by_time else np.arange(len(values))
        style = {"marker": "o", "markersize": 3, "label": name}
        gap.plot(x, np.maximum(np.abs(values - ends), 1e-13), **style)
        error.plot(x, np.maximum(residuals, 1e-16), **style)
    for panel, title in (
        (gap, "Distance from where the search ends"),
        (error, "Largest error in log shares"),
    ):
        panel.set(title=title, xlabel="Seconds" if by_time else "Iteration", yscale="log")
        if by_time:
            panel.set_xscale("log")
            panel.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            panel.xaxis.set_major_formatter("{x:g}")
            panel.tick_params(axis="x", which="minor", labelbottom=False)
        else:
            panel.xaxis.get_major_locator().set_params(integer=True)
    if len(traces) > 1:
        gap.legend(fontsize="small")
    return gap.figure


def heat_map(elasticities: pd.DataFrame) -> Any:
    """Own elasticities dwarf the others, so the colours are logarithmic away from zero."""
    from matplotlib.colors import SymLogNorm

    (panel,) = axes(size=(7.5, 6.2))
    values = np.abs(elasticities.to_numpy())
    largest = max(np.nanmax(values), 1e-12)
    knee = 10.0 ** np.floor(np.log10(np.clip(np.nanmedian(values), largest * 1e-4, largest)))
    colours = SymLogNorm(knee, vmin=-largest, vmax=largest)
    image = panel.imshow(elasticities, cmap="RdBu", norm=colours)
    panel.figure.colorbar(image, shrink=0.8, label="Elasticity")
    panel.set(xlabel="Price of", ylabel="Share of")
    if len(elasticities) <= _LABELLED:
        names = [str(name)[:24] for name in elasticities.index]
        style = {"fontsize": 8, "parse_math": False}
        panel.set_xticks(range(len(names)), names, rotation=90, **style)
        panel.set_yticks(range(len(names)), names, **style)
    return panel.figure


def histograms(samples: Mapping[str, pd.Series]) -> Any:
    panels = axes(len(samples))
    for panel, (title, values) in zip(panels, samples.items(), strict=True):
        values = values[np.isfinite(values)]
        spread = values.max() - values.min() > 1e-9 * values.abs().max()
        limits = None if spread else (values.min() - 0.5, values.max() + 0.5)
        panel.hist(values, bins=40, range=limits)
        panel.axvline(values.median(), color="black", linewidth=1)
        panel.set(title=f"{title} (median {values.median():.3g})", ylabel="Products")
    return panels[0].figure
