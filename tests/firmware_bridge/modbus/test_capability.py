"""What SunSpec devices say that they can give. Addresses come from pysunspec2's model definitions."""

import json
import math
from importlib.resources import files

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.modbus.inverters import Capability, Setpoint
from firmware_bridge.modbus.messages import converse, refusal
from firmware_bridge.modbus.sunspec import MARKER
from tests.firmware_bridge.modbus.test_sunspec import answering, polled

BATTERY = {"WHRtg": 500, "WHRtg_SF": 2, "SoC_SF": -1, "V_SF": -1, "AMax_SF": -1, "WChaDisChaMax_SF": 1}


def device(models):
    """The registers of models whose points are given by name. The others are not implemented."""
    words = list(MARKER)
    for model_id, values in models.items():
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
            Capability(charge_w=0, discharge_w=5000),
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
        ({702: {}, 713: {"SoC": 250, "Pct_SF": 0}}, None),
    ],
)
def test_the_lowest_limit_that_applies_is_taken(models, expected):
    assert polled(device(models)).limits.capability == expected


def test_a_busy_device_keeps_its_limits_and_one_that_lacks_them_is_still_read():
    registers = device({713: {"SoC": 40, "Pct_SF": 0}})
    session, answer = polled(registers), answering(registers)
    for code, expected in ((6, Capability(soc_pct=40)), (2, None)):
        for _ in range(4):
            session.now += 1
            converse(session.poll(), lambda r, code=code: refusal(r, code) if r.address > 40002 else answer(r))
        assert session.limits.capability == expected


sizes, powers = st.floats(0, 1e7) | st.just(math.inf), st.floats(-1e8, 1e8)


@given(st.builds(Capability, sizes, sizes, sizes, sizes, sizes), st.builds(Setpoint, powers, powers))
def test_a_setpoint_is_brought_within_every_limit(stated, setpoint):
    given_ = stated.within(setpoint)
    assert -stated.charge_w <= given_.p_w <= stated.discharge_w
    assert -stated.absorb_var <= given_.q_var <= stated.inject_var
    assert math.hypot(given_.p_w, given_.q_var) <= stated.apparent_va * (1 + 1e-9) + 1e-9
    assert stated.within(given_) == given_
