"""The container of a saved fit: a zip file of a JSON manifest and NumPy arrays, without pickle."""

import datetime
import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.concern import Concern
from mpecblp.errors import InputError
from mpecblp.files import PathLike, write_atomically

FORMAT, VERSION = "mpecblp-fit", 6
_MANIFEST = "manifest.json"


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """JSON for a value. Anything but a scalar or a list becomes {kind: content}."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, pd.Index):
        return {"index": _encode(_index_parts(value), arrays)}
    if isinstance(value, Concern):
        return {"concern": [value.kind, str(value)]}
    if isinstance(value, dict):
        return {"dict": [_encode(list(item), arrays) for item in value.items()]}
    if isinstance(value, list | tuple):
        items = [_encode(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, datetime.date):
        return {"time" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    if isinstance(value, pd.Period):
        return {"period": [str(value), value.freqstr]}
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": repr(value)}
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _index_parts(index: pd.Index) -> list[Any]:
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    plain = [isinstance(x.dtype, np.dtype) and x.dtype.kind in "biufM" for x in levels]
    values = [x.to_numpy() if p else x.tolist() for x, p in zip(levels, plain, strict=True)]
    return [list(index.names), values]


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    content = _decode(content, archive)
    if kind == "array":
        return np.load(io.BytesIO(archive.read(f"{content}.npy")), allow_pickle=False)
    if kind == "index":
        names, levels = content
        if len(levels) > 1:
            return pd.MultiIndex.from_arrays(levels, names=names)
        return pd.Index(levels[0], name=names[0], tupleize_cols=False)
    if kind == "concern":
        return Concern(*content)
    if kind == "period":
        return pd.Period(*content)
    makers: dict[str, Any] = {"dict": dict, "tuple": tuple, "float": float, "time": pd.Timestamp}
    return datetime.date.fromisoformat(content) if kind == "date" else makers[kind](content)


def write_archive(path: PathLike, content: dict[str, Any]) -> None:
    arrays: list[np.ndarray] = []
    manifest = {"format": FORMAT, "version": VERSION, "content": _encode(content, arrays)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open(_MANIFEST, "w", force_zip64=True) as member:  # which stamps no time
            member.write(json.dumps(manifest, allow_nan=False).encode())
        for k, array in enumerate(arrays):
            with archive.open(f"{k}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    write_atomically(path, buffer.getvalue())


def damaged(path: PathLike, error: Exception) -> InputError:
    return InputError(
        f"{path} is damaged, or is not a saved fit ({error}). Restore it or fit again."
    )


def read_archive(path: PathLike) -> tuple[int, dict[str, Any]]:
    """The version of the format, and the content."""
    if not (file := Path(os.path.expanduser(path))).is_file():
        raise InputError(f"There is no saved fit {path}.")
    try:
        with zipfile.ZipFile(file) as archive:  # every member is checked against its CRC
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != FORMAT:
                raise ValueError(f"its format is {manifest['format']!r}")
            if manifest["version"] > VERSION:
                raise InputError(
                    f"{path} has format version {manifest['version']}, and this release of mpecblp "
                    f"reads up to version {VERSION}. Upgrade mpecblp."
                )
            return manifest["version"], dict(_decode(manifest["content"], archive))
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, json and NumPy each fail in their own way
        raise damaged(path, error) from error
