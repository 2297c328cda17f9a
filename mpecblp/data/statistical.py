"""The files of Stata, SAS, SPSS and R. Numbers keep their codes, and ids take value labels."""

import dataclasses
import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.data.encoding import decoded, mention_guess
from mpecblp.data.formats import chosen
from mpecblp.data.source import Needs, Source
from mpecblp.data.stata_time import unit_of
from mpecblp.errors import InputError, require

Labels = Mapping[str, Mapping[Any, str]]


def _source(name: str, frame: pd.DataFrame, labels: Labels, settings: Mapping[str, Any]) -> Source:
    return Source(
        name,
        frame.reset_index(drop=True),
        range(1, len(frame) + 1),
        decimal=settings.get("decimal"),
        labels={i: labels[column] for i, column in enumerate(frame) if labels.get(column)},
    )


def read_stata(raw: bytes, name: str, settings: Mapping[str, Any], needs: Needs) -> Source:
    """A time variable is the number that Stata stores, whatever its display format."""
    options = {"convert_categoricals": False, "convert_dates": False}
    with pd.read_stata(io.BytesIO(raw), iterator=True, **options) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public name for a variable's set of labels, or for its format.
        labels: Labels = {c: sets.get(s, {}) for c, s in zip(frame, reader._lbllist, strict=True)}
        times = {i: unit for i, shown in enumerate(reader._fmtlist) if (unit := unit_of(shown))}
    if not raw.startswith(b"<stata_dta>") or b"<release>117" in raw[:40]:
        frame, labels = _recoded(frame, labels, name, settings.get("encoding"), needs)
    return dataclasses.replace(_source(name, frame, labels, settings), times=times)


def _recoded(
    frame: pd.DataFrame, labels: Labels, name: str, encoding: str | None, needs: Needs
) -> tuple[pd.DataFrame, Labels]:
    """Before Stata 14 a file does not say its code page, and pandas takes it for Latin-1."""
    recoded = {}
    examples: list[str] = []
    for column in frame:
        is_text = not pd.api.types.is_numeric_dtype(frame[column])
        texts = frame[column].unique() if is_text else labels[column].values()
        spelled = {text: text.encode("latin-1") for text in texts if not text.isascii()}
        try:
            right = {text: raw.decode(encoding or "utf-8") for text, raw in spelled.items()}
        except (UnicodeDecodeError, LookupError):
            right = {text: decoded(raw, name, encoding) for text, raw in spelled.items()}
            examples += right.values() if needs.spells_out(column) else []
        if is_text and right:
            frame[column] = [right.get(text, text) for text in frame[column]]
        recoded[column] = {code: right.get(text, text) for code, text in labels[column].items()}
    if examples:
        mention_guess(name, examples[0])
    return frame, recoded


def read_sas_or_spss(raw: bytes, kind: str, name: str, settings: Mapping[str, Any]) -> Source:
    """Values that the file declares as missing are missing."""
    read = getattr(require("pyreadstat", "files"), f"read_{kind}")
    options = {"encoding": settings["encoding"]} if "encoding" in settings and kind != "por" else {}
    frame, about = read(io.BytesIO(raw), **options)
    return _source(name, frame, about.variable_value_labels, settings)


def _integer64(values: Any, _: Any) -> Any:
    """data.table keeps a large whole number in the bits of a double."""
    whole = np.asarray(np.ma.getdata(values), np.float64).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def read_r(raw: bytes, kind: str, name: str, settings: Mapping[str, Any], needs: Needs) -> Source:
    rdata = require("rdata", "files")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "integer64": _integer64}
    with warnings.catch_warnings():  # of each class, such as a tibble, that is read as its base
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(raw, extension=f".{kind}")
        found = rdata.conversion.convert(parsed, classes, default_encoding=settings.get("encoding"))
    objects = found if isinstance(found, dict) else {name: found}
    frames = {str(title): x for title, x in objects.items() if isinstance(x, pd.DataFrame)}
    if not frames:
        raise InputError(f"{name} holds no data frame. In R, save one with saveRDS.")
    holding = [title for title, frame in frames.items() if needs.held_by(frame.columns)]
    frame = frames[chosen(name, "data frame", list(frames), holding, settings)]
    return _source(name, frame.rename(columns=str), {}, settings)
