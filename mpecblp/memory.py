"""How much memory this process can still use, and the refusal of what needs more."""

import math
import os
import sys

from mpecblp import control_groups
from mpecblp.errors import InputError

ALWAYS_FITS = 2**26  # bytes, below which the system is not asked
_OVERRIDE = "MPECBLP_MEMORY_GB"


class MemoryLimitError(InputError):
    """Something would not fit in the memory that is free."""


def available_memory() -> int:
    """Bytes left under the tightest limit of the machine, control groups, ulimit and SLURM."""
    import psutil

    if given := os.environ.get(_OVERRIDE, "").strip():
        return _declared_bytes(given)
    used = psutil.Process().memory_info()
    found = [psutil.virtual_memory().available, *control_groups.bytes_left()]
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


def require_working_memory(numbers: float) -> None:
    """The last defence, deep in a computation, before the system ends the process or swaps.

    It raises `MemoryError`, which no search mistakes for a bad trial point.
    """
    needed = 8 * numbers
    if needed > ALWAYS_FITS and needed > (free := available_memory()):
        found = shortage("One step of the computation", needed, free)
        raise MemoryError(f"{found} Use fewer agents or threads, or smaller markets.")


def shortage(subject: str, needed: float, free: float) -> str:
    return (
        f"{subject} needs about {needed / 1e9:,.2f} GB of memory and {free / 1e9:,.2f} GB is free "
        f"(the environment variable {_OVERRIDE} sets that figure)."
    )


def _declared_bytes(gigabytes: str) -> int:
    try:
        number = float(gigabytes)
    except ValueError:
        number = math.nan
    if not number > 0:
        raise InputError(
            f"{_OVERRIDE} must be a number of gigabytes above zero, such as 16, not {gigabytes!r}."
        )
    return int(1e9 * min(number, 1e9))


def _job_limit() -> int:
    """What SLURM granted, or zero. A cluster without control groups ends a job that uses more."""
    megabytes = _granted("MEM_PER_NODE") or _granted("MEM_PER_CPU") * _granted("CPUS_ON_NODE")
    return 2**20 * megabytes


def _granted(name: str) -> int:
    text = os.environ.get(f"SLURM_{name}", "").strip()
    return int(text) if text.isdecimal() else 0
