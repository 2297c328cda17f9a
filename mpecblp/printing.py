"""Text for outputs that lack some letters, as a file or a pipe on Windows lacks Greek."""

import codecs
import contextlib
import functools
import io
import locale
import sys
import unicodedata
from collections.abc import Callable, Iterable
from typing import TypeVar

_T = TypeVar("_T")
SPELL = "mpecblp.spell"  # the name of our handler of encoding errors
_SIGNS = {
    "−": "-",
    "–": "-",
    "—": "--",
    "±": "+/-",
    "×": "x",
    "÷": "/",
    "·": "*",
    "′": "'",
    "’": "'",
    "≤": "<=",
    "≥": ">=",
    "←": "<-",
    "→": "->",
    "…": "...",
    "√": "sqrt",
    "∞": "inf",
    "∂": "d",
    "²": "^2",
    "³": "^3",
    "₀": "0",
    "₁": "1",
    "λ": "lambda",  # which Unicode spells without its b
    "Λ": "Lambda",
}


def _spelling(character: str) -> str | None:
    """The ASCII form of a mathematical sign or a Greek letter."""
    if character in _SIGNS:
        return _SIGNS[character]
    match unicodedata.name(character, "").split():
        case ["GREEK", "SMALL", "LETTER", name]:
            return name.lower()
        case ["GREEK", "CAPITAL", "LETTER", name]:
            return name.capitalize()
    return None


def _spell_or_escape(error: UnicodeError) -> tuple[str | bytes, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    escape = character.encode("ascii", "backslashreplace").decode()
    return _spelling(character) or escape, error.start + 1


codecs.register_error(SPELL, _spell_or_escape)


def _stream_encodings() -> set[str]:
    found = (getattr(stream, "encoding", None) for stream in (sys.stdout, sys.stderr))
    return {encoding for encoding in found if isinstance(encoding, str)}


def _fits(text: str, encodings: Iterable[str]) -> bool:
    try:
        for encoding in encodings:
            with contextlib.suppress(LookupError):
                text.encode(encoding)
    except UnicodeEncodeError:
        return False
    return True


def spelled(text: str) -> str:
    """With those signs spelled out that a standard stream or a plainly opened file would refuse."""
    if text.isascii():
        return text
    encodings = {*_stream_encodings(), locale.getpreferredencoding(False)}
    lacking = (character for character in set(text) if not _fits(character, encodings))
    return text.translate({ord(each): _spelling(each) or each for each in lacking})


def printable(method: Callable[[_T], str]) -> Callable[[_T], str]:
    """For the `__repr__` or `__str__` of a result, which `print` must never fail on."""

    @functools.wraps(method)
    def shown(self: _T) -> str:
        text = spelled(method(self))
        for encoding in _stream_encodings():
            if not _fits(text, [encoding]):  # a label in another script
                text = text.encode(encoding, SPELL).decode(encoding)
        return text

    return shown


def spell_on_standard_streams() -> None:
    """Have them spell out what they cannot encode. This serves frames, lists and `help` too."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not _fits("σ−", [stream.encoding]):
            with contextlib.suppress(OSError, ValueError):  # it is closed
                if stream.errors in ("strict", "surrogateescape", "backslashreplace"):
                    stream.reconfigure(errors=SPELL)
