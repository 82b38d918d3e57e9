"""What a program can see of akooc, as tables of names. Each function works in a copy of `format-1`.

To pin a release, run this file with that release's checkout on PYTHONPATH, and keep what it prints as a new JSON file.
"""

import contextlib
import csv
import dataclasses
import inspect
import json
import pkgutil
import re
import shutil
import signal
import socket
import tempfile
import time
import urllib.error
import urllib.request
from pathlib import Path
from xml.etree import ElementTree

from prometheus_client.parser import text_string_to_metric_families

if __package__:
    from .programs import ROOT, call, started
else:
    from programs import ROOT, call, started

STORED = Path(__file__).parent / "format-1"
# The names that the manual shows. Users are handed those of `OPAQUE`, or build them only as `test_promises` does.
CALLED = {"akooc": "make_fleet make_law make_observation", "akooc.bench": "run run_in_slices save scenario"}
OPAQUE = {"akooc": "Fleet InputError Law Observation Proposal", "akooc.bench": "Check Outcome Scenario"}
_JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "text", list: "list", dict: "object"}


def fields(value, path="", into=None):
    """The type of each field of a JSON value, by its path. That of a null is None."""
    into = {} if into is None else into
    into[path] = _JSON_TYPES.get(type(value)) or into.get(path)
    if isinstance(value, dict):
        for key, item in value.items():
            fields(item, f"{path}.{key}", into)
    elif isinstance(value, list):
        for item in value:
            fields(item, f"{path}[]", into)
    return into


def lost(pinned, found):
    """The pinned names that are gone, or that have become something else."""
    return [
        f"{table}: {name} ({kind})"
        for table, names in pinned.items()
        for name, kind in names.items()
        if name not in found.get(table, {}) or (kind and found[table][name] not in (kind, None))
    ]


def commands():
    found = {}
    for program in ("akooc", "akooc-hil"):
        text = call(f"{program} --help")
        found[program] = _flags(text)
        for name in re.findall(r"^  ([a-z][\w-]*)", text.partition("Commands:")[2], re.M):
            found[f"{program} {name}"] = _flags(call(f"{program} {name} --help"))
    return found


def _flags(text):
    rows = re.findall(r"^  (?:-\w, )?(--[\w-]+)( [^ /])?", text, re.M)
    return {flag: "takes a value" if value else "switch" for flag, value in rows}


def python():
    import akooc
    from akooc import bench

    found = {}
    for module in CALLED:
        for name in f"{CALLED[module]} {OPAQUE[module]}".split():
            thing = pkgutil.resolve_name(f"{module}:{name}")
            parameters = _parameters(thing) if name in CALLED[module].split() else {}
            found[f"{module}.{name}"] = {"exists": None} | parameters
    scenario = bench.scenario("scenario.toml")
    outcome, part = bench.run(scenario), next(bench.run_in_slices(scenario, 0.1))
    handed = {"trace": outcome.trace, "check": outcome.checks[0], "change": outcome.changes[0]}
    for name, thing in (handed | {"fleet": akooc.Fleet, "observation": akooc.Observation}).items():
        found[name] = dict.fromkeys(field.name for field in dataclasses.fields(thing))
    shown = "verdict error metrics checks not_judged changes timing failures trace ders p_set_kw q_set_kvar droop_alone"
    found["outcome"] = {name: None for name in shown.split() if hasattr(outcome, name)}
    found["slice"] = {
        name: None for name in ("trace", "p_set_kw", "q_set_kvar", "changes", "crash") if hasattr(part, name)
    }
    found["outcome.metrics"] = dict.fromkeys(outcome.metrics)
    return found


def _parameters(function):
    """Each way to pass each parameter, each default, and what a call must give."""
    found, required = {}, []
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind is each.VAR_KEYWORD:
            found["**"] = None
            continue
        if each.kind is not each.POSITIONAL_ONLY:
            found[f"{each.name}="] = "required" if each.default is each.empty else repr(each.default)
        if each.kind is not each.KEYWORD_ONLY:
            found[f"place {place}"] = each.name
        required += [each.name] * (each.default is each.empty)
    return found | {"required": f"({', '.join(required)})"}


