"""A battery's figures go wrong on the wire, with the whole loop closed."""

import numpy as np
import pytest
import tomli_w

from akooc._files.builtin import builtin_files
from firmware_bridge.modbus.points import put
from hil.run.lockstep import Lockstep
from hil.run.runner import prepare
from hil.scenario.file import scenario_from

RATINGS = {"B0": 200, "B1": 120, "B2": 80}
SHARES_KW = pytest.approx([100, 60, 40], abs=2)  # of 200 kW, by rating
WITHOUT_B2_KW = pytest.approx([125, 75, 0], abs=4)
BY_CURRENT = """[limits]
dc_voltage = { address = 121, type = "float32", unit = "V" }
charge_current = { address = 123, type = "uint16", unit = "A" }
discharge_current = { address = 124, type = "uint16", unit = "A" }
soc = { address = 125, type = "uint16", unit = "%", scale = 0.01 }
"""


@pytest.fixture
def run(tmp_path):
    """The load rises to 200 kW at 1 s. `tamper` gets the inverters' bank before the run."""

    def run(*faults, soc_pct=60, profile="akooc", tamper=lambda bank: None):
        inverters = [
            {"name": name, "bus": "bus", "rating_kva": kva, "droop": {"frequency_pct": 2, "voltage_pct": 5}}
            | {"battery": {"energy_kwh": 2 * kva, "min_soc_pct": 0, "soc_pct": soc_pct if name == "B2" else 60}}
            for name, kva in RATINGS.items()
        ]
        plant = {"format": 1, "nominal_hz": 50, "fidelity": "phasor", "bus": [{"name": "bus", "voltage_v": 400}]}
        plant |= {"load": [{"name": "load", "bus": "bus", "p_kw": 160, "model": "power"}], "inverter": inverters}
        (tmp_path / "plant.toml").write_text(tomli_w.dumps(plant))
        tables = {"format": 1, "plant": "plant.toml", "duration_s": 11, "inverters": {"profile": profile}}
        tables["meters"] = {"by": "janitza-umg"}
        tables["fault"] = [{"kind": "load-step", "start_s": 1, "p_kw": 40}]
        tables["fault"] += [{"kind": "battery-figures", "target": "B2", "start_s": 4} | fault for fault in faults]
        rig, _, site = prepare(scenario_from(tables, tmp_path / "figures.toml"), None, None, 0)
        tamper(rig.inverters)
        lockstep = Lockstep(rig, site)
        lockstep.run_until(11)
        record = lockstep.take()
        raised = {(c.name, c.der) for c in record.changes if c.kind == "raised" and c.time_s > 1}
        return record.trace.p_kw, record.trace.frequency_hz.mean(axis=1), raised

    return run


def from_s(values, time_s):
    return values[round(100 * time_s) :]


@pytest.mark.parametrize("target", ["B0", "all"])
def test_nothing_moves_when_one_reply_says_empty(run, target):
    p_kw, hz, raised = run({"target": target, "soc_pct": 0, "duration_s": 1.1})
    assert from_s(p_kw, 4).min(axis=0) == SHARES_KW and from_s(p_kw, 4).max(axis=0) == SHARES_KW
    assert np.abs(from_s(hz, 4) - 50).max() < 0.01 and not raised


@pytest.mark.parametrize("figures", [{"soc_pct": 0}, {"soc_pct": 60, "limit_factor": 0}], ids=["empty", "no-power"])
def test_a_jump_that_lasts_is_obeyed_within_seconds_and_the_operator_is_told(run, figures):
    p_kw, hz, raised = run(figures)
    assert from_s(p_kw, 4)[0] == SHARES_KW and from_s(p_kw, 9).mean(axis=0) == WITHOUT_B2_KW
    assert hz[-1] == pytest.approx(50, abs=0.02) and raised == {("der-limited", "B2")}


@pytest.mark.parametrize("reads", ["no-value", "refused"])
def test_an_empty_battery_stays_unloaded_when_its_figures_go_missing(run, reads):
    p_kw, _, raised = run({"reads": reads}, soc_pct=6)
    assert from_s(p_kw, 5).max(axis=0) == WITHOUT_B2_KW and ("limits-missing", "B2") in raised


def test_an_impossible_dc_voltage_is_absent(run, tmp_path):
    (tmp_path / "mine.toml").write_text(
        builtin_files("profiles")["akooc"].read_text().split("[limits]")[0] + BY_CURRENT
    )

    def off_scale(bank):
        bank.schedule(4, lambda _: put(bank.emulators[2].firmware.registers, 121, (0xFF7F, 0xFFFF)))

    p_kw, _, raised = run(profile="mine.toml", tamper=off_scale)
    assert from_s(p_kw, 4).min(axis=0) == SHARES_KW and raised == {("limits-missing", "B2")}
