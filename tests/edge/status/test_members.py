"""Gensets, meters and batteries in every view. The cycles are the real core's, and addresses are the manual's."""

import csv
import json
import math
import re
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import typer
from pymodbus.client import ModbusTcpClient

from edge.commands.replay import command as replay
from edge.commands.status import command
from edge.cycle.controller import Controller
from edge.sensing.inputs import Inputs
from edge.sensing.polled import sample_of
from edge.site.file import site_from
from edge.site.service_tables import RecorderSettings
from edge.status.history import History
from edge.status.summary import Status
from firmware_bridge.modbus.inverters import Capability, InverterStatus, Readings, Resolution, Setpoint
from tests.browser import DESKTOP, PHONE, fits, open_page, screenshot
from tests.edge.cycles import ODD_NAME, eventually
from tests.edge.recording.recordings import record
from tests.edge.sites import der_table
from tests.edge.status.test_views import scrape

FINE, COARSE = Resolution(0.2, 0.01), Resolution(1.0, 0.1, 1.0, 100.0)
ON_DROOP = {"governor": "droop", "regulator": "droop"}
HOLDS_BOTH = {"governor": "isochronous", "regulator": "constant-voltage"}
SOUND = Capability(soc_pct=60.0, discharge_w=80e3)
KNOWN = {"known": [{"der": 0, "axis": "frequency", "delay_s": 0.25, "lag_s": 0.5}]}
PERIOD_S = 0.25


def metered_site(modes=ON_DROOP, **control):
    """A has a meter. B has its own readings, and A's frequency. Of two sets, only the first is measured."""
    ders = [der_table("A", measurement={"meter": "M"}), der_table("B", measurement={}, frequency={"meter": "M"})]
    profiles = {"M": "janitza-umg", "G": "deif-agc-150", "L": "abb-b23"}
    tables = {
        "format": 1,
        "nominal_hz": 50,
        "control": {"mode": "control", "all_sources_listed": True, "period_s": PERIOD_S} | control,
        "meter": [
            {"name": name, "url": "tcp://127.0.0.1:5022", "unit": ord(name), "profile": profile}
            for name, profile in profiles.items()
        ],
        "der": ders,
        "genset": [
            {"name": "DG1", "rating_kva": 200, "voltage_v": 400, "measurement": {"meter": "G"}} | modes,
            {"name": ODD_NAME, "rating_kva": 50} | ON_DROOP,
        ],
        "load_bus": [{"name": "mill", "voltage_v": 400, "measurement": {"meter": "L"}}],
    }
    return site_from(tables, Path("site.toml"))


def run(site, seconds=2, battery=lambda _: SOUND, genset_kva=96 + 28j, bus_v=396.0):
    """`battery` gives what A states at each time. The cycles end in the future, so they stay fresh."""
    core, cycles, start_s = Controller(site), [], time.monotonic() + 60

    def read(kva, hz, volts, resolution):
        return Readings(now, 1000 * kva.real, 1000 * kva.imag, hz, volts, True, resolution)

    for number in range(round(seconds / PERIOD_S)):
        now, stated = start_s + number * PERIOD_S, battery(number * PERIOD_S)
        meter, own = sample_of(read(40 + 10j, 49.98, 400.0, FINE)), read(40 + 10j, 50.0, 400.0, COARSE)
        inverter = InverterStatus(True, setpoint=Setpoint(40e3, 10e3), readings=own)
        inverters = replace(inverter, capability=stated and replace(stated, at=now)), inverter
        live = (50.0, 400.0) if genset_kva else (0.0, 0.0)
        genset = "no answer" if genset_kva is None else sample_of(read(genset_kva, *live, COARSE))
        bus = sample_of(read(0j, 49.98, bus_v, FINE)) if bus_v else "no answer"
        running = None if genset_kva is None else bool(genset_kva)
        samples = meter, sample_of(replace(own, frequency_hz=math.nan))
        inputs = Inputs(now, 0.0, False, samples, (None, None), inverters, (running,), meters=(genset, bus, meter))
        cycles.append(core.step(inputs))
    return cycles


def summary(site, cycles):
    history = History(site)
    for cycle in cycles:
        history.observe(cycle, cycle.inputs.now)
    return json.loads(json.dumps(Status(site, history).summary(cycles[-1].inputs.now), allow_nan=False))


def registers(served, *reads):
    """Through the SCADA server. None for a read that is refused."""
    with ModbusTcpClient("127.0.0.1", port=int(served.scada.partition(":")[2]), timeout=20) as master:
        return [master.read_holding_registers(first, count=count).registers or None for first, count in reads]


