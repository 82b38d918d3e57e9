import json
import math
import re
import time
from dataclasses import replace

import numpy as np
import pytest
import typer
from prometheus_client import ProcessCollector
from prometheus_client.parser import text_string_to_metric_families

from akooc._files.errors import InputError, LinkError
from edge.commands.status import command
from edge.laws.lqr import Design
from edge.orders.table import OrderTable
from edge.site.events import Event, EventName, Mode
from edge.status.summary import Status
from firmware_bridge.modbus.inverters import Capability, InverterStatus
from tests.browser import DESKTOP, PHONE, fits, open_page, screenshot
from tests.edge.cycles import ODD_NAME, eventually, free_address, run_core
from tests.edge.sites import der_table, make_site
from tests.hil.processes import resident_pages

P_KW = 40 + 3 * sum(math.sin(number / 9) for number in (*range(11, 19), 18)) / 9  # over the last half second
SILENT = Event(EventName.INVERTER_OFFLINE, "B", "no answer in <1 s>")

# For a = b = q = r = 1, the Riccati equation gives s = φ and a gain of 1/φ. Then (58) has its centre at 1 + 1/φ = φ,
# and its radius² is φ² + (φ² − 1)/φ − 1 = φ², so the gain may lie between 0 and 2φ.
PHI = (1 + math.sqrt(5)) / 2
ONE = np.ones((1, 1))
DESIGN = Design(a=ONE, b=ONE, q=ONE, r=ONE, gain=ONE / PHI, s=ONE * PHI)


def degraded(cycle):
    """A's PMU is replaced by a stand-in, B's inverter is silent, and the law has a model."""
    first, _, last = cycle.inputs.inverters
    return replace(
        cycle,
        inputs=replace(cycle.inputs, inverters=(first, InverterStatus(False, "no answer", failures=7), last)),
        stated=(Capability(soc_pct=63.0), None, None),
        mode=Mode.DEGRADED,
        reason="inverter-offline at B",
        events=(SILENT,),
        raised=(SILENT,),
        observation=replace(cycle.observation, measured=np.array([False, True, True])),
        proposal=replace(
            cycle.proposal, prediction_error=1e-4, no_change_error=3e-4, spectral_radius=0.9, learned=True
        ),
    )


def of_the_default_law():
    return run_core(make_site(["A", "B", "C"], control={"law": "akooc"}), 19, time.monotonic() + 30)


@pytest.fixture
def troubled(served):
    cycles = served.cycles()
    served.design = DESIGN
    served.show(*cycles, degraded(cycles[-1]))
    return served


def test_an_inverter_that_is_out_of_service_is_left_out_of_the_sites_voltage(served):
    orders = OrderTable(served.site).give({"der.B.in_service": False}, "a test").standing
    for cycle in served.cycles()[-10:]:
        seen = replace(cycle.observation, voltage=np.array([1.01, 0.9, 0.99]))
        served.show(replace(cycle, inputs=replace(cycle.inputs, orders=orders), observation=seen))
    status = json.loads(served.get("/status.json")[1])
    assert (status["voltage_pu"], status["ders"][1]["voltage_pu"]) == (1.0, 0.9)


def scrape(served):
    families = text_string_to_metric_families(served.get("/metrics")[1])
    return {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}


def test_before_the_first_cycle_every_route_answers(served):
    assert served.get("/health") == (503, "waiting\n")
    assert json.loads(served.get("/status.json")[1])["frequency_hz"] is None
    assert scrape(served)["akooc_healthy",] == 0


@pytest.mark.parametrize("mode", Mode)
def test_health_follows_the_mode(served, mode):
    served.show(replace(served.cycles()[-1], mode=mode))
    assert served.get("/health") == (503 if mode in ("waiting", "hold", "fallback") else 200, f"{mode}\n")


def test_a_stuck_cycle_is_unhealthy_and_its_old_values_are_not_scraped(served, capsys):
    served.show(*served.cycles(ending_in_s=-5))
    assert served.get("/health") == (503, "stale\n")
    metrics = scrape(served)
    assert metrics["akooc_cycle_age_seconds",] >= 5
    assert not any(key[0] in ("akooc_mode", "akooc_frequency_hertz", "akooc_der_power_watts") for key in metrics)
    with pytest.raises(typer.Exit) as stop:
        command(served.address)
    assert (stop.value.exit_code, capsys.readouterr().out[:5]) == (1, "STALE")


def test_the_status_gives_measurements_links_model_and_events(troubled):
    status = json.loads(troubled.get("/status.json")[1])
    assert (status["mode"], status["frequency_hz"], status["voltage_pu"]) == ("degraded", 49.95, 1.0)
    a, b, _ = status["ders"]
    assert (a["p_kw"], a["pmu"]["usable"], a["inverter"]["online"]) == (None, False, True)
    assert (b["p_kw"], b["q_kvar"], b["loading_pu"]) == pytest.approx((P_KW, 10, math.hypot(P_KW, 10) / 100), abs=1e-3)
    margins = status["model"]["margins"]
    assert margins == pytest.approx({"gain_low": 0, "gain_high": 2 * PHI, "phase_deg": 72}, abs=1e-3)
    assert [change["name"] for change in status["recent"][:3]] == ["degraded", "inverter-offline", "control"]


@pytest.mark.parametrize(("later_s", "frequency_hz"), [(0.06, 49.95), (0.3, None)])
def test_measurements_outlast_a_cycle_without_frames_until_they_are_stale(served, later_s, frequency_hz):
    last = served.cycles()[-1]
    served.show(last, replace(last, observation=None, inputs=replace(last.inputs, now=last.inputs.now + later_s)))
    assert json.loads(served.get("/status.json")[1])["frequency_hz"] == frequency_hz


