import json
import os
import subprocess
import sys

import pytest

from akooc._files.errors import InputError
from tests.edge.sites import make_site

# In a process of its own, since these settings cannot be undone.
PROGRAM = """
import json, logging, os, re, resource, sys, threading
from edge.site.service_tables import ProcessSettings
from edge.service.process import apply_process_settings

logging.basicConfig(format="%(message)s")
side = threading.Thread(target=threading.Event().wait, daemon=True)
side.start()
if sys.argv[2] == "unprivileged":
    resource.setrlimit(resource.RLIMIT_RTPRIO, (0, 0))
    resource.setrlimit(resource.RLIMIT_MEMLOCK, (65536, 65536))
    if os.geteuid() == 0:
        os.setuid(65534)
apply_process_settings(ProcessSettings(**json.loads(sys.argv[1])))
threads = (0, side.native_id)
print(json.dumps({
    "cpus": [sorted(os.sched_getaffinity(thread)) for thread in threads],
    "priorities": [os.sched_getparam(thread).sched_priority for thread in threads],
    "locked_kb": int(re.search(r"VmLck:\\s*(\\d+)", open("/proc/self/status").read())[1]),
}))
"""


def applied(user="own", **settings):
    done = subprocess.run([sys.executable, "-c", PROGRAM, json.dumps(settings), user], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


def test_every_thread_is_pinned():
    cpu = max(os.sched_getaffinity(0))
    state, messages = applied(cpus=[cpu])
    assert (state["cpus"], messages) == ([[cpu], [cpu]], "")


def test_what_is_not_allowed_gets_a_plain_message_and_the_process_runs_on():
    state, messages = applied("unprivileged", priority=40, cpus=[4000], lock_memory=True)
    assert state == {"cpus": [sorted(os.sched_getaffinity(0))] * 2, "priorities": [0, 0], "locked_kb": 0}
    cpus, priority, memory = messages.splitlines()
    assert "CPU 4000 is not available" in cpus
    assert "priority 40 is not allowed" in priority and "LimitRTPRIO=40" in priority
    assert "only 64 kB may be locked" in memory and "LimitMEMLOCK=infinity" in memory


def test_side_threads_run_just_below_the_cycle():
    state, messages = applied(priority=10)
    if "not allowed" in messages:
        pytest.skip("real-time priority is not allowed on this machine")
    assert state["priorities"] == [10, 9]


def test_memory_is_locked():
    state, messages = applied(lock_memory=True)
    if "memory unlocked" in messages:
        pytest.skip("locking memory is not allowed on this machine")
    assert state["locked_kb"] > 5000


@pytest.mark.parametrize(
    ("table", "key", "value"),
    [
        ("process", "priority", 100),
        ("process", "cpus", [-1]),
        ("process", "watchdog_device", "a\0b"),
        ("recorder", "max_mb", 0),
        ("recorder", "directory", ""),
        *(
            ("status", "listen", bad)
            for bad in ("9480", ":9480", "localhost", "a:0", "a:70000", "http://a:1", "a..b:1")
        ),
    ],
)
def test_a_bad_setting_is_named(table, key, value):
    with pytest.raises(InputError, match=rf"{table}\.{key}"):
        make_site(**{table: {key: value}})
