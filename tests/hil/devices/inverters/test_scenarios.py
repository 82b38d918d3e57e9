"""The whole loop over each kind of link and inverter."""

import numpy as np
import pytest

from hil.run.runner import run_scenario
from hil.scenario.file import load_scenario, vary
from tests.hil.processes import with_a_verdict


@pytest.mark.parametrize("clock", ["lockstep", pytest.param("realtime", marks=pytest.mark.realtime)])
@pytest.mark.parametrize("name", ["devices-udp-sunspec", "devices-serial-rtu", "devices-mixed-50hz"])
def test_the_load_step_passes(name, clock):
    # A link that is slow to come up must not put the step before the start, where only the ramp answers it.
    scenario = vary(load_scenario(name), {"control_start_s": 0.4} if clock == "realtime" else {})
    outcome = with_a_verdict(lambda: run_scenario(scenario, clock=clock))
    assert outcome.verdict == "pass", (outcome.error, *map(str, outcome.failures), outcome.changes)


def test_both_styles_of_command_give_the_same_closed_loop():
    powers, frequency_and_voltage = (
        run_scenario(vary(load_scenario("four-bus-load-step"), {"inverters.profile": profile})).trace
        for profile in ("akooc", "example-frequency-voltage")
    )
    # The registers round differently, which can tip a threshold of the noise filter for a few cycles.
    apart_hz = np.abs(powers.frequency_hz - frequency_and_voltage.frequency_hz)
    assert apart_hz.mean() < 0.0005
    assert apart_hz.max() < 0.01
    assert np.abs(powers.voltage_pu - frequency_and_voltage.voltage_pu).max() < 0.0001
