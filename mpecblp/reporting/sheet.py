"""A table of text and numbers, and its forms. Users' text stays text in every one."""

from __future__ import annotations

import csv
import html
import io
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from mpecblp.files import PathLike, write_atomically
from mpecblp.printing import printable, spelled


@dataclass(frozen=True)
class Number:
    """A number with the way that it is shown. CSV keeps the whole value."""

    value: float
    pattern: str = "{:.6g}"

    def __str__(self) -> str:
        return "" if math.isnan(self.value) else self.pattern.format(self.value)


Cell = str | Number
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after \\ these two would be read as its options
    "*": "{*}",
    "`": r"\textasciigrave{}",
    "×": r"$\times$",
    "σ": r"$\sigma$",
    "ξ": r"$\xi$",
    "ω": r"$\omega$",
    "±": r"$\pm$",
    "−": "$-$",
}


def cell(value: object, pattern: str) -> Cell:
    """Any value as a cell; `pattern` is for floats."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return Number(value, "{:,}" if isinstance(value, int) else pattern)
    return "" if value is None or value is pd.NA else str(value)


def _line(cell: Cell) -> str:
    return " ".join(str(cell).splitlines())


def _latex(cell: Cell) -> str:
    text = "".join(_LATEX.get(character, character) for character in _line(cell))
    if isinstance(cell, Number):
        return re.sub(r"(?<!e)-", "$-$", text)
    return text.replace("--", "-{}-")


def _markdown(cell: Cell) -> str:
    if isinstance(cell, Number):
        return str(cell)
    return html.escape(re.sub(r"([\\`*_\[\]|~$])", r"\\\1", _line(cell)), quote=False)


def _csv(cell: Cell) -> str:
    if isinstance(cell, Number):
        return "" if math.isnan(cell.value) else repr(float(cell.value)).removesuffix(".0")
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


@dataclass(frozen=True, repr=False)
class Sheet:
    """A table that prints as text, shows as HTML in a notebook, and has `to_latex` and its like.

    Parameters
    ----------
    header
        The heading of each column.
    rows, footer
        The cells of the body, and of the rows below its rule.
    title, notes
        The lines of text above and below the table.

    Examples
    --------
    >>> fit.summary().header[1:3]
    ['Estimate', 'Std. err.']
    """

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    footer: Sequence[Sequence[Cell]] = ()
    title: Sequence[str] = ()
    notes: Sequence[str] = ()

    @staticmethod
    def of(
        frame: pd.DataFrame,
        pattern: str = "{:.6g}",
        title: Sequence[str] = (),
        notes: Sequence[str] = (),
    ) -> Sheet:
        """The sheet of a frame. `table` is the usual way to make one.

        Parameters
        ----------
        frame
            Its index becomes the first columns.
        pattern
            The format of its floats.
        title, notes
            The lines of text above and below the table.

        Examples
        --------
        >>> from mpecblp.reporting.sheet import Sheet
        >>> sheet = Sheet.of(fit.conf_int(), "{:.1e}", notes=["95% intervals."])
        """
        names = [str(name or "") for name in frame.index.names]
        labels = frame.index if len(names) > 1 else [(label,) for label in frame.index]
        columns = [column.tolist() for _, column in frame.items()]
        rows = [
            [*map(str, label), *(cell(value, pattern) for value in row)]
            for label, *row in zip(labels, *columns, strict=True)
        ]
        header = [" ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns]
        return Sheet([*names, *header], rows, (), title, notes)

    def _right(self) -> list[bool]:
        rows = [*self.rows, *self.footer]
        return [any(isinstance(row[k], Number) for row in rows) for k in range(len(self.header))]

    def _cells(self, form: Callable[[Cell], str]) -> list[list[str]]:
        """The header, the rows and the footer, with each cell in some form."""
        return [list(map(form, row)) for row in (self.header, *self.rows, *self.footer)]

    @printable
    def __repr__(self) -> str:
        cells = self._cells(lambda cell: spelled(_line(cell)))  # so that columns stay aligned
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        layout = [f"{'>' if r else '<'}{w}" for r, w in zip(self._right(), widths, strict=True)]
        lines = ["  ".join(map(format, row, layout)).rstrip() for row in cells]
        rule, end = "-" * (sum(widths) + 2 * len(widths) - 2), len(self.rows) + 1
        body = [rule, lines[0], rule, *lines[1:end], rule]
        footer = [*lines[end:], rule] if self.footer else []
        return "\n".join([*self.title, *body, *footer, *self.notes])

    def _repr_html_(self) -> str:
        sides = ["right" if right else "left" for right in self._right()]

        def row(cells: Sequence[Cell], tag: str) -> str:
            parts = (
                f'<{tag} style="text-align:{s}">{html.escape(str(c))}</{tag}>'
                for c, s in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        def lines(texts: Sequence[str]) -> str:
            return f"<p>{'<br>'.join(map(html.escape, texts))}</p>" if texts else ""

        body, footer = (
            "".join(row(cells, "td") for cells in part) for part in (self.rows, self.footer)
        )
        parts = f"<thead>{row(self.header, 'th')}</thead><tbody>{body}</tbody>"
        whole = f"{lines(self.title)}<table>{parts}<tfoot>{footer}</tfoot></table>"
        # The classes keep a notebook's MathJax from reading two dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{whole}{lines(self.notes)}</div>'

    def to_latex(self, path: PathLike | None = None) -> str:
        """The text of a `tabular` that needs no package.

        Parameters
        ----------
        path
            A file to write the text to as well.

        Examples
        --------
        >>> text = fit.summary().to_latex("estimates.tex")
        """
        sides = "".join("r" if right else "l" for right in self._right())
        lines = [rf"\begin{{tabular}}{{{sides}}}", r"\hline"]
        for part in filter(None, ([self.header], self.rows, self.footer)):
            lines += [" & ".join(map(_latex, row)) + r" \\" for row in part]
            lines.append(r"\hline")
        lines.append(r"\end{tabular}")
        lines += [rf"\par{{\footnotesize {_latex(note)}}}" for note in self.notes]
        return _delivered("\n".join(lines) + "\n", path)

    def to_markdown(self, path: PathLike | None = None) -> str:
        """The text of a Markdown table, with the notes below it.

        Parameters
        ----------
        path
            A file to write the text to as well.

        Examples
        --------
        >>> text = fit.summary().to_markdown("estimates.md")
        """
        header, *rows = self._cells(_markdown)
        rule = ["---:" if right else "---" for right in self._right()]
        lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
        lines += [f"\n{_markdown(note)}" for note in self.notes]
        return _delivered("\n".join(lines) + "\n", path)

    def to_csv(self, path: PathLike | None = None) -> str:
        """CSV with unrounded numbers. Text that looks like a formula gets a leading apostrophe.

        Parameters
        ----------
        path
            A file to write the text to as well.

        Examples
        --------
        >>> text = fit.summary().to_csv("estimates.csv")
        """
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows(self._cells(_csv))
        return _delivered(buffer.getvalue(), path)


def _delivered(text: str, path: PathLike | None) -> str:
    if path is not None:
        write_atomically(path, text)
    return text
