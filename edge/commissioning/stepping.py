"""The active test: taking inverters and putting them back, and one small step on each with every PMU recorded."""

import cmath
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from edge.sensing.alignment import Aligner
from edge.sensing.channels import AbsentChannelError, bind
from edge.site.file import Der, Site
from firmware_bridge.modbus.device import Device, load_device
from firmware_bridge.modbus.inverters import Capability, Inverters, InverterStatus, Setpoint
from firmware_bridge.modbus.messages import Conversation, Failure, Outcome, Request, converse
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
WATCHED = 6  # frames, whose mean is judged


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
    left_at: float = math.inf  # it was stepped again, to be left to its timer
    expired_at: float = math.inf  # by when that should have taken it back
    retaken_at: float = math.inf
    released_at: float = math.inf
    reverted_at: float = math.inf


class StopError(Exception):
    pass


class Stepper:
    """Moves the setpoints of some inverters, watches them meanwhile, and puts them back whatever happens."""

    def __init__(self, site: Site, wires: Wires, probes: Sequence[Probe], hold_s: float) -> None:
        self._site, self._wires, self._probes, self._hold_s = site, wires, probes, hold_s
        self.trials = [Trial() for _ in site.ders]
        self._aligner = Aligner(site)
        self._taken: list[int] = []  # the DERs that the open links lead to
        self._links: Inverters

    @contextmanager
    def _taking(self, part: Site) -> Iterator[Inverters]:
        """Links to the DERs of `part`, whose trials then have the setpoints in force as their base."""
        wires, period_s = self._wires, part.control.period_s
        self._taken = [self._site.ders.index(der) for der in part.ders]
        trials = [self.trials[index] for index in self._taken]
        sessions = [Session(load_device(inverter, period_s)) for inverter in part.inverters()]
        settle_s = 2 * REST_S  # after trouble, it may have far to go back
        try:
            for before in sessions:
                with wires.asking(before.device) as ask:
                    converse(before.poll(), ask)
            self._links = wires.open_inverters(part)
            try:
                self._connect(self._links)
                yield self._links
                settle_s = REST_S
            finally:
                with closing(self._links):
                    if trials[0].stepped_at < math.inf:
                        for trial in trials:
                            trial.returned_at = min(trial.returned_at, wires.now())
                        self._hold(self._links, [0j] * len(trials), self._pace_s + 4 * period_s, None)
        finally:
            if trials[0].taken_at < math.inf:
                self._restore(trials, sessions, settle_s)

    @property
    def _pace_s(self) -> float:
        return max(self._probes[index].pace_s for index in self._taken)

    def _connect(self, links: Inverters) -> None:
        now = self._wires.now
        deadline = now() + CONNECT_S
        for place, index in enumerate(self._taken):
            frames = self.trials[index].frames
            while not ((status := links.status(now())[place]).online and frames and now() < frames[-1][0] + BLIND_S):
                if now() > deadline or self._wires.interrupted():
                    raise StopError(status.problem or "its PMU sends nothing")
                self._tick()
        self._hold(links, None, REST_S, self._watch(links))
        for index, status in zip(self._taken, links.status(now()), strict=True):
            der = self._site.ders[index]
            known = status.setpoint or Setpoint(1000 * der.fallback_p_kw, 1000 * der.fallback_q_kvar)
            self.trials[index].base = complex(known.p_w, known.q_var)

    def _watch(self, links: Inverters) -> Callable[[float], None]:
        """A check that ends the test if an inverter fails, or moves far from where it is now."""
        site = self._site
        watches = [_Watch(site, site.ders[index], self.trials[index].frames, self._wires) for index in self._taken]

        def check(now: float) -> None:
            for index, watch, status in zip(self._taken, watches, links.status(now), strict=True):
                try:
                    watch.check(status, now)
                except StopError as cause:
                    raise StopError(f"at {site.ders[index].name}, {cause}" if len(watches) > 1 else cause) from None

        return check

    def _hold(
        self, links: Inverters, steps: Sequence[complex] | None, span_s: float, check: Callable[[float], None] | None
    ) -> None:
        """`steps` count from each base. Without them, nothing is written."""
        setpoints: list[Setpoint | None] = [None] * len(self._taken)
        for place, step in enumerate(steps or ()):
            power = self.trials[self._taken[place]].base + step
            setpoints[place] = Setpoint(power.real, power.imag)
        offer_at = self._wires.now()
        until = offer_at + span_s
        while (at := self._wires.now()) < until:
            if at >= offer_at:
                if check:
                    check(at)
                links.offer(setpoints, at)
                offer_at += self._site.control.period_s
            self._tick()

    def _restore(self, trials: Sequence[Trial], sessions: Sequence[Session], settle_s: float) -> None:
        wires, pairs = self._wires, list(zip(trials, sessions, strict=True))

        def put_back(trial: Trial, before: Session, conversation: Callable[[Session], Conversation[None]]) -> None:
            try:
                with wires.asking(before.device) as ask:
                    converse(conversation(before), ask)
            except Failure as failure:
                trial.unrestored = str(failure)

        released_at = wires.now()
        self._wait(max(before.pace_s for before in sessions))
        for trial, before in pairs:
            put_back(trial, before, release)
        if timers := [s.device.reversion_s for s in sessions if s.device.reversion_s <= LONGEST_REVERSION_S]:
            self._wait(max(timers) + settle_s)
        for trial, before in pairs:
            if not LONGEST_REVERSION_S < before.device.reversion_s < math.inf:  # or its timer has still to run out
                put_back(trial, before, restore_settings)
            trial.released_at, trial.reverted_at = released_at, wires.now()

    def _wait(self, span_s: float) -> None:
        until = self._wires.now() + span_s
        while self._wires.now() < until:
            self._tick()

    def _tick(self) -> None:
        self._wires.sleep(TICK_S)
        now = self._wires.now()
        arrived = [source.poll(now) for source in self._wires.sources]
        for index, frames in enumerate(arrived):
            self._aligner.take(index, frames, now)
        for der, trial, stream in zip(self._site.ders, self.trials, self._aligner.stream_of, strict=False):
            for frame in () if stream is None else arrived[stream]:
                try:
                    binding = bind(der.measurement, frame.configuration)
                except AbsentChannelError:
                    continue
                (voltage, current), station = binding.phasors(frame), frame.stations[binding.station]
                if station.data_valid and cmath.isfinite(power := 3 * voltage * current.conjugate()):
                    trial.frames.append(Frame(now, frame.soc + frame.fraction_s, voltage, power, station.frequency_hz))


