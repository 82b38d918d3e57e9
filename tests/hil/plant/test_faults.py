import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from akooc import bench
from akooc._files.errors import InputError
from firmware_bridge.modbus.inverters import Setpoint
from hil.faults import KINDS
from hil.faults.plant import DerTrip, GridTie, LineOpen, LoadPulse, LoadRamp, LoadStep, Overload, ShortCircuit
from hil.plant.flows import flows
from hil.plant.spec import plant_from
from tests.hil.plant.plants import FIDELITIES, builtin, equipped, everything, one_inverter, row, start, trace_of

both = pytest.mark.parametrize("fidelity", FIDELITIES)
RATINGS_KVA = np.array([45, 45, 34, 34])
EARLY_STEP = LoadStep(target="load3", start_s=0, p_kw=60, q_kvar=30)


def loading(trace):
    return np.hypot(trace.p_kw, trace.q_kvar) / trace.voltage_pu / RATINGS_KVA


def assert_back_at_the_start(trace):
    assert trace.p_kw[-1] == pytest.approx(trace.p_kw[0], abs=0.05)
    assert trace.voltage_pu[-1] == pytest.approx(trace.voltage_pu[0], abs=1e-3)


@both
@pytest.mark.parametrize(
    ("fault", "expected_kw"),
    [
        (LoadStep(start_s=0.2, duration_s=0.5, p_kw=30), {0.2: 40, 0.25: 70, 0.7: 70, 0.75: 40}),
        (LoadStep(start_s=0, pct=-25), {0.05: 30}),
        (LoadStep(start_s=0), {0.05: 60}),
        (LoadStep(start_s=0, p_kw=-100), {0.2: 0}),
        (LoadRamp(start_s=0.1, duration_s=0.8, ramp_s=0.4, p_kw=20), {0.1: 40, 0.2: 45, 0.5: 60, 0.9: 60, 1: 40}),
        (
            LoadPulse(start_s=0.1, duration_s=0.65, period_s=0.3, duty_pct=33.4, p_kw=20),
            {0.19: 60, 0.3: 40, 0.49: 60, 0.6: 40, 0.75: 60, 0.79: 40},
        ),
        (Overload(start_s=0.1, duration_s=0.5, loading_pu=1.3), {0.5: 130, 1: 40}),
    ],
)
def test_load_faults_draw_what_they_state(fault, expected_kw, fidelity):
    p_kw = trace_of(one_inverter(), 1, fault, fidelity=fidelity).p_kw[:, 0]
    assert {time_s: p_kw[row(time_s)] for time_s in expected_kw} == pytest.approx(expected_kw, abs=0.3)


def test_kilowatts_are_shared_among_several_loads_by_their_size():
    tables = one_inverter()
    tables["load"] += [{"name": "small", "bus": "bus", "p_kw": 10}, {"name": "spared", "bus": "bus", "p_kw": 5}]
    plant = start(tables, LoadStep(target="load", also=["small"], start_s=0, p_kw=10))
    plant.advance(0.2)
    assert flows(plant.circuit).drawn_kva == pytest.approx({"load": 48, "small": 12, "spared": 5}, abs=0.01)
    with pytest.raises(InputError, match=r"also: .*'lod1'"):
        bench.scenario("four-bus-steady", fault=[{"kind": "load-step", "also": ["lod1"], "start_s": 0}])


@both
@pytest.mark.parametrize("name", ["four-bus", "four-bus-stiff", "four-bus-steep"])
@pytest.mark.parametrize(("bus", "duration_s"), [("bus3", 0.1), ("bus1", 0.5)])
def test_inverters_ride_through_a_short_circuit_at_their_current_limit(name, bus, duration_s, fidelity):
    trace = trace_of(name, 1.5, ShortCircuit(target=bus, start_s=0.1, duration_s=duration_s), fidelity=fidelity)
    during = slice(row(0.15), row(0.1 + duration_s))
    assert trace.voltage_pu[during].min() < 0.45
    assert loading(trace)[during].max() == pytest.approx(1.55, abs=0.08)  # with the filter capacitor's share
    assert trace.voltage_pu.max() < 1.2
    assert_back_at_the_start(trace)


@both
def test_a_long_overload_winds_nothing_up(fidelity):
    trace = trace_of("four-bus-stiff", 3.5, Overload(start_s=0.1, duration_s=2, loading_pu=2.5), fidelity=fidelity)
    assert loading(trace)[row(2)] == pytest.approx([1.5] * 4, abs=0.05)
    assert trace.voltage_pu[row(2.12) :].max() < 1.05
    assert_back_at_the_start(trace)


@both
def test_a_tripped_der_returns_without_a_surge_and_on_its_initial_setpoints(fidelity):
    plant = start("four-bus", DerTrip(target="DER2", start_s=0.2, duration_s=1), fidelity=fidelity)
    plant.command(1, Setpoint(30_000, 5_000))
    plant.advance(1.1)
    (seen,) = plant.terminals(0.03)
    assert plant.running.tolist() == [True, False, True, True]
    assert seen["current_a"][1] == 0
    assert seen["frequency_hz"][1] == pytest.approx(seen["frequency_hz"][0], abs=1e-3)
    plant.advance(2.5)
    trace = plant.take_trace()
    assert np.flatnonzero(~trace.running[:, 1])[[0, -1]].tolist() == [row(0.21), row(1.2)]
    assert loading(trace)[row(1.2) :, 1].max() < 0.4
    assert_back_at_the_start(trace)


