"""What the trials share: namespaces of their own, a served bench, a controller, and the tally of checks."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

REPOSITORY = Path(__file__).resolve().parents[2]
SCRATCH = Path(os.environ.get("AKOOC_TRIALS_DIR", REPOSITORY / "build" / "deployed")).resolve()
AKOOC = [sys.executable, "-m", "edge"]
INSTALLED = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}  # blind to the checkout

# After this step the setpoints are far from their fallback values, so a careless start or stop shows.
_SCENARIO = """format = 1
description = "A loaded island"
plant = "four-bus"
duration_s = {duration_s}
control_start_s = 0.8
[[fault]]
kind = "load-step"
target = "load3"
start_s = 0.9
p_kw = 60
q_kvar = 30
[limits]
no_worse_than_droop = true
"""
# Those of the scenario controller-kill. On droop alone the island runs at 59.51 Hz.
NO_BUMP = """
band = [
  { quantity = "frequency_hz", min = 59.4, max = 60.1, after_s = 3.0 },
  { quantity = "voltage_pu", min = 0.92, max = 1.03, after_s = 3.0 },
]
bumpless = [{ max_jump_pu = 0.1, after_s = 3.0 }]
"""
_TRIES = 5

_missed = []


def check(passed, claim):
    print(f"{'ok    ' if passed else 'MISSED'} {claim}", flush=True)
    if not passed:
        _missed.append(claim)


def finish():
    sys.exit(1 if _missed else 0)


def isolated():
    return os.environ.get("AKOOC_ISOLATED") == str(os.getpid())


def isolate(*tools):
    """Start this script again, with a network and mounts of its own. The kernel removes them when it ends."""
    if os.geteuid() != 0:
        sys.exit("This trial makes namespaces, which needs root")
    if absent := [tool for tool in ("unshare", "ip", *tools) if not shutil.which(tool)]:
        sys.exit(f"This trial needs {', '.join(absent)}")
    if not isolated():
        os.environ["AKOOC_ISOLATED"] = str(os.getpid())
        os.execvp("unshare", ["unshare", "--net", "--mount", sys.executable, *sys.argv])
    run("ip", "link", "set", "lo", "up")


def fresh(name):
    shutil.rmtree(SCRATCH / name, ignore_errors=True)
    (SCRATCH / name).mkdir(parents=True)
    return SCRATCH / name


def run(*command, check=True, **options):
    """The outcome, with the errors among the output."""
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)
    if check and done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}")
    return done


def within(limit_s, condition):
    deadline = time.monotonic() + limit_s
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return met


def bundle(folder, revision):
    """A revision's wheel and its deploy files, in `folder`, and its pinned packages, in SCRATCH/packages."""
    source = folder / "source"
    run("git", "clone", "--quiet", "--shared", "--no-checkout", REPOSITORY, source)
    run("git", "-C", source, "checkout", run("git", "-C", REPOSITORY, "rev-parse", revision).stdout.strip())
    shutil.copytree(source / "deploy", folder, dirs_exist_ok=True)
    pip = [sys.executable, "-m", "pip"]
    run(*pip, "wheel", "--no-deps", "--wheel-dir", folder, source)
    run(*pip, "download", "--only-binary", ":all:", "--dest", SCRATCH / "packages", "-r", folder / "requirements.txt")
    return next(folder.glob("akooc-*.whl"))


@contextmanager
def started(command, log, **options):
    with log.open("w") as output, subprocess.Popen(command, stdout=output, stderr=output, **options) as process:
        try:
            yield process
        finally:
            process.kill()


class NoVerdictError(Exception):
    """The bench fell behind real time, which says nothing of the controller."""


def repeated(trial, *arguments):
    for _ in range(_TRIES):
        try:
            return trial(*arguments)
        except NoVerdictError as error:
            print(f"Void: {error}", flush=True)
    sys.exit(3)


class Bench:
    def __init__(self, process, folder):
        self.process, self.folder = process, folder
        self.site = (folder / "site.toml").read_text()

    def sleep(self, duration_s):
        """Until then, or the scenario's end."""
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(duration_s)

    def result(self):
        """Wait for the scenario's end."""
        self.process.wait()
        result = json.loads((self.folder / "result.json").read_text())
        if result["error"] and not failures(result):  # a miss is shown, whatever may have caused it
            raise NoVerdictError(result["error"])
        return result

    def frequency(self):
        """The times of the trace, and a row of the DERs' frequencies for each."""
        trace = np.genfromtxt(self.folder / "trace.csv", delimiter=",", names=True)
        return trace["time_s"], np.column_stack([trace[key] for key in trace.dtype.names if key.endswith("_hz")])


@contextmanager
def bench(folder, duration_s, *options, limits=""):
    """`akooc-hil serve`. Its plant starts when a controller connects."""
    folder.mkdir()
    (scenario := folder.with_suffix(".toml")).write_text(_SCENARIO.format(duration_s=duration_s) + limits)
    command = [sys.executable, "-c", "from akooc._start import bench_main; bench_main()", "serve", scenario]
    with started([*command, "--out", folder, *options], log := folder.with_suffix(".log")) as process:
        within(300, lambda: (folder / "site.toml").exists() or process.poll() is not None)
        if process.poll() is not None:
            sys.exit(log.read_text())
        yield (served := Bench(process, folder))
        if process.poll() is not None:
            served.result()


def failures(result):
    late = f" (the bench was up to {result['timing']['bench_lag_max_ms']:.0f} ms late)"
    return [f"{each['name']}: {each['value']}{late}" for each in result["checks"] if not each["passed"]]


def jump_pu(result):
    """The most that a setpoint moved in 10 ms, as a share of its DER's rating."""
    return next(each["value"] for each in result["checks"] if "jump" in each["name"])


class Log:
    """What `akooc run --log-json` has written so far."""

    def __init__(self, path):
        self.path = path

    def changes(self, kind):
        lines = self.path.read_text().split("\n")[:-1]
        return [entry for line in lines if line.startswith("{") and (entry := json.loads(line))["kind"] == kind]

    def mode(self):
        return ([None] + [change["name"] for change in self.changes("mode")])[-1]

    def raised(self):
        return {change["name"] for change in self.changes("raised")}

    def reaches(self, *modes, limit_s=30):
        return within(limit_s, lambda: self.mode() in modes)


@contextmanager
def controller(akooc, site, log, **options):
    with started([*akooc, "run", site, "--log-json", "--connect-timeout", "0"], log, **options) as process:
        yield process, Log(log)
