"""ANDES as the plant."""

import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

from akooc import InputError, bench
from akooc._files.builtin import builtin_files
from akooc._files.tables import with_settings
from akooc._files.toml import read_toml
from firmware_bridge.modbus.inverters import Setpoint
from hil.faults.plant import LoadStep
from hil.plant.build import build_plant, initial_setpoints
from hil.plant.spec import plant_from
from hil.simulators.adapter import ExternalPlant
from hil.simulators.registry import find_simulator

needs_andes = pytest.mark.skipif(find_spec("andes") is None, reason="the andes extra is not installed")
EVERYTHING = {  # laid over the mix of all four inverters
    "simulator.options.motors": [{"load": "load4", "pct": 60}],
    "diesel": [{"name": "set", "bus": "bus2", "rating_kva": 100, "p_kw": 40, "inertia_s": 1}],
}


def plant_of(name, settings=()):
    return plant_from(with_settings(read_toml(builtin_files("plants")[name]), dict(settings)))


def started(spec, faults=()):
    return ExternalPlant(find_simulator("andes", "test"), spec, faults, seed=0)


def after_a_change(spec, until_s, step_kw=70):
    """A load step, and 20 kW and 10 kvar more on every setpoint."""
    plant = started(spec, [LoadStep(target="load3", start_s=0.02, p_kw=step_kw, q_kvar=30)])
    plant.advance(0.05)
    setpoints = np.array([complex(own.p_w + 20e3, own.q_var + 10e3) for own in initial_setpoints(spec)])
    for der, setpoint in enumerate(setpoints):
        plant.command(der, Setpoint(setpoint.real, setpoint.imag))
    plant.advance(until_s)
    return plant.take_trace(), setpoints / 1000


@needs_andes
def test_the_controller_restores_an_island_of_all_four_models():
    step = {"kind": "load-step", "target": "load3", "start_s": 0.9, "p_kw": 70, "q_kvar": 30}
    limits = {"settling_s": 1.5, "steady_frequency_rms_hz": 0.02, "steady_voltage_rms_pu": 0.005}
    outcome = bench.run(
        bench.scenario(plant="andes-mixed", duration_s=5, fault=[step], limits=limits), droop_alone=True
    )
    assert outcome.verdict == "pass"
    assert outcome.droop_alone.metrics["steady_frequency_rms_hz"] > 0.4


@needs_andes
@pytest.mark.parametrize(("name", "true_over_stated"), [("andes-mixed", (1, 1)), ("andes-labelled", (1.75, 1.0375))])
def test_each_model_settles_on_its_droop_lines(name, true_over_stated):
    spec = plant_of(name)
    trace, setpoints = after_a_change(spec, 5.0)
    size = np.array([der.rating_kva for der in spec.ders])
    droop, (p_factor, q_factor) = spec.ders[0].droop, true_over_stated
    hz = 60 * droop.frequency_pct / 100 * (20 - p_factor * (trace.p_kw[-1] - trace.p_kw[0])) / size
    pu = droop.voltage_pct / 100 * (10 - q_factor * (trace.q_kvar[-1] - trace.q_kvar[0])) / size
    assert np.ptp(trace.frequency_hz[:3]) < 1e-6
    assert trace.p_kw[0] == pytest.approx(setpoints.real - 20, abs=0.01)
    assert trace.frequency_hz[-1] - 60 == pytest.approx(hz, rel=0.03)  # REGF3's droop goes with 1 / V²
    error = np.abs(trace.voltage_pu[-1] - trace.voltage_pu[0] - pu)
    assert (error < [1e-4, 1e-4, 1e-4, 4e-4]).all()  # REGCV2 holds only the d part of its voltage


@needs_andes
@pytest.mark.parametrize(("name", "settings"), [("andes-ieee14-machine", {}), ("andes-mixed", EVERYTHING)])
def test_andes_starts_where_the_bench_s_own_power_flow_does(name, settings):
    spec = plant_of(name, settings)
    theirs, ours = started(spec).take_trace(), build_plant(spec, (), seed=0).take_trace()
    assert theirs.q_kvar == pytest.approx(ours.q_kvar, abs=1e-4 * spec.base_kva)
    for heading, column in theirs.plant.items():
        assert column == pytest.approx(ours.plant[heading], rel=1e-4, abs=1e-4 * spec.base_kva * ("_k" in heading))


@needs_andes
def test_a_load_step_at_the_very_start_is_played():
    plant = started(plant_of("andes-mixed"), [LoadStep(target="load3", start_s=0, p_kw=70)])
    plant.advance(0.5)
    total_kw = plant.take_trace().p_kw.sum(axis=1)
    assert total_kw[-1] - total_kw[0] == pytest.approx(70, rel=0.2)  # an impedance, at a voltage that sags


@needs_andes
def test_the_tape_gives_what_andes_s_own_solver_does_even_at_the_power_limits():
    tape, own = (
        after_a_change(plant_of("andes-mixed", {**EVERYTHING, "simulator.options.solver": solver}), 0.4, 380)[0]
        for solver in ("tape", "andes")
    )
    assert own.p_kw[-1, 0] > 100 and np.ptp(own.frequency_hz) > 2
    assert tape.frequency_hz == pytest.approx(own.frequency_hz, abs=0.002)
    assert tape.voltage_pu == pytest.approx(own.voltage_pu, abs=1e-4)
    assert tape.plant["set.p_kw"] == pytest.approx(own.plant["set.p_kw"], abs=0.02)


@needs_andes
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"simulator.options.model": "REGF4"}, "simulator.options: model: "),
        ({"simulator.options.der": {"DER9": {"model": "REGF2"}}}, "no inverter is named 'DER9'"),
        ({"simulator.options.motors": [{"load": "pump", "pct": 50}]}, "'pump' is no load"),
        ({"defaults.load": {"model": "power"}}, r"load\[load1\].model: the ANDES adapter has no such setting"),
        ({"pv": [{"name": "roof", "bus": "bus1", "rating_kva": 9}]}, r"pv\[roof\]: .* no such element"),
        ({"defaults.inverter.droop.voltage_tau_s": 1}, "no droop with a time constant"),
    ],
)
def test_what_it_cannot_stand_for_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        started(plant_of("andes-regf1", settings))


def test_without_andes_the_bench_loads_and_a_case_says_what_to_install():
    code = "import sys; sys.modules['andes'] = None; from akooc import bench; bench.run('andes-regf1')"
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "InputError" in said and "andes is not installed. It comes with the 'andes' extra" in said
