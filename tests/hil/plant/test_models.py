import math

import numpy as np
import pytest

from akooc._files.errors import InputError, LinkError
from firmware_bridge.modbus.inverters import Setpoint
from hil.faults.plant import DerTrip, LineOpen, LoadPulse, LoadRamp, LoadStep, ShortCircuit
from hil.plant.build import initial_setpoints, plant_modes
from hil.plant.flows import flows
from hil.plant.spec import plant_from
from tests.hil.plant.plants import FIDELITIES, PAPER_STEP, builtin, everything, one_inverter, rms, row, start, trace_of

both = pytest.mark.parametrize("fidelity", FIDELITIES)


def test_four_bus_ends_where_an_independent_model_does():
    trace = trace_of("four-bus", 6, PAPER_STEP)
    assert trace.frequency_hz[-1] - 60 == pytest.approx([-0.487] * 4, rel=0.003)
    assert rms(trace.voltage_pu[-1] - 1) == pytest.approx(0.0493, rel=0.003)


def test_steep_droops_move_the_frequency_by_3_3_hz():
    assert trace_of("four-bus-steep", 2, PAPER_STEP).frequency_hz[-1] == pytest.approx([56.7] * 4, abs=0.05)


@pytest.mark.parametrize("name", ["four-bus", "four-bus-stiff"])
def test_halving_the_step_hardly_changes_the_trace(name):
    whole, half = (trace_of(name, 1.5, PAPER_STEP, step_s=step_s) for step_s in (1e-4, 5e-5))
    assert 0 < np.abs(whole.frequency_hz - half.frequency_hz).max() < 2e-3
    assert np.abs(whole.voltage_pu - half.voltage_pu).max() < 1e-3


def test_the_two_fidelities_agree_on_the_slow_dynamics():
    dq, phasor = (trace_of("four-bus", 2, PAPER_STEP, fidelity=fidelity) for fidelity in FIDELITIES)
    assert rms((dq.frequency_hz - phasor.frequency_hz)[row(0.9) :]) < 0.03 * 0.487
    assert rms((dq.voltage_pu - phasor.voltage_pu)[row(0.9) :]) < 0.03 * 0.0493


def _tied():
    tables = everything()
    tables["grid"][0]["closed"] = True
    return tables


def _all_dispatched():
    tables = everything()
    for der in tables["inverter"]:
        der["p_kw"] = 0
    return tables


def _angle_droop():
    tables = everything()
    tables["inverter"][0]["droop"] = {"angle_rad": 2, "angle_tau_s": 8, "voltage_pct": 50, "voltage_tau_s": 2}
    tables["inverter"][0]["start_voltage_pu"] = 1.01
    return tables


@both
@pytest.mark.parametrize("make", [everything, _tied, _all_dispatched, _angle_droop])
def test_a_plant_starts_in_steady_state(make, fidelity):
    trace = trace_of(make(), 0.5, fidelity=fidelity)
    assert np.ptp(trace.p_kw, axis=0).max() < 1e-3
    assert np.ptp(trace.voltage_pu, axis=0).max() < 1e-5


def test_four_bus_starts_at_60_hz_with_power_shared_by_droop():
    setpoints, trace = initial_setpoints(plant_from(builtin("four-bus"))), trace_of("four-bus", 0)
    assert trace.time_s.tolist() == [0]
    assert trace.frequency_hz[0] == pytest.approx([60] * 4, abs=1e-9)
    assert [s.p_w for s in setpoints] == pytest.approx(1000 * trace.p_kw[0])
    assert [s.q_var for s in setpoints] == [0] * 4
    assert setpoints[0].p_w / setpoints[2].p_w == pytest.approx(4.5 / 3.4, rel=1e-4)


@both
def test_stated_setpoints_start_the_plant_off_nominal_frequency(fidelity):
    tables = one_inverter()
    tables["inverter"][0]["p_kw"] = 10
    assert trace_of(tables, 0.1, fidelity=fidelity).frequency_hz[-1, 0] == pytest.approx(
        50 * (1 - 0.02 * 0.3), abs=1e-4
    )


@both
@pytest.mark.parametrize("make", [everything, _tied])
def test_power_balances_after_a_disturbance(make, fidelity):
    plant = start(make(), LoadStep(start_s=0.1, pct=40), fidelity=fidelity)
    plant.advance(6)
    state = flows(plant.circuit)
    supplied, drawn = sum(state.supplied_kva.values()).real, sum(state.drawn_kva.values()).real
    assert state.losses_kw > 1
    assert supplied == pytest.approx(drawn + state.losses_kw, abs=0.01)


