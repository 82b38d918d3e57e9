"""The rehearsal's inverters and instruments. Arrays end in an axis for the DERs and one for the sets of gains."""

import math

import numpy as np
from numpy.typing import ArrayLike

from edge.sensing.stale import LEAST_STEP
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Powers
from firmware_bridge.modbus.bus import POLL_LEAD_S
from firmware_bridge.modbus.device import load_device
from hil.devices.inverters.response import rates_of, steps_of
from hil.devices.meters.sensor import first_refresh_s
from hil.devices.pmus.filters import reference_weights
from hil.devices.pmus.settings import PmuDevice
from hil.plant.protocol import TRACE_STEP_S
from hil.scenario.file import Scenario
from hil.scenario.instruments import instrument, misreading, reading_steps


def pmus_of(scenario: Scenario) -> list[PmuDevice]:
    """Of the DERs that have one."""
    return [scenario.pmus.device(name) for name in scenario.spec.names("der") if name not in scenario.instruments]


def slowness(scenario: Scenario) -> float:
    """About how many times longer a loop takes to settle than on PMUs: twice as long on readings every second."""
    ders = scenario.spec.names("der")
    return 1 + max((each.refresh_s for name, each in scenario.instruments.items() if name in ders), default=0.0)


class Inverters:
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


class Instruments:
    """What the controller gets of the true values: filtered, late and noisy, and over Modbus also held and rounded."""

    def __init__(self, scenario: Scenario, site: Site, cycles: range, free: Floats, seed: int) -> None:
        """`cycles` has the row of the trace at which each runs. `free` has the true values on droop alone."""
        ders, hz, rows, period = site.ders, scenario.spec.nominal_hz, np.array(cycles), cycles.step
        period_s, power = period * TRACE_STEP_S, np.hypot(free[rows, 2], free[rows, 3])
        devices = [instrument(scenario, der.name) for der in ders]
        # The controller waits for the slowest PMU.
        delay_s = max((pmu.window(hz) / 2 + pmu.latency_s for pmu in pmus_of(scenario)), default=0)
        span_s = max(2 * delay_s + period_s if isinstance(each, PmuDevice) else each.mean_s for each in devices)
        ages_s = np.arange(0.5, span_s / TRACE_STEP_S + 1) * TRACE_STEP_S
        noise = np.random.default_rng(seed).standard_normal((len(rows) + 1, 4, len(ders))) * [d.noise for d in devices]
        self._errors = noise[1:] * np.stack([0 * power, 0 * power + 1, *[math.sqrt(2) * power] * 2], axis=1)
        self._weights = np.zeros((len(ages_s), len(ders), 4), np.float32)  # of the true values, by their age
        self._ages = np.zeros((len(rows), len(ders)), int)  # in rows, of each value that a cycle is the first to get
        self._renewed = np.ones((len(rows), len(ders), 1), dtype=bool)
        self._steps = np.full((4, len(ders), 1), 1e-12)
        for k, (der, device) in enumerate(zip(ders, devices, strict=True)):
            self._errors[:, 1, k] += misreading(device, site, der.measurement).voltage - 1
            if isinstance(device, PmuDevice):
                taps = np.ones(1) if device.filter == "mean" else reference_weights(device.filter, hz, device.rate(hz))
                weights = _by_age(taps, delay_s + device.window(hz) * np.linspace(-0.5, 0.5, len(taps) + 1), ages_s)
                self._weights[:, k] = weights[:, None]
                # Its frequency is the angle's step since the last cycle.
                self._weights[:, k, 0] = np.convolve(weights, np.ones(period) / period)[: len(ages_s)]
                self._errors[:, 0, k] = np.diff(noise[:, 0, k]) / period_s
                continue
            self._weights[:, k] = _by_age([1], [0, device.mean_s], ages_s)[:, None]
            dice = np.random.default_rng([seed, k])
            self._errors[:, 0, k] = dice.normal(0, math.tau * device.frequency_noise_hz, len(rows))
            polls_s = rows * TRACE_STEP_S - POLL_LEAD_S - first_refresh_s(device, der.name, seed)
            refreshes, since_s = np.divmod(polls_s, device.refresh_s)
            self._renewed[1:, k, 0] = renewed = np.diff(refreshes) > 0
            self._ages[1:, k] = renewed * np.round((since_s[1:] + POLL_LEAD_S) / TRACE_STEP_S)
            steps = reading_steps(scenario, site, der.name)
            bases = {"frequency": 1 / math.tau, "voltage": der.voltage_v, "p": site.base_va, "q": site.base_va}
            self._steps[:, k, 0] = [steps.get(name, 0.0) / base or 1e-12 for name, base in bases.items()]
        self._frequency_of = [
            next((k for k, other in enumerate(ders) if der.frequency and der.frequency.is_at(other.measurement)), own)
            for own, der in enumerate(ders)
        ]
        self._droop, self._polled = site.fleet().frequency_droop[:, None], slowness(scenario) > 1

    def read(self, cycle: int, true: Floats) -> Floats:
        """`true` has the rows up to this cycle's."""
        rows = np.maximum(len(true) - 1 - self._ages[cycle] - np.arange(len(self._weights))[:, None], 0)
        recent = true[rows, :, np.arange(true.shape[2])]
        values = np.einsum("adq,adqs->qds", self._weights, recent) + self._errors[cycle, ..., None]
        return self._over_modbus(cycle, values) if self._polled else values

    def _over_modbus(self, cycle: int, values: Floats) -> Floats:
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


def _by_age(taps: ArrayLike, edges_s: ArrayLike, ages_s: Floats) -> Floats:
    """A filter's weight on each row, from its taps and the ages between which each applies."""
    return np.diff(np.interp(ages_s, np.asarray(edges_s), np.r_[0, np.cumsum(taps)] / np.sum(taps)), prepend=0)


def unshown_fall(fall: Floats, last: Floats, now: Floats, fresh: Flags, droop: Floats) -> Floats:
    """The controller's `Stale`, for many sets of gains at once: the fall in frequency that a meter has yet to show."""

    def agreed(one: Floats, other: Floats) -> Floats:
        return np.asarray(np.clip(one, np.minimum(other, 0), np.maximum(other, 0)))

    steps, fall = agreed(last[0] - now[0], (now[2] - last[2]) * droop), fall * ~fresh
    steps *= np.abs(steps) > LEAST_STEP
    for der in np.flatnonzero(steps.any(axis=1)):
        fall = fall + ~fresh * agreed(steps[der], now[0] - fall - now[0, der])
    return fall
