"""One HTML page that needs no other file."""

import base64
import html
import io
from collections.abc import Sequence
from typing import Any

from mpecblp.reporting.sheet import Sheet

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2024; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; background: white }
h2 { margin-top: 2rem; font-size: 1.2rem }
div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .85rem }
th, td { padding: .15rem .45rem }
thead, tbody { border-bottom: 1px solid #888 }
tbody tr:nth-child(even) { background: #f3f5f7 }
img { max-width: 100%; margin-top: 1rem }
@media print { body { margin: 0; font-size: 9pt } table { font-size: 7pt }
               div { overflow: visible } }
"""


def _shown(content: Any, title: str) -> str:
    if isinstance(content, str):
        return f"<p>{html.escape(content)}</p>"
    if isinstance(content, Sheet):
        return content._repr_html_()
    buffer = io.BytesIO()
    content.savefig(buffer, format="png", dpi=144)
    width, data = int(content.get_figwidth() * 96), base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{html.escape(title)}" width="{width}" src="data:image/png;base64,{data}">'


def page(title: str, sections: Sequence[tuple[str, Sequence[Any]]]) -> str:
    """Each section has a heading and holds text, sheets and figures."""
    body = "\n".join(
        f"<h2>{html.escape(heading)}</h2>\n" + "\n".join(_shown(item, heading) for item in items)
        for heading, items in sections
    )
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{html.escape(title)}</h1>\n{body}\n</body></html>\n"
    )
