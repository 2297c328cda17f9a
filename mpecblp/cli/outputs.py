"""Where a command's results go: checked before the work, and rescued if a place fails after it."""

import contextlib
import itertools
import os
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from mpecblp.cli import streams
from mpecblp.errors import InputError
from mpecblp.files import (
    PathLike,
    WriteError,
    check_writable,
    expanded,
    is_stream,
    write_atomically,
)

Writer = Callable[[PathLike], object]


class Outputs:
    """Standard output, and the files that flags name."""

    def __init__(self, inputs: Sequence[Path], **paths: str | None) -> None:
        self._paths = {flag: path for flag, path in paths.items() if path is not None}
        if sys.stdout is None and not self._paths:
            raise InputError("Standard output is closed, so the result would be lost.")
        for flag, path in self._paths.items():
            check_writable(path)
            if any(_same_file(path, source) or _inside(path, source) for source in inputs):
                raise InputError(f"{path} is an input of this model, and is not overwritten.")
            if is_stream(path) and expanded(path).is_file() and not _names_a_descriptor(path):
                raise InputError(f"--{flag} names {path}, where the printed output goes too.")
        for (one, path), (other, again) in itertools.combinations(self._paths.items(), 2):
            if _same_file(path, again) and not expanded(path).is_char_device():
                raise InputError(f"--{one} and --{other} both name {path}. Give each its own file.")

    def deliver(self, render: Callable[[], str], suffix: str, **writers: Writer) -> None:
        """Write each flag's file and print the text. No failure keeps the others from their turn.

        Files come first, since a pipe may wait for its reader. `suffix` is for a rescued text.
        """
        piped = {flag: is_stream(path) for flag, path in self._paths.items() if flag in writers}
        steps: list[Callable[[], None]]
        steps = [partial(self._write, flag, writers) for flag in piped if not piped[flag]]
        steps.append(lambda: _print(render(), suffix))
        steps += [partial(self._write, flag, writers) for flag in piped if piped[flag]]
        failures = []
        for step in steps:
            try:
                step()
            except Exception as error:
                failures.append(error)
        if failures:
            *others, last = sorted(failures, key=lambda error: not isinstance(error, InputError))
            for failure in others:
                streams.remark(f"error: {failure}")
            raise last

    def _write(self, flag: str, writers: Mapping[str, Writer]) -> None:
        path = self._paths[flag]
        try:
            writers[flag](path)
        except WriteError as error:
            raise WriteError(f"{error} {_rescue(writers[flag], Path(path))}") from None


def _print(text: str, suffix: str) -> None:
    try:
        streams.show(text)
    except WriteError as error:
        rescued = _rescue(partial(write_atomically, content=text + "\n"), Path("output" + suffix))
        raise WriteError(f"{error} {rescued}") from None


def _rescue(write: Writer, name: Path) -> str:
    """Write a private copy in the first folder that takes it, and say where."""
    for folder in (os.getcwd, tempfile.gettempdir, Path.home):
        try:
            descriptor, copy = tempfile.mkstemp(name.suffix, f"{name.stem[:40]}-rescued-", folder())
        except (OSError, RuntimeError):
            continue
        os.close(descriptor)
        try:
            write(copy)
        except WriteError:
            with contextlib.suppress(OSError):
                os.unlink(copy)
        else:
            return f"It is in {copy} instead."
    return "Nor would the current, the temporary or the home folder take it."


def _real(path: PathLike) -> Path:
    return Path(os.path.realpath(expanded(path)))


def _same_file(one: PathLike, other: PathLike) -> bool:
    try:
        return expanded(one).samefile(expanded(other))
    except OSError:
        return _real(one) == _real(other)


def _inside(path: PathLike, folder: Path) -> bool:
    return _real(path).is_relative_to(_real(folder))


def _names_a_descriptor(path: PathLike) -> bool:
    """Whether standard output or error is asked for by name, and not met by accident."""
    return os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/"))
