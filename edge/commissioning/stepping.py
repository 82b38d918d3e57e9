"""The active test: taking inverters and putting them back, and one small step on each with every DER recorded."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from edge.commissioning.gensets import is_running
from edge.commissioning.traces import Recorder, Traces
from edge.site.file import Der, Site
from firmware_bridge.modbus.device import Device, load_device
from firmware_bridge.modbus.inverters import Capability, InverterStatus, Setpoint
from firmware_bridge.modbus.messages import Conversation, Failure, Outcome, Request, converse
from firmware_bridge.modbus.meters import Devices
from firmware_bridge.modbus.probe import Probe
from firmware_bridge.modbus.restore import release, restore_settings
from firmware_bridge.modbus.session import Session
from firmware_bridge.pmu.source import PmuSource

STEP, LEAST_STEP, MOST_STEP = 0.05, 0.01, 0.1  # of the rating
REST_S = 1.0  # before control is taken, and before the step
REST_SAMPLES, HOLD_SAMPLES = 3, 6  # of a Modbus instrument's refresh times, that a rest and a step last longer
SLOWEST_S = 5.0  # a longer refresh time would hide a wrong move for too long
CONNECT_S = 10.0
LONGEST_REVERSION_S = 10.0  # that is waited for
TICK_S = 0.005
# It ends at once if the inverter's terminals move this far from where they were.
STOP_POWER, STOP_FREQUENCY, STOP_VOLTAGE = 0.25, 0.01, 0.05  # of the rating, and of nominal


class Wires(NamedTuple):
    """All that the test touches, so that it runs on either clock."""

    now: Callable[[], float]
    sleep: Callable[[float], None]
    sources: Sequence[PmuSource]  # by [[pmu]]
    open_inverters: Callable[[Site], Devices]
    asking: Callable[[Device], AbstractContextManager[Callable[[Request], Outcome]]]
    interrupted: Callable[[], bool]


@dataclass(slots=True)
class Trial:
    """What was done to one inverter, on the clock of `Sample.arrived_at`."""

    # of the whole test, since the others' steps show its droop
    traces: Traces = field(default_factory=lambda: Traces([], [], []))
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
        self.recorder, self._inverters = Recorder(site), site.inverters()
        self._taken: Sequence[int] = ()  # the DERs that get setpoints; the others are only read
        self._marks: dict[int, tuple[complex, float, float]] = {}  # where each stood, as by `Traces.means`
        self._links: Devices

    @contextmanager
    def _taking(self, taken: Sequence[int]) -> Iterator[None]:
        """Open the links. The trials of the `taken` DERs then have the setpoints in force as their base."""
        wires, period_s = self._wires, self._site.control.period_s
        self._taken, trials = taken, [self.trials[index] for index in taken]
        sessions = [Session(load_device(self._inverters[index], period_s)) for index in taken]
        settle_s = 2 * REST_S  # after trouble, it may have far to go back
        try:
            for before in sessions:
                with wires.asking(before.device) as ask:
                    converse(before.poll(), ask)
            self._links = wires.open_inverters(self._site)
            try:
                self._connect()
                yield
                settle_s = REST_S
            finally:
                with closing(self._links):
                    if trials[0].stepped_at < math.inf:
                        for trial in trials:
                            trial.returned_at = min(trial.returned_at, wires.now())
                        self._hold([0j] * len(trials), self._pace_s + 4 * period_s, None)
        finally:
            if trials[0].taken_at < math.inf:
                self._restore(trials, sessions, settle_s)

    @property
    def _pace_s(self) -> float:
        return max(self._probes[index].pace_s for index in self._taken)

    @property
    def _refresh_s(self) -> float:
        return max(self.trials[index].traces.refresh_s for index in self._taken)

    @property
    def _rest_s(self) -> float:
        return REST_S + REST_SAMPLES * self._refresh_s

    def _connect(self) -> None:
        self._await_samples()
        self._hold(None, self._rest_s, self._watch)
        statuses = self._links.status(self._wires.now())
        for index in self._taken:
            known = statuses[index].setpoint or self._inverters[index].fallback
            self.trials[index].base = complex(known.p_w, known.q_var)

    def _await_samples(self) -> None:
        now = self._wires.now
        deadline = now() + CONNECT_S
        for index in self._taken:
            while not ((status := self._links.status(now())[index]).online and self.recorder.of_der(index).live(now())):
                if now() > deadline or self._wires.interrupted():
                    raise StopError(status.problem or "nothing measures it")
                self._tick()
            self.trials[index].traces = self.recorder.of_der(index)
        self._mark()

    def _mark(self) -> None:
        self._marks = {index: self.trials[index].traces.latest().means() for index in self._taken}

    def _watch(self, now: float) -> None:
        """End the test if an inverter fails, or has moved far since the last `_mark`."""
        statuses = self._links.status(now)
        for index in self._taken:
            if cause := self._trouble(index, statuses[index], now):
                raise StopError(f"at {self._site.ders[index].name}, {cause}" if len(self._taken) > 1 else cause)

    def _trouble(self, index: int, status: InverterStatus, now: float) -> str | None:
        traces, inverter = self.trials[index].traces, self._inverters[index]
        if self._wires.interrupted():
            return "it was interrupted"
        if status.foreign_writes:
            return "another controller writes to it"
        if not status.online or (status.readings and not status.readings.running):
            return status.problem or "it has stopped running"
        if not traces.live(now):
            return "its measurement fell silent"
        power, volts, hz = (new - old for new, old in zip(traces.latest().means(), self._marks[index], strict=True))
        if (
            abs(power) > STOP_POWER * inverter.rating_va
            or abs(volts) > STOP_VOLTAGE * inverter.nominal_v
            or abs(hz) > STOP_FREQUENCY * inverter.nominal_hz
        ):
            powers = f"{power.real / 1000:+.1f} kW, {power.imag / 1000:+.1f} kvar"
            return f"it moved by {powers}, {hz:+.2f} Hz and {volts:+.1f} V, which is far more than was asked"
        return None

    def _hold(self, steps: Sequence[complex] | None, span_s: float, check: Callable[[float], None] | None) -> None:
        """`steps` count from each base. Without them, nothing is written."""
        setpoints: list[Setpoint | None] = [None] * len(self.trials)
        for index, step in zip(self._taken, steps or (), strict=False):
            power = self.trials[index].base + step
            setpoints[index] = Setpoint(power.real, power.imag)
        offer_at = self._wires.now()
        until = offer_at + span_s
        while (at := self._wires.now()) < until:
            if at >= offer_at:
                if check:
                    check(at)
                self._links.offer(setpoints, at)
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

    def _wait(self, span_s: float, or_until: Callable[[], bool] = lambda: False) -> None:
        until = self._wires.now() + span_s
        while self._wires.now() < until and not or_until():
            self._tick()

    def _tick(self) -> None:
        self._wires.sleep(TICK_S)
        now = self._wires.now()
        for stream, source in enumerate(self._wires.sources):
            self.recorder.take_frames(stream, source.poll(now), now)
        self.recorder.take_readings(self._links, now)


class StepTest(Stepper):
    def run(self, begins: Callable[[str], None]) -> None:
        """Whatever ends it, the inverter under test is restored first. After trouble, no other is touched."""
        halt = None
        for index, (der, trial, probe) in enumerate(zip(self._site.ders, self.trials, self._probes, strict=True)):
            trial.skipped = halt or _unfit(der, probe)
            if trial.skipped is None:
                try:
                    with self._taking([index]):
                        self._step(der, trial, probe, begins)
                        if trial.step and probe.reversion_s <= LONGEST_REVERSION_S:
                            self._leave_to_timer(index, trial)
                except (StopError, Failure) as cause:
                    trial.stopped = str(cause)
                if trial.stopped or trial.unrestored or self._wires.interrupted():
                    halt = f"the test ended at {der.name}"

    @property
    def _step_s(self) -> float:
        return self._hold_s + self._pace_s + HOLD_SAMPLES * self._refresh_s

    def _step(self, der: Der, trial: Trial, probe: Probe, begins: Callable[[str], None]) -> None:
        now = self._wires.now
        if self._refresh_s > SLOWEST_S:
            trial.skipped = f"its values come every {self._refresh_s:g} s, and a step needs them every {SLOWEST_S:g} s"
            return
        trial.step = _step_from(trial.base, der, probe, -1 if self._could_unload_a_set(der) else 1)
        if not trial.step:
            trial.skipped = f"its limits and the steps of its setpoints leave no room for {100 * LEAST_STEP:g} %"
            return
        takes_s = 3 * self._rest_s + 2 * self._step_s
        if probe.reversion_s <= LONGEST_REVERSION_S:  # a second step, and the timer runs out twice
            takes_s += 2 * (self._rest_s + self._step_s + probe.reversion_s)
        begins(f"Stepping {der.name}, for about {takes_s:.0f} s")
        self._mark()
        trial.taken_at = now()
        self._hold([0j], self._rest_s + 3 * probe.pace_s, self._watch)
        trial.stepped_at = now()
        self._hold([trial.step], self._step_s, self._watch)
        trial.returned_at = now()
        self._hold([0j], self._step_s, self._watch)

    def _could_unload_a_set(self, der: Der) -> bool:
        powers = ((genset, self.recorder.genset_power(genset.name, self._wires.now())) for genset in self._site.gensets)
        least_w = MOST_STEP * 1000 * der.rating_kva
        return any(power and power.real < least_w and is_running(genset, None, power) for genset, power in powers)

    def _leave_to_timer(self, index: int, trial: Trial) -> None:
        """Step it again, and fall silent as a dead controller would. New links know nothing, so they help nothing."""
        now, site = self._wires.now, self._site
        device = load_device(self._inverters[index], site.control.period_s)
        self._mark()
        trial.left_at = now()
        self._hold([trial.step], self._step_s, self._watch)
        trial.expired_at = now() + device.reversion_s + self._hold_s + self._pace_s + 2 * self._refresh_s
        self._links.close()
        try:
            # Any other is polled meanwhile, which shows up a timer that reads feed although its profile denies it.
            if device.profile.reversion and device.profile.reversion.fed_by_reads:
                self._wait(trial.expired_at - now(), self._wires.interrupted)
        finally:
            self._links = self._wires.open_inverters(site)
            self._wait(CONNECT_S, lambda: self._links.status(now())[index].online)
        self._await_samples()
        self._hold(None, max(0.0, trial.expired_at - now()) + REST_S + HOLD_SAMPLES * self._refresh_s, self._watch)
        trial.retaken_at = now()
        self._hold([0j], REST_S + 3 * self._pace_s, self._watch)  # one that has latched a fault refuses these


def _unfit(der: Der, probe: Probe) -> str | None:
    metered = der.measurement.meter or der.measurement.current
    reasons = (
        (not (metered or math.isfinite(probe.readings.p_w + probe.readings.q_var)), "nothing measures its P and Q"),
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


def _step_from(base: complex, der: Der, probe: Probe, up: int) -> complex:
    """Where there is room, P goes the way of `up` and Q the other way, so crossed registers show as a wrong sign."""
    rating_va, steps, (of_p, of_q) = 1000 * der.rating_kva, [], rooms(base, der, probe)
    if up < 0:  # a step up could drive a set into reverse power
        of_p[1] = 0.0
    for room, count, preferred in zip((of_p, of_q), probe.steps, (up, -up), strict=True):
        way = preferred if room[preferred] >= min(STEP * rating_va, room[-preferred]) else -preferred
        size = min(max(STEP * rating_va, count), MOST_STEP * rating_va, room[way])
        size = count * math.floor(size / count + 1e-6) if count else size
        steps.append(way * size if size >= LEAST_STEP * rating_va else 0.0)
    return complex(*steps)
