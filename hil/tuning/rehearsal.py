"""A quick stand-in for the bench, which tries many sets of PI gains at once.

The plant is the sum of its measured responses. The law is the controller's own, run on one large site in which each
set of gains has an island. The guards and the wire are left out, so the bench has the last word.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from edge.laws.pi import Pi, PiSettings, TrackingPi, TrackingSettings
from edge.laws.protocol import Observation
from edge.site.fleet import Fleet, Floats, Powers
from hil.devices.pmus.settings import PmuDevice
from hil.metrics.figures import AVERAGE_S, SETTLED_HZ, SETTLED_PU, WINDOW_S
from hil.plant.protocol import TRACE_STEP_S
from hil.run.runner import prepare
from hil.scenario.file import Scenario
from hil.tuning.devices import Instruments, Inverters, pmus_of, slowness
from hil.tuning.response import measure_responses

LEAD_S = 5.0  # of control before the event
MAX_DERS = 32  # work and memory grow with the square of their number
REHEARSED: dict[str, Any] = {"pi": (Pi, PiSettings), "pi-tracking": (TrackingPi, TrackingSettings)}


class Rehearsal:
    def __init__(self, scenario: Scenario, law: str, seed: int) -> None:
        self.limits, self._law, self._site = scenario.limits, law, prepare(scenario, law, None, seed)[2]
        site, hz, pmus = self._site, scenario.spec.nominal_hz, pmus_of(scenario)
        self._plant = plant = measure_responses(scenario, site, seed)

        period_s = max([site.control.period_s, *(1 / pmu.rate(hz) for pmu in pmus)])
        self._period = period = max(1, round(period_s / TRACE_STEP_S))  # in rows of the trace
        first_s = max((_first_frame_s(pmu, hz) for pmu in pmus), default=0.0)  # the cycles count from it
        next_row = plant.event + round((first_s - scenario.event_s) % period_s / TRACE_STEP_S) % period
        lead_s = min(LEAD_S * slowness(scenario), scenario.event_s - scenario.control_start_s)
        lead = min(max(1, round(lead_s / (period * TRACE_STEP_S))), next_row // period)
        self._rows = range(next_row - lead * period, len(plant.free), period)  # at which the cycles run

        # This matrix takes the setpoints of the last `memory` cycles, oldest first, to the next period's true values.
        self._memory = memory = max(1, (len(plant.steps) - 1) // period)
        steps = plant.steps[1 : memory * period + 1].reshape(memory, -1, 2 * len(site.ders))
        self._response = np.hstack([*np.diff(steps, axis=0, prepend=0)[::-1]]).astype(np.float32)
        self._inverters = Inverters(scenario, site, period * TRACE_STEP_S)
        self._instruments = Instruments(scenario, site, self._rows, plant.free, seed)

    def metrics(self, gains: Mapping[str, Floats], margin: float = 0.0, calm: bool = False) -> dict[str, Floats]:
        """The bench's metrics for each set of gains. NaN stands for a loop that does not settle.

        With a `margin`, settling is a mean over bands from the true ones to that much narrower. With `calm`, a swing
        in the second before the event counts towards the RMS, since one that is timed to cancel the event lowers it.
        """
        fleet, on, event = self._site.fleet(), self._plant.running, self._plant.event
        true = self._run(gains)[:, :, on]
        swing = calm * true[max(0, event - round(1 / TRACE_STEP_S)) : event + 1].std(axis=0).mean(axis=1)
        frequency, pu, p, q = true[event:].swapaxes(0, 1)
        hz, window, average = frequency / math.tau, round(WINDOW_S / TRACE_STEP_S), round(AVERAGE_S / TRACE_STEP_S)
        means = np.stack([hz.mean(axis=1) / SETTLED_HZ, pu.mean(axis=1) / SETTLED_PU])
        off = np.abs(uniform_filter1d(means, average, 1, origin=(average - 1) // 2)).max(axis=0)
        rows = np.arange(1, len(off) + 1)[:, None]
        settled = np.mean([(rows * (off > band)).max(axis=0) for band in (1, 1 - margin / 2, 1 - margin)], axis=0)
        shares = p[-window:].mean(axis=0) * fleet.frequency_droop[on, None]
        return {
            "settling_s": np.where(off[-1] > 1, math.nan, settled * TRACE_STEP_S),
            "frequency_rms_hz": _rms(hz[:window]) + swing[0] / math.tau,
            "voltage_rms_pu": _rms(pu[:window]) + swing[1],
            "steady_frequency_rms_hz": _rms(hz[-window:]),
            "steady_voltage_rms_pu": _rms(pu[-window:]),
            "sharing_error": np.ptp(shares, axis=0) / (np.abs(shares.mean(axis=0)) + 1e-9),
            "peak_loading_pu": (np.hypot(p[-window:], q[-window:]) / fleet.rating[on, None]).max(axis=(0, 1)),
        }

    def _run(self, gains: Mapping[str, Floats]) -> Floats:
        """The true values, as in `Responses`, with a last axis for the sets."""
        count, sets = len(self._site.ders), len(next(iter(gains.values())))
        period, period_s, memory = self._period, self._period * TRACE_STEP_S, self._memory
        site, fleet, (law, settings) = self._site, self._site.fleet(), REHEARSED[self._law]
        wide = site.model_copy(update={"ders": tuple(der for der in site.ders for _ in range(sets))})
        slew = self._plant.running * fleet.rating * site.safety.slew_pct_per_s / 100 * period_s
        law = law(wide.fleet(), settings.model_construct(**{k: np.tile(v, count) for k, v in gains.items()}))
        island, on = np.tile(np.arange(sets), count), np.repeat(self._plant.running, sets)
        true: Any = np.repeat(self._plant.free[: self._rows[-1] + 1, ..., None].astype(np.float32), sets, axis=-1)
        moves = np.zeros((len(self._rows), 2, count, sets), np.float32)
        sent = own = np.repeat((1, 1j) @ site.fallback(), sets)
        for cycle, row in enumerate(self._rows):
            if cycle:
                past = moves[max(0, cycle - memory) : cycle].reshape(-1, sets)
                true[row + 1 - period : row + 1] += (self._response[:, -len(past) :] @ past).reshape(-1, 4, count, sets)
            frequency, pu, p, q = self._instruments.read(cycle, true[: row + 1]).reshape(4, -1)
            seen = Observation(
                period_s, frequency * period_s, 1 + pu, p, q, sent.real, sent.imag, on, on, island, 0 * p
            )
            if not cycle:
                law.reset(seen)
            proposal = law.step(seen)
            wanted = (proposal.p + 1j * proposal.q).reshape(count, sets)
            sent = limited(wanted.T, sent.reshape(count, sets).T, slew, fleet).T.ravel()
            moves[cycle] = self._inverters.follow(cycle, (sent - own).reshape(count, sets))
        return true


def limited(wanted: Powers, last: Powers, slew: Floats, fleet: Fleet) -> Powers:
    """The controller's `Limits`, for a row of DERs for each set of gains. What is cut off passes to those with room."""

    def fitted(wanted: Floats, last: Floats, low: Floats, high: Floats) -> Floats:
        down, up = last - slew, last + slew
        wanted, low, high = wanted.clip(down, up), down.clip(low, high), up.clip(low, high)
        given = wanted.clip(low, high)
        cut = ((wanted - given) * (slew > 0)).sum(axis=1, keepdims=True)
        room = np.where(cut > 0, high, low) - given
        return given + room * np.minimum(np.abs(cut) / (np.abs(room.sum(axis=1, keepdims=True)) + 1e-12), 1)

    assert fleet.p_range and fleet.q_range
    p = fitted(wanted.real, last.real, *np.clip(fleet.p_range, -fleet.rating, fleet.rating))
    room = np.sqrt(np.maximum(fleet.rating**2 - p**2, 0))
    return p + 1j * fitted(
        wanted.imag, last.imag, np.maximum(fleet.q_range[0], -room), np.minimum(fleet.q_range[1], room)
    )


def _first_frame_s(pmu: PmuDevice, nominal_hz: float) -> float:
    rate, half_s = pmu.rate(nominal_hz), pmu.window(nominal_hz) / 2
    return math.ceil(rate * half_s - 1e-9) / rate + half_s + pmu.latency_s


def _rms(values: Floats) -> Floats:
    return np.asarray(np.sqrt((values**2).mean(axis=(0, 1), dtype=float)))
