"""Refusing what is too large or too deep, before or in place of Python's own errors."""

import functools
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from inspect import GEN_CREATED, getgeneratorstate, isgenerator
from itertools import islice
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import psutil

from cvxlap.errors import ModelError, warn

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")
SURELY_FREE = 2 * 10**6
"""Bytes for which the system is not asked, since that takes longer than a small solve."""
BYTES_AN_ENTRY = 128
"""Well under what a solve takes, so that nothing is refused that could have run."""
BYTES_AN_EDGE = 96
"""Index arrays, a transpose and the incidence matrix are alive together."""
ITEMS_A_LOOK = 10**6
"""How much of an iterator is read between two looks at the free memory."""
BYTES_AN_ITEM = 500
"""What the later stages take for each item of a list of edges, with some to spare."""


def require_memory(needed: float, what: str, remedy: str) -> None:
    if not fits_in_memory(needed):
        free = free_memory()
        raise ModelError(
            f"{what} would take at least {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. "
            f"{remedy}"
        )


def fits_in_memory(needed: float) -> bool:
    return needed <= SURELY_FREE or needed <= free_memory()


def require_entries(count: int, owner: str) -> None:
    remedy = "Check the shapes, or solve a smaller model."
    require_memory(BYTES_AN_ENTRY * count, f"The {count:,} entries of {owner}", remedy)


def free_memory() -> int:
    """The least that the machine, a container or batch job, and `ulimit -v` leave."""
    process = psutil.Process()
    amounts, used = [psutil.virtual_memory().available + psutil.swap_memory().free], process.memory_info()
    if hasattr(psutil, "RLIMIT_AS") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        amounts.append(most - used.vms)
    files = [group / "memory.max" for group in enclosing_cgroups()]
    for file in [*files, CGROUP_ROOT / "memory/memory.limit_in_bytes"]:
        with suppress(OSError, ValueError):  # No such file, or the limit is "max".
            amounts.append(int(file.read_text()) - used.rss)
    return max(min(amounts), 0)


def enclosing_cgroups() -> list[Path]:
    with suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            if line.startswith("0::/"):
                group = Path(line.removeprefix("0::/"))
                return [CGROUP_ROOT / each for each in (group, *group.parents)]
    return [CGROUP_ROOT]


def listed(items: Iterable[Any], name: str, *, may_be_empty: bool = False) -> list[Any]:
    """The argument `name` as a list. An iterator may be endless, or used up."""
    if not isinstance(items, Iterator):
        return list(iter(items))
    is_new = isgenerator(items) and getgeneratorstate(items) == GEN_CREATED
    whole: list[Any] = []
    while chunk := list(islice(items, ITEMS_A_LOOK)):
        whole += chunk
        what = f"The first {len(whole):,} items of {name}"
        require_memory(BYTES_AN_ITEM * len(whole), what, "Check that the iterator ends.")
    if not (whole or is_new or may_be_empty):
        warn(f"{name} is an iterator that gives nothing. If it was used up before, pass a list in its place.")
    return whole


def within_limits(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Give a remedy for a size or a depth that no estimate has foreseen."""

    @functools.wraps(function)
    def guarded(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        try:
            return function(*args, **keywords)
        except MemoryError as error:
            raise ModelError(
                "The model does not fit in memory. Check the shapes, keep large data sparse, or leave it on "
                "a cluster's workers with DeferredBlock."
            ) from error
        except RecursionError as error:
            # A traceback of a thousand frames would bury the message.
            raise ModelError(f"The model is nested too deeply. {nesting_remedy()}") from error.with_traceback(
                None
            )

    return guarded


def nesting_remedy() -> str:
    return (
        "Give each step of a recursion its own Variable and an equality constraint, or raise "
        f"sys.setrecursionlimit from {sys.getrecursionlimit():,}."
    )
