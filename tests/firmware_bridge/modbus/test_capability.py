"""What devices say that they can give. SunSpec's addresses come from pysunspec2's model definitions."""

import csv
import json
import math
import struct
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from akooc._files.builtin import builtin_files
from firmware_bridge.modbus.device import load_device
from firmware_bridge.modbus.inverters import Capability
from firmware_bridge.modbus.messages import converse, refusal
from firmware_bridge.modbus.session import Session
from firmware_bridge.modbus.sunspec import MARKER
from tests.firmware_bridge.modbus.peers import inverter
from tests.firmware_bridge.modbus.test_sunspec import answering, polled

CASES, NAN = Path(__file__).with_name("batteries"), math.nan
OUR_MAP = dict.fromkeys(range(128), 0) | {0: 0x414B, 1: 0x4F43, 2: 1, 106: 0b101, 127: 50_000}
BATTERY = {"WHRtg": 500, "WHRtg_SF": 2, "SoC_SF": -1, "V_SF": -1, "AMax_SF": -1, "WChaDisChaMax_SF": 1}
BANK = BATTERY | {"State": 3, "SoC": 400, "V": 8000, "AChaMax": 250, "ADisChaMax": 500}


def device(models):
    """The registers of models whose points are given by name. The others are not implemented."""
    words = list(MARKER)
    for model_id, values in models.items() if isinstance(models, dict) else models:
        definition = json.loads((files("sunspec2") / f"models/json/model_{model_id}.json").read_text())
        body = []
        for point in definition["group"]["points"][2:]:
            absent = 0x8000 if point["type"] in ("int16", "sunssf") else 0xFFFF
            body += [values.get(point["name"], absent) & 0xFFFF] * point["size"]
        words += [model_id, len(body), *body]
    return dict(enumerate([*words, 0xFFFF, 0], 40000))


