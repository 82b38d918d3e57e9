"""The active test against emulated inverters whose sign, scale, delay, lag and droop are known."""

import fcntl
import json
import math
import signal
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace

import pytest
import tomli_w

from edge.commissioning import stepping
from edge.commissioning.active import _judge, judge_trial
from edge.commissioning.step_fit import Estimate, Response
from edge.commissioning.stepping import StepTest, Wires
from edge.site.droop import Droop
from firmware_bridge.modbus.inverters import Readings
from firmware_bridge.modbus.messages import refusal
from firmware_bridge.modbus.probe import Probe
from hil.run.rig import Rig
from hil.scenario.file import load_scenario, vary
from hil.scenario.site import checked_site, matching_tables
from tests.cli import akooc
from tests.edge.commissioning.served import served
from tests.hil.devices.inverters.harness import near
from tests.hil.processes import wait_for

QUIET = {"pmus.noise": 1e-4}  # as real PMUs are
PMU_DELAY_S = 0.005 + 1 / 60  # its latency, and half its window


class Stepped:
    """The test on the simulated clock."""

    def __init__(self, settings, interrupt_at=math.inf, hold_s=2.0, scenario="four-bus-steady", **probe):
        scenario = vary(load_scenario(scenario), {"duration_s": 300, **settings})
        self.rig, self.now = Rig(scenario, 0), 0.0
        self.site = checked_site(scenario, matching_tables(scenario, self.rig.banks, "akooc", {}))
        self.bank, self.own = self.rig.inverters, list(self.rig.inverters.in_force)
        self.before = [dict(emulator.firmware.registers) for emulator in self.bank.emulators]
        self.moved, self.bank.setpoint_written = [], None
        sources, opened = self.rig.pmus.lockstep_sources(self.site), self.bank.lockstep_inverters
        self.hold_s = hold_s
        self.wires = Wires(
            lambda: self.now, self._sleep, sources, opened, self._asking, lambda: self.now > interrupt_at
        )
        unknown = dict.fromkeys(("manufacturer", "model", "serial", "rating_va", "nominal_v", "nominal_hz", "setpoint"))
        usual = {"round_trip_s": 0, "timeout_s": 0.05, "pace_s": 0, "reversion_s": 1, "lacks": (), "models": ()}
        each = Probe(profile="", readings=Readings(0, 0, 0, 0, 0, True), **unknown | usual | probe)
        self.probes = [each] * len(self.own)

    def run(self):
        self.test = StepTest(self.site, self.wires, self.probes, self.hold_s)
        self.test.run(lambda what: None)
        pairs = zip(self.site.ders, self.test.trials, strict=True)
        return {(der.name, f.check): f for der, trial in pairs for f in judge_trial(self.site, der, trial)}

    @property
    def restored(self):
        return all(near(now, own) for now, own in zip(self.bank.in_force, self.own, strict=True))

    def _sleep(self, span_s):
        self.now += span_s
        while (due := self.rig.next_at) <= self.now:
            self.rig.advance(due)
        self.rig.advance(self.now)
        self.moved.append([abs(now.p_w - own.p_w) for now, own in zip(self.bank.in_force, self.own, strict=True)])

    def _asking(self, device):
        emulator = self.bank.emulators[[der.name for der in self.site.ders].index(device.inverter.name)]

        def ask(request):
            reply = emulator.answer(request, self.now).reply
            return refusal(request, reply) if isinstance(reply, int) else reply

        return nullcontext(ask)


def figures(finding):
    return {key: each["value"] for key, each in finding.measured.items()}


@pytest.mark.parametrize(("value", "error", "advised"), [(-1.14, 1.11, False), (3.0, 1.5, False), (3.0, 0.1, True)])
def test_a_noisy_scale_is_not_offered_as_the_correction(value, error, advised):
    site, unknown = Stepped({}).site, Estimate(0, 9)
    finding = _judge(site, site.ders[0], 1, 1000, 3, Response(Estimate(value, error), unknown, unknown, None, 0))
    assert (finding.result, "multiply" in finding.fix) == ("fail", advised)


def test_it_measures_what_each_inverter_was_given_and_restores_them():
    fleet = {
        "DER1": {"profile": "sunspec", "delay_s": 0.2, "lags_s": [0.3]},
        "DER2": {"profile": "example-frequency-voltage", "p_scale": -1.0, "q_scale": 2.0},
        "DER3": {"profile": "example-percent", "q_scale": 0.0},
        "DER4": {"delay_s": 0.1, "q_scale": 0.5},
    }
    true_pct = 4.06  # the plant's
    stepped = Stepped({**QUIET, "inverters.der": fleet})
    *others, last = stepped.site.ders
    wrong = last.model_copy(update={"droop": Droop(frequency_pct=true_pct / 2, voltage_pct=13.0)})
    stepped.site = stepped.site.model_copy(update={"ders": (*others, wrong)})
    found = stepped.run()
    for axis in "PQ":
        slow = figures(found["DER1", f"{axis} step"])
        assert found["DER1", f"{axis} step"].result == "pass"
        assert slow["scale"] == pytest.approx(1, abs=0.05)
        assert slow["delay_s"] == pytest.approx(0.2 + PMU_DELAY_S, abs=0.03)
        assert slow["lag_s"] == pytest.approx(0.3, abs=0.04)
    assert "its sign is wrong" in found["DER2", "P step"].fix
    assert figures(found["DER2", "P step"])["scale"] == pytest.approx(-1, abs=0.05)
    assert figures(found["DER2", "Q step"])["scale"] == pytest.approx(2, abs=0.1)
    assert found["DER3", "P step"].result == "pass"
    assert "it does not follow" in found["DER3", "Q step"].fix
    assert figures(found["DER4", "P step"])["droop_pct"] == pytest.approx(true_pct, rel=0.03)
    assert figures(found["DER4", "P step"])["delay_s"] == pytest.approx(0.1 + PMU_DELAY_S, abs=0.03)
    assert figures(found["DER4", "Q step"])["scale"] == pytest.approx(0.5, abs=0.05)
    assert found["DER4", "P step"].result == found["DER4", "Q step"].result == "fail"
    assert [found[name, "timer"].result for name in fleet] == ["pass"] * 4
    assert max(sum(by > 10 for by in row) for row in stepped.moved) == 1
    assert max(map(max, stepped.moved)) <= 0.05 * 45_000 + 10
    assert stepped.restored
    for emulator, before in zip(stepped.bank.emulators, stepped.before, strict=True):
        points = [setting.point for setting in emulator.firmware.map.startup]
        assert [p.bits(emulator.firmware.registers) for p in points] == [p.bits(before) for p in points]