class StepTest(Stepper):
    def run(self, begins: Callable[[str], None]) -> None:
        """Whatever ends it, the inverter under test is restored first. After trouble, no other is touched."""
        halt = None
        for der, trial, probe in zip(self._site.ders, self.trials, self._probes, strict=True):
            trial.skipped = halt or _unfit(der, probe)
            if trial.skipped is None:
                begins(der.name)
                alone = {"ders": (der,), "breakers": (), "gensets": (), "permissive": None}
                part = self._site.model_copy(update=alone)
                try:
                    with self._taking(part) as links:
                        self._step(links, der, trial, probe)
                        if trial.step and probe.reversion_s <= LONGEST_REVERSION_S:
                            self._leave_to_timer(part, trial, probe)
                except (StopError, Failure) as cause:
                    trial.stopped = str(cause)
                if trial.stopped or trial.unrestored or self._wires.interrupted():
                    halt = f"the test ended at {der.name}"

    def _step(self, links: Inverters, der: Der, trial: Trial, probe: Probe) -> None:
        now, check = self._wires.now, self._watch(links)
        trial.step = _step_from(trial.base, der, probe)
        if not trial.step:
            trial.skipped = f"its limits and the steps of its setpoints leave no room for {100 * LEAST_STEP:g} %"
            return
        hold_s, trial.taken_at = self._hold_s + probe.pace_s, now()
        self._hold(links, [0j], REST_S + 3 * probe.pace_s, check)
        trial.stepped_at = now()
        self._hold(links, [trial.step], hold_s, check)
        trial.returned_at = now()
        self._hold(links, [0j], hold_s, check)

    def _leave_to_timer(self, part: Site, trial: Trial, probe: Probe) -> None:
        """Step it again, and fall silent as a dead controller would. New links know nothing, so they help nothing."""
        now, hold_s = self._wires.now, self._hold_s + probe.pace_s
        device = load_device(part.inverters()[0], part.control.period_s)
        assert device.profile.reversion
        trial.left_at = now()
        self._hold(self._links, [trial.step], hold_s, self._watch(self._links))
        trial.expired_at = now() + device.reversion_s + hold_s
        self._links.close()
        try:
            # Any other is polled meanwhile, which shows up a timer that reads feed although its profile denies it.
            while device.profile.reversion.fed_by_reads and now() < trial.expired_at and not self._wires.interrupted():
                self._tick()
        finally:
            links = self._links = self._wires.open_inverters(part)
            deadline = now() + CONNECT_S
            while now() < deadline and not links.status(now())[0].online:
                self._tick()
        check = self._watch(links)
        self._hold(links, None, max(0.0, trial.expired_at - now()) + REST_S, check)
        trial.retaken_at = now()
        self._hold(links, [0j], REST_S + 3 * probe.pace_s, check)  # one that has latched a fault refuses these