def outputs():
    call("akooc-hil run scenario.toml --out new")
    failing = "--set limits.peak_loading_pu=0.1 --sweep inverters.delay_s=0.02"
    call(f"akooc-hil campaign suite.toml --out new-campaign --workers 1 --reports failed {failing}", [1])
    call("akooc replay recording --csv cycles.csv", [0, 1])
    printed = {
        "compare": "akooc-hil compare scenario.toml --controller pi --seeds 1 --tuning tuning.toml --workers 1 --json",
        "boundary": "akooc-hil boundary scenario.toml --of fault.load-step.p_kw=20,400 --seeds 1 --workers 1 --json",
        "benchmark": "akooc benchmark --ders 2 --steps 20 --json",
        "pmu": "akooc pmu stream.bin --frames 1 --json",
    }
    found = {name: fields(json.loads(call(line))) for name, line in printed.items()}
    for name in ("new/result.json", "new-campaign/result.json", "out/compare/comparison.json"):
        found[name] = fields(json.loads(Path(name).read_text()))
    for name in ("new/trace.csv", "cycles.csv"):
        found[name] = dict.fromkeys(next(csv.reader(Path(name).read_text("utf-8-sig").splitlines())))
    elements = ElementTree.parse("new-campaign/junit.xml").iter()
    found["junit.xml"] = {f"{element.tag} {key}": None for element in elements for key in element.attrib}
    written = [path for folder in ("new", "new-campaign", "out/compare") for path in Path(folder).iterdir()]
    return found | {"files": dict.fromkeys(map(str, written))}


def live(pinned=None):
    """The stored site file, controlling the stored plant. It watches until all of `pinned` is seen, or time is up."""
    found = {"metrics": {}, "routes": {}, "status.json": {}, "status": {}}
    with started(
        "akooc-hil serve scenario.toml --pmu-port 0 --modbus-port 0 --set duration_s=600 --out served"
    ) as bench:
        assert bench.stdout.readline(), "the bench did not start"
        urls = re.findall(r'tcp://[^"]+', Path("served/site.toml").read_text())
        fresh, address = iter(urls), _free_address()
        site = re.sub(r'tcp://[^"]+', lambda _: next(fresh), Path("site.toml").read_text())
        site = site.replace("[control]\n", "[control]\nall_sources_listed = true\n")  # the step of docs/upgrading.md
        site += '[[genset]]\nname = "genset"\nrating_kva = 80\ngovernor = "droop"\nregulator = "droop"\n'
        Path("site.toml").write_text(site.replace("127.0.0.1:9480", address))
        found["check"] = fields(json.loads(call("akooc check site.toml --seconds 1 --json", [0, 1])))
        found["scan"] = fields(json.loads(call(f"akooc scan {urls[2]} --timeout 10 --json")))
        with started("akooc run site.toml --log-json --connect-timeout 0") as controller:
            log = [controller.stdout.readline()]
            assert log[0], "the controller did not start"
            _watch(address, found, pinned, but="event")
            bench.send_signal(signal.SIGINT)  # which raises events
            _watch(address, found, pinned)
            controller.send_signal(signal.SIGTERM)
            log += controller.stdout.readlines()
        found["log"] = fields([json.loads(line) for line in log])
        found["exit codes"] = {"run, SIGTERM": str(controller.wait(60)), "serve, Ctrl-C": str(bench.wait(60))}
    return found


def _free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def _watch(address, found, pinned, but=None):
    end = time.monotonic() + (60 if pinned else 10)
    while time.monotonic() < end:
        _look(address, found)
        missing = lost({table: pinned[table] for table in found}, found) if pinned else ["anything"]
        if all(but and but in name for name in missing):
            return
        time.sleep(0.3)


def _look(address, found):
    opener, bodies = urllib.request.build_opener(urllib.request.ProxyHandler({})), {}
    for path in ("/", "/health", "/status.json", "/metrics", "/absent"):
        try:
            reply = opener.open(f"http://{address}{path}", timeout=30)
        except urllib.error.HTTPError as refusal:
            reply = refusal
        with reply:
            bodies[path] = reply.read().decode()
            if reply.status != 503:
                found["routes"][path] = f"{reply.status} {reply.headers.get_content_type()}"
    fields(json.loads(bodies["/status.json"]), into=found["status.json"])
    fields(json.loads(call(f"akooc status {address} --json", [0, 1])), into=found["status"])
    for family in text_string_to_metric_families(bodies["/metrics"]):
        for sample in family.samples:
            found["metrics"] |= {f"{sample.name} {label}".strip(): family.type for label in ("", *sample.labels)}


if __name__ == "__main__":
    surface = {}
    for part in (commands, python, outputs, live):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(shutil.copytree(STORED, f"{folder}/work")):
            surface[part.__name__] = part()
    surface["built-in"] = {
        kind: sorted(path.stem for path in (ROOT / "configs" / kind).rglob("*.toml"))
        for kind in ("plants", "profiles", "scenarios", "suites")
    }
    print(json.dumps(surface, indent=1, sort_keys=True))
