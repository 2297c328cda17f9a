"""The record of finished replications: JSON lines, the first of which holds the settings."""

import contextlib
import json
import os
from pathlib import Path

from mpecblp.errors import InputError
from mpecblp.experiments.study import Row, Settings, Study
from mpecblp.files import WriteError, check_writable, is_stream, write_atomically, writing

FORMAT, VERSION = "mpecblp-experiment", 2
NAME = "checkpoint.jsonl"


def task_key(task: Row) -> str:
    return json.dumps(task, sort_keys=True)


def is_version_1(folder: Path) -> bool:
    """Whether runs of that version are there. `Checkpoint` reports a file that is unreadable."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        if (folder / NAME).is_file():
            with (folder / NAME).open("rb") as file:
                return json.loads(file.readline())["version"] == 1 and b"\n" in file.readline()
    return False


class Checkpoint:
    def __init__(self, folder: Path, study: Study, settings: Settings) -> None:
        self.path = path = folder / NAME
        self._released = study.released
        header = {"format": FORMAT, "version": VERSION, "study": study.name, "settings": settings}
        check_writable(path)
        if is_stream(path):
            raise InputError(f"{path} is not an ordinary file, so no run could resume from it.")
        self.resumed = self._resume(header) if path.exists() else {}
        if not self.resumed:
            write_atomically(path, json.dumps(header) + "\n")

    def _resume(self, wanted: Row) -> dict[str, Row]:
        """The results that the file holds, by the key of their task."""
        try:
            whole, _, torn = self.path.read_bytes().rpartition(b"\n")
        except OSError as error:
            raise InputError(f"Cannot read {self.path}: {error.strerror}.") from None
        try:
            header, *records = map(json.loads, whole.split(b"\n"))
            if header["format"] != FORMAT:
                raise ValueError(header["format"])
            if header["version"] > VERSION:
                raise InputError(
                    f"{self.path} was written by a newer mpecblp. Upgrade to resume it."
                )
            stored = {"study": header["study"]} | self._released | header["settings"]
            done = {task_key(record["task"]): record["result"] for record in records}
        except InputError:
            raise
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{self.path} is damaged. Remove it, or give another --out.") from None
        asked = {"study": wanted["study"]} | wanted["settings"]
        if done and (changed := [key for key in asked if stored.get(key) != asked[key]]):
            shown = "; ".join(f"{k} was {stored.get(k)} and is now {asked[k]}" for k in changed[:4])
            raise InputError(
                f"{self.path.parent} holds a run under other settings: {shown}. "
                "Use those settings to resume it, or give another --out."
            )
        if torn:  # the run was killed while it wrote its last line
            with writing(self.path):
                os.truncate(self.path, len(whole) + 1)
        return done

    def record(self, task: Row, result: Row, kept: int) -> Row:
        """Add a result to the `kept` ones, and return it as a resumed run would read it."""
        line = json.dumps({"task": task, "result": result})
        try:
            with writing(self.path):
                self._append(line.encode() + b"\n")
        except WriteError as error:
            raise WriteError(
                f"{error} It keeps the runs finished so far ({kept:,}), and the same "
                "command resumes from them."
            ) from None
        return json.loads(line)["result"]

    def _append(self, line: bytes) -> None:
        size = self.path.stat().st_size
        try:
            with self.path.open("ab") as file:
                file.write(line)
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            with contextlib.suppress(OSError):  # a half line that stays is dropped on resuming
                os.truncate(self.path, size)
            raise
