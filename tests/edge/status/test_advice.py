import io
import json
import re
import shutil
import subprocess
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
import typer

from edge.commands.status import command
from edge.cycle.changes import changes
from edge.service.log import Log
from edge.site.events import Event, EventName, Mode
from edge.status.advice import ADVICE, Trouble
from edge.status.health import standing_by
from tests.edge.cycles import run_core
from tests.edge.sites import make_site
from tests.edge.status.test_views import scrape

ROOT = Path(__file__).parents[3]
RULES = ROOT / "deploy" / "akooc.rules.yml"


def with_events(cycle, mode, *names):
    events = tuple(Event(EventName(name)) for name in names)
    return replace(cycle, mode=Mode(mode), events=events, raised=events)


def test_every_event_has_a_cause_and_a_next_step():
    assert set(ADVICE) == {*EventName, *Trouble}, "add its row to edge/status/advice.py"
    assert all(advice.cause.endswith(".") and advice.next_step.endswith(".") for advice in ADVICE.values())


def test_every_event_is_told_in_the_log_the_command_and_a_metric(served, capsys):
    cycle, text, lines = with_events(served.cycles()[-1], "degraded", *EventName), io.StringIO(), io.StringIO()
    served.show(cycle)
    with pytest.raises(typer.Exit):
        command(served.address)
    for stream in (text, lines):
        with closing(Log(stream, as_json=stream is lines)) as log:
            log.tell(changes(cycle, None))
    printed, metrics = capsys.readouterr().out, scrape(served)
    logged = {entry["name"]: entry for entry in map(json.loads, lines.getvalue().splitlines())}
    for name in EventName:
        level, cause, next_step = ADVICE[name]
        for told in (printed, text.getvalue()):
            assert f"[{level}] {cause} Next step: {next_step}" in told
        assert (logged[name]["cause"], logged[name]["next_step"]) == (cause, next_step)
        assert metrics["akooc_event_advice", *sorted((name, "", level, cause, next_step))] == 1


@pytest.mark.parametrize(
    ("mode", "names", "expected"),
    [
        ("waiting", ["grid-tied"], True),
        ("fallback", ["grid-tied", "pmu-missing"], True),
        ("waiting", ["grid-tied", "data-stale"], False),
        ("waiting", ["grid-tied", "no-inverters"], False),
        ("waiting", [], False),
    ],
)
def test_it_stands_by_only_if_it_could_take_an_island(mode, names, expected):
    assert standing_by(with_events(run_core(make_site(), 1)[0], mode, *names)) == expected


def test_standing_by_reads_as_normal_and_health_keeps_its_meaning(served, capsys):
    served.show(with_events(served.cycles()[-1], "waiting", "grid-tied"))
    assert served.get("/health") == (503, "waiting\n")
    assert scrape(served)["akooc_standing_by",] == 1
    with pytest.raises(typer.Exit):
        command(served.address)
    assert "Harbour <i>: standing by for" in capsys.readouterr().out


def test_the_example_alerts_use_metrics_that_exist(served):
    served.show(with_events(served.cycles()[-1], "waiting", "grid-tied"))
    assert set(re.findall(r"(?:akooc|process)_\w+", RULES.read_text())) <= {key[0] for key in scrape(served)}


def test_prometheus_alerts_on_an_outage_and_not_on_standing_by(tmp_path):
    if not shutil.which("promtool"):
        pytest.skip("promtool is not on PATH")
    values = {"healthy{instance='tied'}": 0, "standing_by{instance='tied'}": 1, "healthy{instance='out'}": 0}
    values |= {"healthy{instance='full'}": 0, "limited{instance='full'}": 1, "limited{instance='out'}": 0}
    values |= {f"event_advice{{instance='{level}',level='{level}'}}": 1 for level in ("normal", "warning")}
    firing = ["{alertname='AkoocNotControlling',instance='out',severity='critical'}"]
    firing += ["{alertname='AkoocEvent',instance='warning',severity='warning'}"]
    query = {"expr": "sum by (alertname, instance, severity) (ALERTS{alertstate='firing'})", "eval_time": "5m"}
    test = {
        "interval": "1m",
        "input_series": [{"series": f"akooc_{name}", "values": f"{value}+0x9"} for name, value in values.items()],
        "promql_expr_test": [query | {"exp_samples": [{"labels": labels, "value": 1} for labels in firing]}],
    }
    (tmp_path / "test.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": [test]}))
    done = subprocess.run(["promtool", "test", "rules", tmp_path / "test.yml"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_prometheus_finds_no_fault_in_the_metrics(served):
    if not shutil.which("promtool"):
        pytest.skip("promtool is not on PATH")
    served.show(with_events(served.cycles()[-1], "degraded", *EventName))
    done = subprocess.run(
        ["promtool", "check", "metrics"], input=served.get("/metrics")[1], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
