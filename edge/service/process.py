"""Real-time priority, CPU pinning and locked memory. Each is optional, and a refusal never stops the controller."""

import ctypes
import logging
import os
import re
import resource
import sys
import threading
from contextlib import suppress
from pathlib import Path

from edge.site.service_tables import ProcessSettings

_log = logging.getLogger("akooc")

_SWITCH_INTERVAL_S = 0.0005  # the longest that a busy thread keeps the cycle waiting; Python's default is 5 ms
_MCL_CURRENT, _MCL_FUTURE, _MCL_ONFAULT = 1, 2, 4
_CAP_IPC_LOCK = 14


def apply_process_settings(settings: ProcessSettings) -> None:
    """Call it from the loop's thread. It acts on every thread, and those that start later inherit the settings."""
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    if settings.cpus:
        _pin(set(settings.cpus))
    if settings.priority:
        _raise_priority(settings.priority)
    if settings.lock_memory and (refusal := _lock_memory()):
        _log.warning(
            "process.lock_memory: %s; running with memory unlocked. "
            "Allow it with LimitMEMLOCK=infinity in the systemd unit, or `ulimit -l unlimited`",
            refusal,
        )


def _pin(cpus: set[int]) -> None:
    before = os.sched_getaffinity(0)
    for thread in threading.enumerate():
        with suppress(OSError):  # judged by the result below
            os.sched_setaffinity(thread.native_id or 0, cpus)
    if missing := cpus - (granted := os.sched_getaffinity(0)):
        _log.warning(
            "process.cpus: CPU %s is not available here, where the controller was given %s; running on %s",
            *(", ".join(map(str, sorted(group))) for group in (missing, before, granted)),
        )


def _raise_priority(priority: int) -> None:
    # Other threads share Python's lock with the cycle. At an ordinary priority, any other program could suspend one
    # while it holds the lock, so they run just below the cycle.
    try:
        for thread in threading.enumerate():
            level = priority if thread is threading.current_thread() else max(priority - 1, 1)
            with suppress(ProcessLookupError):  # it has just ended
                os.sched_setscheduler(thread.native_id or 0, os.SCHED_FIFO, os.sched_param(level))
    except OSError as error:
        _log.warning(
            "process.priority: real-time priority %d is not allowed here (%s); running at ordinary priority. "
            "Allow it with LimitRTPRIO=%d in the systemd unit, or `ulimit -r %d`",
            *(priority, error.strerror, priority, priority),
        )


def _lock_memory() -> str | None:
    """Returns the reason if it is not allowed."""
    limit, _ = resource.getrlimit(resource.RLIMIT_MEMLOCK)
    # Under a finite limit the lock could succeed now and make some later allocation fail, in the middle of control.
    if limit != resource.RLIM_INFINITY and not _may_exceed_the_lock_limit():
        return f"only {limit // 1024} kB may be locked here"
    # On fault, so that the untouched parts of libraries and thread stacks take no memory.
    if ctypes.CDLL(None, use_errno=True).mlockall(_MCL_CURRENT | _MCL_FUTURE | _MCL_ONFAULT):
        return f"locking is not allowed here ({os.strerror(ctypes.get_errno())})"
    return None


def _may_exceed_the_lock_limit() -> bool:
    with suppress(OSError):
        if found := re.search(r"^CapEff:\s*(\w+)", Path("/proc/self/status").read_text(), re.MULTILINE):
            return bool(int(found[1], 16) >> _CAP_IPC_LOCK & 1)
    return False