def test_gensets_meters_and_instruments_are_in_the_json_the_metrics_and_the_table(serve, capsys):
    served = serve(metered_site())
    served.show(*run(served.site))
    status, metrics = json.loads(served.get("/status.json")[1]), scrape(served)
    assert (status["healthy"], status["frequency_hz"], status["ders"][1]["frequency_hz"]) == (True, 49.98, 49.98)
    assert [genset["running"] for genset in status["gensets"]] == [True, None]
    assert metrics["akooc_genset_power_watts", "DG1"] == pytest.approx(96_000, abs=1)
    assert (metrics["akooc_genset_loading_ratio", "DG1"], metrics["akooc_genset_holds_voltage", "DG1"]) == (0.5, 0)
    assert (metrics["akooc_meter_voltage_ratio", "mill"], metrics["akooc_der_measurement_usable", "B"]) == (0.99, 1)
    assert ("akooc_genset_running", ODD_NAME) not in metrics
    command(served.address)
    printed = " ".join(capsys.readouterr().out.split())
    for expected in (
        "DG1 running 50% 96.0 28.0 neither",
        "mill load bus 0.990 49.980",
        "A: limits: discharge up to 80",
    ):
        assert expected in printed
    assert status["ders"][1]["measurement"]["by"] == "its own readings, frequency by meter M"
    assert status["ders"][1]["measurement"]["resolution"] == "new every 1 s; steps of 0.01 Hz, 1 V, 100 W"
    assert not re.search("pmu", printed + served.get("/status.json")[1] + served.get("/metrics")[1], re.IGNORECASE)


def test_scada_reads_them_and_knows_nothing_once_the_cycles_stop(serve):
    served = serve(metered_site({"governor": "isochronous", "regulator": "droop"}))
    *_, last = cycles = run(served.site)
    served.show(*cycles)
    reads = (11, 2), (100, 2), (12_000, 12), (15_000, 3), (140, 1), (11_000, 1), (12_020, 1), (15_020, 1)
    counts, der, gensets, bus, *outside = registers(served, *reads)
    assert (counts, der, bus, outside) == ([2, 2], [0b111, 600], [1, 49_980, 9900], [None] * 4)
    assert gensets == [0b11, 1, *divmod(96_000, 65_536), 0, 28_000, 500, 0, 0, 0, 0, 65_535]
    served.show(replace(last, inputs=replace(last.inputs, now=time.monotonic() - 5)))
    eventually(lambda: registers(served, (12_000, 4), (15_000, 3)) == [[0, 65_535, 0x8000, 0], [0, 65_535, 65_535]])


@pytest.mark.parametrize(
    ("genset_kva", "state", "p_kw", "problem"),
    [(0j, "stopped", 0, None), (None, "unknown", None, "no answer"), (-96 + 0j, "running", None, "looks reversed")],
)
def test_a_stopped_set_is_no_fault_and_a_rejected_meter_shows_no_values(genset_kva, state, p_kw, problem):
    site = metered_site()
    status = summary(site, run(site, genset_kva=genset_kva, bus_v=None))
    genset, bus = status["gensets"][0], status["meters"][0]
    assert (genset["state"], genset["p_kw"], genset["measurement"]["usable"]) == (state, p_kw, not problem)
    assert str(genset["measurement"]["problem"]).endswith(str(problem))
    assert (bus["voltage_pu"], bus["measurement"]["usable"], bus["measurement"]["problem"]) == (
        None,
        False,
        "no answer",
    )


@pytest.mark.parametrize(
    ("later", "seconds", "shown", "last_known"),
    [
        (replace(SOUND, soc_pct=0.0, discharge_w=0.0), 1.5, (60, 80), {}),  # a blip of two reads
        (replace(SOUND, soc_pct=math.nan), 1.5, (60, 80), {}),
        (replace(SOUND, soc_pct=math.nan), 4, (None, 80), {"soc_pct": 60}),
        (replace(SOUND, discharge_w=math.nan), 4, (60, None), {"discharge_limit_kw": 80}),
        (None, 16, (None, None), {"soc_pct": 60, "discharge_limit_kw": 80}),
    ],
)
def test_a_batterys_figure_is_screened_and_is_not_current_once_missing(later, seconds, shown, last_known):
    site = metered_site()
    der = summary(site, run(site, seconds, lambda at: SOUND if at < 1 else later))["ders"][0]
    assert ((der["soc_pct"], der["discharge_limit_kw"]), der["last_known"]) == (shown, last_known)


