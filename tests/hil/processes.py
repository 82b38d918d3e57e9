"""Starting the commands as users do, and seeing what they leave running."""

import json
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

BIN = Path(sys.executable).parent


@contextmanager
def started(command, *arguments, **how):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    # A shell that runs the tests in the background makes them ignore Ctrl-C.
    how["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen([BIN / command, *map(str, arguments)], **pipes, **how) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def children(pid):
    return [int(path.name) for path in Path("/proc").glob("[0-9]*") if _stat(path.name)[1] == str(pid)]


def state(pid):
    """The kernel's letter: T is stopped. A process that has ended, reaped or not, has none."""
    letter = _stat(pid)[0]
    return None if letter in ("Z", "X") else letter


def resident_pages(pid):
    return int(_stat(pid)[21])


def _stat(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return [None, None]


def result_in(folder):
    return json.loads((folder / "result.json").read_text())


def with_a_verdict(run, verdict=lambda outcome: outcome.verdict):
    """A busy machine may starve the bench, which then rightly gives no verdict, so try again."""
    for _ in range(3):
        if verdict(outcome := run()) != "error":
            break
    return outcome
