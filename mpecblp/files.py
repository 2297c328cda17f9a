"""Write files whole or not at all, and leave what they replace its permissions."""

import contextlib
import os
import secrets
import stat
import sys
from collections.abc import Iterator
from pathlib import Path

from mpecblp.errors import InputError

PathLike = str | os.PathLike[str]
_ACL = "system.posix_acl_access"


class WriteError(InputError):
    """The content is sound, and the place will not take it."""


@contextlib.contextmanager
def writing(place: object) -> Iterator[None]:
    """Word the system's refusal as one line that names the place."""
    try:
        yield
    except OSError as error:
        raise WriteError(f"Cannot write {place}: {error.strerror or error}.") from None


def expanded(path: PathLike) -> Path:
    """The path with a leading `~` spelled out."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise InputError(f"A file's path is needed, not {path!r}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def path_from(folder: PathLike, path: PathLike) -> Path:
    """The path relative to the folder, or in whole if Windows has them on different drives."""
    try:
        return Path(os.path.relpath(path, folder))
    except ValueError:
        return Path(os.path.abspath(path))


def is_stream(path: PathLike) -> bool:
    """Whether this is a pipe, a device or our own standard output: written into, not replaced."""
    try:
        found = expanded(path).stat()
    except OSError:
        return False
    ordinary = stat.S_ISREG(found.st_mode) or stat.S_ISDIR(found.st_mode)
    return not ordinary or _standard_descriptor(found) is not None


def check_writable(path: PathLike) -> None:
    """Fail before a long computation, and not after it. Only a trial tells for certain."""
    with writing(path):
        target = _target(path)
        if not is_stream(path):
            with _partial(target, b"\n"):
                pass


def write_atomically(path: PathLike, content: bytes | str) -> None:
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    with writing(path):
        target = _target(path)
        if is_stream(path):
            _pour(expanded(path), data)
            return
        with _partial(target, data) as partial:
            if target.exists():
                _inherit(target, partial)
            partial.replace(target)


def _target(path: PathLike) -> Path:
    """The file that the path leads to through any links, unless it is plainly not to be written."""
    given = expanded(path)
    if given.is_dir() or os.fsdecode(path).endswith(("/", os.sep)):
        raise WriteError(f"Cannot write {path}: it is a folder.")
    target = Path(os.path.realpath(given))
    try:
        found = given.stat()
    except (FileNotFoundError, NotADirectoryError):
        if not target.parent.is_dir():
            folder = target.parent if given.is_symlink() else given.parent
            raise WriteError(f"Cannot write {path}: there is no folder {folder}.") from None
        return target
    if _standard_descriptor(found) is None:
        if stat.S_ISSOCK(found.st_mode):
            raise WriteError(f"Cannot write {path}: it is a socket.")
        if not os.access(given, os.W_OK):  # a rename would get round this
            raise WriteError(f"Cannot write {path}: it is read-only.")
    return target


def _standard_descriptor(found: os.stat_result) -> int | None:
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):
            if found.st_ino and os.path.samestat(found, os.fstat(descriptor)):
                return descriptor
    return None


def _pour(path: Path, data: bytes) -> None:
    descriptor = _standard_descriptor(path.stat())
    if descriptor is not None and (printed := (sys.stdout, sys.stderr)[descriptor - 1]):
        printed.flush()
    # Opening a redirected /dev/stdout anew would wipe what has been printed to it.
    with open(descriptor or path, "wb", closefd=descriptor is None) as file:
        file.write(data)


@contextlib.contextmanager
def _partial(target: Path, data: bytes) -> Iterator[Path]:
    """A file beside the target that holds the data, until it is renamed or the block ends."""
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
    mode = 0o600 if target.exists() else 0o666  # a private file's successor is never open to all
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        yield partial
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _inherit(old: Path, new: Path) -> None:
    """Pass on the owner, group, mode and access list, as far as the system lets us."""
    found = old.stat()
    mode = stat.S_IMODE(found.st_mode)
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(new, -1, found.st_gid)
            os.chown(new, found.st_uid, -1)
    if hasattr(os, "listxattr"):
        with contextlib.suppress(OSError):
            os.removexattr(new, _ACL)  # the folder's default, which the old file may have shed
        with contextlib.suppress(OSError):
            for name in os.listxattr(old):
                with contextlib.suppress(OSError):
                    os.setxattr(new, name, os.getxattr(old, name))
    if new.stat().st_gid != found.st_gid:  # another group gets no more than anyone had
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    with contextlib.suppress(OSError):  # some file systems have no modes
        new.chmod(mode)
