"""Figures that need no display and leave pyplot's global state alone."""

import io
from pathlib import Path
from typing import Any

from mpecblp.errors import InputError
from mpecblp.files import PathLike, write_atomically


def axes(columns: int = 1, rows: int = 1, size: tuple[float, float] = (5.0, 3.4)) -> list[Any]:
    """A new figure's axes, row by row. `size` is that of one panel, in inches."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return panels


def figure_format(path: PathLike) -> str:
    """The format that the path's suffix names."""
    kind = Path(path).suffix.lstrip(".").lower() or "png"
    if kind not in ("png", "pdf", "svg"):
        raise InputError(f"A plot is written as .png, .pdf or .svg, not as {path}.")
    return kind


def save_figure(figure: Any, path: PathLike) -> None:
    """Write the figure whole."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=figure_format(path), dpi=110)
    write_atomically(path, buffer.getvalue())