def test_metrics_are_in_base_units_and_leave_out_what_is_unknown(troubled):
    metrics = scrape(troubled)
    assert metrics["akooc_der_power_watts", ODD_NAME] == pytest.approx(1000 * P_KW, abs=1)
    assert metrics["akooc_der_state_of_charge_ratio", "A"] == 0.63
    assert ("akooc_der_power_watts", "A") not in metrics
    assert (metrics["akooc_mode", "degraded"], metrics["akooc_mode", "control"]) == (1, 0)
    assert (metrics["akooc_inverter_online", "B"], metrics["akooc_inverter_failures_total", "B"]) == (0, 7)
    assert (
        metrics["akooc_event_active", "B", "inverter-offline"] == metrics["akooc_events_total", "inverter-offline"] == 1
    )
    assert metrics["akooc_cycle_seconds_count",] == 20


def test_the_process_metrics_are_those_of_prometheuss_own_library(troubled):
    if resident_pages("self") == 0:
        pytest.skip("/proc/self/stat holds no memory figure here, as under qemu-user")
    ours = scrape(troubled)
    for family in ProcessCollector(registry=None).collect():
        (sample,) = family.samples
        if "start_time" not in sample.name:
            assert ours[sample.name,] == pytest.approx(sample.value, rel=0.2, abs=5)


def test_the_command_finds_the_controller_by_its_site_file(troubled, tmp_path, capsys):
    (tmp_path / "copy.toml").write_text(f'[status]\nlisten = "{troubled.address}"\n')
    command(str(tmp_path / "copy.toml"))
    out = capsys.readouterr().out
    for expected in ("Harbour <i>: degraded", "49.950 Hz, 1.000 pu", ODD_NAME, "44%", "offline", "PMU B"):
        assert expected in out
    assert not re.search("spectral|margin|no change|in use", out, re.IGNORECASE)
    assert "44% 1.000" in " ".join(out.split())  # a DER's own voltage, which the site's mean can hide
    command(f"http://{troubled.address}/", as_json=True)
    assert json.loads(capsys.readouterr().out)["mode"] == "degraded"


def test_the_command_says_why_it_has_no_status(served, tmp_path, monkeypatch):
    address = free_address()
    with pytest.raises(LinkError, match=f"no controller answers at {address}"):
        command(address)
    monkeypatch.setattr(Status, "summary", lambda *_: {})
    with pytest.raises(LinkError, match="not with the status"):
        command(served.address)
    (tmp_path / "copy.toml").write_text("format = 1\n")
    with pytest.raises(InputError, match=r"has no \[status\] table"):
        command(str(tmp_path / "copy.toml"))
    with pytest.raises(InputError, match="is not HOST:PORT"):
        command("9480")


def test_the_page_is_live_fits_a_phone_and_turns_stale(served):
    with open_page(f"http://{served.address}/") as page:
        shown = page.locator("body").inner_text
        served.show(*served.cycles(ending_in_s=-5))
        eventually(lambda: "STALE. The controller has run no cycle" in shown())
        served.show(*of_the_default_law())
        eventually(lambda: "voltage: not yet known" in shown())
        screenshot(page, "status-default-law")
        served.design = DESIGN
        cycles = served.cycles()
        served.show(*cycles, degraded(cycles[-1]))
        eventually(lambda: "STALE" not in shown() and "Degraded" in shown())
        assert not re.search("Spectral|margin|no change|in use|Gensets", shown())
        for expected in (
            "Harbour <i>",
            ODD_NAME,
            "PMU B, read 0 ms ago",
            "49.950 Hz",
            "44 %",
            "63 %",
            "400 V",
            "Offline",
            "no answer in <1 s>",
        ):
            assert expected in shown()
        for name, viewport in (("status-phone", PHONE), ("status-desktop", DESKTOP)):
            assert fits(page, viewport)
            screenshot(page, name)
        assert re.search(r"since \d\d.\d\d.\d\d\s+The inverter does not answer.*Next step: Check its link", shown())
        served.show(replace(cycles[-1], mode=Mode.WAITING, events=(Event(EventName.GRID_TIED),)))
        eventually(lambda: "Standing by" in shown() and page.locator("#state.good").count())
        screenshot(page, "status-standing-by")
        served.stop()
        eventually(lambda: "STALE. No answer from the controller" in shown())
        assert page.title().startswith("STALE")
        screenshot(page, "status-stale")


def test_a_large_sites_metrics_are_whole(serve):
    tables = [der_table(f"D{unit}", inverter={"url": "tcp://127.0.0.1:5020", "unit": unit}) for unit in range(100)]
    served = serve(make_site(tables))
    served.show(*run_core(served.site, 3, time.monotonic() + 60))
    text = served.get("/metrics")[1]
    assert text.count("akooc_der_power_watts{") == text.count("akooc_inverter_restarts_total{") == 100


def test_the_default_law_has_no_spectral_radius_or_margins(served):
    served.show(*of_the_default_law())
    names = " ".join(name for name, *_ in scrape(served))
    assert "prediction_error" in names and not re.search("spectral|margin", names)


def test_a_trial_is_told_in_place_of_all_is_well(served, capsys):
    *cycles, last = served.cycles()
    served.show(*cycles, replace(last, mode=Mode.CONTROL, trial=True))
    command(served.address)
    assert "(testing whether an unlisted source holds the frequency" in capsys.readouterr().out
    assert scrape(served)["akooc_trial",] == 1