class _Watch:
    def __init__(self, site: Site, der: Der, frames: Sequence[Frame], wires: Wires) -> None:
        self._site, self._der, self._frames, self._wires = site, der, frames, wires
        self._first = frames[-WATCHED:]

    def check(self, status: InverterStatus, now: float) -> None:
        if self._wires.interrupted():
            raise StopError("it was interrupted")
        if status.foreign_writes:
            raise StopError("another controller writes to it")
        if not status.online or (status.readings and not status.readings.running):
            raise StopError(status.problem or "it has stopped running")
        if now > self._frames[-1].arrived_at + BLIND_S:
            raise StopError("its PMU fell silent")
        (power, volts, hz), then = mean_of(self._frames[-WATCHED:]), mean_of(self._first)
        moved = power - then[0]
        if (
            abs(moved) > STOP_POWER * 1000 * self._der.rating_kva
            or abs(volts - then[1]) > STOP_VOLTAGE * self._der.voltage_v
            or abs(hz - then[2]) > STOP_FREQUENCY * self._site.nominal_hz
        ):
            raise StopError(
                f"it moved by {moved.real / 1000:+.1f} kW, {moved.imag / 1000:+.1f} kvar, {hz - then[2]:+.2f} Hz and "
                f"{volts - then[1]:+.1f} V, which is far more than was asked"
            )


def mean_of(frames: Sequence[Frame]) -> tuple[complex, float, float]:
    count = len(frames)
    volts = math.sqrt(3) * sum(abs(frame.voltage_v) for frame in frames) / count
    return sum(frame.power_va for frame in frames) / count, volts, sum(frame.frequency_hz for frame in frames) / count


def _unfit(der: Der, probe: Probe) -> str | None:
    reasons = (
        (not der.measurement.pmu, "it has no PMU"),
        (not der.measurement.current, "its PMU measures no current"),
        (not probe.readings.running, "it is not running"),
        (probe.latches, "it would latch a fault at the end"),
        (any(not name.startswith("PF") for name in probe.switched_on), "it is under remote control already"),
        (math.isinf(probe.reversion_s) and not probe.setpoint, "it neither reverts nor shows what to restore"),
    )
    return next((why for holds, why in reasons if holds), None)


def rooms(base: complex, der: Der, probe: Probe) -> Iterator[dict[int, float]]:
    """For P and then for Q, how far the setpoint may go up (1) and down (-1), in W or var."""
    rating_va, stated = 1000 * der.rating_kva, probe.capability or Capability()
    for value, other, (low, high), least, most in (
        (base.real, base.imag, der.p_range_kw, -stated.charge_w, stated.discharge_w),
        (base.imag, base.real, der.q_range_kvar, -stated.absorb_var, stated.inject_var),
    ):
        # `min` and `max` pass over a figure that is NaN, since it never comes first.
        circle = math.sqrt(max(0.0, min(rating_va, stated.apparent_va) ** 2 - (abs(other) + STEP * rating_va) ** 2))
        yield {1: min(1000 * high, most, circle) - value, -1: value - max(1000 * low, least, -circle)}


def _step_from(base: complex, der: Der, probe: Probe) -> complex:
    """P goes up and Q down where there is room, so that crossed registers show as a wrong sign."""
    rating_va, steps = 1000 * der.rating_kva, []
    for room, count, preferred in zip(rooms(base, der, probe), probe.steps, (1, -1), strict=True):
        way = preferred if room[preferred] >= min(STEP * rating_va, room[-preferred]) else -preferred
        size = min(max(STEP * rating_va, count), MOST_STEP * rating_va, room[way])
        size = count * math.floor(size / count + 1e-6) if count else size
        steps.append(way * size if size >= LEAST_STEP * rating_va else 0.0)
    return complex(*steps)
