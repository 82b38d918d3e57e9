"""Inverter models, batteries, PV functions and motors, against closed forms and the standards' figures."""

import math

import numpy as np
import pytest
from scipy import signal

from firmware_bridge.modbus.inverters import Setpoint
from hil.faults.plant import GridTie, LoadStep, MotorStart, PvTrip, ShortCircuit
from hil.plant.build import plant_modes
from hil.plant.spec import plant_from
from tests.hil.plant.plants import FIDELITIES, equipped, one_inverter, row, start, trace_of

STIFF_GRID = [{"name": "grid", "bus": "bus", "short_circuit_kva": 1e8, "closed": True}]


def alone(p_kw=40, **inverter):
    tables = one_inverter(p_kw=p_kw) | {"fidelity": "phasor"}
    tables["inverter"][0] |= inverter
    return tables


def pair(**first):
    tables = alone(coupling={"r_pct": 0, "x_pct": 10})
    tables["inverter"] = [tables["inverter"][0] | first, tables["inverter"][0] | {"name": "other"}]
    return tables


def pv_on_a_grid(**functions):
    pv = {"name": "pv", "bus": "bus", "rating_kva": 100, "p_kw": 80, **functions}
    grid = STIFF_GRID[0] | {"closed": False}
    return alone(coupling={"r_pct": 3, "x_pct": 15}) | {"pv": [pv], "grid": [grid]}


@pytest.mark.parametrize("fidelity", FIDELITIES)
def test_a_plant_with_all_the_equipment_starts_at_rest(fidelity):
    trace = trace_of(equipped(), 1, fidelity=fidelity)
    assert np.ptp(trace.frequency_hz, axis=0).max() < 1e-5 and np.ptp(trace.voltage_pu, axis=0).max() < 1e-5
    assert max(np.ptp(column) for name, column in trace.plant.items() if "soc" not in name) < 0.01
    assert trace.frequency_hz[0] == pytest.approx([49.97, 49.97, 50])  # the isochronous set's island, and another


@pytest.mark.parametrize(("model", "alone_s", "tied_s"), [("regfm_a1", 0.171, 0.512), ("regfm_b1", 0.2, 0.4)])
def test_the_voltage_loop_lags_by_1_over_ki_alone_and_by_x_over_ki_mq_on_a_grid(model, alone_s, tied_s):
    for tables, column, lag_s in (
        (alone(0, **{model: {}}), "voltage_pu", alone_s),
        (alone(0, **{model: {}}) | {"grid": STIFF_GRID}, "q_kvar", tied_s),
    ):
        plant = start(tables)
        plant.command(0, Setpoint(0, 2000))
        plant.advance(5)
        values = getattr(plant.take_trace(), column)[:, 0]
        assert np.trapezoid((values[-1] - values) / (values[-1] - values[0]), dx=0.01) == pytest.approx(
            lag_s - (0.01 if model == "regfm_a1" else 0.02), rel=0.02
        )  # the mean delay, which a filter in the feedback shortens by its own


@pytest.mark.parametrize("fidelity", FIDELITIES)
def test_a_virtual_machine_follows_its_swing_equation(fidelity):
    plant = start(alone(regfm_b1={"inertia_s": 3}), fidelity=fidelity)
    plant.command(0, Setpoint(50_000, 0))
    plant.advance(1)
    trace = plant.take_trace()
    swing = [1, 50], np.polyadd(np.polymul([2 * 3, 1 / 0.02], [1, 50]), [100, 0])
    expected_hz = 50 * 0.1 * signal.step(swing, T=trace.time_s)[1]
    assert trace.frequency_hz[:, 0] - 50 == pytest.approx(expected_hz, abs=0.001)


def test_the_limit_loops_hand_the_excess_to_the_other_inverter():
    step = LoadStep(start_s=0.1, p_kw=50, q_kvar=40, duration_s=4)
    trace = trace_of(pair(regfm_a1={}, p_max_kw=30, q_max_kvar=10), 8, step)
    assert (trace.p_kw[row(4), 0], trace.q_kvar[row(4), 0]) == pytest.approx((30, 10), abs=0.02)
    assert trace.p_kw[-1] == pytest.approx([20, 20], abs=0.02)


@pytest.mark.parametrize(("p_kw", "gained_pct"), [(40, -100 * 40 / 0.95 / 3600), (-30, 100 * 30 * 0.95 / 3600)])
def test_a_battery_counts_its_energy_with_its_losses(p_kw, gained_pct):
    plant = start(alone(battery={"energy_kwh": 1}, p_kw=0, coupling={"r_pct": 3, "x_pct": 15}) | {"grid": STIFF_GRID})
    plant.command(0, Setpoint(1000 * p_kw, 0))
    plant.advance(3)
    soc_pct = plant.take_trace().plant["DER.soc_pct"]
    assert soc_pct[row(3)] - soc_pct[row(2)] == pytest.approx(gained_pct, rel=1e-3)
    assert plant.storage(0).soc_pct == soc_pct[-1]


@pytest.mark.parametrize(("sign", "end_pct", "limit"), [(1, 5, "discharge"), (-1, 95, "charge")])
def test_an_empty_or_full_battery_stops_whatever_its_setpoint(sign, end_pct, limit):
    plant = start(pair(battery={"energy_kwh": 1, "soc_pct": end_pct + sign * 4}))
    assert getattr(plant.storage(0), f"{limit}_w") == pytest.approx(80e3) and plant.storage(1) is None
    plant.command(0, Setpoint(sign * 100_000, 0))
    plant.advance(20)
    trace = plant.take_trace()
    assert trace.p_kw[-1, 0] == pytest.approx(0, abs=0.05) and trace.running.all()
    assert trace.plant["DER.soc_pct"][-1] == pytest.approx(end_pct, abs=0.05)
    assert trace.plant[f"DER.{limit}_limit_kw"][[0, -1]] == pytest.approx([80, 0], abs=0.05)


