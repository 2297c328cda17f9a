"""Model files: TOML whose tables hold the arguments of the Python classes and methods."""

import dataclasses
import re
import tomllib
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpecblp.errors import InputError
from mpecblp.spec import checks
from mpecblp.spec.declarations import Agents, Demand, Products, Supply
from mpecblp.spec.methods import MPEC, NFXP
from mpecblp.spec.survey import Survey

MAX_BYTES = 1_000_000
_CLASSES = {"products": Products, "demand": Demand, "agents": Agents, "supply": Supply}
_METHODS = {"mpec": MPEC, "nfxp": NFXP}
_PATHS = ("data", "by_product")
_CALLS = ("fit", "counterfactual", "likelihood", "sample", "dynamic", "calibrate", "conduct_test")
# A model file may come from anyone, so it cannot name a library to load or a file to write.
_UNSAFE = ("lib", "file", "dir", "dump", "export")
_FILE_SOLVERS = ("ipopt", "cyipopt", "pyomo", "knitro")


@dataclass(frozen=True)
class ModelFile:
    path: Path
    tables: dict[str, dict[str, Any]]
    surveys: list[dict[str, Any]]

    def table(
        self, name: str, known: Collection[str], required: Collection[str] = ()
    ) -> dict[str, Any]:
        """One table's keys, with its paths made relative to the file."""
        return self._checked(name, self.tables.get(name, {}), known, required)

    def _checked(
        self, name: str, table: dict[str, Any], known: Collection[str], required: Collection[str]
    ) -> dict[str, Any]:
        given = dict(table)
        checks.known_keys(f"[{name}] in {self.path}", given, known)
        if missing := [key for key in required if key not in given]:
            raise InputError(f"[{name}] in {self.path} needs the key {missing[0]!r}.")
        for key in (key for key in _PATHS if key in given):
            given[key] = self._located(key, given[key])
        if "join" in given:
            joins = given["join"] if isinstance(given["join"], list) else [given["join"]]
            given["join"] = [self._join(join) for join in joins]
        if isinstance(given.get("executor"), str):
            raise InputError(f"In [{name}] of {self.path}, `executor` must be a number of workers.")
        return given

    def _located(self, key: str, value: Any) -> str | Path:
        text = checks.text(key, value)
        if text.startswith("example:"):
            return text
        home = Path.home() if text.startswith("~/") else self.path.parent
        return home / text.removeprefix("~/")

    def _join(self, join: Any) -> Any:
        if not isinstance(join, dict) or "data" not in join:
            return join  # which `Products` refuses
        return join | {"data": self._located("data", join["data"])}

    def build(self, name: str, kind: Any = None) -> Any:
        """The object whose arguments a table holds."""
        return self._built(name, self.tables.get(name, {}), kind or (_CLASSES | _METHODS)[name])

    def _built(self, name: str, table: dict[str, Any], kind: Any) -> Any:
        fields = dataclasses.fields(kind)
        required = [f.name for f in fields if f.default is f.default_factory]  # both are MISSING
        given = self._checked(name, table, [field.name for field in fields], required)
        try:
            return kind(**given)
        except InputError as error:
            raise InputError(f"In [{name}] of {self.path}: {error}") from None

    def parts(self) -> list[Any]:
        """The arguments of `Model`."""
        wanted = {"products", "demand", *self.tables}
        surveys = [self._built("[surveys]", table, Survey) for table in self.surveys]
        return [*(self.build(name) if name in wanted else None for name in _CLASSES), surveys]

    def inputs(self) -> list[Path]:
        """The files that running this one reads."""
        tables = [*self.tables.items(), *(("[surveys]", table) for table in self.surveys)]
        given = [self._checked(name, table, table, ()) for name, table in tables]
        given += [
            join for table in given for join in table.get("join", ()) if isinstance(join, dict)
        ]
        named = (table.get(key) for table in given for key in _PATHS)
        return [self.path, *(path for path in named if isinstance(path, Path))]

    def method(self, name: Any) -> Any:
        """The method called `name`, with the settings in its own table."""
        method = self.build(checks.one_of(_METHODS)("method", name))
        for option in getattr(method, "options", ()):
            unsafe = any(word in option.lower().replace("direct", "") for word in _UNSAFE)
            if unsafe or method.solver not in _FILE_SOLVERS:
                raise InputError(
                    f"A model file cannot set the solver option {option!r}, since it could load "
                    "or write other files. Pass it from Python, in MPEC(options=...)."
                )
        if getattr(method, "solver", "") == "ampl":
            raise InputError('A model file cannot use solver="ampl", which runs another program.')
        return method


def read_model_file(path: Path) -> ModelFile:
    try:
        if not path.is_file():
            raise InputError(f"There is no model file {path}.")
        if (size := path.stat().st_size) > MAX_BYTES:
            raise InputError(f"{path} has {size:,} bytes; a model file may have {MAX_BYTES:,}.")
        raw = path.read_bytes()
        utf16 = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = raw.decode("utf-16" if utf16 else "utf-8-sig")
        if any(line.partition("=")[0].count(".") > 1000 for line in text.splitlines()):
            raise RecursionError  # parsing a dotted key takes time quadratic in its depth
        tables = tomllib.loads(text)
    except InputError:
        raise
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it with that encoding.") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a model file.") from None
    except (OSError, ValueError) as error:
        hint = ""
        if path.suffix != ".toml":
            hint += " To make a model file for a data file, use `mpecblp init`."
        if re.search("hex value|Unescaped", str(error)):
            hint += " Write a path with forward slashes."
        raise InputError(f"{path} cannot be read as TOML: {error}.{hint}") from None
    checks.known_keys(str(path), tables, [*_CLASSES, *_METHODS, *_CALLS, "surveys"])
    surveys = tables.pop("surveys", [])
    if not isinstance(surveys, list) or not all(isinstance(each, dict) for each in surveys):
        raise InputError(f"In {path}, start each survey with the line [[surveys]].")
    for name, content in tables.items():
        if not isinstance(content, dict):
            raise InputError(f"In {path}, {name} must be a table: start it with the line [{name}].")
    found = ModelFile(path, tables, surveys)
    for name in _METHODS:
        found.method(name)
    return found
