"""The `mpecblp` command. Results go to standard output; warnings and progress to standard error."""

import warnings
from collections.abc import Sequence
from typing import Any

from mpecblp.blas import one_blas_thread
from mpecblp.cli import streams
from mpecblp.cli.parser import build_parser
from mpecblp.errors import ConvergenceError, InputError, ModelWarning

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    streams.remark(f"warning: {message}")


def _run(argv: Sequence[str] | None) -> None:
    try:
        arguments = build_parser().parse_args(argv)
        with warnings.catch_warnings(), one_blas_thread():
            warnings.simplefilter("default", ModelWarning)
            warnings.showwarning = _show_warning  # Python's only hook; restored on leaving
            arguments.run(arguments)
    finally:
        streams.flush()


@streams.prepared()
def main(argv: Sequence[str] | None = None) -> int:
    try:
        _run(argv)
    except (InputError, ConvergenceError) as error:
        streams.remark(f"error: {error}")
        return BAD_INPUT if isinstance(error, InputError) else NOT_CONVERGED
    except MemoryError as error:
        streams.remark(f"error: Memory ran out. {error}".rstrip())
        return BAD_INPUT
    except KeyboardInterrupt:
        streams.remark("interrupted")
        return INTERRUPTED
    return 0