@both
def test_a_setpoint_moves_frequency_and_voltage_along_the_droops(fidelity):
    plant = start(one_inverter(model="power"), fidelity=fidelity)
    plant.command(0, Setpoint(p_w=60_000, q_var=20_000))
    plant.advance(1)
    trace = plant.take_trace()
    assert trace.frequency_hz[-1, 0] == pytest.approx(50 * (1 + 0.02 * 0.2), abs=1e-4)
    assert trace.voltage_pu[-1, 0] == pytest.approx(1 + 0.05 * 0.2, abs=1e-4)


@both
def test_droop_4_follows_its_time_constants(fidelity):
    tables = one_inverter(model="power")
    tables["inverter"][0]["droop"] = {"angle_rad": 2, "angle_tau_s": 2, "voltage_pct": 20, "voltage_tau_s": 1}
    plant = start(tables, fidelity=fidelity)
    plant.command(0, Setpoint(p_w=90_000, q_var=10_000))
    plant.advance(1)
    trace = plant.take_trace()
    assert math.tau * (trace.frequency_hz[-1, 0] - 50) == pytest.approx(2 * 0.5 / 2 * math.exp(-1 / 2), rel=0.01)
    assert trace.voltage_pu[-1, 0] - 1 == pytest.approx(0.2 * 0.1 * (1 - math.exp(-1)), rel=0.01)


@both
@pytest.mark.parametrize(
    ("model", "recovered"), [("impedance", 0), ("power", 1), ("recovering", 1 - math.exp(-(0.96**2)))]
)
def test_each_load_model_answers_a_sag_in_its_own_way(model, recovered, fidelity):
    plant = start(one_inverter(model=model, recovery_s=1), fidelity=fidelity)
    plant.command(0, Setpoint(p_w=40_000, q_var=-80_000))
    plant.advance(1)
    assert plant.take_trace().p_kw[-1, 0] == pytest.approx(40 * (0.96**2 + recovered * (1 - 0.96**2)), abs=0.02)


@both
def test_a_diesel_shares_a_step_by_its_governor_and_pv_keeps_its_power(fidelity):
    plant = start(everything(), LoadStep(target="heater", start_s=0.1, p_kw=100), fidelity=fidelity)
    plant.advance(6)
    fall, supplied = 1 - plant.take_trace().frequency_hz[-1, 0] / 50, flows(plant.circuit).supplied_kva
    assert supplied["genset"].real - 40 == pytest.approx(100 * fall / 0.05, rel=0.05)  # less its copper loss
    assert supplied["roof"] == pytest.approx(35 + 5j, abs=0.01)


@both
def test_terminals_are_rms_phasors_at_the_middle_of_the_window(fidelity):
    tables = one_inverter()
    tables["inverter"][0]["p_kw"] = -60  # 100 kW short, so 1 Hz low
    plant, angles = start(tables, fidelity=fidelity), []
    for time_s in (0, 1 / 60, 0.25 + 1 / 60):
        plant.advance(time_s)
        (seen,) = plant.terminals(1 / 30)
        assert abs(seen["voltage_v"][0]) == pytest.approx(400 / math.sqrt(3), rel=1e-4)
        assert 3 * seen["voltage_v"][0] * seen["current_a"][0].conjugate() == pytest.approx(40_000, rel=2e-4)
        assert seen["frequency_hz"][0] == pytest.approx(49, abs=1e-3)
        angles.append(np.angle(seen["voltage_v"][0] * np.exp(1j * math.tau * (time_s - 1 / 60))))
    assert angles == pytest.approx([0] * 3, abs=3e-4)


@both
def test_earlier_windows_are_those_that_were_seen_when_they_ended(fidelity):
    plant, seen = start("four-bus", LoadRamp(start_s=0.1, ramp_s=0.6), fidelity=fidelity), []
    for end_s in 0.5 + np.arange(-3, 4) / 240:  # the plant's history wraps at 0.5 s
        plant.advance(end_s)
        seen += plant.terminals(1 / 240).tolist()
    assert np.array(plant.terminals(1 / 240, 7).tolist()) == pytest.approx(np.array(seen), rel=1e-9)
    assert abs(seen[-1][0][1] / seen[-2][0][1] - 1) > 1e-4


