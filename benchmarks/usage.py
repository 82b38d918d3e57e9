"""What a process uses, as Linux reports it, for the benchmarks that run for long."""

import re
import time
from contextlib import suppress
from pathlib import Path


def family(pid: int) -> set[int]:
    """The process and its descendants."""
    parents = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):  # it has just ended
            parents[int(stat.parent.name)] = int(stat.read_text().rpartition(")")[2].split()[1])
    found = {pid}
    while more := {child for child, parent in parents.items() if parent in found} - found:
        found |= more
    return found


def cpu_s(pid: int) -> float:
    """Of all its threads. This is the clock id that clock_getcpuclockid(3) gives; /proc counts only in ticks."""
    return time.clock_gettime(~pid << 3 | 2)


def heap_mb(pid: int) -> float:
    """Without mapped files, since the kernel drops their idle pages and that would hide growth."""
    return _status_mb(pid, "RssAnon", "VmSwap")


def peak_mb(pid: int) -> float:
    """Resident, with mapped files."""
    return _status_mb(pid, "VmHWM")


def _status_mb(pid: int, *keys: str) -> float:
    kilobytes = dict(re.findall(r"(\w+):\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text()))
    return 1024e-6 * sum(int(kilobytes[key]) for key in keys)