@both
def test_inverters_black_start_after_all_have_tripped(fidelity):
    trace = trace_of("four-bus", 2, DerTrip(start_s=0.1, duration_s=0.3), fidelity=fidelity)
    assert trace.voltage_pu[row(0.35)].max() < 1e-3
    assert_back_at_the_start(trace)


@both
def test_a_line_within_one_island_recloses_at_once(fidelity):
    plant = start(
        "four-bus", LineOpen(target="line23", start_s=0.1, duration_s=0.4, max_angle_deg=1), fidelity=fidelity
    )
    plant.advance(0.49)
    assert not plant.closed("line23")
    assert flows(plant.circuit).sent_kva["line23"] == 0
    plant.advance(0.5)
    assert plant.closed("line23")


@both
@pytest.mark.parametrize(("max_angle_deg", "waits"), [(10, True), (180, False)])
def test_two_islands_rejoin_when_the_synchro_check_allows(max_angle_deg, waits, fidelity):
    split = [LineOpen(target=n, start_s=0.1, duration_s=0.7, max_angle_deg=max_angle_deg) for n in ("line23", "line41")]
    plant = start("four-bus", EARLY_STEP, *split, fidelity=fidelity)
    plant.advance(0.81)
    assert plant.closed("line23") != waits
    plant.advance(3)
    trace = plant.take_trace()
    assert trace.frequency_hz[row(0.8), 0] - trace.frequency_hz[row(0.8), 2] > 0.5
    assert plant.closed("line23") and plant.closed("line41")
    assert np.ptp(trace.frequency_hz[-1]) < 1e-3
    assert (trace.voltage_pu[row(0.8) :].min() > 0.8) == waits


@both
def test_the_grid_closes_in_phase_and_sets_the_frequency(fidelity):
    tie = GridTie(target="bus2", start_s=0.8, duration_s=1.2, offset_hz=0.05, voltage_pu=0.92)
    plant = start("four-bus", EARLY_STEP, tie, fidelity=fidelity)
    plant.advance(1.9)
    assert plant.grid_tied
    plant.advance(3)
    trace = plant.take_trace()
    assert not plant.grid_tied
    assert loading(trace)[row(0.8) : row(2)].max() < 1.1 * loading(trace)[row(0.8)].max()
    assert trace.frequency_hz[row(1.9)] == pytest.approx([60.05] * 4, abs=1e-3)
    assert trace.frequency_hz[-1] == pytest.approx(trace.frequency_hz[row(0.8)], abs=1e-3)


@both
def test_opening_the_grid_breaker_islands_a_tied_plant(fidelity):
    tables = everything()
    tables["grid"][0]["closed"] = True
    plant = start(tables, LineOpen(target="utility", start_s=0.1), fidelity=fidelity)
    assert plant.grid_tied
    plant.advance(1)
    assert not plant.grid_tied
    assert plant.take_trace().frequency_hz[-1, 0] < 49.8


@both
def test_pv_stops_in_an_island_that_nothing_forms(fidelity):
    tables = everything()
    tables["pv"][0] |= {"rating_kva": 60, "p_kw": 50, "q_kvar": 12}  # a match for the island's load
    plant = start(tables, *(LineOpen(target=name, start_s=0.1) for name in ("ab", "CB")), fidelity=fidelity)
    plant.advance(0.6)
    assert abs(flows(plant.circuit).voltage_pu["b"]) < 0.01


@st.composite
def plant_faults(draw, spec):
    kind = draw(st.sampled_from([kind for kind in KINDS.values() if kind.__module__ == LineOpen.__module__]))
    target = draw(st.sampled_from(("all", *spec.names(kind.aimed_at))))
    severity = {key: draw(st.floats(low, high)) for key, (low, high) in kind.severity.items()}
    return kind(target=target, start_s=draw(st.floats(0, 0.5)), duration_s=draw(st.floats(0.001, 0.5)), **severity)


@both
@settings(max_examples=30)
@given(faults=st.lists(plant_faults(plant_from(builtin("four-bus"))), max_size=5))
def test_any_mix_of_faults_leaves_four_bus_as_it_was(faults, fidelity):
    closing = [f.model_copy(update={"max_angle_deg": 180}) if isinstance(f, LineOpen) else f for f in faults]
    assert_back_at_the_start(trace_of("four-bus", 2.5, *closing, fidelity=fidelity))


@both
@settings(max_examples=30)
@given(faults=st.lists(plant_faults(plant_from(everything())), max_size=5))
def test_no_mix_of_faults_breaks_the_solver(faults, fidelity):
    voltage_pu = trace_of(everything(), 1.5, *faults, fidelity=fidelity).voltage_pu
    assert np.isfinite(voltage_pu).all()
    assert (
        voltage_pu[row(1.4) :].max() < 1.5
    )  # a current that is cut into the capacitor may ring far higher, for a while


@settings(max_examples=30)
@given(faults=st.lists(plant_faults(plant_from(equipped())), max_size=5))
def test_real_equipment_comes_to_rest_after_any_mix_of_faults(faults):
    trace = trace_of(equipped(), 6, *faults, fidelity="phasor")
    assert all(np.isfinite(column).all() for column in trace.plant.values())
    assert trace.voltage_pu[row(5.5) :].max() < 1.1 and np.ptp(trace.frequency_hz[row(5.5) :], axis=0).max() < 0.2
