"""How a plant answers its event and each setpoint, measured once."""

import math
from dataclasses import dataclass

import numpy as np

from edge.site.file import Site
from edge.site.fleet import Flags, Floats
from firmware_bridge.modbus.inverters import Setpoint
from hil.devices.inverters.settings import Response
from hil.plant.protocol import TRACE_STEP_S
from hil.run.rig import Rig
from hil.scenario.file import Scenario
from hil.tuning.devices import slowness

NUDGE_PU = 0.02  # of the rating
HORIZON_S = 8.0  # after the event


@dataclass(frozen=True, slots=True)
class Responses:
    """Arrays run over the trace's rows, then Δω in rad/s, ΔV, P and Q in per unit, then the DERs."""

    event: int  # its row
    free: Floats  # on droop alone
    steps: Floats  # from the event on, to a unit step in a written setpoint; a last axis has each P*, then each Q*
    running: Flags  # at the end


def measure_responses(scenario: Scenario, site: Site, seed: int) -> Responses:
    """The plant is nudged as its event strikes, so that the steps are those of the plant as it is after it."""
    spec, event, base_kva = scenario.spec, round(scenario.event_s / TRACE_STEP_S), site.base_va / 1000

    def run(der: int, nudge_kva: complex) -> tuple[Floats, Flags]:
        rig = Rig(scenario, seed)
        rig.plant.advance(event * TRACE_STEP_S)
        own = rig.inverters.in_force[der]
        rig.plant.command(der, Setpoint(own.p_w + 1000 * nudge_kva.real, own.q_var + 1000 * nudge_kva.imag))
        rig.plant.advance(min(scenario.duration_s, scenario.event_s + HORIZON_S * slowness(scenario)))
        trace = rig.plant.take_trace()
        frequency = math.tau * (trace.frequency_hz - spec.nominal_hz)
        outputs = frequency, trace.voltage_pu - 1, trace.p_kw / base_kva, trace.q_kvar / base_kva
        return np.stack(outputs, axis=1), trace.running[-1]

    (free, running), steps = run(0, 0), []
    for axis in (1, 1j):
        for index, der in enumerate(spec.ders):
            kva = NUDGE_PU * der.rating_kva
            step = (run(index, axis * kva)[0] - free)[event:] * base_kva / kva
            steps.append(_through_inverter(step, scenario.inverters.of(der.name)))
    return Responses(event, free, np.stack(steps, axis=-1), running)


def _through_inverter(signal: Floats, response: Response) -> Floats:
    """Convolved with its delay and with each of its lags."""
    ages_s = (np.arange(len(signal)) + 0.5) * TRACE_STEP_S
    steps = [np.clip((ages_s - response.delay_s) / TRACE_STEP_S + 0.5, 0, 1)]
    steps += [-np.expm1(-ages_s / lag_s) for lag_s in response.lags_s if lag_s]
    size = len(signal) * (len(steps) + 1)  # so that nothing wraps round
    gain = np.fft.rfft(np.diff(steps, prepend=0), size).prod(axis=0)
    return np.fft.irfft(np.fft.rfft(signal, size, axis=0) * gain[:, None, None], size, axis=0)[: len(signal)]
