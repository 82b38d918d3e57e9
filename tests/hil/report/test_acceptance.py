"""The acceptance report of a campaign, as a customer reads it."""

import hashlib
import json
import re
import shutil
from datetime import UTC, datetime

import pytest

from akooc._files.builtin import builtin_files
from hil.campaign.suite import load_suite
from hil.faults import KINDS
from hil.report.campaign import write_summary
from hil.report.criteria import condensed, limit_words
from hil.report.procedure import happening, procedure
from hil.scenario.file import load_scenario, vary
from hil.verdict.outcome import Check
from tests.browser import PHONE, fits, open_page
from tests.cli import akooc_hil

MARKUP = '</style><img src=x onerror="alert(1)"> {0} {{ 7 * 7 }}'
STEP = f"""
format = 1
description = '{MARKUP}'
plant = "four-bus"
duration_s = 1.5
control_start_s = 0.1
fault = [{{ kind = "load-step", target = "load3", start_s = 0.6, p_kw = 60 }}]
limits.frequency_min_hz = {{ min = 59.8 }}
"""


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """The folder of a campaign whose one run was made by an earlier command."""
    folder = tmp_path_factory.mktemp("acceptance")
    (path := folder / '";}<b>.toml').write_text(STEP)
    for _ in range(2):
        code, output = akooc_hil("campaign", path, "--seed", 7, "--out", folder / "out", "--workers", 1)
    assert code == 1 and "Reused 1 " in output
    return folder / "out"


def test_the_page_alone_has_the_record_each_tests_sheet_and_a_place_to_sign(resumed, tmp_path):
    (run,) = json.loads((resumed / "result.json").read_text())["runs"]
    assert abs((datetime.now(UTC) - datetime.fromisoformat(run["date"])).total_seconds()) < 3600
    with open_page(shutil.copy(resumed / "report.html", tmp_path / "alone.html")) as page:
        page.emulate_media(media="print")
        record = dict(zip(*(page.locator(tag).all_inner_texts() for tag in ("dt", "dd")), strict=True))
        assert run["date"][:10] in record["Date"] and record["Seeds"] == "noise 7" and "numpy" in record["Versions"]
        assert "4 grid-forming inverters (158 kVA in all)" in record["Site"]
        plant = hashlib.sha256(builtin_files("plants")["four-bus"].read_bytes()).hexdigest()
        assert f"{plant[:16]} four-bus.toml" in record["Files, by SHA-256"] and "dq model" in record["Plant model"]
        assert record["Device under test"].startswith("akooc ")
        assert page.inner_text("h1") == 'Acceptance report: ";}<b>' and "Witnessed by" in page.inner_text(".sign")
        assert "conformance to no standard" in page.inner_text("main")

        sheet = page.locator(".sheet")
        assert MARKUP in sheet.locator("h3").inner_text() and "--seed 7" in sheet.locator("pre").inner_text()
        assert sheet.locator("li").all_inner_texts() == ["At 0.6 s: Load step at load3 (+60 kW)."]
        cells = [cell.replace("\xa0", " ") for cell in sheet.locator("tbody tr").first.locator("td").all_inner_texts()]
        assert cells[:4] == ["Fail", "Lowest frequency", f"{run['metrics']['frequency_min_hz']:.4g} Hz", "≥ 59.8 Hz"]
        assert sheet.locator("figure").count() == 3 and "fault" not in sheet.inner_text()
        assert "scenario limit" in sheet.locator(".legend").inner_text()
        assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) == 2
        page.emulate_media(media="screen")
        assert fits(page, PHONE)


def test_of_thousands_of_runs_the_worst_of_every_cause_has_a_sheet_and_the_page_stays_small(resumed, tmp_path):
    shutil.copytree(resumed / "runs", tmp_path / "runs")
    tables = json.loads((resumed / "result.json").read_text())
    (run,) = tables["runs"]
    runs = [run | {"name": f"mix-{n}", "cause": run["cause"] | {"kind": "trip", "excess": n}} for n in range(3000)]
    write_summary(tables | {"runs": [*runs, run]}, tmp_path)
    html = (tmp_path / "report.html").read_text()
    assert re.findall(r'id="test-(\d+)"', html) == [str(number) for number in range(2952, 3002)]
    assert "2,000 of the other 2,951 tests" in html and len(html) < 2_000_000


def test_a_run_with_no_verdict_gives_no_figure_to_the_shared_limits(resumed, tmp_path):
    shutil.copytree(resumed / "runs", tmp_path / "runs")
    tables = json.loads((resumed / "result.json").read_text())
    (run,) = tables["runs"]
    for verdict, shared in (("fail", True), ("error", False)):
        write_summary(tables | {"runs": [run, run | {"name": "other", "verdict": verdict}]}, tmp_path)
        assert ("Limits that runs share" in (tmp_path / "report.html").read_text()) == shared


def test_the_procedure_has_events_and_orders_in_their_order_of_time():
    faults = [
        {"kind": "link-delay", "start_s": 3, "duration_s": 0.5, "delay_s": 0.2},
        {"kind": "load-step", "target": "load3", "start_s": 1},
    ]
    scenario = vary(load_scenario("four-bus-load-step"), {"fault": faults, "order": [{"at_s": 2, "voltage_pu": 1.02}]})
    assert procedure(scenario) == [
        "Start in the steady state, as an island, and run for 6 s.",
        "At 1 s: Load step at load3 (+50 %).",
        "At 2 s: The operator orders voltage_pu = 1.02.",
        "From 3 to 3.5 s: PMU frames from every inverter come late (delay 0.2 s).",
    ]


def test_each_kind_of_event_has_words_of_its_own():
    words = [happening(model.model_construct(start_s=0, target=model.aimed_at)) for model in KINDS.values()]
    assert len(set(words)) == len(KINDS)


def test_a_missed_check_is_never_folded_into_its_family():
    checks = [
        Check("no harm: swing", True, 0.01, None, 0.05, "Hz"),
        Check("no harm: shift", True, 0.09, None, 0.1, "pu"),
        Check("no harm: trips", False, 1, None, 0, "", "B1 stops"),
    ]
    missed, rest = condensed(checks)
    assert missed == checks[2] and rest.value == 0.09
    assert rest.name == "No worse than droop alone, by 2 other measures. Nearest: shift"


def test_a_long_list_of_events_is_counted():
    name = f"no event {' or '.join(f'alarm-{n}' for n in range(27))} from 4 s to 9 s"
    assert limit_words(name) == "Controller does not report any of 27 conditions from 4 s to 9 s"


def test_the_banshee_suite_credits_its_source_and_says_what_it_leaves_out():
    suite = load_suite("banshee")
    assert len(suite.cases) == 11 and "MIT Lincoln Laboratory" in suite.description
    assert suite.not_applicable["Shedding load by priority in an overload"] == "akooc sheds no load"
