"""The `mpecblp` command. Results go to standard output; warnings and progress to standard error."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from mpecblp.cli.parser import build_parser
from mpecblp.errors import ConvergenceError, InputError, ModelWarning

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    clear = "\r\x1b[K" * sys.stderr.isatty()
    print(f"{clear}warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if hasattr(
        sys.stdout, "reconfigure"
    ):  # a label must not crash a console that lacks its letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", ModelWarning)
            warnings.showwarning = _show_warning
            arguments.run(arguments)
        sys.stdout.flush()
    except (InputError, ConvergenceError) as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else NOT_CONVERGED
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
