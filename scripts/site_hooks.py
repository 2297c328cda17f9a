"""MkDocs hooks that keep the manual's site whole in itself."""

import html
import logging
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert

_LOG = logging.getLogger("mkdocs.hooks")
_FORMULA = re.compile(r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_FUNCTION = re.compile(r"\\(exp|log|det)(?= )")  # MathML leaves no room after these
_OUTSIDE = re.compile(r'(?:<(?!a\b)\w+[^>]*\s(?:src|href)=|url\(|@import )["\']?(?:https?:)?//\S+')


def on_page_content(content: str, **_: Any) -> str:
    """Browsers typeset MathML by themselves."""

    def typeset(found: re.Match[str]) -> str:
        tag, latex = found[1], _FUNCTION.sub(r"\g<0>\\,", html.unescape(found[2]).strip())
        markup = convert(latex, display="block" if tag == "div" else "inline")
        if "\\" in markup:
            _LOG.warning("A command in this formula is unknown: %s", latex)
        return f'<div class="formula">{markup}</div>' if tag == "div" else markup

    return _FORMULA.sub(typeset, content)


def on_post_build(config: Any) -> None:
    for path in Path(config["site_dir"]).rglob("*"):
        if path.suffix in (".html", ".css"):
            for address in _OUTSIDE.findall(path.read_text("utf-8")):
                _LOG.warning("%s loads from outside: %s", path.name, address)
