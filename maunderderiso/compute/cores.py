"""How many cores this process may keep busy."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The files that hold a quota and its period, in versions 2 and 1 of Linux's control groups.
_QUOTA_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))


def _groups() -> Iterator[Path]:
    """A group's parents limit it too, and a container may see its own group as the root."""
    yield from (_GROUPS, _GROUPS / "cpu")
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = PurePosixPath(name.lstrip("/"))
                for mount in {controllers, "cpu" if controllers else ""}:
                    yield from (_GROUPS / mount / part for part in (group, *group.parents))


def _quotas() -> Iterator[int]:
    for group in _groups():
        for names in _QUOTA_FILES:
            # A group with no quota has no such file, or has "max" or −1 in it.
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
                if quota > 0 and period > 0:
                    yield math.ceil(quota / period)


def cores() -> int:
    """A container sees all of its host's cores, but may have the time of only a few."""
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([seen or 1, *_quotas()])
