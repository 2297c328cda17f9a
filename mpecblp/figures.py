"""Figures that need no display and leave pyplot's global state alone."""

from typing import Any


def axes(columns: int = 1, rows: int = 1, size: tuple[float, float] = (5.0, 3.4)) -> list[Any]:
    """A new figure's axes, row by row. `size` is that of one panel, in inches."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return panels