@pytest.mark.parametrize(
    ("models", "expected"),
    [
        (
            {702: {"W_SF": 1, "WMaxRtg": 5000, "WDisChaRteMaxRtg": 4000, "WChaRteMaxRtg": 3000, "WChaRteMax": 2000}},
            Capability(charge_w=20_000, discharge_w=40_000),
        ),
        (
            {702: {"Var_SF": 0, "VA_SF": 0, "VarMaxInjRtg": 90, "VarMaxInj": 99, "VarMaxAbs": 70, "VAMax": 120}},
            Capability(inject_var=90, absorb_var=70, apparent_va=120),
        ),
        (  # no storage
            {
                702: {"W_SF": 0, "WMaxRtg": 5000, "WDisChaRteMaxRtg": 0, "WDisChaRteMax": 0, "WChaRteMaxRtg": 0},
                713: {"SoC": 0, "Pct_SF": 0},
                124: {"WChaMax": 0, "WChaMax_SF": 0, "ChaState": 0, "ChaState_SF": 0},
            },
            Capability(discharge_w=5000),
        ),
        ({702: {"W_SF": 0, "VA_SF": 0, "WMax": 0, "WMaxRtg": 0, "VAMax": 0}}, None),
        ({702: {"W_SF": 0, "Var_SF": 0, "WChaRteMax": 0, "VarMaxInj": 0, "VarMaxInjRtg": 0, "VarMaxAbs": 0}}, None),
        ({702: {"W_SF": 0, "WChaRteMaxRtg": 5000, "WChaRteMax": 0}}, Capability(charge_w=0)),
        (
            {802: BATTERY | {"SoCMin": 50, "SoCRsvMin": 200, "SoCMax": 1000, "SocRsvMax": 900}},
            Capability(soc_min_pct=20, soc_max_pct=90, energy_wh=50_000),
        ),
        (
            {124: {"WChaMax": 3300, "WChaMax_SF": 0, "MinRsvPct": 150, "MinRsvPct_SF": -1}},
            Capability(charge_w=3300, soc_min_pct=15),
        ),
        (
            [(802, BANK), (802, BANK | {"WHRtg": 1500, "SoC": 800, "AChaMax": 0})],
            Capability(charge_w=20_000, discharge_w=80_000, soc_pct=70, energy_wh=200_000),
        ),
        (
            [(802, BANK | {"State": 99, "SoC": 0, "V": 0}), (802, BANK), (702, {"W_SF": 1, "WMaxRtg": 3000})],
            Capability(charge_w=20_000, discharge_w=30_000, soc_pct=40, energy_wh=50_000),
        ),
        ({802: BANK | {"State": 1}}, Capability(charge_w=0, discharge_w=0, soc_pct=40, energy_wh=50_000)),
        (
            {124: {"WChaMax": 3300, "WChaMax_SF": 0, "InWRte": -50, "InOutWRte_SF": 0, "StorCtl_Mod": 1}},
            Capability(charge_w=0),
        ),
        (
            {702: {"W_SF": 0, "WMaxRtg": 5000}, 704: {"WMaxLimPctEna": 1, "WMaxLimPct": 60, "WMaxLimPct_SF": 0}},
            Capability(discharge_w=3000),
        ),
        ({713: {"SoC": 0, "Pct_SF": 0, "WHRtg": 9, "WH_SF": 3}}, Capability(soc_pct=0, energy_wh=9000)),
        (
            {802: BATTERY | {"SoC": 500, "SoCMin": 100, "V": 8000, "AChaMax": 250, "WDisChaRteMax": 3000}},
            Capability(charge_w=20_000, discharge_w=30_000, soc_pct=50, soc_min_pct=10, energy_wh=50_000),
        ),
        (  # only the limit on discharge is switched on
            {124: {"WChaMax": 3300, "WChaMax_SF": 0, "InWRte": 0, "OutWRte": 50, "InOutWRte_SF": 0, "StorCtl_Mod": 2}},
            Capability(charge_w=3300, discharge_w=1650),
        ),
        ({702: {}, 713: {"SoC": 250, "Pct_SF": 0}}, Capability(soc_pct=NAN)),
    ],
)
def test_the_lowest_limit_that_applies_is_taken(models, expected):
    assert figures(polled(device(models)).limits.capability) == about(expected)


def figures(stated):
    return stated and {name: value for name, value in asdict(stated).items() if name not in ("at", "problem")}


def about(expected):
    return expected and pytest.approx(figures(expected), nan_ok=True)


def read_again(session, ask):
    for _ in range(4):
        session.now += 0.25
        converse(session.poll(), ask)
    return session.limits.capability


@pytest.mark.parametrize("lost", [{"ADisChaMax": 0xFFFF}, {"V": 0}, {"V": 65_000}, {"AMax_SF": 0x8000}])
def test_a_live_limit_that_goes_missing_is_not_replaced_by_the_rating(lost):
    rated = BANK | {"WDisChaRteMax": 9000}
    session = polled(device({802: rated}))
    stated = read_again(session, answering(device({802: rated | lost})))
    assert math.isnan(stated.discharge_w)
    assert (stated.soc_pct, stated.at) == (40, 1.0)
    again = read_again(session, answering(device({802: rated})))
    assert (again.discharge_w, again.problem) == (40_000, None)


@pytest.mark.parametrize("code", [2, 6])
def test_figures_that_are_refused_are_missing(code):
    registers = device({713: {"SoC": 40, "Pct_SF": 0}})
    session, answer = polled(registers), answering(registers)
    stated = read_again(session, lambda r: refusal(r, code) if r.address > 40002 else answer(r))
    assert math.isnan(stated.soc_pct)
    assert f"exception {code}" in stated.problem


