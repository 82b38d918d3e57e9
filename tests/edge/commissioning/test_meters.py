"""Commissioning on meters, genset controllers and inverters' own readings."""

import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from akooc._files.builtin import builtin_files
from akooc._files.tables import with_settings
from edge.commissioning import stepping
from edge.commissioning.balance import check_balance
from edge.commissioning.gensets import check_genset
from edge.commissioning.period import check_period
from edge.commissioning.refresh import check_refresh, undecided
from edge.site.file import load_site, site_from
from edge.site.meters import Genset
from firmware_bridge.modbus.inverters import Readings, Resolution
from tests.cli import akooc
from tests.edge.commissioning.served import served
from tests.edge.commissioning.test_active import Stepped, figures
from tests.edge.commissioning.test_check import check, having
from tests.edge.commissioning.test_init import DROOP
from tests.edge.commissioning.test_sources import SOUND, search, village
from tests.firmware_bridge.modbus.peers import pymodbus_server
from tests.firmware_bridge.modbus.test_meters import DEVICES

METERS = {"by": "janitza-umg"}
COARSE = {"by": "carlo-gavazzi-em340", "refresh_s": 0.2}
OWN = {"by": "inverter", "refresh_s": 1}


@pytest.fixture(autouse=True)
def _few_ticks(monkeypatch):
    monkeypatch.setattr(stepping, "TICK_S", 0.03)


@pytest.mark.realtime
def test_each_mistake_at_a_der_is_named_and_no_other_device_is_blamed(tmp_path):
    each = {
        "DER1": {"reversed_current": True},
        "DER2": {"current_ratio": 0.5},
        "DER3": COARSE,
        "DER4": OWN | {"refresh_s": 0.3},
    }
    with served({"meters": METERS | {"der": each}}) as (rig, tables):
        _, findings = check(tmp_path, with_settings(tables, {"der.DER4.inverter.refresh_s": 2}))
    found = having(findings, "fail", "warn")
    assert "reverse_current = true in meter[DER1]" in found.pop(("measurement DER1", "polarity"))
    assert "current_ratio = 2 in meter[DER2]" in found.pop(("measurement DER2", "power"))
    assert 'under 0.05 Hz: give this DER frequency = { meter = "DER1" }' in found.pop(
        ("measurement DER3", "resolution")
    )
    assert "set refresh_s = 0." in found.pop(("inverter DER4", "refresh"))
    assert ({key for key in found if key[1] != "refresh"}, rig.inverters.write_count) == (set(), 0)
    assert "only by itself" in having(findings, "skip")["measurement DER4", "witness"]


@pytest.mark.realtime
def test_a_frozen_meter_no_value_and_a_wrong_profile_are_told_apart(tmp_path):
    faults = [
        {"kind": "meter-frozen", "target": "DER1", "start_s": 0},
        {"kind": "meter-no-value", "target": "DER2", "start_s": 0, "channel": "power"},
    ]
    with served({"meters": METERS, "fault": faults}) as (_, tables):
        code, findings = check(tmp_path, with_settings(tables, {"meter.DER3.profile": "eastron-sdm630"}))
    found = having(findings, "fail")
    assert (code, list(found)) == (
        1,
        [("meter DER1", "refresh"), ("meter DER2", "readings"), ("meter DER3", "identity")],
    )
    for words, finding in zip(
        ("frozen", '"no value" for P, Q', 'profile = "janitza-umg"'), found.values(), strict=True
    ):
        assert words in finding


@pytest.mark.realtime
def test_init_pairs_meters_and_drafts_a_genset_whose_reversal_check_finds(tmp_path):
    each = {"G1": {"reversed_current": True, "refresh_s": 0.1}, "B1": {"reversed_current": True}}
    settings = {"plant": "village", "meters": METERS | {"gensets": "deif-agc-150", "der": each}}
    with served(settings | {"inverters": {"profile": "akooc"}}) as (_, tables):
        each = [("--meter", meter["url"]) for meter in reversed(tables["meter"])]
        each += [("--inverter", der["inverter"]["url"]) for der in tables["der"]]
        code, output = akooc("init", tmp_path / "draft.toml", *[word for pair in each for word in pair], *DROOP)
        found = having(check(tmp_path, tables)[1], "fail", "pass")
    draft = tomllib.loads((tmp_path / "draft.toml").read_text())
    assert (code, "rating_kva: from the set's nameplate" in output, "pmu" in draft) == (0, True, False)
    assert [der["measurement"] for der in draft["der"]] == [{"meter": "M3"}, {"meter": "M2"}]
    assert [meter["profile"] for meter in draft["meter"]] == ["deif-agc-150", "janitza-umg", "janitza-umg"]
    assert (draft["genset"][0]["measurement"], draft["nominal_hz"]) == ({"meter": "M1"}, 50)
    assert "reverse_current = true in meter[G1]" in found["genset G1", "polarity"]
    said = [
        ("other sign" in line, "reverse_current = true" in line) for line in output.splitlines() if ": meter" in line
    ]
    assert (said, draft["meter"][2]["reverse_current"]) == ([(True, True), (False, False)], True)
    assert "it is running" in found["genset G1", "state"]


