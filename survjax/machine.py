"""The share of the machine that this process may use, within any container's limits."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _group_folders(controller: str) -> list[Path]:
    """Of this process's Linux control group and those above it, under either version. Each may set a limit."""
    found = []
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, names, place = line.split(":", 2)
            if not names or controller in names.split(","):
                own = Path(place.lstrip("/"))
                found += [_GROUPS / names / part for part in (own, *own.parents)]
    return found


def _limit(*files: Path) -> float:
    """The first number in the files, over any second; infinite where there is no limit, or no such file."""
    with suppress(OSError, ValueError):
        amount, period, *_ = [float(word) for file in files for word in file.read_text().split()] + [1]
        return amount / period if amount > 0 else math.inf
    return math.inf


@cache
def _cpu_quota() -> float:
    forms = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    limits = [_limit(*(folder / name for name in names)) for folder in _group_folders("cpu") for names in forms]
    return min(limits, default=math.inf)


def visible_cpus() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cpu_count() -> int:
    """How many of them it can keep busy."""
    return math.ceil(min(visible_cpus(), _cpu_quota()))


@cache
def memory_bytes() -> int:
    """Its memory, or a generous guess where the system does not say."""
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**36
    names = "memory.max", "memory.limit_in_bytes"
    return int(min([physical, *(_limit(folder / name) for folder in _group_folders("memory") for name in names)]))