@both
def test_the_trace_does_not_depend_on_how_time_is_split(fidelity):
    faults = (
        LoadRamp(start_s=0.1, ramp_s=0.3),
        LoadPulse(start_s=0.2, period_s=0.07),
        ShortCircuit(target="bus2", start_s=0.3, duration_s=0.05),
        DerTrip(target="DER4", start_s=0.4, duration_s=0.2),
        LineOpen(start_s=0.7, duration_s=0.1),
    )
    whole = trace_of("four-bus", 3, *faults, ambient=0.01, fidelity=fidelity)
    plant, parts = start("four-bus", *faults, ambient=0.01, fidelity=fidelity), []
    for time_s in (*np.sort(np.random.default_rng(0).uniform(0, 3, 500)), 3):
        plant.advance(time_s)
        plant.terminals(0.03)
        parts.append(plant.take_trace())
    assert np.array_equal(np.concatenate([part.p_kw for part in parts]), whole.p_kw)
    assert np.concatenate([part.time_s for part in parts]).tolist() == [k / 100 for k in range(301)]


@both
def test_ambient_noise_has_its_size_and_correlation_time_and_follows_the_seed(fidelity):
    noise = trace_of(one_inverter(), 40, ambient=0.01, fidelity=fidelity).voltage_pu[:, 0] - 1
    assert noise.std() == pytest.approx(0.01, rel=0.1)
    assert np.corrcoef(noise[6:], noise[:-6])[0, 1] == pytest.approx(math.exp(-1), abs=0.08)
    same, other = (trace_of(one_inverter(), 1, ambient=0.01, fidelity=fidelity, seed=seed) for seed in (0, 1))
    assert np.array_equal(same.voltage_pu[:, 0] - 1, noise[:101])
    assert not np.array_equal(same.voltage_pu, other.voltage_pu)


def test_a_load_wanders_as_a_wiener_process():
    p_kw = trace_of(one_inverter(wander_pct=1), 20, fidelity="phasor").p_kw[:, 0]
    assert np.diff(p_kw).std() == pytest.approx(40 * 0.01 * math.sqrt(0.01), rel=0.06)


def test_the_swing_mode_against_a_grid_is_that_of_the_textbook():
    tables = one_inverter(p_kw=0)
    tables["inverter"][0] |= {"coupling": {"r_pct": 0, "x_pct": 20}, "power_filter_rad_s": 20}
    tables["grid"] = [{"name": "grid", "bus": "bus", "short_circuit_kva": 1e9, "closed": True}]
    # s² + ωc s + ωc σω / X = 0
    expected = max(np.roots([1, 20, 20 * 0.02 * math.tau * 50 / 0.2]), key=lambda root: root.imag)
    assert plant_modes(plant_from(tables), "phasor")[0].rate == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "as_printed",
    [
        {"filter_mh": 13.5},
        {"current_feedforward": 1.0},
        {"voltage_kp": 0.5, "voltage_ki": 523, "current_kp": 0.3, "current_ki": 635},
    ],
)
def test_the_other_readings_of_the_paper_are_refused_as_unstable(as_printed):
    tables = builtin("four-bus")
    tables["defaults"]["inverter"]["inner"] |= as_printed
    with pytest.raises(InputError, match=r"unstable on droop alone: a mode at .* Hz, mostly in"):
        start(tables)


def test_a_run_that_diverges_is_an_error_and_leaves_no_nan():
    plant = start(one_inverter(p_kw=0))
    plant.command(0, Setpoint(p_w=0, q_var=1e300))
    with pytest.raises(LinkError, match="diverged"):
        plant.advance(1)
    assert np.isfinite(plant.take_trace().voltage_pu).all()
    with pytest.raises(LinkError, match="not finite"):
        plant.command(0, Setpoint(p_w=math.nan, q_var=0))


def test_feeder_34_sags_as_an_independent_model_does():
    loads = [f"load{bus}" for bus in (2, 3, 4, 5, *range(9, 17), 22, 23, 25)]
    trace = trace_of(
        "feeder-34",
        29,
        LoadStep(target=loads[0], also=loads[1:], start_s=5.7, pct=30),
        ShortCircuit(target="bus26", start_s=16.2, duration_s=0.1),
        LineOpen(target="line25-26", start_s=16.3),
    )
    index = [rms([trace.voltage_pu[row(t)] - 1, trace.frequency_hz[row(t)] / 60 - 1]) for t in (16.1, 29)]
    assert index == pytest.approx([0.014, 0.076], rel=0.15)
