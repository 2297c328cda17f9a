"""The text encoding of a file: declared, marked, or guessed."""

import codecs
import re

from mpecblp.errors import InputError, warn

_BLOCK = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_utf8(raw: bytes, name: str, encoding: str | None) -> tuple[bytes, bool]:
    """The text as UTF-8 in which \\n ends each line, and whether a code page was guessed."""
    encoding = encoding or next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) // 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    guessed = False
    if encoding is not None:
        raw = decoded(raw, name, encoding).encode()
    elif (stray := _first_stray_byte(raw)) is not None:
        _refuse_mixed(raw, stray, name)
        raw, guessed = decoded(raw, name, None).encode(), True
    raw = raw.rstrip(b"\x1a\x00")
    if (zero := raw.find(0)) >= 0:
        line = raw.count(b"\n", 0, zero) + 1
        raise InputError(
            f"{name} is not a text file: line {line} holds a zero byte. Save the data as CSV."
        )
    if b"\r" in raw and re.search(rb"\r(?!\n)", raw):
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw, guessed


def decoded(raw: bytes, name: str, encoding: str | None) -> str:
    """Without an encoding, the guess is Windows-1252."""
    try:
        return raw.decode(encoding or "cp1252")
    except UnicodeDecodeError:
        if encoding is None:  # five bytes have no letter in that code page
            return raw.decode("latin-1")
        raise InputError(f"{name} is not valid {encoding} text.") from None
    except (LookupError, ValueError):
        raise InputError(f"There is no text encoding called {encoding!r}.") from None


def mention_guess(name: str, example: str) -> None:
    warn(
        f"{name} is not UTF-8, so it was read as Windows-1252, which gives {example[:40]!r}. If "
        'that is right, give read={"encoding": "cp1252"}; otherwise name its code page there.'
    )


def _first_stray_byte(raw: bytes) -> int | None:
    """Where the text stops being UTF-8. It is decoded in blocks, to spare memory."""
    if raw.isascii():
        return None
    decoder = codecs.getincrementaldecoder("utf-8")()
    for start in range(0, len(raw), _BLOCK):
        try:
            decoder.decode(raw[start : start + _BLOCK], final=start + _BLOCK >= len(raw))
        except UnicodeDecodeError as error:
            return start + error.start
    return None


def _refuse_mixed(raw: bytes, position: int, name: str) -> None:
    """Refuse a file that is UTF-8 but for a few bytes: a code page would garble the rest."""
    text = raw[max(position - _BLOCK, 0) : position + _BLOCK].decode("utf-8", "replace")
    broken = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * broken:
        line = raw.count(b"\n", 0, position) + 1
        raise InputError(f"{name} is UTF-8 but for a stray byte on line {line}. Mend that line.")