def test_flags_alone_give_a_site_with_no_pmu_and_a_period_that_suits_it(tmp_path):
    flags = ("--offline", "--inverter", "tcp://127.0.0.1:5020", "--profile", "sunspec", *DROOP)
    flags += ("--rating-kva", 45, "--voltage-v", 480, "--nominal-hz", 60)
    assert "own readings" in akooc("init", tmp_path / "own.toml", *flags)[1]
    assert load_site(tmp_path / "own.toml").control.period_s == 0.33
    meter = ("--meter", "tcp://127.0.0.1:5021", "--meter-unit", 7, "--meter-profile", "janitza-umg")
    assert "by order" in akooc("init", tmp_path / "metered.toml", *flags, *meter)[1]
    site = load_site(tmp_path / "metered.toml")
    assert (site.ders[0].measurement.meter, site.modbus_meters[0].unit) == ("M1", 7)
    for wrong in (meter[2:], (*meter[:2], "--meter-unit", 300), (*meter[:2], "--meter-profile", "janitsa")):
        assert akooc("init", tmp_path / "other.toml", *flags, *wrong)[0] == 2


@pytest.mark.parametrize(
    ("name", "kind"), [("carlo-gavazzi-em340", "meter"), ("sunspec-meter", "meter"), ("deep-sea-gencomm", "genset")]
)
def test_scan_recognises_a_meter(name, kind):
    holding, tables, _ = DEVICES[name]
    with pymodbus_server(holding, tables=tables) as (url, writes):
        found, text = json.loads(akooc("scan", url, "--json")[1]), akooc("scan", url, "--meter")[1]
    assert (found["kind"], found["profile"], found["p_w"], writes) == (kind, name, 42e3, [])
    assert ("too coarse to steer on" in text) == (name != "sunspec-meter")


def polled(true_s, step_va=0.0, moves_w=500.0):
    """Six seconds of polls, at the driver's pace."""
    times, steps = np.arange(0, 6, 0.145), Resolution(1.0, step_va=step_va)
    return [Readings(at, 5e4 + moves_w * (at // true_s), 0, 50, 400, True, steps) for at in times]


@pytest.mark.parametrize(
    ("readings", "stated_s", "swing_hz", "result", "words"),
    [
        (polled(0.2), 0.2, 0, "pass", "every 0.2 s"),
        (polled(1), 1, 0, "pass", "refresh_s is 1"),
        (polled(0.01), 0.04, 0, "pass", "or less"),
        (polled(0.2), 1, 0, "warn", "set refresh_s = 0.2"),
        (polled(0.435), 0.2, 0, "warn", "set refresh_s = 0.4"),
        (polled(1), 0.2, 0, "fail", "stated"),
        (polled(1, 500), 0.2, 0, "skip", "too coarse"),
        (polled(99), 1, 0, "fail", "frozen"),
        (polled(99, 1000), 1, 0, "skip", "only a change of load"),
        (polled(99, 1000), 1, 0.1, "fail", "frozen"),
    ],
)
def test_the_refresh_time_is_measured(readings, stated_s, swing_hz, result, words):
    finding = check_refresh(readings, stated_s, "stated", True, swing_hz)
    assert (finding.result, words in f"{finding.detail} {finding.fix}") == (result, True)
    assert (undecided(readings[:2], stated_s), undecided(readings, stated_s)) == (True, False)


@pytest.mark.parametrize(
    ("bit", "power_va", "result"),
    [(None, None, "skip"), (False, 0j, "pass"), (True, 5e4, "pass"), (False, 5e4, "fail"), (True, 0j, "warn")],
)
def test_a_sets_bit_and_its_power_must_agree(bit, power_va, result):
    assert {f.check: f.result for f in check_genset(Genset(name="G", rating_kva=100), bit, power_va)}["state"] == result


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "60 ms, the shortest that is chosen"),
        ({"meter.M1.refresh_s": 0.6}, "200 ms, about a third of the refresh time of M1"),
        ({"control.period_s": 0.1}, "100 ms, as the site file gives"),
        (
            {
                "meter.M1.url": "serial:///none?baud=9600",
                "meter.M1.unit": 2,
                "der.BESS1.inverter.url": "serial:///none?baud=9600",
            },
            "serial line",
        ),
    ],
)
def test_the_period_is_explained(settings, words):
    path = builtin_files("sites")["metered"]
    tables = with_settings(
        tomllib.loads(path.read_text()), {"der.BESS2.inverter.refresh_s": 0.04 if not settings else 2} | settings
    )
    assert words in check_period(site_from(tables, path), "control.period_s" in settings).detail


