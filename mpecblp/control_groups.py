"""What Linux's control groups leave this process, as containers and schedulers set them."""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def bytes_left() -> Iterator[int]:
    """The room in this process's group and in each one above it, since any of them can bind."""
    for folder in _version_2_folders():
        yield from _left(folder, "memory.max", "memory.current", "")
    for folder in _version_1_folders("memory"):
        yield from _left(folder, "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")


def cores_allowed() -> Iterator[int]:
    """Each group's quota of processor time, in cores and rounded up."""
    for folder in _version_2_folders():
        quota, _, period = _text(folder / "cpu.max").partition(" ")
        yield from _cores(quota, period)
    for folder in _version_1_folders("cpu"):
        yield from _cores(_text(folder / "cpu.cfs_quota_us"), _text(folder / "cpu.cfs_period_us"))


def _groups() -> dict[str, str]:
    """This process's group, by the controllers that it is for. Version 2 names none."""
    lines = _text(_MEMBERSHIP).splitlines()
    return dict(line.split(":", 2)[1:] for line in lines if line.count(":") > 1)


def _version_2_folders() -> list[Path]:
    group = _groups().get("", "/")
    return [*_upwards(_CGROUPS, group), *_upwards(_CGROUPS / "unified", group)]


def _version_1_folders(controller: str) -> list[Path]:
    groups = (path for names, path in _groups().items() if controller in names.split(","))
    return _upwards(_CGROUPS / controller, next(groups, "/"))


def _upwards(mount: Path, group: str) -> list[Path]:
    """Ends at the mount, which is where a container sees its own group."""
    path = PurePosixPath(group.lstrip("/"))
    return [mount / part for part in (path, *path.parents)]


def _left(folder: Path, limit: str, usage: str, prefix: str) -> Iterator[int]:
    most = _whole(_text(folder / limit))
    if most is None:
        return
    used = _whole(_text(folder / usage)) or 0
    pairs = (line.partition(" ") for line in _text(folder / "memory.stat").splitlines())
    counts = {name: _whole(value) or 0 for name, _, value in pairs}
    most = min(most, counts.get("hierarchical_memory_limit", most))  # of groups out of our sight
    # Cached files count as used, but the kernel gives them up before it ends a process.
    cached = sum(counts.get(prefix + name, 0) for name in ("active_file", "inactive_file"))
    yield most - max(used - cached, 0)


def _cores(quota_text: str, period_text: str) -> Iterator[int]:
    quota = _whole(quota_text)  # "max" and -1 mean no limit
    period = _whole(period_text)
    if quota and period:
        yield math.ceil(quota / period)


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", errors="replace")
    except OSError:
        return ""


def _whole(text: str) -> int | None:
    return int(text) if text.strip().isdecimal() else None
