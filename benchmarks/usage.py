"""What a process uses, as Linux reports it, for the two endurance benchmarks."""

import os
import re
from pathlib import Path


def cpu_s(pid: int) -> float:
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def heap_mb(pid: int) -> float:
    """Without mapped files, since the kernel drops their idle pages and that would hide growth."""
    return _status_mb(pid, "RssAnon", "VmSwap")


def peak_mb(pid: int) -> float:
    """Resident, with mapped files."""
    return _status_mb(pid, "VmHWM")


def _status_mb(pid: int, *keys: str) -> float:
    kilobytes = dict(re.findall(r"(\w+):\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text()))
    return 1024e-6 * sum(int(kilobytes[key]) for key in keys)
