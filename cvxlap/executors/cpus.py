"""How many CPUs this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress

from cvxlap.limits import CGROUP_ROOT, enclosing_cgroups


def default_workers() -> int:
    """The CPUs that both the affinity mask and a container's quota allow."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *_quotas()])


def _quotas() -> Iterator[int]:
    version_2 = [[group / "cpu.max"] for group in enclosing_cgroups()]
    version_1 = [CGROUP_ROOT / "cpu/cpu.cfs_quota_us", CGROUP_ROOT / "cpu/cpu.cfs_period_us"]
    for files in [*version_2, version_1]:
        with suppress(OSError, ValueError):  # No such file, or the quota is "max".
            quota, period = (int(word) for file in files for word in file.read_text().split())
            if quota > 0:
                yield math.ceil(quota / period)