def test_an_empty_battery_that_nothing_relieves_trips():
    trace = trace_of(alone(battery={"energy_kwh": 1, "soc_pct": 8}), 10)
    assert trace.plant["DER.tripped"].tolist() == (~trace.running[:, 0]).tolist()
    assert trace.running[row(2), 0] and trace.plant["load.voltage_pu"][-1] < 0.01


def test_frequency_watt_and_volt_var_give_90_pct_of_their_curves_in_5_s():
    tables = pv_on_a_grid(frequency_watt={}, volt_var={})
    plant = trace_of(tables, 30, GridTie(start_s=0, offset_hz=0.536, voltage_pu=1.05)).plant
    for change, final in ((plant["pv.p_kw"] - 80, -100 * 0.5 / (50 * 0.05)), (plant["pv.q_kvar"], -44 / 2)):
        assert change[[row(5), -1]] == pytest.approx([0.9 * final, final], rel=0.01)


def test_pv_ceases_within_83_ms_and_is_back_to_80_pct_within_400():
    fault = ShortCircuit(start_s=0.1, duration_s=0.3, resistance_pu=0.25)
    plant = trace_of(pv_on_a_grid(ride_through={}), 1, fault).plant
    assert 0.3 < plant["load.voltage_pu"][row(0.3)] < 0.5
    assert np.abs(plant["pv.p_kw"][row(0.18) : row(0.4)]).max() < 1
    assert plant["pv.p_kw"][row(0.5)] < 0.8 * 80 < plant["pv.p_kw"][row(0.8)]
    assert plant["pv.running"].all()


@pytest.mark.parametrize(
    ("grid", "after_s"),
    [
        ({"voltage_pu": 1.21}, 0.16),
        ({"voltage_pu": 1.12}, 13),
        ({"voltage_pu": 0.87}, 21),
        ({"offset_hz": 2.9}, 0.16 + 0.12),
    ],
)
def test_pv_trips_at_the_standards_clearing_times(grid, after_s):
    """The phase-locked loop, 400/(s + 20)², takes 0.12 s to show 2 Hz of a step of 2.9."""
    plant = trace_of(pv_on_a_grid(ride_through={}), after_s + 0.5, GridTie(start_s=0, **grid)).plant
    assert plant["pv.tripped"].argmax() / 100 == pytest.approx(after_s, abs=0.05)
    assert plant["pv.p_kw"][-1] == pytest.approx(0, abs=0.01)


def test_tripped_pv_waits_for_a_fit_bus_and_then_ramps():
    tables = pv_on_a_grid(ride_through={"reconnect_s": 2, "ramp_s": 4})
    faults = PvTrip(start_s=0.1, duration_s=0.1), GridTie(start_s=0, voltage_pu=1.07, duration_s=3)
    tables["load"][0]["p_kw"], tables["inverter"][0]["p_kw"] = 80, 80
    p_kw = trace_of(tables, 8, *faults).plant["pv.p_kw"]
    assert p_kw[[row(4.9), row(7.1)]] == pytest.approx([0, 40], abs=4)


@pytest.mark.parametrize("voltage_pu", [1, 0.8])
def test_a_motor_draws_six_times_its_current_for_a_time_that_goes_with_1_over_v_squared(voltage_pu):
    tables = alone(coupling={"r_pct": 3, "x_pct": 15}, q_kvar=0, droop={"frequency_pct": 2, "voltage_pct": 15})
    tables["load"][0] |= {"q_kvar": 30, "motor": {}}
    tables["inverter"][0]["rating_kva"] = 0.1
    tables["grid"] = [STIFF_GRID[0] | {"voltage_pu": voltage_pu, "short_circuit_kva": 1e6}]
    plant = trace_of(tables, 3, MotorStart(start_s=0.5, duration_s=2)).plant
    kva = (plant["grid.p_kw"] + 1j * plant["grid.q_kvar"]) / voltage_pu**2
    locked = 6 * 50 * complex(0.3, math.sqrt(1 - 0.3**2))
    assert kva[[row(0.4), row(0.6), row(2.4), -1]] == pytest.approx([0, locked, 40 + 30j, 0], abs=0.5)
    assert (np.abs(kva) > 50.5).sum() / 100 == pytest.approx(1 / voltage_pu**2, abs=0.02)


def test_the_modes_include_the_voltage_loop():
    rates = [mode.rate for mode in plant_modes(plant_from(alone(0, regfm_a1={})))]
    assert min(rates, key=abs) == pytest.approx(max(np.roots([0.01, 1, 5.86])), rel=0.01)


def test_both_fidelities_hold_the_wecc_models_at_their_current_limits():
    fault = ShortCircuit(target="c", start_s=0.1, duration_s=0.3)
    for fidelity in FIDELITIES:
        trace = trace_of(equipped(), 0.4, fault, fidelity=fidelity)
        amps_pu = (np.hypot(trace.p_kw, trace.q_kvar) / trace.voltage_pu)[row(0.25) :, :2] / [150, 100]
        assert np.allclose(amps_pu, [2, 1.5], rtol=0.01)
