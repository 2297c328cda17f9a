"""The exceptions and the warning that users see, and the wording they share."""

import contextlib
import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any

from mpecblp.printing import spelled


class InputError(ValueError):
    """The data or the declaration cannot be used. The message names the place and the remedy."""

    def __str__(self) -> str:
        return spelled(super().__str__())


class ConvergenceError(RuntimeError):
    """A search ended without a verified solution.

    Parameters
    ----------
    message
        What failed, and what to try.
    fit
        The last point, kept as `.fit` with `converged` false; None if there was none.

    Examples
    --------
    >>> try: model.fit(steps=1, starts=1, method=blp.MPEC(options={"max_iter": 1}))
    ... except blp.ConvergenceError as error: print(error.fit.converged)
    False
    """

    def __init__(self, message: str, fit: object = None) -> None:
        super().__init__(message)
        self.fit: Any = fit

    def __str__(self) -> str:
        return spelled(super().__str__())


class ModelWarning(UserWarning):
    """A result was computed, but something about it needs the user's attention."""


_NOTED: ContextVar[list[str] | None] = ContextVar("noted", default=None)


@contextlib.contextmanager
def noted() -> Iterator[list[str]]:
    """The warnings given meanwhile, which are still issued, for a report to repeat."""
    token = _NOTED.set(found := list[str]())
    try:
        yield found
    finally:
        _NOTED.reset(token)


def warn(message: str) -> None:
    """Issue a `ModelWarning` that points at the user's own line."""
    if (notes := _NOTED.get()) is not None and message not in notes:
        notes.append(message)
    ours = os.path.dirname(__file__) + os.sep, contextlib.__file__  # which wraps some methods
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(spelled(message), ModelWarning, stacklevel=level)


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    names = [f"({', '.join(map(str, x))})" if isinstance(x, tuple) else str(x) for x in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def nearest(name: object, known: Iterable[object]) -> str:
    """A sentence that suggests the known name closest to a mistyped one."""
    names = [str(item) for item in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    return f"Choose from: {listed(names, 12)}." if names else "There is none to choose from."


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say in one line how to install it."""
    try:
        return importlib.import_module(module)
    except Exception as error:  # a build for another NumPy can raise anything
        package = module.partition(".")[0]
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            raise InputError(f'This needs {package}: pip install "mpecblp[{extra}]"') from None
        raise InputError(
            f"This needs {package}, which is installed but does not load: "
            f"{type(error).__name__}: {error}. Supply what it lacks, or install it again."
        ) from error
