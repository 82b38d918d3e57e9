"""DPsim as the plant."""

import contextlib

import numpy as np
import pytest

from akooc import InputError, bench
from firmware_bridge.modbus.inverters import Setpoint
from hil.faults.plant import LoadStep
from hil.plant.build import build_plant, initial_setpoints
from hil.simulators.adapter import ExternalPlant
from hil.simulators.registry import find_simulator

pytest.importorskip("dpsimpy", reason="the dpsim extra is not installed")


def plant_of(name, settings=()):
    return bench.scenario(plant=name, duration_s=1, plant_set=dict(settings)).spec


def started(spec, faults=()):
    return ExternalPlant(find_simulator("dpsim", "test"), spec, faults, seed=0)


def test_it_settles_where_the_bench_s_own_model_does_and_leaves_nothing_behind(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    spec = plant_of("dpsim-inertia", {"simulator.options.der.DER1.inertia_s": 0.5})
    step = [LoadStep(target="works", start_s=0.0, p_kw=300, q_kvar=200)]
    traces = []
    for plant in (started(spec, step), build_plant(spec, step, seed=0)):
        own = initial_setpoints(spec)[1]
        plant.command(1, Setpoint(own.p_w + 100e3, own.q_var + 100e3))
        plant.advance(0.6)
        traces.append(plant.take_trace())
    theirs, ours = traces
    assert theirs.frequency_hz[-1] == pytest.approx(ours.frequency_hz[-1], abs=0.005)
    assert theirs.voltage_pu[-1] == pytest.approx(ours.voltage_pu[-1], abs=0.005)
    assert theirs.p_kw[-1] == pytest.approx(ours.p_kw[-1], rel=0.02)
    assert theirs.q_kvar[-1] == pytest.approx(ours.q_kvar[-1], rel=0.02)
    assert not list(tmp_path.iterdir()) and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kept", [True, False])
def test_a_new_setpoint_makes_no_bump_though_dpsim_zeroes_the_states(kept, monkeypatch):
    spec = plant_of("dpsim-virtual")
    plant, own = started(spec), initial_setpoints(spec)[0]
    if not kept:
        monkeypatch.setattr("hil.simulators.dpsim.system.state_kept", contextlib.nullcontext)
    plant.command(0, Setpoint(own.p_w + 1, own.q_var + 1))
    plant.advance(0.02)
    assert np.ptp(plant.take_trace().voltage_pu[:, 0]) < 1e-4 if kept else plant.take_trace().voltage_pu.min() < 0.8


def test_a_single_phase_load_unbalances_the_voltage_as_symmetrical_components_say():
    """Behind a line that is far weaker than the inverter, V2 / V1 = |Z| / |3 R + 2 Z|."""
    settings = {
        "line.line12.r_ohm": 20,
        "line.line12.x_ohm": 20,
        "line.line23.r_ohm": 20,
        "line.line23.x_ohm": 20,
        "load.homes.p_kw": 0.001,
        "load.homes.q_kvar": 0,
        "load.works.p_kw": 2,
    }
    trace = started(plant_of("dpsim-unbalanced", settings)).take_trace()
    z, r = 10 + 10j, 480**2 / 3 / 2000  # the two lines in parallel, and the load
    assert trace.plant["works.unbalance_pct"][0] == pytest.approx(100 * abs(z / (3 * r + 2 * z)), rel=0.05)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"simulator.options.der": {"DER9": {"inertia_s": 1}}}, "no inverter is named 'DER9'"),
        ({"simulator.options.unbalanced": [{"load": "pump", "phases": [1, 0, 0]}]}, "'pump' is no load"),
        ({"simulator.options.unbalanced": [{"load": "base", "phases": [0, 0, 0]}]}, "are all 0"),
        ({"simulator.options.steps_per_s": 2500}, "12.5 steps in 5 ms"),
        ({"load.base.q_kvar": -5}, "no leading load"),
        ({"load.base.model": "power"}, r"load\[base\].model: the DPsim adapter has no such setting"),
    ],
)
def test_what_it_cannot_stand_for_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        started(plant_of("dpsim-ring", settings))
