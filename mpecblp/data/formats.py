"""Open a data file: unpack it, tell its kind by its first bytes, and hand it to a reader."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePath

from mpecblp.data import foreign
from mpecblp.data.delimited import read_delimited
from mpecblp.data.source import Reading, Source
from mpecblp.errors import InputError, nearest
from mpecblp.memory import MemoryLimitError, require_memory

_COMPRESSED: dict[str, tuple[bytes, Callable[[bytes], bytes]]] = {
    ".gz": (rb"\x1f\x8b", gzip.decompress),
    ".bz2": (rb"BZh\d1AY&SY", bz2.decompress),
    ".xz": (rb"\xfd7zXZ", lzma.decompress),
}
# How each kind of file begins.
_READABLE = {
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "parquet": rb"PAR1",
    "feather": rb"ARROW1|FEA1",
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sav": rb"\$FL[23]",
    "rda": rb"RD[XA][23]\r?\n",
    "rds": rb"X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n",
}
_BY_SUFFIX = {".dta": "stata", ".por": "por"}
_OTHERS = {
    "a MATLAB file": rb"MATLAB \d\.\d MAT",
    "in R's native binary form": rb"(RDB[23]\n)?B\n[\x02\x03]\x00\x00\x00",
    "an HDF5 file": rb"\x89HDF",
    "a NetCDF file": rb"CDF[\x01\x02\x05]",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle, which could run code": rb"\x80[\x02-\x05]",
    "an SQLite database": rb"SQLite format 3",
    "a DuckDB database": rb".{8}DUCK.\x00",
    "an Access database": rb"\x00\x01\x00\x00Standard ",
    "an Avro file": rb"Obj\x01",
    "an ORC file": rb"ORC[\x00-\x08\x0b-\x1f]",
    "an EViews workfile": rb"New MicroTSP Workfile|EViews File",
    "a PDF document": rb"%PDF-",
    "an image": rb"\x89PNG|\xff\xd8\xff",
    "a 7z archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a tar archive": rb".{257}ustar(\x00|  \x00)",
    "compressed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "a Git LFS pointer, without the data": rb"version https://git-lfs",
    "an HTML page": rb"(\xef\xbb\xbf)?\s*<(?i:!doctype html|html|table)\b",
    "an XML document": rb"(\xef\xbb\xbf)?\s*<\?xml",
    "JSON": rb"(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*\"[^\"]*\"\s*:|\s*\[\s*\[",
}
_OTHER_SUFFIXES = {
    ".mat": "a MATLAB file",
    ".npz": "an archive of NumPy arrays",
    ".dbf": "a dBase table",
    ".fst": "an fst file",
    ".qs": "a qs file",
    ".docx": "a Word document",
    ".numbers": "a Numbers spreadsheet",
    ".blp": "a saved fit",
}
_SMALLER = "Save only the rows and columns that the model needs."
_NOT_DATA = re.compile(r"(^|/)(\.|__MACOSX|read ?me|licen[cs]e)|\.(md|pdf|docx?|html?)$", re.I)


def read_file(reading: Reading) -> Source:
    name, path = reading.name, Path(os.path.expanduser(reading.name))
    try:
        if path.is_dir():
            return foreign.read_parquet_folder(path, reading)
        if not path.is_file():
            siblings = [item.name for item in path.parent.glob(f"*{path.suffix}")]
            hint = nearest(path.name, siblings) if siblings else ""
            raise InputError(f"There is no data file {name}. {hint}".strip())
        # Its bytes are held beside the table, which is at least as large.
        require_memory(2 * path.stat().st_size / 8, f"Reading {name}", _SMALLER)
        raw, suffix = _unpacked(path.read_bytes(), reading)
        kind = _kind_of(raw, suffix, name)
        if reading.names and kind not in ("text", "workbook"):
            raise InputError(f"{name} has column names of its own, so leave `names` out of `read`.")
        match kind:
            case "text":
                return read_delimited(raw, reading)
            case "workbook":
                return foreign.read_workbook(raw, reading)
            case "parquet" | "feather":
                return foreign.read_arrow(raw, kind, reading)
            case "stata":
                return foreign.read_stata(raw, reading)
            case "rds" | "rda":
                return foreign.read_r(raw, kind, reading)
        return foreign.read_sas_or_spss(raw, kind, reading)
    except InputError:
        raise
    except MemoryError:
        raise MemoryLimitError(f"{name} does not fit in memory. {_SMALLER}") from None
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise InputError(f"Cannot read {name}: {error}") from error


def _unpacked(raw: bytes, reading: Reading) -> tuple[bytes, str]:
    """The bytes of the file inside any compression or zip archive, and its suffix."""
    path = PurePath(reading.name)
    if raw.startswith(b"PK\x03\x04") and path.suffix.lower() not in _OTHER_SUFFIXES:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = [item.filename for item in archive.infolist() if not item.is_dir()]
            if not {"[Content_Types].xml", "mimetype"}.intersection(members):  # as in a workbook
                likely = [member for member in members if not _NOT_DATA.search(member)]
                path = PurePath(member := reading.chosen("file", members, likely))
                raw = archive.read(member)
    for suffix, (start, decompress) in _COMPRESSED.items():
        if re.match(start, raw) or path.suffix.lower() == suffix:
            return decompress(raw), path.with_suffix("").suffix.lower()
    return raw, path.suffix.lower()


def _kind_of(raw: bytes, suffix: str, name: str) -> str:
    """A key of `_READABLE`, "por" or "text". Any other kind is refused by name."""
    head = raw[:1000]
    others = (kind for kind, start in _OTHERS.items() if re.match(start, head, re.DOTALL))
    other = next(others, None)
    if other is None and b"\x00" in head:
        other = _OTHER_SUFFIXES.get(suffix)
    if other:
        raise InputError(
            f"{name} is {other}. That cannot be read: save the table as CSV or Parquet, or pass "
            "a frame."
        )
    readable = (kind for kind, start in _READABLE.items() if re.match(start, head))
    return next(readable, _BY_SUFFIX.get(suffix, "text"))