def replayed(case, der):
    """What the driver makes of each of a DER's rows."""
    session = Session(load_device(inverter(), 0.06))
    for row in (row for row in csv.DictReader((CASES / case).read_text().splitlines()) if row["der"] == der):
        session.now, refused = float(row["from_s"]), row["replies"] == "exception 4"
        values = [int(row[key] or 0) for key in ("charge_w", "discharge_w", "soc_counts")]
        answer = answering(OUR_MAP | dict(enumerate(struct.unpack(">5H", struct.pack(">IIH", *values)), 121)))
        stated = read_again(session, lambda r, no=refused, a=answer: refusal(r, 4) if no and r.address > 120 else a(r))
        assert 0 < stated.at - float(row["from_s"]) <= 1
        yield from (stated.charge_w, stated.discharge_w, stated.soc_pct)


@pytest.mark.parametrize(
    ("case", "der", "expected"),
    [
        ("blip.csv", "B1", [120e3, 120e3, 60, 120e3, 120e3, 0]),  # it is for the cycle to doubt a possible value
        ("all-ones.csv", "B2", [80e3, 0, 6, NAN, NAN, NAN]),
        ("refused.csv", "B2", [80e3, 80e3, 55, NAN, NAN, NAN]),
    ],
)
def test_a_batterys_figures_are_passed_on_as_read_or_as_missing(case, der, expected):
    assert list(replayed(case, der)) == pytest.approx(expected, nan_ok=True)


def test_our_map_may_leave_out_some_figures_but_not_all_or_later():
    session, absent = Session(load_device(inverter(), 0.06)), dict.fromkeys(range(121, 128), 0xFFFF)
    assert read_again(session, answering(OUR_MAP | {106: 1})) is None
    assert math.isnan(read_again(session, answering(OUR_MAP | absent)).soc_pct)
    assert figures(read_again(session, answering(OUR_MAP | absent | {125: 4000}))) == about(Capability(soc_pct=40))
    assert math.isnan(read_again(session, answering(OUR_MAP | {106: 1})).soc_pct)


def with_limits(folder, table):
    text = builtin_files("profiles")["akooc"].read_text().partition("[limits]")[0]
    (folder / "own.toml").write_text(text + table)
    return load_device(inverter(profile=str(folder / "own.toml")), 0.06)


@pytest.fixture(scope="module")
def by_dc_voltage(tmp_path_factory):
    return with_limits(tmp_path_factory.mktemp("profile"), (CASES / "off-scale.toml").read_text())


@pytest.mark.parametrize(("bits", "watts"), [(0x44480000, 80_000), (0xFF7FFFFF, NAN), (0x7F7FFFFF, NAN), (0, NAN)])
def test_an_impossible_dc_voltage_gives_no_limit(by_dc_voltage, bits, watts):
    registers = OUR_MAP | dict(enumerate((*divmod(bits, 0x10000), 100, 100, 6000), 121))
    stated = read_again(Session(by_dc_voltage), answering(registers))
    assert figures(stated) == about(Capability(charge_w=watts, discharge_w=watts, soc_pct=60))


@given(st.lists(st.integers(0, 0xFFFF), min_size=5, max_size=5))
def test_any_registers_give_possible_figures_or_a_cause(by_dc_voltage, words):
    stated = read_again(Session(by_dc_voltage), answering(OUR_MAP | dict(enumerate(words, 121))))
    possible = 0 <= stated.charge_w <= 1e9 and 0 <= stated.discharge_w <= 1e9 and 0 <= stated.soc_pct <= 100.5
    assert possible == (stated.problem is None)


@pytest.mark.parametrize(("invert", "watts"), [("false", NAN), ("true", 30_000)])
def test_a_charge_limit_that_the_maker_counts_as_negative_is_named(tmp_path, invert, watts):
    table = f'[limits]\ncharge = {{ address = 121, type = "int16", unit = "kW", invert = {invert} }}'
    stated = read_again(Session(with_limits(tmp_path, table)), answering(OUR_MAP | {121: 0x10000 - 30}))
    assert stated.charge_w == pytest.approx(watts, nan_ok=True)
    assert ("set invert = true" in (stated.problem or "")) == (invert == "false")
