"""How much more memory this process may take."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_OWN_GROUPS, _GROUPS = Path('/proc/self/cgroup'), Path('/sys/fs/cgroup')
# For the controllers of a control group: the folder of its version, and the file with its limit.
_LIMIT_FILES = {'': ('', 'memory.max'), 'memory': ('memory', 'memory.limit_in_bytes')}


def spare_memory() -> float:
    """In bytes: the least that the machine, `ulimit`, a container or a batch system leaves."""
    process = psutil.Process()
    used, spare = process.memory_info(), [psutil.virtual_memory().available]
    if psutil.LINUX:
        for resource, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                spare.append(limit - taken)
        spare += [limit - used.rss for limit in _group_limits()]
    return max(min(spare), 0)


def _group_limits() -> Iterator[int]:
    """Of the process's control group, and of each group that holds it."""
    for line in _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else ():
        _, controllers, path = line.split(':', 2)
        if controllers in _LIMIT_FILES:
            (folder, name), group = _LIMIT_FILES[controllers], Path(path.lstrip('/'))
            for holder in (group, *group.parents):
                with suppress(OSError, ValueError):  # A group without a limit has no such file, or the word 'max'.
                    yield int((_GROUPS / folder / holder / name).read_text())
