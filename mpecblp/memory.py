"""How much memory this process can still use, and the refusal of what needs more."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from mpecblp.errors import InputError

ALWAYS_FITS = 2**26  # bytes, below which the system is not asked
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


class MemoryLimitError(InputError):
    """Something would not fit in the memory that is free."""


def available_memory() -> int:
    """Bytes left under the tightest limit of the machine, control groups, ulimit and SLURM."""
    import psutil

    used = psutil.Process().memory_info()
    found = [psutil.virtual_memory().available, *_left_in_cgroups()]
    if sys.platform == "linux":  # other systems do not enforce these limits
        import resource

        for kind, held in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                found.append(limit - held)
    if limit := _job_limit():
        found.append(limit - used.rss)
    return max(min(found), 0)


def require_memory(numbers: float, subject: str, remedy: str) -> None:
    """Refuse work that holds more floats at once than there is room for."""
    needed = 8 * numbers
    if needed > ALWAYS_FITS and needed > (free := available_memory()):
        raise MemoryLimitError(f"{shortage(subject, needed, free)} {remedy}")


def shortage(subject: str, needed: float, free: float) -> str:
    return (
        f"{subject} needs about {needed / 1e9:,.2f} GB of memory and {free / 1e9:,.2f} GB is free."
    )


def _job_limit() -> int:
    """What SLURM granted, or zero. A cluster without control groups ends a job that uses more."""
    node, core, cores = (
        _whole(os.environ.get(f"SLURM_{name}", "")) or 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return 2**20 * (node or core * cores)


def _left_in_cgroups() -> Iterator[int]:
    """The room in this process's group and in each one above it, since any of them can bind."""
    groups = dict(line.split(":", 2)[1:] for line in _lines(_MEMBERSHIP) if line.count(":") > 1)
    version_1 = next((path for names, path in groups.items() if "memory" in names.split(",")), "/")
    for mount in (_CGROUPS, _CGROUPS / "unified"):
        for folder in _upwards(mount, groups.get("", "/")):
            yield from _left(folder, "memory.max", "memory.current", "")
    for folder in _upwards(_CGROUPS / "memory", version_1):
        yield from _left(folder, "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")


def _upwards(mount: Path, group: str) -> list[Path]:
    """Ends at the mount, which is where a container sees its own group."""
    path = PurePosixPath(group.lstrip("/"))
    return [mount / part for part in (path, *path.parents)]


def _left(folder: Path, limit: str, usage: str, prefix: str) -> Iterator[int]:
    most, used = (_whole("".join(_lines(folder / name))) for name in (limit, usage))
    if most is None:
        return
    pairs = (line.partition(" ") for line in _lines(folder / "memory.stat"))
    counts = {name: _whole(value) or 0 for name, _, value in pairs}
    most = min(most, counts.get("hierarchical_memory_limit", most))  # of groups out of our sight
    # Cached files count as used, but the kernel gives them up before it ends a process.
    cached = sum(counts.get(prefix + name, 0) for name in ("active_file", "inactive_file"))
    yield most - max((used or 0) - cached, 0)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _whole(text: str) -> int | None:
    return int(text) if text.strip().isdecimal() else None
