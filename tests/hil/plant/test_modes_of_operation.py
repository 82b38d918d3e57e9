"""Base load, load shedding and sources that begin switched off, against figures worked out by hand.

The inverter of these plants has 100 kVA, and loses 1 Hz and 5 % of its voltage at that power.
"""

import numpy as np
import pytest

from akooc._files.errors import InputError
from firmware_bridge.modbus.inverters import Setpoint
from hil.faults.plant import DerStart, DerTrip, DieselStart, DieselStop, LoadStep, PvStart, ShortCircuit
from hil.plant.build import initial_setpoints
from hil.plant.site import site_tables
from hil.plant.spec import plant_from
from hil.run.results import load_shedding
from tests.hil.plant.plants import FIDELITIES, one_inverter, row, start, trace_of
from tests.hil.plant.test_gensets import with_set

STAGES = [{"below_hz": 49.5, "delay_s": 0.3, "pct": 25}, {"below_hz": 49.6, "delay_s": 1, "pct": 25}]


def with_spare(**inverter):
    tables = one_inverter(p_kw=60, model="power")
    first = tables["inverter"][0] | {"coupling": {"r_pct": 3, "x_pct": 15}}
    return tables | {"inverter": [first, first | {"name": "spare", "running": False, **inverter}]}


@pytest.mark.parametrize("governor", [{}, {"degov": {}}])
def test_a_set_in_base_load_and_constant_var_leaves_a_load_step_to_the_inverter(governor):
    tables = with_set(base_load=True, constant_var=True, q_kvar=10, **governor)
    trace = trace_of(tables, 20, LoadStep(start_s=1, p_kw=30, q_kvar=20))
    for at_s in (0.9, 20):
        assert [trace.plant[f"set.{key}"][row(at_s)] for key in ("p_kw", "q_kvar")] == pytest.approx([40, 10], abs=0.05)
    assert trace.frequency_hz[-1, 0] == pytest.approx(50 - 0.3, abs=0.001)
    (listed,) = site_tables(plant_from(tables))["genset"]
    assert (listed["governor"], listed["regulator"]) == ("base-load", "constant-var")


def test_a_base_load_set_starts_to_its_power_and_unloads_along_its_ramp_before_it_opens():
    tables = with_set(base_load=True, running=False, start_delay_s=0, ramp_s=10, r_pct=2)
    trace = trace_of(tables, 15, DieselStart(start_s=0.5), DieselStop(start_s=10))
    p_kw, running = trace.plant["set.p_kw"], trace.plant["set.running"]
    assert (p_kw[row(9.9)], trace.frequency_hz[row(9.9), 0]) == pytest.approx((40, 50.4), abs=0.05)
    assert p_kw[row(12)] - p_kw[row(13)] == pytest.approx(10, abs=0.3)  # 100 kW in 10 s
    assert np.flatnonzero(running)[-1] / 100 == pytest.approx(14, abs=0.06)


def test_a_base_load_set_that_is_left_alone_slows_by_its_swing_equation_and_trips():
    plant = trace_of(with_set(base_load=True), 7, DerTrip(start_s=1)).plant
    # 20 kW are missing, so it loses 20 % of its speed in 2 H × 0.2 / 0.2 = 4 s.
    assert plant["set.tripped"].argmax() / 100 == pytest.approx(1 + 4, abs=0.1)


@pytest.mark.parametrize("fidelity", FIDELITIES)
def test_stages_shed_in_turn_until_the_frequency_is_back_above_them(fidelity):
    """100 kW gives 49.4 Hz. After the first stage 75 kW gives 49.65 Hz, so the second does not run out."""
    tables = one_inverter(model="power", shedding=STAGES)
    trace = trace_of(tables, 3, LoadStep(start_s=1, p_kw=60), fidelity=fidelity)
    # Through the lags of the droop and of the relay, 32 and 40 ms, 0.5 of the 0.6 Hz shows after 0.116 s.
    assert load_shedding(trace) == [{"time_s": pytest.approx(1.43, abs=0.025), "load": "load", "shed_pct": 25}]
    assert (trace.p_kw[-1, 0], trace.frequency_hz[-1, 0]) == pytest.approx((75, 49.65), abs=0.01)