def two_stepped(meters, **first):
    """DER1 is as `first` says, and DER2 has the wrong sign. The others are left alone."""
    fleet = {"DER1": first, "DER2": {"profile": "example-frequency-voltage", "p_scale": -1.0}}
    settings = {"meters": meters, "pmus.noise": 1e-4, "pmus.frames_per_s": 10, "fidelity": "phasor"}
    stepped = Stepped(settings | {"inverters.der": fleet, "site.control.period_s": 0.2}, hold_s=1.0)
    stepped.probes[1:] = [replace(stepped.probes[0], reversion_s=20), *[replace(stepped.probes[0], latches=True)] * 2]
    found = stepped.run()
    assert "its sign is wrong" in found["DER2", "P step"].fix
    return found


@pytest.mark.parametrize(
    "meters",
    [METERS, COARSE | {"frequency": "DER3", "der": {"DER3": {"by": "pmu"}, "DER2": {"by": "inverter"}}}],
    ids=["meters", "a mix"],
)
def test_the_step_is_fitted_on_any_source(meters):
    found = two_stepped(meters, delay_s=0.3, lags_s=[0.3])
    assert [found["DER1", name].result for name in ("P step", "Q step", "timer")] == ["pass"] * 3
    fitted = figures(found["DER1", "P step"])
    assert (fitted["scale"], fitted["droop_pct"] / 4.06) == pytest.approx((1, 1), abs=0.1)
    assert (fitted["delay_s"], fitted["lag_s"]) == pytest.approx((0.3 + 0.1, 0.3), abs=0.15)  # with half the window


@pytest.mark.parametrize("meters", [OWN, COARSE])
def test_slow_or_coarse_readings_show_a_wrong_sign_and_a_dead_timer(meters):
    found = two_stepped(meters, quirks=["dead-timer"])
    scale = found["DER1", "P step"].measured["scale"]
    assert (scale["value"], found["DER1", "timer"].result) == (pytest.approx(1, abs=scale["error"]), "fail")


def test_nothing_is_written_on_readings_too_slow_to_watch_a_step():
    stepped = Stepped({"meters": OWN | {"refresh_s": 6}, "fidelity": "phasor"})
    stepped.probes[1:] = [replace(stepped.probes[0], latches=True)] * 3
    assert ("every 6 s" in stepped.run()["DER1", "step"].detail, stepped.bank.write_count) == (True, 0)


def test_a_meter_that_falls_silent_ends_the_step():
    stepped = Stepped({"meters": METERS, "fault": [{"kind": "meter-silent", "target": "DER1", "start_s": 3.5}]})
    assert "in the step: its measurement fell silent" in stepped.run()["DER1", "step"].detail
    assert stepped.restored


@pytest.mark.parametrize(
    ("wiring", "result"), [({}, "pass"), ({"current_ratio": 2}, "warn"), ({"reversed_current": True}, "fail")]
)
def test_the_steps_show_a_gensets_scale(wiring, result):
    stepped = village({}, True, {"meters": METERS | {"gensets": "janitza-umg", "der": {"G1": wiring}}}, reversion_s=20)
    stepped.run()
    assert check_balance(stepped.test).result == result


def test_a_lightly_loaded_set_is_not_unloaded_further():
    stepped = village(SOUND | {"p_kw": 8}, True, {"meters": METERS | {"gensets": "deif-agc-150"}}, interrupt_at=4)
    stepped.run()
    assert stepped.test.trials[0].step.real < 0 < stepped.test.trials[0].step.imag


@pytest.mark.parametrize(("meters", "diesel", "result"), [(COARSE, {}, "fail"), (OWN, {"running": False}, "pass")])
def test_an_unlisted_set_is_found_on_slow_or_coarse_readings(meters, diesel, result):
    stepped = village(diesel, settings={"meters": meters, "site.control.regulate": "frequency"})
    assert search(stepped)["frequency"].result == result


@pytest.mark.parametrize(("keys", "most_kw", "warns"), [({}, 250, True), ({"max_load_pct": 80}, 200, False)])
def test_a_set_whose_engine_is_not_stated_is_pointed_out(keys, most_kw, warns):
    genset = Genset(name="G", rating_kva=250, governor="droop", voltage_v=400, measurement={"meter": "M"}, **keys)
    found = {each.check: each for each in check_genset(genset, None, 100e3 + 0j)}
    assert f"from 75 to {most_kw} kW" in found["load"].detail and ("engine" in found) == warns
