"""Diesel sets, against their block diagram and their relay's settings."""

import numpy as np
import pytest

from firmware_bridge.modbus.inverters import Setpoint
from hil.faults.plant import DerTrip, DieselStart, DieselStop, DieselTrip, LoadStep
from tests.hil.plant.plants import FIDELITIES, one_inverter, row, start, trace_of


def with_set(**diesel):
    tables = one_inverter(p_kw=60, model="power") | {"fidelity": "phasor"}
    tables["inverter"][0]["coupling"] = {"r_pct": 0, "x_pct": 15}
    return tables | {"diesel": [{"name": "set", "bus": "bus", "rating_kva": 100, "p_kw": 40, "r_pct": 0, **diesel}]}


@pytest.mark.parametrize("droop_pct", [0, 5])
def test_degov_follows_its_block_diagram_with_a_true_dead_time(droop_pct):
    """The reference inverts the transfer function numerically, with the dead time as exp(-sT)."""
    tables = with_set(droop_pct=droop_pct, degov={}, inertia_s=1, damper_pu=0, p_kw=60, x_pct=1)
    tables["load"][0]["model"] = "impedance"
    plant = start(tables, DerTrip(start_s=0), LoadStep(start_s=0, p_kw=10), step_s=2e-4)
    speed = []
    for k in range(1, 101):
        plant.advance(0.02 * k)
        speed.append(plant.circuit.diesels["speed"][0])
    s = 0.5 + 1j * np.arange(0.05, 2000, 0.1)
    governor = 20 * (1 + 0.2 * s) * (1 + 0.25 * s) / (1 + 0.01 * s + 0.0002 * s**2)
    governor /= s * (1 + 0.009 * s) * (1 + 0.0384 * s)
    response = -0.1 / s / (2 * s + governor / (1 + droop_pct / 100 * governor) * np.exp(-0.024 * s))
    expected = (np.exp(0.02 * np.arange(1, 101)[:, None] * s) @ response).real * 0.1 / np.pi
    assert speed == pytest.approx(expected, abs=0.02 * np.abs(expected).max())


@pytest.mark.parametrize("fidelity", FIDELITIES)
def test_an_isochronous_set_takes_every_load_change_and_holds_its_voltage(fidelity):
    tables = with_set(droop_pct=0, frequency_hz=49.97, regulator_ki=10, regulator_s=0.5, voltage_pu=1.01, r_pct=2)
    tables["inverter"][0]["coupling"]["r_pct"] = 3
    trace = trace_of(tables, 25, LoadStep(start_s=0.1, p_kw=20, q_kvar=20), fidelity=fidelity)
    assert trace.frequency_hz[[0, -1], 0] == pytest.approx(49.97, abs=1e-3)
    assert trace.plant["set.p_kw"][[0, -1]] == pytest.approx([40, 60], abs=0.1)
    assert trace.plant["load.voltage_pu"][[0, -1]] == pytest.approx(1.01, abs=1e-4)


def test_a_regulator_with_droop_gives_rated_q_for_that_much_voltage():
    tables = with_set(regulator_ki=10, regulator_s=0.5, voltage_pu=1.0, voltage_droop_pct=4)
    plant = trace_of(tables, 15, LoadStep(start_s=0.1, q_kvar=30)).plant
    assert plant["set.q_kvar"][[0, -1]] == pytest.approx(100 * (1 - plant["load.voltage_pu"][[0, -1]]) / 0.04, abs=0.02)


def test_reverse_power_trips_after_its_delay_and_stays_latched_until_a_start():
    plant = start(with_set(droop_pct=0, reverse_power={}, start_delay_s=1), DieselStart(start_s=16))
    plant.command(0, Setpoint(100_000, 0))
    plant.advance(17.5)
    columns = plant.take_trace().plant
    tripped_at = columns["set.tripped"].argmax()
    reversed_at = np.flatnonzero(columns["set.p_kw"][:tripped_at] > -8)[-1] + 1
    assert (tripped_at - reversed_at) / 100 == pytest.approx(5, abs=0.025)
    assert columns["set.p_kw"][tripped_at - 1] == pytest.approx(-12, abs=0.1)
    assert not columns["set.running"][tripped_at : row(17)].any() and columns["set.running"][-1]


@pytest.mark.parametrize("governor", [{}, {"degov": {}}])
def test_a_set_starts_and_stops_without_a_bump_and_trips_with_one(governor):
    tables = with_set(running=False, start_delay_s=1, ramp_s=4, **governor)
    events = DieselStart(start_s=1), DieselStop(start_s=8, duration_s=3), DieselTrip(start_s=18)
    plant = trace_of(tables, 19, *events).plant
    p_kw, switched = plant["set.p_kw"], np.flatnonzero(np.diff(plant["set.running"])) / 100
    assert p_kw[row(7.9)] == pytest.approx(40 * 50 / (50 + 20), abs=0.3)  # its 40 kW, less what the droops give back
    assert switched == pytest.approx([2, 8 + 4 * p_kw[row(8)] / 100, 12, 18], abs=0.02)
    assert np.abs(np.diff(p_kw[: row(18)])).max() < 5 and np.diff(p_kw)[row(18)] < -28


def test_an_overloaded_set_stalls_and_trips_at_20_pct_under_speed():
    tables = with_set(degov={}, inertia_s=1, damper_pu=0, p_kw=60, x_pct=1)
    tables["load"][0]["model"] = "impedance"
    plant = trace_of(tables, 2, DerTrip(start_s=0), LoadStep(start_s=0, p_kw=100)).plant
    assert plant["set.tripped"].argmax() / 100 == pytest.approx(2 * 1 * 0.2 / (1.6 - 1.1), abs=0.1)  # 2H Δω / ΔP