def test_a_frequency_that_stays_low_takes_every_stage_and_the_load_stays_off():
    plant = start(one_inverter(shedding=STAGES), fidelity="phasor")
    plant.command(0, Setpoint(-40e3, 0))
    plant.advance(2)
    plant.command(0, Setpoint(40e3, 0))
    plant.advance(3)
    trace = plant.take_trace()
    assert [each["shed_pct"] for each in load_shedding(trace)] == [25, 50]
    assert (trace.p_kw[-1, 0], trace.frequency_hz[-1, 0]) == pytest.approx((20, 50.2), abs=0.01)


def test_a_collapsed_voltage_blocks_the_relay():
    plant = start(one_inverter(shedding=STAGES), ShortCircuit(start_s=0, resistance_pu=0.1), fidelity="phasor")
    plant.command(0, Setpoint(-100e3, 0))
    plant.advance(2)
    trace = plant.take_trace()
    assert trace.frequency_hz[-1, 0] < 49 and not load_shedding(trace)


@pytest.mark.parametrize(("fidelity", "model"), [("dq", {}), ("phasor", {}), ("phasor", {"regfm_b1": {}})])
def test_an_inverter_that_begins_off_gives_nothing_until_it_starts_and_then_shares_by_its_droop(fidelity, model):
    tables = with_spare(p_kw=20, **model)
    assert initial_setpoints(plant_from(tables))[1] == Setpoint(20e3, 0)
    trace = trace_of(tables, 3, DerStart(target="spare", start_s=0.5), fidelity=fidelity)
    assert not trace.running[: row(0.5), 1].any() and np.abs(trace.p_kw[: row(0.5), 1]).max() < 1e-6
    assert trace.frequency_hz[: row(0.5)] == pytest.approx(50, abs=1e-4)
    assert trace.p_kw[-1, 1] == pytest.approx(10, abs=0.3) and trace.p_kw[:, 1].max() < 20
    assert trace.frequency_hz[-1] == pytest.approx(50.1, abs=0.003)


def test_a_battery_that_is_off_does_not_trip_for_being_under_its_least_power():
    tables = with_spare(p_kw=40, p_min_kw=10, battery={"energy_kwh": 100})
    trace = trace_of(tables, 16, DerStart(target="spare", start_s=12), fidelity="phasor")
    assert trace.running[-1].all() and trace.p_kw[-1, 1] == pytest.approx(20, abs=0.5)


def test_a_set_carries_the_site_until_the_only_inverter_starts():
    tables = with_set(voltage_pu=1)
    tables["inverter"][0]["running"] = False
    trace = trace_of(tables, 12, DerStart(start_s=1))
    # The set gives 40 kW for each hertz and the inverter 100, and 20 kW are missing.
    assert trace.frequency_hz[[row(0.9), -1], 0] == pytest.approx([50 - 20 / 40, 50 - 20 / 140], abs=0.002)


def test_pv_that_begins_off_gives_its_power_from_its_start_to_its_end():
    tables = one_inverter() | {"pv": [{"name": "roof", "bus": "bus", "rating_kva": 50, "p_kw": 30, "running": False}]}
    trace = trace_of(tables, 3, PvStart(start_s=1, duration_s=1), fidelity="phasor")
    rows = [0, row(0.9), row(1.9), -1]
    assert trace.plant["roof.p_kw"][rows] == pytest.approx([0, 0, 30, 0], abs=0.01)
    assert trace.frequency_hz[rows, 0] == pytest.approx([50, 50, 50.3, 50], abs=0.001)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (with_set(base_load=True, droop_pct=0), "holds no frequency"),
        (with_set(constant_var=True, voltage_pu=1), "holds no voltage"),
        (with_set(base_load=True) | {"inverter": with_spare()["inverter"][1:]}, r"nothing holds the frequency and"),
        (with_spare(start_voltage_pu=1), "give q_kvar instead"),
        (one_inverter(shedding=[{"below_hz": 59}]), r"load\[load\].shedding: below_hz is 59"),
        (one_inverter(shedding=[{"below_hz": 49}, {"below_hz": 48}]), "add up to 200 %"),
    ],
)
def test_what_cannot_be_is_refused_with_its_cause(tables, message):
    with pytest.raises(InputError, match=message):
        start(tables)
