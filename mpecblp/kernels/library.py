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
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from mpecblp.forks import forks_postponed

_FLAGS = (
    "-O2 -shared -fPIC -pipe -fopenmp-simd "
    "-fno-fast-math -fno-finite-math-only "  # whatever CC says: the solvers rely on NaN
    "-fno-math-errno -fno-trapping-math -ffp-contract=fast"
)
_TUNINGS = ("-march=native -mprefer-vector-width=512", "-mcpu=native", "")  # the first that works
_NICENESS = "19"  # which leaves a busy core's other process over nine tenths of it
_SECONDS = 120  # for one compilation
_POLL = 0.25
_MOST_FILES = 2000  # of some 30 kB each
_MAC_STUBS = "/usr/bin/cc", "/usr/bin/gcc", "/usr/bin/clang"
_MAC_TOOLS = "/Library/Developer/CommandLineTools", "/Applications/Xcode.app"
_MAC_PROCESSOR = "machdep.cpu.brand_string", "machdep.cpu.features", "machdep.cpu.leaf7_features"


class CompilerError(Exception):
    remedy = "Install gcc or clang, name one in CC"


class LoadError(CompilerError):
    remedy = "Set TMPDIR or MPECBLP_CACHE to a folder of your own in which programs may run"


def own_text(name: str) -> str:
    return Path(__file__).with_name(name).read_text("utf-8")


def compiler() -> list[str] | None:
    """The command that compiles C, which may be several words, such as `ccache gcc`."""
    if os.name != "posix":
        return None
    given = os.environ.get("CC", "").strip()
    for name, *arguments in [_words(given)] if given else [["cc"], ["gcc"], ["clang"]]:
        program = shutil.which(os.path.expanduser(name))
        if program is not None and not _is_stub(program):
            return [program, *arguments]
    return None


def _words(command: str) -> list[str]:
    """As a shell splits it, except that a program's path may hold spaces without quotes."""
    program = command.split(" -")[0]
    try:
        if shutil.which(program):
            return [program, *shlex.split(command.removeprefix(program))]
        return shlex.split(command)
    except ValueError:  # an open quote
        return [command]


def _is_stub(program: str) -> bool:
    """macOS has compilers that only open a dialogue, until its tools are installed."""
    is_apples = platform.system() == "Darwin" and program in _MAC_STUBS
    return is_apples and not any(map(os.path.isdir, _MAC_TOOLS))


@functools.cache
def _processor() -> str:
    """Its model and instruction sets. Empty if the system does not tell."""
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        if platform.system() == "Darwin":
            # Only Intel's have the last two names, so the exit status says nothing.
            command = ["/usr/sbin/sysctl", "-n", *_MAC_PROCESSOR]
            return subprocess.run(command, capture_output=True, text=True, timeout=10).stdout
        with open("/proc/cpuinfo", encoding="utf-8") as file:
            lines = re.findall(r"^(?:flags|Features|model name)\s*:.*", file.read(8192), re.M)
        return "".join(sorted(set(lines)))
    return ""


@functools.cache
def _origin() -> bytes:
    """All that a library depends on besides its tape: the generator and the processor."""
    files = "runtime.c", "prelude.h", "fusion.py", "scratch.py", "source.py", "library.py"
    parts = platform.system(), platform.machine(), _processor(), *map(own_text, files)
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


@contextlib.contextmanager
def _ending_with(clean_up: Callable[[], None]) -> Iterator[None]:
    """Clean up when the block or this process ends, but not when a forked child does."""
    owner = os.getpid()

    def if_owner() -> None:
        if os.getpid() == owner:
            clean_up()

    atexit.register(if_owner)
    try:
        yield
    finally:
        if_owner()
        atexit.unregister(if_owner)


def _stop(child: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(OSError):
        if child.returncode is None:
            os.killpg(child.pid, signal.SIGKILL)


def _finished(command: list[str], work: str, goes_on: Callable[[], bool]) -> tuple[int, str] | None:
    """Its exit status and errors, or None if it is no longer wanted.

    Neither it nor its children outlive this call or this process.
    """
    deadline = time.monotonic() + _SECONDS
    with forks_postponed():  # or the forked process would hold the pipes open
        child = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | {"TMPDIR": work},
            process_group=0,
        )
    with child, _ending_with(functools.partial(_stop, child)):
        while goes_on():
            try:
                said = child.communicate(timeout=_POLL)[0]
                return child.returncode, said.decode(errors="replace").strip()[:300]
            except subprocess.TimeoutExpired:
                if time.monotonic() > deadline:
                    raise subprocess.TimeoutExpired(command[0], _SECONDS) from None
    return None


def compiled(source: str, gently: Callable[[], bool]) -> bytes:
    """While `gently()` holds, other processes go first. When it stops, the work starts anew."""
    if (program := compiler()) is None:
        named = f" under the name {os.environ['CC']} that CC gives" if os.environ.get("CC") else ""
        raise CompilerError(f"no C compiler was found{named}")
    nice = [path, "-n", _NICENESS] if (path := shutil.which("nice")) else None
    # Code for a processor that the key cannot name must run on any other of its family.
    tunings = _TUNINGS if _processor() else ("",)
    try:
        with forks_postponed():
            work = tempfile.mkdtemp(prefix="mpecblp-")
        with _ending_with(functools.partial(shutil.rmtree, work, ignore_errors=True)):
            text = Path(work, "kernel.c")
            target = Path(work, "kernel.so")
            text.write_text(source, "utf-8")
            for tuning in tunings:
                command = [*program, *_FLAGS.split(), *tuning.split(), str(text), "-o", str(target)]
                ended = _finished([*nice, *command], work, gently) if nice and gently() else None
                status, said = ended or _finished(command, work, lambda: True) or (-1, "")
                if status == 0 and target.exists():
                    return target.read_bytes()
                if status < 0:  # it was killed, and not refused
                    break
    except (OSError, subprocess.TimeoutExpired) as error:
        raise CompilerError(f"{shlex.join(program)} could not be run ({error})") from None
    ending = f"exit status {status}: {said}" if said else f"exit status {status}"
    raise CompilerError(f"{shlex.join(program)} gave no library ({ending})")


def loaded(binary: bytes) -> ctypes.CDLL | None:
    """From the temporary folder, or from the cache's where that one forbids running code."""
    with contextlib.suppress(OSError):
        return _loaded_from(None, binary)
    with contextlib.suppress(OSError):
        if (folder := _folder(True)) is not None:
            return _loaded_from(folder, binary)
    return None


def _loaded_from(folder: Path | None, binary: bytes) -> ctypes.CDLL:
    with tempfile.NamedTemporaryFile(suffix=".so", dir=folder) as file:
        file.write(binary)
        file.flush()
        return ctypes.CDLL(file.name)
