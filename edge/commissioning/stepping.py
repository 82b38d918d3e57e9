"""The active test: one small step on one inverter at a time, with every PMU recorded throughout."""

import cmath
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, field
from typing import NamedTuple

from edge.sensing.channels import AbsentChannelError, bind
from edge.site.file import Der, Site
from firmware_bridge.modbus.device import Device, load_device
from firmware_bridge.modbus.inverters import Capability, Inverters, InverterStatus, Setpoint
from firmware_bridge.modbus.messages import Failure, Outcome, Request, converse
from firmware_bridge.modbus.probe import Probe
from firmware_bridge.modbus.restore import release, restore_settings
from firmware_bridge.modbus.session import Session
from firmware_bridge.pmu.source import PmuSource

STEP, LEAST_STEP, MOST_STEP = 0.05, 0.01, 0.1  # of the rating
REST_S = 1.0  # before control is taken, and before the step
CONNECT_S = 10.0
LONGEST_REVERSION_S = 10.0  # that is waited for
TICK_S = 0.005
# It ends at once if the inverter's terminals move this far from where they were.
STOP_POWER, STOP_FREQUENCY, STOP_VOLTAGE = 0.25, 0.01, 0.05  # of the rating, and of nominal
BLIND_S = 1.0  # or if its PMU falls silent for this long
_WATCHED = 6  # frames, whose mean is judged


class Wires(NamedTuple):
    """All that the test touches, so that it runs on either clock."""

    now: Callable[[], float]
    sleep: Callable[[float], None]
    sources: Sequence[PmuSource]  # by [[pmu]]
    open_inverters: Callable[[Site], Inverters]
    asking: Callable[[Device], AbstractContextManager[Callable[[Request], Outcome]]]
    interrupted: Callable[[], bool]


class Frame(NamedTuple):
    arrived_at: float
    stamp_s: float
    voltage_v: complex  # line to neutral
    power_va: complex
    frequency_hz: float


@dataclass(slots=True)
class Trial:
    """What was done to one inverter, on the clock of `Frame.arrived_at`."""

    frames: list[Frame] = field(default_factory=list)  # of the whole test, since the others' steps show its droop
    skipped: str | None = None
    stopped: str | None = None
    unrestored: str | None = None
    base: complex = 0j
    step: complex = 0j
    taken_at: float = math.inf
    stepped_at: float = math.inf
    returned_at: float = math.inf
    released_at: float = math.inf
    reverted_at: float = math.inf


class _StopError(Exception):
    pass


class StepTest:
    def __init__(self, site: Site, wires: Wires, hold_s: float) -> None:
        self._site, self._wires, self._hold_s = site, wires, hold_s
        self.trials = [Trial() for _ in site.ders]
        names = [pmu.name for pmu in site.pmus]
        self._stream_of = [names.index(der.measurement.pmu) for der in site.ders]

    def run(self, probes: Sequence[Probe], begins: Callable[[Der], None]) -> None:
        """Whatever ends it, the inverter under test is restored first. After trouble, no other is touched."""
        halt = None
        for index, (der, trial, probe) in enumerate(zip(self._site.ders, self.trials, probes, strict=True)):
            trial.skipped = halt or _unfit(der, probe)
            if trial.skipped is None:
                begins(der)
                self._test(index, probe)
                if trial.stopped or trial.unrestored or self._wires.interrupted():
                    halt = f"the test ended at {der.name}"

    def _test(self, index: int, probe: Probe) -> None:
        site, wires, trial = self._site, self._wires, self.trials[index]
        alone = site.model_copy(update={"ders": (site.ders[index],), "breakers": (), "permissive": None})
        before = Session(load_device(alone.inverters()[0], site.control.period_s))
        try:
            with wires.asking(before.device) as ask:
                converse(before.poll(), ask)
            with closing(wires.open_inverters(alone)) as links:
                try:
                    self._step(index, links, probe)
                finally:
                    if trial.stepped_at < math.inf:
                        trial.returned_at = min(trial.returned_at, wires.now())
                        self._hold(links, trial.base, probe.pace_s + 4 * site.control.period_s, None)
        except (_StopError, Failure) as cause:
            trial.stopped = str(cause)
        finally:
            if trial.taken_at < math.inf:
                self._restore(trial, before)

    def _step(self, index: int, links: Inverters, probe: Probe) -> None:
        der, trial, now = self._site.ders[index], self.trials[index], self._wires.now
        deadline = now() + CONNECT_S
        while not (
            (status := links.status(now())[0]).online and trial.frames and now() < trial.frames[-1][0] + BLIND_S
        ):
            if now() > deadline or self._wires.interrupted():
                raise _StopError(status.problem or "its PMU sends nothing")
            self._tick()
        watch = _Watch(self._site, der, trial.frames, self._wires)
        self._hold(links, None, REST_S, watch)
        known = links.status(now())[0].setpoint or Setpoint(1000 * der.fallback_p_kw, 1000 * der.fallback_q_kvar)
        trial.base = complex(known.p_w, known.q_var)
        trial.step = _step_from(trial.base, der, probe)
        if not trial.step:
            trial.skipped = f"its limits and the steps of its setpoints leave no room for {100 * LEAST_STEP:g} %"
            return
        hold_s, trial.taken_at = self._hold_s + probe.pace_s, now()
        self._hold(links, trial.base, REST_S + 3 * probe.pace_s, watch)
        trial.stepped_at = now()
        self._hold(links, trial.base + trial.step, hold_s, watch)
        trial.returned_at = now()
        self._hold(links, trial.base, hold_s, watch)

    def _hold(self, links: Inverters, power: complex | None, span_s: float, watch: "_Watch | None") -> None:
        now, setpoint = self._wires.now, None if power is None else Setpoint(power.real, power.imag)
        offer_at = now()
        until = offer_at + span_s
        while (at := now()) < until:
            if at >= offer_at:
                if watch:
                    watch.check(links.status(at)[0], at)
                links.offer([setpoint], at)
                offer_at += self._site.control.period_s
            self._tick()

    def _restore(self, trial: Trial, before: Session) -> None:
        wires, reversion_s = self._wires, before.device.reversion_s
        trial.released_at = wires.now()
        self._wait(before.pace_s)
        for conversation in (release, restore_settings):
            try:
                with wires.asking(before.device) as ask:
                    converse(conversation(before), ask)
            except Failure as failure:
                trial.unrestored = str(failure)
            if conversation is release and reversion_s <= LONGEST_REVERSION_S:
                self._wait(reversion_s + (2 if trial.stopped else 1) * REST_S)
            elif reversion_s < math.inf:
                break  # its timer has still to run out
        trial.reverted_at = wires.now()

    def _wait(self, span_s: float) -> None:
        until = self._wires.now() + span_s
        while self._wires.now() < until:
            self._tick()

    def _tick(self) -> None:
        self._wires.sleep(TICK_S)
        now = self._wires.now()
        arrived = [source.poll(now) for source in self._wires.sources]
        for der, trial, stream in zip(self._site.ders, self.trials, self._stream_of, strict=True):
            for frame in arrived[stream]:
                try:
                    binding = bind(der.measurement, frame.configuration)
                except AbsentChannelError:
                    continue
                (voltage, current), station = binding.phasors(frame), frame.stations[binding.station]
                if station.data_valid and cmath.isfinite(power := 3 * voltage * current.conjugate()):
                    trial.frames.append(Frame(now, frame.soc + frame.fraction_s, voltage, power, station.frequency_hz))


