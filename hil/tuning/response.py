"""How a plant answers its event and each setpoint, measured once, from the wire to the wire."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.signal import fftconvolve

from edge.site.file import Site
from edge.site.fleet import Flags, Floats
from firmware_bridge.modbus.inverters import Setpoint
from hil.devices.inverters.settings import Response
from hil.devices.meters.settings import Instrument
from hil.devices.pmus.filters import reference_weights
from hil.devices.pmus.settings import PmuDevice
from hil.plant.protocol import TRACE_STEP_S, Trace
from hil.run.rig import Rig
from hil.scenario.file import Scenario
from hil.scenario.instruments import instrument, misreading

NUDGE_PU = 0.02  # of the rating
HORIZON_S = 8.0  # after the event


@dataclass(frozen=True, slots=True)
class Responses:
    """Arrays run over the trace's rows, then Δω in rad/s, ΔV, P and Q in per unit, then the DERs."""

    event: int  # its row
    free: Floats  # on droop alone
    steps: Floats  # from the event on, to a unit step in a setpoint; a last axis has each DER's P*, then each Q*
    free_seen: Floats  # the same two, as a PMU's frame brings them, or as a meter would show them if it refreshed then
    steps_seen: Floats
    running: Flags  # at the end


def measure_responses(scenario: Scenario, site: Site, seed: int) -> Responses:
    """The plant is nudged as its event strikes, so that the steps are those of the plant as it is after it."""
    spec, event = scenario.spec, round(scenario.event_s / TRACE_STEP_S)
    end_s = min(scenario.duration_s, scenario.event_s + HORIZON_S * slowness(scenario))
    base_kva = site.base_va / 1000

    def run(der: int, nudge: complex) -> Trace:
        rig = Rig(scenario, seed)
        rig.plant.advance(event * TRACE_STEP_S)
        own = rig.inverters.in_force[der]
        rig.plant.command(der, Setpoint(own.p_w + 1000 * nudge.real, own.q_var + 1000 * nudge.imag))
        rig.plant.advance(end_s)
        return rig.plant.take_trace()

    def outputs(trace: Trace) -> Floats:
        rate = math.tau * (trace.frequency_hz - spec.nominal_hz)
        return np.stack([rate, trace.voltage_pu - 1, trace.p_kw / base_kva, trace.q_kvar / base_kva], axis=1)

    alone = run(0, 0)
    free, columns = outputs(alone), []
    for axis in (1, 1j):
        for index, der in enumerate(spec.ders):
            kva = NUDGE_PU * der.rating_kva
            step = (outputs(run(index, axis * kva)) - free)[event:] * base_kva / kva
            columns.append(_through_inverter(step, scenario.inverters.of(der.name)))
    steps = np.stack(columns, axis=-1)
    seen = partial(_through, instruments=instruments(scenario), site=site)
    free_seen = free[0] + seen(free - free[0])
    free_seen[:, 1] += [misreading(instrument(scenario, d.name), site, d.measurement).voltage - 1 for d in site.ders]
    return Responses(event, free, steps, free_seen, seen(steps), alone.running[-1])


def instruments(scenario: Scenario) -> list[PmuDevice | Instrument]:
    """What measures each DER."""
    return [instrument(scenario, name) for name in scenario.spec.names("der")]


def slowness(scenario: Scenario) -> float:
    """About how many times longer a loop takes to settle than on PMUs: twice as long on readings every second."""
    return 1 + max((each.refresh_s for each in instruments(scenario) if isinstance(each, Instrument)), default=0.0)


def _through_inverter(signal: Floats, response: Response) -> Floats:
    ages_s = _ages_s(signal)
    signal = _filtered(signal, np.clip((ages_s - response.delay_s) / TRACE_STEP_S + 0.5, 0, 1))
    for lag_s in filter(None, response.lags_s):
        signal = _filtered(signal, -np.expm1(-ages_s / lag_s))
    return signal


def _through(signal: Floats, instruments: list[PmuDevice | Instrument], site: Site) -> Floats:
    """The controller waits for the slowest PMU."""
    hz, seen = site.nominal_hz, []
    delay_s = max(
        (each.window(hz) / 2 + each.latency_s for each in instruments if isinstance(each, PmuDevice)), default=0
    )
    for index, each in enumerate(instruments):
        if isinstance(each, PmuDevice):
            weights = np.ones(1) if each.filter == "mean" else reference_weights(each.filter, hz, each.rate(hz))
            edges_s = delay_s + each.window(hz) * np.linspace(-0.5, 0.5, len(weights) + 1)
        else:
            weights = np.ones(1)
            edges_s = np.array([0, each.mean_s])
        passed = np.interp(_ages_s(signal), edges_s, np.r_[0, np.cumsum(weights)] / weights.sum())
        seen.append(_filtered(signal[:, :, index], passed))
    return np.stack(seen, axis=2)


def _ages_s(signal: Floats) -> Floats:
    return (np.arange(len(signal)) + 0.5) * TRACE_STEP_S


def _filtered(signal: Floats, step_response: Floats) -> Floats:
    kernel = np.diff(step_response, prepend=0).reshape(-1, *[1] * (signal.ndim - 1))
    return np.asarray(fftconvolve(signal, kernel, axes=0)[: len(signal)])
