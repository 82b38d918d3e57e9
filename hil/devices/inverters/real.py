"""A real inverter's controller in the loop, in place of an emulated one's firmware.

The bench is the device's only Modbus client, so one connection or one serial line is enough. The controller under test
uses the bench's usual address, and each of its requests is passed on unchanged. Between those the bench reads the
setpoints that the device has in force, and drives the plant's droop with them. It writes nothing of its own but `feed`.

- What is tested: The registers, the checks of a command, the delay, the clamps and the timers. The droop and the power
  stage remain the plant's, with its `lags_s` and ramps. So firmware that shows one setpoint and acts on another passes.
- Added delay: A setpoint is seen up to `poll_s` late. On a slow line the bench keeps to a third of the time. The site
  file's `timeout_s` allows for one request of the bench's.
- Readings: Those that have no register under `feed` are replaced in the replies by the plant's, as is the islanded bit.
  While the device says that it is not running, its inverter is tripped in the plant.
- Timers that reads feed: With `fed_by_reads` in the profile, the bench asks only for a tenth of the reversion time
  after the controller's last request. It then keeps silent for 1.1 times that time, and twice as long whenever it finds
  no change. So it sees the device revert up to a fifth of that time late.
- Faults: The bench plays `inverter-silent`, `-late`, `-exception` and `-reset` on the way to the device. The other
  faults of inverters lie within the firmware, so they do not apply.
- At the start: The device must be running on the plant's own setpoints. It gets its reversion time and 5 s to return
  to them.
- If it goes away: The controller gets no replies, and the plant keeps the last setpoint. After 2 s the run ends with no
  verdict, and keeps its trace.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from dataclasses import dataclass

from akooc._files.errors import InputError, LinkError
from firmware_bridge.modbus.client import Client
from firmware_bridge.modbus.connection import SETTLE_S
from firmware_bridge.modbus.device import Device
from firmware_bridge.modbus.endpoint import Endpoint, parse_endpoint
from firmware_bridge.modbus.inverters import Setpoint
from firmware_bridge.modbus.messages import (
    BIT_READS,
    READ_HOLDING,
    Conversation,
    Failure,
    Outcome,
    Request,
    Words,
    converse,
)
from firmware_bridge.modbus.nameplate import misfit, read_nameplate
from firmware_bridge.modbus.points import INPUT, Point, Registers, fetch, first_address, plan_writes, put
from firmware_bridge.modbus.profile import load_profile
from firmware_bridge.modbus.register_map import Axis, RegisterMap
from hil.devices.inverters.emulator import SILENCE, Answer
from hil.devices.inverters.firmware import Measured
from hil.devices.inverters.image import SPARE_ISLANDED, set_flag
from hil.devices.inverters.response import Schedule
from hil.devices.inverters.settings import RealDevice

GONE_S = 2.0
RETURN_S = 5.0  # beyond its reversion time
NEAR_PU = 0.002  # of the rating
LEAST_TIMEOUT_S = 0.25
STALE_S = 1.0  # a request that has waited this long for the line is dropped
LATE_REPLY_S = 0.15  # the pause after a timeout on RTU, where nothing tells a late reply from the next
SLACK = 0.1  # of the reversion time, for a timer that reads feed


class RealLine:
    """One connection or serial line. Its thread takes the requests of the controller and the bench in turn."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint, self._client = endpoint, Client(endpoint)
        self._thread = ThreadPoolExecutor(1, "real-device")
        self._free_at = 0.0

    def ask(self, device: Device, unit: int, request: Request) -> "asyncio.Future[Outcome]":
        return asyncio.wrap_future(self._thread.submit(self._ask, device, unit, request, time.monotonic() + STALE_S))

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        self._client.close()

    def _ask(self, device: Device, unit: int, request: Request, expires_at: float) -> Outcome:
        time.sleep(max(0.0, self._free_at - time.monotonic()))
        timeout_s = max(device.timeout_s, LEAST_TIMEOUT_S) + self._endpoint.exchange_s(request)
        outcome = self._client.ask(unit, request, timeout_s, expires_at)
        unanswered = self._endpoint.rtu and isinstance(outcome, Failure) and outcome.timed_out
        self._free_at = time.monotonic() + max(device.request_gap_s, LATE_REPLY_S * unanswered)
        return outcome