@pytest.mark.parametrize(
    ("inverter", "result", "words"),
    [
        ({"profile": "sunspec", "quirks": ["dead-timer"]}, "fail", "it kept a step"),
        ({"quirks": ["dead-timer"]}, "fail", "it kept a step"),
        ({"profile": "example-commit", "quirks": ["dead-timer"]}, "fail", "it kept a step"),
        ({"profile": "example-commit"}, "pass", "it went back"),
        ({"on_timeout": "latch"}, "fail", "exception 4"),
        ({"on_timeout": "trip"}, "fail", "after its setpoints had stopped"),
    ],
)
def test_the_timer_is_seen_to_fire(inverter, result, words, monkeypatch):
    monkeypatch.setattr(stepping, "TICK_S", 0.02)
    stepped = Stepped({**QUIET, "inverters.der.DER1": inverter}, hold_s=1.0)
    stepped.probes[1:] = [replace(stepped.probes[0], latches=True)] * 3  # so that only the first is stepped
    finding = stepped.run()["DER1", "timer"]
    assert (finding.result, words in finding.detail) == (result, True)
    assert stepped.restored


def test_a_power_setpoint_of_the_wrong_sign_ends_the_test_before_any_step():
    stepped = Stepped({"inverters.der.DER1.p_scale": -1.0})
    found = stepped.run()
    assert "before the step: it moved by -" in found["DER1", "step"].detail
    assert found["DER2", "step"].detail == "the test ended at DER1"
    assert stepped.restored


@pytest.mark.parametrize("profile", ["akooc", "sunspec", "example-commit", "riaps-imcp"])
def test_an_interruption_in_the_step_restores_the_inverter(profile):
    stepped = Stepped({"inverters.profile": profile}, interrupt_at=2.6)
    assert stepped.run()["DER1", "restored"].result == "pass"
    assert max(map(max, stepped.moved)) > 2000
    assert stepped.restored


def test_so_does_an_error_in_the_program():
    stepped = Stepped({"inverters.profile": "riaps-imcp"})
    stepped.wires = stepped.wires._replace(interrupted=lambda: stepped.now > 2.6 and 1 / 0)
    with pytest.raises(ZeroDivisionError):
        stepped.run()
    assert max(map(max, stepped.moved)) > 2000
    assert stepped.restored


@pytest.mark.parametrize(("probe", "why"), [({"latches": True}, "latch"), ({"reversion_s": math.inf}, "neither")])
def test_an_inverter_that_could_not_be_restored_is_left_alone(probe, why):
    stepped = Stepped({}, **probe)
    assert why in stepped.run()["DER1", "step"].detail
    assert stepped.bank.write_count == 0


@pytest.mark.realtime
def test_the_command_refuses_beside_a_controller_and_restores_on_ctrl_c(tmp_path):
    patient = {"der": {"all": {"inverter": {"timeout_s": 0.5}}}}
    with served({"inverters.profile": "sunspec", "site": patient}) as (rig, tables):
        bank, site_file = rig.inverters, tmp_path / "site.toml"
        own = bank.in_force[0]
        site_file.write_text(tomli_w.dumps(tables))
        with site_file.open() as held:
            fcntl.flock(held, fcntl.LOCK_EX)
            code, output = akooc("check", site_file, "--active")
        assert (code, "stop the controller first" in output, bank.write_count) == (2, True, 0)
        command = [sys.executable, "-m", "edge", "check", site_file, "--active", "--json", "--seconds", "1"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            wait_for(lambda: bank.in_force[0].p_w > own.p_w + 2000 or process.poll() is not None)
            process.send_signal(signal.SIGINT)
            wait_for(lambda: near(bank.in_force[0], own))
            process.send_signal(signal.SIGINT)
            findings = json.loads(process.communicate(timeout=30)[0])["findings"]
        firmware = bank.emulators[0].firmware
    assert process.returncode == 130, [f for f in findings if f["result"] == "fail"]
    assert [f["result"] for f in findings if f["check"] == "restored"] == ["pass"]
    assert not any(enable.holds(firmware.registers) for axis in firmware.map.axes for enable in axis.enables)
