"""Keep a fork from handing its child a lock that nobody will release.

The child has only the thread that forked. So a fork waits until every other thread has left our
short critical sections, and what is held for longer is renewed in the child.
"""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator


def after_fork(renew: Callable[[], object]) -> None:
    """Have `renew` called in the child of every fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=renew)


class _Sections:
    """The threads that are inside a critical section, once for each level of nesting."""

    def __init__(self) -> None:
        self._threads: list[int] = []
        self.renew()

    def renew(self) -> None:
        self._changed = threading.Condition()

    def __enter__(self) -> None:
        with self._changed:
            self._threads.append(threading.get_ident())

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._threads.remove(threading.get_ident())
            self._changed.notify_all()

    def close(self) -> None:
        """Wait until no other thread is inside, and let none in."""
        self._changed.acquire()
        self._changed.wait_for(lambda: set(self._threads) <= {threading.get_ident()})

    def reopen(self) -> None:
        self._changed.release()


_SECTIONS = _Sections()


def forks_postponed() -> contextlib.AbstractContextManager[None]:
    """For a short block, during which no other thread can fork."""
    return _SECTIONS


class ForkSafeLock:
    """A reentrant lock for short work, which no other thread holds at a fork."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with forks_postponed(), self._lock:
            yield


def _renew_cached_properties() -> None:
    """In Python 3.11 each has one lock for all instances, held while any of them computes."""
    modules = [module for name, module in sys.modules.items() if name.startswith("mpecblp.")]
    classes = {item for module in modules for item in vars(module).values() if _is_ours(item)}
    for owner in classes:
        for member in vars(owner).values():
            if isinstance(member, functools.cached_property):
                vars(member)["lock"] = threading.RLock()


def _is_ours(item: object) -> bool:
    return isinstance(item, type) and item.__module__.startswith("mpecblp.")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_SECTIONS.close, after_in_parent=_SECTIONS.reopen)
after_fork(_SECTIONS.renew)
if sys.version_info < (3, 12):
    after_fork(_renew_cached_properties)
