"""Compile C, keep the result in a private folder, and load it.

A cached file is a digest and a shared library. It is loaded from a copy of the bytes that were
checked, so nothing that happens to the cache can harm a process. Any failure is a miss.
"""

import atexit
import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

_FLAGS = (
    "-O2 -shared -fPIC -pipe -fopenmp-simd -fno-math-errno -fno-trapping-math -ffp-contract=fast"
)
_TUNINGS = ("-march=native -mprefer-vector-width=512", "-mcpu=native", "")  # the first that works
_NICENESS = "19"  # which leaves a busy core's other process over nine tenths of it
_SECONDS, _POLL = 120, 0.25
_MOST_FILES = 2000  # of some 30 kB each


class CompilerError(Exception):
    pass


def own_text(name: str) -> str:
    return Path(__file__).with_name(name).read_text("utf-8")


def compiler() -> str | None:
    names = (
        [os.environ["CC"].strip().split(" -")[0]]
        if os.environ.get("CC")
        else ["cc", "gcc", "clang"]
    )
    found = next(filter(None, map(shutil.which, names if os.name == "posix" else ())), None)
    # macOS has stubs of these names, which open a dialogue if the tools are not installed.
    tools = "/Library/Developer/CommandLineTools", "/Applications/Xcode.app"
    return found if platform.system() != "Darwin" or any(map(os.path.isdir, tools)) else None


@functools.cache
def _origin() -> bytes:
    """All that a library depends on besides its tape: the generator and the processor."""
    processor = platform.node()
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as file:
        features = re.findall(r"^(?:flags|Features|model name)\s*:.*", file.read(8192), re.M)
        processor = "".join(sorted(set(features))) or processor
    files = "runtime.c", "prelude.h", "fusion.py", "scratch.py", "source.py", "library.py"
    parts = platform.system(), platform.machine(), processor, *map(own_text, files)
    return hashlib.sha256("".join(parts).encode()).digest()


def key_of(description: bytes) -> str:
    return hashlib.sha256(_origin() + description).hexdigest()[:32]


def _folder(create: bool) -> Path | None:
    """The cache, if it is this user's and nobody else can write in it."""
    with contextlib.suppress(OSError, RuntimeError, AttributeError):
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = (
            Path(os.environ.get("MPECBLP_CACHE") or Path(home, "mpecblp")).expanduser() / "kernels"
        )
        if create:
            folder.mkdir(0o700, parents=True, exist_ok=True)
        if (status := folder.stat()).st_uid == os.getuid() and not status.st_mode & 0o022:
            return folder
    return None


def _digest(key: str, binary: bytes) -> bytes:
    return hashlib.sha256(key.encode() + binary).digest()


def cached(key: str) -> bytes | None:
    with contextlib.suppress(OSError):
        if (folder := _folder(False)) is not None and (folder / key).is_file():
            with open(folder / key, "rb") as file:
                is_own, digest, binary = (
                    os.fstat(file.fileno()).st_uid == os.getuid(),
                    file.read(32),
                    file.read(),
                )
            return binary if is_own and digest == _digest(key, binary) else None
    return None


def store(key: str, binary: bytes) -> None:
    with contextlib.suppress(OSError):
        if (folder := _folder(True)) is not None:
            with tempfile.TemporaryDirectory(dir=folder) as work:
                with open(
                    os.open(draft := Path(work, key), os.O_WRONLY | os.O_CREAT, 0o600), "wb"
                ) as file:
                    file.write(_digest(key, binary) + binary)
                draft.replace(folder / key)
            ours = (path for path in folder.iterdir() if re.fullmatch("[0-9a-f]{32}", path.name))
            for path in sorted(ours, key=os.path.getmtime)[:-_MOST_FILES]:
                path.unlink()


def _finished(command: list[str], work: str, goes_on: Callable[[], bool]) -> tuple[int, str] | None:
    """Its exit status and errors, or None if it is no longer wanted.

    Neither it nor its children outlive this call or this process.
    """
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    env, deadline = os.environ | {"TMPDIR": work}, time.monotonic() + _SECONDS
    with subprocess.Popen(command, env=env, process_group=0, **pipes) as child:  # type: ignore[call-overload]

        def stop() -> None:
            with contextlib.suppress(OSError):
                if child.returncode is None:
                    os.killpg(child.pid, signal.SIGKILL)

        atexit.register(stop)
        try:
            while goes_on():
                try:
                    said = child.communicate(timeout=_POLL)[0]
                    return child.returncode, said.decode(errors="replace").strip()[:300]
                except subprocess.TimeoutExpired:
                    if time.monotonic() > deadline:
                        raise subprocess.TimeoutExpired(command[0], _SECONDS) from None
        finally:
            stop()
            atexit.unregister(stop)
    return None


def compiled(source: str, gently: Callable[[], bool]) -> bytes:
    """While `gently()` holds, other processes go first. When it stops, the work starts anew."""
    if (program := compiler()) is None:
        named = f" under the name {os.environ['CC']} that CC gives" if os.environ.get("CC") else ""
        raise CompilerError(f"no C compiler was found{named}")
    nice = [path, "-n", _NICENESS] if (path := shutil.which("nice")) else None
    try:
        with tempfile.TemporaryDirectory(prefix="mpecblp-", ignore_cleanup_errors=True) as work:
            text, target = Path(work, "kernel.c"), Path(work, "kernel.so")
            text.write_text(source, "utf-8")
            for tuning in _TUNINGS:
                command = [program, *_FLAGS.split(), *tuning.split(), str(text), "-o", str(target)]
                ended = _finished([*nice, *command], work, gently) if nice and gently() else None
                status, said = ended or _finished(command, work, lambda: True) or (-1, "")
                if status == 0 and target.exists():
                    return target.read_bytes()
                if status < 0:  # it was killed, and not refused
                    break
    except (OSError, subprocess.TimeoutExpired) as error:
        raise CompilerError(f"{program} could not be run ({error})") from None
    raise CompilerError(
        f"{program} gave no library (exit status {status}{': ' * bool(said)}{said})"
    )


def loaded(binary: bytes) -> ctypes.CDLL | None:
    for folder in (None, _folder(False)):  # the temporary folder may forbid running code
        with (
            contextlib.suppress(OSError),
            tempfile.NamedTemporaryFile(suffix=".so", dir=folder) as file,
        ):
            file.write(binary)
            file.flush()
            return ctypes.CDLL(file.name)
    return None
