"""The command's standard streams, as Windows has them."""

import errno
import io
import sys

import pytest

from mpecblp.cli import streams
from mpecblp.files import WriteError


class Refusing(io.StringIO):
    def write(self, text):
        raise OSError(errno.EINVAL, "Invalid argument")


class Console(io.StringIO):
    def isatty(self):
        return True


def test_an_invalid_argument_is_a_closed_pipe_on_windows_alone(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Refusing())
        patch.setattr(sys, "platform", "win32")
        streams.show("a table")
        patch.setattr(sys, "platform", "linux")
        with pytest.raises(WriteError, match="Invalid argument"):
            streams.show("a table")


def test_a_remark_covers_the_progress_line_with_spaces(monkeypatch):
    console = Console()
    monkeypatch.setenv("COLUMNS", "11")
    monkeypatch.setattr(sys, "stderr", console)
    streams.remark("warning")
    assert console.getvalue() == "\r          \rwarning\n"
