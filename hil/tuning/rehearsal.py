"""A quick stand-in for the bench, which tries many sets of PI gains at once.

The plant is the sum of its measured responses. The law and the limits are the controller's own, run on one large site
in which each set of gains has an island. The guards and the wire are left out, so the bench has the last word.
"""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from edge.allocation.limits import Limits
from edge.laws.pi import Pi, PiSettings, TrackingPi, TrackingSettings
from edge.laws.protocol import Observation
from edge.sensing.stale import LEAST_STEP
from edge.site.file import Site
from edge.site.fleet import Flags, Fleet, Floats, Labels, Powers
from firmware_bridge.modbus.bus import POLL_LEAD_S
from firmware_bridge.modbus.device import load_device
from hil.devices.inverters.response import rates_of, steps_of
from hil.devices.meters.sensor import first_refresh_s
from hil.devices.meters.settings import Instrument
from hil.devices.pmus.settings import PmuDevice
from hil.metrics.figures import AVERAGE_S, SETTLED_HZ, SETTLED_PU, WINDOW_S
from hil.plant.protocol import TRACE_STEP_S
from hil.scenario.file import Scenario
from hil.scenario.instruments import reading_steps
from hil.tuning.response import instruments, measure_responses, slowness

LEAD_S = 5.0  # of control before the event
MAX_DERS = 32  # work and memory grow with the square of their number
REHEARSED = ("pi", "pi-tracking")