def test_a_false_limit_of_zero_is_not_healthy(serve, capsys):
    served = serve(metered_site())
    served.show(*run(served.site, battery=lambda _: replace(SOUND, discharge_w=0.0)))
    assert (served.get("/health")[0], scrape(served)["akooc_limited",]) == (503, 1)
    with pytest.raises(typer.Exit):
        command(served.address)
    assert "limited (der-limited at A: it says that it can give only 0 kW)" in capsys.readouterr().out
    assert registers(served, (4, 1), (114, 1), (134, 1)) == [[0b100000], [1], [0]]


@pytest.mark.parametrize(
    ("modes", "regulate", "genset_kva", "healthy", "standing_by"),
    [
        (HOLDS_BOTH, "both", 96 + 28j, False, True),
        (HOLDS_BOTH, "both", None, False, False),  # it may have stopped, so somebody must look
        (HOLDS_BOTH, "both", 0j, True, False),
        (HOLDS_BOTH | {"regulator": "droop"}, "both", 96 + 28j, True, False),
        (HOLDS_BOTH | {"regulator": "droop"}, "frequency", 96 + 28j, False, True),
    ],
)
def test_it_is_not_healthy_while_sets_hold_every_regulated_axis(modes, regulate, genset_kva, healthy, standing_by):
    site = metered_site(modes, regulate=regulate)
    status = summary(site, run(site, genset_kva=genset_kva))
    assert (status["healthy"], status["standing_by"]) == (healthy, standing_by)
    assert ("every regulated axis is left to DG1" in status["reason"]) != healthy


def test_the_meter_of_a_tripped_inverter_says_why_it_is_not_used():
    site = metered_site()
    inputs, core = [cycle.inputs for cycle in run(site)], Controller(site)
    first = [replace(i.inverters[0], readings=replace(i.inverters[0].readings, running=False)) for i in inputs]
    cycles = [core.step(replace(i, inverters=(a, i.inverters[1]))) for i, a in zip(inputs, first, strict=True)]
    measurement = summary(site, cycles)["ders"][0]["measurement"]
    assert (measurement["usable"], measurement["problem"]) == (False, "its inverter is not running")


def test_a_set_in_one_island_leaves_the_other_regulated():
    site = metered_site(HOLDS_BOTH | {"beside": "A"})
    *cycles, last = run(site)
    split = replace(last, observation=replace(last.observation, island=np.array([0, 1])))
    assert (summary(site, [*cycles, last])["healthy"], summary(site, [*cycles, split])["healthy"]) == (False, True)


def test_the_export_has_the_gensets_and_the_screened_figures(tmp_path):
    site = metered_site().model_copy(update={"recorder": RecorderSettings()})
    cycles = run(site, 4, lambda at: SOUND if at < 1 else replace(SOUND, soc_pct=math.nan))
    replay([record(site, tmp_path, cycles)], csv=tmp_path / "out.csv")
    first, *_, last = csv.DictReader((tmp_path / "out.csv").read_text("utf-8").splitlines())
    assert (float(first["A.soc_pct"]), last["A.soc_pct"], float(last["A.discharge_limit_kw"])) == (60, "", 80)
    assert (last["genset.DG1.state"], last[f"genset.{ODD_NAME}.state"]) == ("running", "unknown")
    assert float(last["genset.DG1.loading_pu"]) == pytest.approx(0.5)


def test_the_step_response_that_is_drawn_is_the_one_that_is_known(serve):
    served = serve(metered_site(options=KNOWN))
    served.show(*run(served.site))
    (response,) = json.loads(served.get("/page.json")[1])["responses"]
    time_s, values = np.array(response["points"]).T
    assert values == pytest.approx(1 - np.exp(-np.maximum(time_s - 0.25, 0) / 0.5), abs=0.1) and time_s[-1] > 2


def test_the_page_of_a_metered_site_has_its_members_and_fits_a_phone(serve):
    served = serve(metered_site(HOLDS_BOTH, options=KNOWN))
    served.show(*run(served.site, 4, lambda at: SOUND if at < 1 else replace(SOUND, soc_pct=math.nan), bus_v=None))
    with open_page(f"http://{served.address}/") as page:
        shown = page.locator("body").inner_text
        eventually(lambda: "Degraded, standing by" in shown())
        for expected in (ODD_NAME, "96.0 kW", "frequency, voltage", "last known: state of charge 60 %", "Silent"):
            assert expected in shown()
        assert "PMU" not in shown() and page.locator("#responses path.frequency").first.is_visible()
        for name, viewport in (("status-metered-phone", PHONE), ("status-metered-desktop", DESKTOP)):
            assert fits(page, viewport)
            screenshot(page, name)
