"""Standard output and standard error, either of which may be closed, full or no longer read."""

import contextlib
import errno
import os
import shutil
import sys
from collections.abc import Iterator
from typing import Any

from mpecblp.files import writing
from mpecblp.printing import SPELL


@contextlib.contextmanager
def prepared() -> Iterator[None]:
    for descriptor in (1, 2):
        try:
            os.fstat(descriptor)
        except OSError:  # or the next file opened would get this number, and a solver's log
            _discard(descriptor)
    _reconfigure(errors=SPELL)  # a label must not crash a console without its letters
    # With no standard error, `print` and argparse would turn to standard output.
    with (
        open(os.devnull, "w", errors="backslashreplace") as nowhere,
        contextlib.redirect_stderr(sys.stderr or nowhere),
    ):
        yield


def use_utf8() -> None:
    """For text that is a file's content, whatever the console's code page."""
    _reconfigure(encoding="utf-8", errors="backslashreplace")


def show(text: object, end: str = "\n") -> None:
    """Print a result. A reader that has seen enough, such as `head`, is no failure."""
    with writing("to standard output"):
        try:
            print(text, end=end, flush=True)
        except OSError as error:
            _abandon(sys.stdout)
            if not _is_closed_pipe(error):
                raise


def remark(text: str, end: str = "\n") -> None:
    """Print to standard error. If that fails, the work goes on and the exit code still tells."""
    try:
        if text and sys.stderr.isatty():
            text = _over_the_progress_line() + text
        print(text, end=end, file=sys.stderr, flush=True)
    except OSError:
        _abandon(sys.stderr)


def flush() -> None:
    """Send what others have printed, while a failure can still be reported."""
    remark("", end="")
    show("", end="")


def _is_closed_pipe(error: OSError) -> bool:
    """Windows reports one as an invalid argument."""
    on_windows = sys.platform == "win32" and error.errno == errno.EINVAL
    return on_windows or isinstance(error, BrokenPipeError)


def _over_the_progress_line() -> str:
    """Spaces, since the old Windows console shows an escape sequence as it stands."""
    blank = " " * (shutil.get_terminal_size().columns - 1)
    return f"\r{blank}\r"


def _reconfigure(**settings: str) -> None:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(**settings)


def _abandon(stream: Any) -> None:
    """Keep Python from failing on the same stream again when it exits."""
    with contextlib.suppress(OSError):
        _discard(stream.fileno())


def _discard(descriptor: int) -> None:
    nowhere = os.open(os.devnull, os.O_WRONLY)
    if nowhere == descriptor:
        os.set_inheritable(descriptor, True)
    else:
        os.dup2(nowhere, descriptor)
        os.close(nowhere)