class Rehearsal:
    def __init__(self, scenario: Scenario, site: Site, seed: int) -> None:
        responses, spec = measure_responses(scenario, site, seed), scenario.spec
        devices = instruments(scenario)
        pmus, by_angle = (
            [each for each in devices if isinstance(each, PmuDevice)],
            [isinstance(each, PmuDevice) for each in devices],
        )
        period_s = max([site.control.period_s, *(1 / pmu.rate(spec.nominal_hz) for pmu in pmus)])
        rows, count = max(1, round(period_s / TRACE_STEP_S)), len(spec.ders)
        self._site, self._period_s, self._running = site, rows * TRACE_STEP_S, responses.running
        self._widened = cache(self._widen)
        self._devices = _Devices(scenario, site, self._period_s)
        first_s = max((_first_frame_s(pmu, spec.nominal_hz) for pmu in pmus), default=0.0)  # the cycles count from it
        wait = round((first_s - scenario.event_s) % period_s / TRACE_STEP_S) % rows
        lead_s = min(LEAD_S * slowness(scenario), scenario.event_s - scenario.control_start_s)
        lead = max(1, round(lead_s / self._period_s))
        ends = np.arange(responses.event + wait - lead * rows, len(responses.free), rows)
        self._lead, self._early_rows = lead, rows - 1 - wait
        self._memory = memory = max(1, (len(responses.steps) - 1) // rows)

        def seen(signal: Floats, at: Labels) -> Floats:
            """With a PMU, the rate is the angle's step since the last cycle."""
            values = signal[np.maximum(at, 0)]
            rates = np.mean([signal[np.maximum(at - age, 0), 0] for age in range(rows)], axis=0)
            values[:, 0, by_angle] = rates[:, by_angle]
            return values

        def by_age(steps: Floats) -> Floats:
            """A matrix that takes the setpoints of the last `memory` cycles, oldest first."""
            pulses = np.diff(steps.reshape(memory, -1, 2 * count), axis=0, prepend=0)
            return pulses[::-1].transpose(1, 0, 2).reshape(-1, memory * 2 * count).astype(np.float32)

        self._meters = _Meters(scenario, site, ends, seed) if len(pmus) < count else None
        self._ages = self._meters.ages if self._meters else np.zeros((len(ends), count), int)
        ages, lags = range(self._ages.max() + 1), rows * np.arange(1, memory + 1)
        to_seen = np.array([by_age(seen(responses.steps_seen, lags - age)) for age in ages])
        self._to_seen = to_seen.reshape(len(ages), 4, count, -1)
        self._to_true = by_age(responses.steps[1 : memory * rows + 1, :2])
        self._free_true = responses.free[np.maximum(ends[lead:, None] + np.arange(1 - rows, 1), 0), :2]
        free_seen = np.array([seen(responses.free_seen, ends - age) for age in ages])
        self._free_seen = np.take_along_axis(free_seen, self._ages[None, :, None], axis=0)[0]
        noise = np.random.default_rng(seed).standard_normal((len(ends) + 1, 4, count)) * [
            each.noise for each in devices
        ]
        power = np.hypot(self._free_seen[:, 2], self._free_seen[:, 3])
        self._noise = noise[1:] * np.stack([0 * power, 0 * power + 1, *[math.sqrt(2) * power] * 2], axis=1)
        self._noise[:, 0] = np.diff(noise[:, 0], axis=0) / self._period_s
        for index, each in enumerate(devices):
            if isinstance(each, Instrument):
                dice = np.random.default_rng([seed, index])
                self._noise[:, 0, index] = dice.normal(0, math.tau * each.frequency_noise_hz, len(ends))

    def metrics(self, law: str, gains: Mapping[str, Floats], margin: float = 0.0) -> dict[str, Floats]:
        """The bench's metrics for each set of gains. NaN stands for a loop that does not settle.

        With a `margin`, settling is a mean over bands from the true ones to that much narrower.
        """
        true, seen = self._run(law, gains)
        true, fleet, on = true[self._early_rows :, :, self._running], self._site.fleet(), self._running
        hz, pu, window = true[:, 0] / math.tau, true[:, 1], round(WINDOW_S / TRACE_STEP_S)
        average = round(AVERAGE_S / TRACE_STEP_S)
        means = np.stack([hz.mean(axis=1) / SETTLED_HZ, pu.mean(axis=1) / SETTLED_PU])
        off = np.abs(uniform_filter1d(means, average, 1, origin=(average - 1) // 2)).max(axis=0)
        rows = np.arange(1, len(off) + 1)[:, None]
        settled = np.mean([(rows * (off > band)).max(axis=0) for band in (1, 1 - margin / 2, 1 - margin)], axis=0)
        late = seen[-max(1, round(WINDOW_S / self._period_s)) :, :, on]
        shares = late[:, 2].mean(axis=0) * fleet.frequency_droop[on, None]
        return {
            "settling_s": np.where(off[-1] > 1, math.nan, settled * TRACE_STEP_S),
            "frequency_rms_hz": _rms(hz[:window]),
            "voltage_rms_pu": _rms(pu[:window]),
            "steady_frequency_rms_hz": _rms(hz[-window:]),
            "steady_voltage_rms_pu": _rms(pu[-window:]),
            "sharing_error": np.ptp(shares, axis=0) / (np.abs(shares.mean(axis=0)) + 1e-9),
            "peak_loading_pu": (np.hypot(late[:, 2], late[:, 3]) / fleet.rating[on, None]).max(axis=(0, 1)),
        }

    def _widen(self, sets: int) -> tuple[Fleet, Limits, Powers]:
        site = self._site.model_copy(update={"ders": tuple(der for der in self._site.ders for _ in range(sets))})
        return site.fleet(), Limits(site), np.asarray((1, 1j) @ site.fallback(), complex)

    def _run(self, law: str, gains: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        """Δω and ΔV for each row from the event's cycle on, and all four as each cycle has them. Sets come last."""
        count, sets, memory = len(self._site.ders), len(next(iter(gains.values()))), self._memory
        fleet, limits, own = self._widened(sets)
        each: dict[str, Any] = {name: np.tile(values, count) for name, values in gains.items()}
        controller = (
            Pi(fleet, PiSettings.model_construct(None, **each))
            if law == "pi"
            else TrackingPi(fleet, TrackingSettings.model_construct(None, **each))
        )
        island, running = np.tile(np.arange(sets), count), np.repeat(self._running, sets)
        slew, pace_s = fleet.rating * self._site.safety.slew_pct_per_s / 100 * self._period_s, 0 * fleet.rating
        moves = np.zeros((memory + len(self._free_seen), 2, count, sets), np.float32)
        sent, true, seen = own, [], []
        for cycle, (free, noise) in enumerate(zip(self._free_seen, self._noise, strict=True)):
            past, unused = moves[cycle : cycle + memory].reshape(-1, sets), max(0, memory - cycle) * 2 * count
            to_seen = self._to_seen[self._ages[cycle], :, range(count), unused:].reshape(4 * count, -1)
            seen.append(free[..., None] + (to_seen @ past[unused:]).reshape(count, 4, sets).swapaxes(0, 1))
            if cycle >= self._lead:
                true.append(
                    self._free_true[cycle - self._lead, ..., None] + (self._to_true @ past).reshape(-1, 2, count, sets)
                )
            noisy = seen[-1] + noise[..., None]
            rate, pu, p, q = (self._meters.show(cycle, noisy) if self._meters else noisy).reshape(4, -1)
            observation = Observation(
                self._period_s,
                rate * self._period_s,
                1 + pu,
                p,
                q,
                sent.real,
                sent.imag,
                running,
                running,
                island,
                pace_s,
            )
            if not cycle:
                controller.reset(observation)
            proposal = controller.step(observation)
            steps = list(
                zip((proposal.p + 1j * proposal.q).tolist(), sent.tolist(), (slew * (1 + 1j)).tolist(), strict=True)
            )
            sent = sent.copy()
            for ders in np.arange(count * sets).reshape(count, sets)[self._running].T.tolist():
                sent[ders] = limits.apply({i: steps[i] for i in ders})
            moves[cycle + memory] = self._devices.follow(cycle, (sent - own).reshape(count, sets))
        return np.concatenate(true), np.array(seen)


class _Devices:
    """What is not linear in the inverters: their pace, step and ramp. Values count from each one's own setpoint."""

    def __init__(self, scenario: Scenario, site: Site, period_s: float) -> None:
        base_va, followed, self._every = site.base_va, [], []
        for inverter in site.inverters():
            response = scenario.inverters.of(inverter.name)
            steps = np.array(steps_of(inverter, response)) / base_va
            ramps = np.array(rates_of(inverter, response)) * period_s / base_va
            followed.append([(response.p_scale, response.q_scale), np.maximum(steps, 1e-9), ramps])
            self._every.append([max(1, math.ceil(load_device(inverter, period_s).interval_s / period_s - 1e-6))])
        self._scale, self._step, self._ramp = np.array(followed).transpose(1, 2, 0)[..., None]
        self._taken = self._ramped = np.zeros(1)

    def follow(self, cycle: int, sent: Powers) -> Floats:
        """The mean over the coming period."""
        stepped = self._step * np.round(self._scale * np.array([sent.real, sent.imag]) / self._step)
        taken, before = (self._taken, self._ramped) if cycle else (stepped, 0 * stepped)
        self._taken = np.where(cycle % np.array(self._every), taken, stepped)
        move = np.minimum(np.maximum(self._taken - before, -self._ramp), self._ramp)
        self._ramped = before + move
        return np.asarray(self._ramped - move * np.abs(move) / self._ramp / 2)


class _Meters:
    """What is not linear in Modbus measurements: each is held until its next refresh, and rounded to its registers.

    The controller carries a step in load from the first meter that shows it to the others, until they refresh.
    """

    def __init__(self, scenario: Scenario, site: Site, rows: Labels, seed: int) -> None:
        """`rows` are those of the trace at which the cycles run."""
        ders, polls_s = site.ders, rows * TRACE_STEP_S - POLL_LEAD_S
        self.ages = np.zeros((len(rows), len(ders)), int)  # in rows, of each value that a cycle is the first to get
        self._renewed = np.ones((len(rows), len(ders), 1), dtype=bool)
        self._steps = np.full((4, len(ders), 1), 1e-12)
        self._frequency_of = [
            next((k for k, other in enumerate(ders) if der.frequency and der.frequency.is_at(other.measurement)), index)
            for index, der in enumerate(ders)
        ]
        for index, der in enumerate(ders):
            if (own := scenario.instruments.get(der.name)) is None:
                continue
            refreshes, since_s = np.divmod(polls_s - first_refresh_s(own, der.name, seed), own.refresh_s)
            self._renewed[1:, index, 0] = renewed = np.diff(refreshes) > 0
            self.ages[1:, index] = renewed * np.round((since_s[1:] + POLL_LEAD_S) / TRACE_STEP_S)
            steps = reading_steps(scenario, site, der.name)
            bases = {"frequency": 1 / math.tau, "voltage": der.voltage_v, "p": site.base_va, "q": site.base_va}
            self._steps[:, index, 0] = [steps.get(name, 0.0) / base or 1e-12 for name, base in bases.items()]
        self._droop = site.fleet().frequency_droop[:, None]

    def show(self, cycle: int, values: Floats) -> Floats:
        """A frequency from another source is taken when the DER's own values change, as the controller takes it."""
        renewed, values = self._renewed[cycle], self._steps * np.round(values / self._steps)
        if not cycle:
            self._own_frequency, self._held, self._fall = values[0], values, np.zeros(values[0].shape)
        self._own_frequency = np.where(renewed, values[0], self._own_frequency)
        values[0] = self._own_frequency[self._frequency_of]
        last, self._held = self._held, np.where(renewed, values, self._held)
        self._fall = unshown_fall(self._fall, last, self._held, renewed, self._droop)
        frequency, voltage, p, q = self._held
        return np.array([frequency - self._fall, voltage, p + self._fall / self._droop, q])


def unshown_fall(fall: Floats, last: Floats, now: Floats, fresh: Flags, droop: Floats) -> Floats:
    """The controller's `Stale`, for many sets of gains at once: the fall in frequency that a meter has yet to show."""

    def agreed(one: Floats, other: Floats) -> Floats:
        return np.asarray(np.clip(one, np.minimum(other, 0), np.maximum(other, 0)))

    steps, fall = agreed(last[0] - now[0], (now[2] - last[2]) * droop), fall * ~fresh
    steps *= np.abs(steps) > LEAST_STEP
    for der in np.flatnonzero(steps.any(axis=1)):
        fall = fall + ~fresh * agreed(steps[der], now[0] - fall - now[0, der])
    return fall


def _first_frame_s(pmu: PmuDevice, nominal_hz: float) -> float:
    rate, half_s = pmu.rate(nominal_hz), pmu.window(nominal_hz) / 2
    return math.ceil(rate * half_s - 1e-9) / rate + half_s + pmu.latency_s


def _rms(values: Floats) -> Floats:
    return np.asarray(np.sqrt((values**2).mean(axis=(0, 1))))
