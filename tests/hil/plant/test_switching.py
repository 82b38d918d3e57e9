"""Ties that begin open, and the synchronism check."""

import numpy as np
import pytest

from firmware_bridge.modbus.inverters import Setpoint
from hil.faults.plant import LineClose
from hil.plant.site import site_tables
from hil.plant.spec import plant_from
from tests.hil.plant.plants import FIDELITIES, everything, row, start, trace_of


def parted(**tie):
    tables = everything() | {"fidelity": "phasor"}
    tables["breaker"][0] |= {"closed": False, **tie}
    return tables


@pytest.mark.parametrize("fidelity", FIDELITIES)
def test_each_side_of_an_open_tie_starts_at_its_own_frequency(fidelity):
    tables = parted()
    tables["inverter"][0]["p_kw"] = 0
    trace = trace_of(tables, 0.5, fidelity=fidelity)
    assert np.allclose(trace.frequency_hz, [50 * (1 - 0.01 * trace.p_kw[0, 0] / 150), 50], atol=1e-5, rtol=0)
    assert trace.island[0].tolist() == [0, 1]
    assert [der["neighbours"] for der in site_tables(plant_from(tables))["der"]] == [["two"], ["one"]]


def test_a_tie_waits_until_the_slip_is_small_enough():
    plant = start(parted(sync_check={"voltage_pct": 10}), LineClose(target="CB", start_s=1, duration_s=29))
    for until_s, p_w in ((10, 120_000), (31, 80_000)):  # slips of about 0.18 and 0.05 Hz
        plant.command(0, Setpoint(p_w, 0))
        plant.advance(until_s)
    columns = plant.take_trace().plant
    assert columns["CB.waiting"][row(1.01) : row(10)].all()
    assert columns["CB.closed"][[row(29.9), -1]].tolist() == [1, 0]
    assert ((columns["CB.waiting"] + columns["CB.closed"])[row(1.01) : row(30)] == 1).all()


@pytest.mark.parametrize(
    ("offset_hz", "voltage_pu", "closes_s"),
    [(0.05, 0.97, 1 + (60 - 10) / (360 * 0.05) + 0.1), (0, 0.97, None), (0.12, 0.97, None), (0.05, 1.05, None)],
)
def test_a_returning_grid_closes_only_within_all_three_limits(offset_hz, voltage_pu, closes_s):
    tables = everything() | {"fidelity": "phasor"}
    tables["grid"][0] |= {"sync_check": {"voltage_pct": 5}, "voltage_pu": voltage_pu}
    columns = trace_of(tables, 5, LineClose(start_s=1, offset_hz=offset_hz, angle_deg=-60)).plant
    assert columns["utility.waiting"][-1] == (closes_s is None)
    assert columns["utility.closed"].argmax() / 100 == pytest.approx(closes_s or 0, abs=0.04)