@dataclass(frozen=True, slots=True)
class PowerStage:
    """The device's inverter in the plant."""

    measure: Callable[[], Measured]
    act: Callable[[Setpoint], None]
    trip: Callable[[bool], None]
    received: Callable[[float, Setpoint], None]  # what the controller wrote, to be checked against the site's limits
    schedule: Schedule


class RealInverter:
    def __init__(self, device: Device, settings: RealDevice, stage: PowerStage) -> None:
        self._device, self.settings, self._stage = device, settings, stage
        self.name, self.endpoint = device.inverter.name, parse_endpoint(settings.url)
        self.map, self.registers = device.expected_map(), Registers()
        if not all(axis.in_force for axis in self.map.axes):
            raise InputError(f"{self._key}: its profile has no registers that show the setpoints in force")
        self._feed = self._feed_points()
        self._identity = ""
        self._written: Registers = {}
        self._acting, self._tripped = device.inverter.fallback, False
        self._heard_at = -math.inf  # the controller's last request
        self._sync: Callable[[], float]
        self._line: RealLine

    @property
    def words(self) -> str:
        """For a report."""
        names = dict.fromkeys(filter(None, (self.settings.name, self._identity)))
        return f"{self.name} is a real device, {', '.join([*names, f'at {self.endpoint} unit {self.settings.unit}'])}"

    @property
    def timeout_s(self) -> float:
        """For the controller, whose request may have to wait for one of the bench's."""
        own = [*self._reads, *self._feed_writes(Measured(0, 0, 0, 0, True, True))]
        wait_s = max(map(self.endpoint.exchange_s, own)) + 2 * self._device.request_gap_s
        return round(2 * max(self._device.timeout_s, 0.05) + wait_s, 3)

    @asynccontextmanager
    async def connected(self, line: RealLine, sync: Callable[[], float]) -> AsyncIterator[None]:
        self._line, self._sync = line, sync
        try:
            await self._meet()
            await self._await_own_setpoints()
        except Failure as failure:
            raise LinkError(f"{self._where}: {failure}") from None
        following = asyncio.create_task(self._follow())
        following.add_done_callback(self._end_the_run)
        try:
            yield
        finally:
            following.cancel()

    def relay(self, request: Request, now: float) -> "asyncio.Future[Answer]":
        self._heard_at = time.monotonic()
        put(self._written, request.address, request.values)
        commands = [axis.command for axis in self.map.axes]
        if request.values and any(
            request.address < c.address + c.size <= request.address + request.size for c in commands
        ):
            known, acting = self.registers | self._written, (self._acting.p_w, self._acting.q_var)
            values = (
                c.decode(known) if _has(self._written, c) else old for c, old in zip(commands, acting, strict=True)
            )
            self._stage.received(now, Setpoint(*values))
        return asyncio.ensure_future(self._relayed(request, self._line.ask(self._device, self.settings.unit, request)))

    async def _relayed(self, request: Request, asked: "asyncio.Future[Outcome]") -> Answer:
        outcome = await asked
        if request.function == READ_HOLDING and (request.address, request.size) == (SPARE_ISLANDED.point.address, 1):
            outcome = (0,) if self.map.islanded is None else outcome
        if isinstance(outcome, Failure):
            return Answer("reply", outcome.code) if outcome.code else SILENCE
        return Answer(
            "reply", outcome if request.values or request.function in BIT_READS else self._shown(request, outcome)
        )

    def _shown(self, request: Request, words: Words) -> Words:
        """A reply, with the plant's values in place of those that the device cannot know."""
        self._sync()
        measured, reply = self._stage.measure(), dict(enumerate(words, first_address(request)))
        registers = self.registers | reply
        for name, point in self.map.readings.items():
            if name not in self._feed and point.scale_factor in (None, *registers):
                point.store(getattr(measured, name), registers)
        flags = [(self.map.islanded or SPARE_ISLANDED, measured.islanded)]
        flags += [(flag, False) for flag in self.map.running[:1] if not measured.running]
        for flag, value in flags:
            if _has(reply, flag.point):
                set_flag(flag, value, registers)
        return tuple(registers[address] for address in reply)

    async def _meet(self) -> None:
        """Some devices ignore the first seconds of a connection, and one may not yet have let go of the last."""
        loop, deadline = asyncio.get_running_loop(), time.monotonic() + SETTLE_S

        async def patiently(request: Request) -> Outcome:
            while isinstance(outcome := await self._line.ask(self._device, self.settings.unit, request), Failure):
                if outcome.kind == "refused" or time.monotonic() > deadline:
                    break
                await asyncio.sleep(0.1)
            return outcome

        def ask(request: Request) -> Outcome:
            return asyncio.run_coroutine_threadsafe(patiently(request), loop).result()

        self.map = await asyncio.to_thread(converse, self._identify(), ask)

    def _identify(self) -> Conversation[RegisterMap]:
        found = yield from self._device.identify(self.registers)
        if not found.axes:
            raise Failure("refused", f"it lacks {' and '.join(found.lacks)}")
        if wrong := misfit(self._device.inverter, (yield from read_nameplate(found, self.registers))):
            raise Failure("refused", wrong)
        yield from fetch((*found.reads(found.identity.values()), *found.poll), self.registers)
        self._identity = " ".join(filter(None, (text.decode(self.registers) for text in found.identity.values())))
        return found

    async def _await_own_setpoints(self) -> None:
        """It may still hold those of the last test."""
        own, near = self._device.inverter.fallback, NEAR_PU * self._device.inverter.rating_va
        await self._poll()
        deadline = time.monotonic() + self._reversion_s + RETURN_S if self._device.profile.reversion else 0.0
        while math.hypot((held := self._in_force()).p_w - own.p_w, held.q_var - own.q_var) > near:
            if time.monotonic() > deadline:
                raise Failure(
                    "refused",
                    f"it stays at {held.p_w / 1000:.5g} kW and {held.q_var / 1000:.5g} kvar, and the plant starts at "
                    f"{own.p_w / 1000:.5g} kW and {own.q_var / 1000:.5g} kvar. Give it those as its own setpoints; if "
                    "it has them, its timer did not bring it back",
                )
            await asyncio.sleep((1 + SLACK) * self._reversion_s if self._fed_by_reads else 0.1)
            await self._poll()
        if not self._says_running:
            raise Failure("refused", "it says that it is not running; start it, or clear its fault")

    async def _follow(self) -> None:
        failing_from, silences = math.inf, 0  # since the controller's last request
        while True:
            started, before, heard_at = time.monotonic(), self._acting, self._heard_at
            try:
                await self._poll()
                self._apply()
                failing_from = math.inf
            except Failure as failure:
                failing_from = min(failing_from, started)
                if time.monotonic() > failing_from + GONE_S:
                    why = f"lost for {GONE_S:g} s, so there is no verdict: {failure}"
                    raise LinkError(f"{self._where}: {why}") from None
            took_s = time.monotonic() - started
            await asyncio.sleep(max(self.settings.poll_s - took_s, self._rest_s(took_s)))
            left_alone = time.monotonic() > heard_at + SLACK * self._reversion_s
            reverting = silences and self._acting != before
            if self._fed_by_reads and left_alone and not reverting and failing_from == math.inf:
                await self._keep_silent(2**silences * (1 + SLACK) * self._reversion_s, heard_at)
                silences += 1
            if self._heard_at != heard_at:
                silences = 0

    async def _keep_silent(self, silence_s: float, heard_at: float) -> None:
        """Or until the controller speaks again, which feeds the timer anyway."""
        until = time.monotonic() + silence_s
        while self._heard_at == heard_at and time.monotonic() < until:
            await asyncio.sleep(self.settings.poll_s)

    def _rest_s(self, took_s: float) -> float:
        """Leaves two thirds of a serial line to the controller."""
        return min(2 * took_s, LEAST_TIMEOUT_S) if self.endpoint.line or self._device.request_gap_s else 0.0

    async def _poll(self) -> None:
        self._sync()
        replies = {}
        for request in (*self._feed_writes(self._stage.measure()), *self._reads):
            if isinstance(outcome := await self._line.ask(self._device, self.settings.unit, request), Failure):
                raise outcome
            replies[first_address(request)] = outcome
        for address, words in replies.items():
            put(self.registers, address, words)

    def _apply(self) -> None:
        """A tripped inverter starts again on its own setpoints, so it takes the device's only once it runs."""
        now, tripped = self._sync(), not self._says_running
        held = self._in_force() if self._stage.measure().running else self._device.inverter.fallback
        if tripped != self._tripped:
            self._stage.schedule(now, lambda _: self._stage.trip(tripped))
        if held != self._acting:
            self._stage.schedule(now, lambda _: self._stage.act(held))
        self._acting, self._tripped = held, tripped

    def _end_the_run(self, following: "asyncio.Task[None]") -> None:
        """Whatever ended the task is raised again on the plant's clock, which must not go on without the device."""
        if not following.cancelled() and following.exception():
            self._stage.schedule(self._sync(), lambda _: following.result())

    def _in_force(self) -> Setpoint:
        own = self._device.inverter.fallback
        return Setpoint(self._held(self.map.axes[0], own.p_w), self._held(self.map.axes[1], own.q_var))

    def _held(self, axis: Axis, own: float) -> float:
        assert axis.in_force
        point, registers = axis.in_force, self.registers
        value, bits = point.decode(registers), point.bits(registers)
        enabled = all(setting.holds(registers) for setting in (*axis.enables, axis.mode) if setting)
        # A frequency or a voltage that was never written may read 0.
        unwritten = bits == 0 and not _has(self._written, axis.command) and abs(value) > self._device.inverter.rating_va
        return own if not enabled or unwritten or math.isnan(value) or bits == point.bits_of(own, registers) else value

    @property
    def _reads(self) -> tuple[Request, ...]:
        return self.map.reads([*self.map.command_points, *(flag.point for flag in self.map.running)])

    @property
    def _says_running(self) -> bool:
        return all(flag.decode(self.registers) for flag in self.map.running)

    @property
    def _fed_by_reads(self) -> bool:
        return bool(self._device.profile.reversion and self._device.profile.reversion.fed_by_reads)

    @property
    def _reversion_s(self) -> float:
        timer = self.map.axes[0].timer
        time_s = timer.decode(self.registers) if timer else math.nan
        return time_s if time_s > 0 else self._device.reversion_s

    def _feed_writes(self, measured: Measured) -> list[Request]:
        values = sorted((point.address, point.encode(getattr(measured, n), {})) for n, point in self._feed.items())
        return plan_writes(values, self.map.write_function)

    def _feed_points(self) -> dict[str, Point]:
        """They are numbered and scaled as a profile's readings are."""
        like = self._device.profile.model_dump(include={"address_base", "word_order"})
        profile = load_profile("akooc").model_copy(update={"readings": self.settings.feed, **like})
        points = dict(Device(self._device.inverter, profile, 0.0).expected_map().readings)
        found = self.map
        others = [found.sequence, *(s.point for s in (*found.startup, found.commit, found.heartbeat) if s)]
        taken = {a for point in (*others, *(axis.command for axis in found.axes)) if point for a in _addresses(point)}
        for name, point in points.items():
            if not 0 <= point.address <= INPUT - point.size or point.scale_factor is not None:
                raise InputError(f"{self._key}.feed.{name}: give a holding register with a fixed scale")
            if getattr(self.settings.feed, name).flash or not taken.isdisjoint(_addresses(point)):
                raise InputError(f"{self._key}.feed.{name}: that register is in flash, or takes something else")
            taken.update(_addresses(point))
        return points

    @property
    def _key(self) -> str:
        return f"inverters.der.{self.name}.device"

    @property
    def _where(self) -> str:
        return f"the real device of {self.name}, at {self.endpoint} unit {self.settings.unit}"


def _addresses(point: Point) -> Iterable[int]:
    return range(point.address, point.address + point.size)


def _has(registers: Registers, point: Point) -> bool:
    return all(address in registers for address in _addresses(point))