class _Watch:
    def __init__(self, site: Site, der: Der, frames: Sequence[Frame], wires: Wires) -> None:
        self._site, self._der, self._frames, self._wires = site, der, frames, wires
        self._first = frames[-_WATCHED:]

    def check(self, status: InverterStatus, now: float) -> None:
        if self._wires.interrupted():
            raise _StopError("it was interrupted")
        if status.foreign_writes:
            raise _StopError("another controller writes to it")
        if not status.online or (status.readings and not status.readings.running):
            raise _StopError(status.problem or "it has stopped running")
        if now > self._frames[-1].arrived_at + BLIND_S:
            raise _StopError("its PMU fell silent")
        (power, volts, hz), then = _mean(self._frames[-_WATCHED:]), _mean(self._first)
        moved = power - then[0]
        if (
            abs(moved) > STOP_POWER * 1000 * self._der.rating_kva
            or abs(volts - then[1]) > STOP_VOLTAGE * self._der.voltage_v
            or abs(hz - then[2]) > STOP_FREQUENCY * self._site.nominal_hz
        ):
            raise _StopError(
                f"it moved by {moved.real / 1000:+.1f} kW, {moved.imag / 1000:+.1f} kvar, {hz - then[2]:+.2f} Hz and "
                f"{volts - then[1]:+.1f} V, which is far more than was asked"
            )


def _mean(frames: Sequence[Frame]) -> tuple[complex, float, float]:
    count = len(frames)
    volts = math.sqrt(3) * sum(abs(frame.voltage_v) for frame in frames) / count
    return sum(frame.power_va for frame in frames) / count, volts, sum(frame.frequency_hz for frame in frames) / count


def _unfit(der: Der, probe: Probe) -> str | None:
    reasons = (
        (not der.measurement.current, "its PMU measures no current"),
        (not probe.readings.running, "it is not running"),
        (probe.latches, "it would latch a fault at the end"),
        (any(not name.startswith("PF") for name in probe.switched_on), "it is under remote control already"),
        (math.isinf(probe.reversion_s) and not probe.setpoint, "it neither reverts nor shows what to restore"),
    )
    return next((why for holds, why in reasons if holds), None)


def _step_from(base: complex, der: Der, probe: Probe) -> complex:
    """P goes up and Q down where there is room, so that crossed registers show as a wrong sign."""
    rating_va, stated = 1000 * der.rating_kva, probe.capability or Capability()
    steps = []
    for value, other, (low, high), least, most, count, preferred in (
        (base.real, base.imag, der.p_range_kw, -stated.charge_w, stated.discharge_w, probe.steps[0], 1),
        (base.imag, base.real, der.q_range_kvar, -stated.absorb_var, stated.inject_var, probe.steps[1], -1),
    ):
        circle = math.sqrt(max(0.0, min(rating_va, stated.apparent_va) ** 2 - (abs(other) + STEP * rating_va) ** 2))
        room = {1: min(1000 * high, most, circle) - value, -1: value - max(1000 * low, least, -circle)}
        way = preferred if room[preferred] >= min(STEP * rating_va, room[-preferred]) else -preferred
        size = min(max(STEP * rating_va, count), MOST_STEP * rating_va, room[way])
        size = count * math.floor(size / count + 1e-6) if count else size
        steps.append(way * size if size >= LEAST_STEP * rating_va else 0.0)
    return complex(*steps)
