"""The limits that Linux's control groups, versions 1 and 2, set for a container or a job."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from math import inf
from pathlib import Path

_ROOT = Path("/sys/fs/cgroup")
_OWN = Path("/proc/self/cgroup")


def _folders(controller: str) -> Iterator[tuple[Path, int]]:
    """Those of this process's groups and of their ancestors, each with its version."""
    with suppress(OSError, ValueError):
        for line in _OWN.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(group.lstrip("/"))
                for folder in (own, *own.parents):
                    yield _ROOT / controllers / folder, 1 if controllers else 2


def _numbers(*files: Path) -> list[int]:
    """None at all if a file is missing, or says that there is no limit."""
    try:
        found = [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):  # "max"
        return []
    return found if all(number > 0 for number in found) else []


def memory_limit() -> float:
    """In bytes."""
    names = {1: "memory.limit_in_bytes", 2: "memory.max"}
    found = (_numbers(folder / names[version]) for folder, version in _folders("memory"))
    return min((each[0] for each in found if each), default=inf)


@cache
def cpu_quota() -> float:
    """How many cores' worth of time the process may use."""
    names = {1: ("cpu.cfs_quota_us", "cpu.cfs_period_us"), 2: ("cpu.max",)}
    found = (_numbers(*(folder / name for name in names[v])) for folder, v in _folders("cpu"))
    return min((each[0] / each[1] for each in found if len(each) == 2), default=inf)
