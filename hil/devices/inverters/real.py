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
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AsyncExitStack

from akooc._files.errors import InputError, LinkError
from firmware_bridge.modbus.client import Client
from firmware_bridge.modbus.connection import SETTLE_S
from firmware_bridge.modbus.device import Device
from firmware_bridge.modbus.endpoint import Endpoint, parse_endpoint
from firmware_bridge.modbus.inverters import Setpoint
from firmware_bridge.modbus.messages import READ_HOLDING, Conversation, Failure, Outcome, Request, Words, converse
from firmware_bridge.modbus.nameplate import misfit, read_nameplate
from firmware_bridge.modbus.points import INPUT, Point, Registers, fetch, first_address, plan_writes, put
from firmware_bridge.modbus.profile import load_profile
from firmware_bridge.modbus.register_map import Axis, RegisterMap
from hil.devices.inverters.image import SPARE_ISLANDED, written_addresses
from hil.devices.inverters.response import PowerStage
from hil.devices.inverters.settings import RealDevice
from hil.devices.modbus.device import SILENCE, Answer, addresses, set_flag
from hil.devices.timeline import Sync

GONE_S = 2.0
RETURN_S = 5.0  # beyond its reversion time
NEAR_PU = 0.002  # of the rating
LEAST_TIMEOUT_S = 0.25
STALE_S = 1.0  # a request that has waited this long for the line is dropped
LATE_REPLY_S = 0.15  # the pause after a timeout on RTU, where nothing tells a late reply from the next
SLACK = 0.1  # of the reversion time, for a timer that reads feed


class _Line:
    """One connection or serial line. Its thread takes the requests of the controller and the bench in turn."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint, self._client = endpoint, Client(endpoint)
        self._thread = ThreadPoolExecutor(1, "real-device")
        self._free_at = 0.0

    def ask(self, device: Device, unit: int, request: Request) -> Future[Outcome]:
        return self._thread.submit(self._ask, device, unit, request, time.monotonic() + STALE_S)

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


class RealInverter:
    def __init__(self, device: Device, settings: RealDevice, stage: PowerStage, others: Sequence["RealInverter"]):
        self._device, self._settings, self._stage, name = device, settings, stage, device.inverter.name
        self.endpoint, self.map, self.registers = parse_endpoint(settings.url), device.expected_map(), Registers()
        self._key, self._at = f"inverters.der.{name}.device", f"at {self.endpoint} unit {settings.unit}"
        if not all(axis.in_force for axis in self.map.axes):
            raise InputError(f"{self._key}: its profile has no registers that show the setpoints in force")
        for other in (other for other in others if other._at == self._at):
            raise InputError(f"{self._key}: {other._device.inverter.name} has the same url and unit")
        shared = [other._line for other in others if other.endpoint == self.endpoint]
        self._line: _Line = shared[0] if shared else _Line(self.endpoint)
        self._fed_by_reads = bool(device.profile.reversion and device.profile.reversion.fed_by_reads)
        self._feed = self._feed_points()
        self._identity = ""
        self._written: Registers = {}
        self._tripped = False
        self._heard_at = -math.inf  # the controller's last request

    @property
    def words(self) -> str:
        """For a report."""
        names = dict.fromkeys(filter(None, (self._settings.name, self._identity, self._at)))
        return f"{self._device.inverter.name} is a real device, {', '.join(names)}"

    @property
    def timeout_s(self) -> float:
        """For the controller, whose request may have to wait for one of the bench's."""
        wait_s = max(map(self.endpoint.exchange_s, self._own_requests())) + 2 * self._device.request_gap_s
        return round(2 * max(self._device.timeout_s, 0.05) + wait_s, 3)

    async def connect(self, stack: AsyncExitStack, sync: Sync) -> None:
        """Find it on its own setpoints, and from then on follow it."""
        self._sync, self._settled_at = sync, time.monotonic() + SETTLE_S
        stack.callback(self._line.close)
        try:
            self.map = await asyncio.to_thread(converse, self._identify(), self._ask_patiently)
            await self._await_own_setpoints()
        except Failure as failure:
            raise self._error(str(failure)) from None
        following = asyncio.create_task(self._follow())
        following.add_done_callback(self._end_the_run)
        stack.callback(following.cancel)

    def relay(self, request: Request, now: float) -> asyncio.Future[Answer]:
        self._heard_at = time.monotonic()
        put(self._written, request.address, request.values)
        commands, acting = [axis.command for axis in self.map.axes], self._stage.in_force
        if any(0 < each.address + each.size - request.address <= len(request.values) for each in commands):
            p_w, q_var = (
                command.decode(self.registers | self._written) if _has(self._written, command) else old
                for command, old in zip(commands, (acting.p_w, acting.q_var), strict=True)
            )
            self._stage.received(now, Setpoint(p_w, q_var))
        return asyncio.create_task(self._relayed(request, self._ask(request)))

    def _ask(self, request: Request) -> Future[Outcome]:
        return self._line.ask(self._device, self._settings.unit, request)

    def _ask_patiently(self, request: Request) -> Outcome:
        """Some devices ignore the first seconds of a connection, and one may not yet have let go of the last."""
        while isinstance(outcome := self._ask(request).result(), Failure):
            if outcome.kind == "refused" or time.monotonic() > self._settled_at:
                break
            time.sleep(0.1)
        return outcome

    async def _relayed(self, request: Request, asked: Future[Outcome]) -> Answer:
        outcome = await asyncio.wrap_future(asked)
        if self.map.islanded is None and request == Request(READ_HOLDING, SPARE_ISLANDED.point.address, 1):
            outcome = (0,)
        if isinstance(outcome, Failure):
            return Answer(outcome.code) if outcome.code else SILENCE
        return Answer(() if request.values else self._shown(request, outcome))

    def _shown(self, request: Request, words: Words) -> Words:
        """A reply, with the plant's values in place of those that the device cannot know."""
        self._sync()
        stage, reply = self._stage, dict(enumerate(words, first_address(request)))
        measured, registers = stage.readings(), self.registers | reply
        for name, point in self.map.readings.items():
            if name not in self._feed and point.scale_factor in (None, *registers):
                point.store(getattr(measured, name), registers)
        flags = [(self.map.islanded or SPARE_ISLANDED, not stage.context.plant.grid_tied)]
        flags += [(flag, False) for flag in self.map.running[:1] if not stage.running]
        for flag, value in flags:
            if _has(reply, flag.point):
                set_flag(flag, value, registers)
        return tuple(registers[address] for address in reply)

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
        held = await self._poll()
        deadline = time.monotonic() + self._reversion_s + RETURN_S if self._device.profile.reversion else 0.0
        while math.hypot(held.p_w - own.p_w, held.q_var - own.q_var) > near:
            if time.monotonic() > deadline:
                raise self._error(
                    f"it stays at {held.p_w / 1000:.5g} kW and {held.q_var / 1000:.5g} kvar, and the plant starts at "
                    f"{own.p_w / 1000:.5g} kW and {own.q_var / 1000:.5g} kvar. Give it those as its own setpoints; if "
                    "it has them, its timer did not bring it back"
                )
            await asyncio.sleep((1 + SLACK) * self._reversion_s if self._fed_by_reads else 0.1)
            held = await self._poll()
        if not self._says_running:
            raise self._error("it says that it is not running; start it, or clear its fault")

    async def _follow(self) -> None:
        failing_from, silences = math.inf, 0  # since the controller's last request
        while True:
            started, heard_at, moved = time.monotonic(), self._heard_at, False
            try:
                moved, failing_from = self._apply(await self._poll()), math.inf
            except Failure as failure:
                failing_from = min(failing_from, started)
                if time.monotonic() > failing_from + GONE_S:
                    raise self._error(f"lost for {GONE_S:g} s, so there is no verdict: {failure}") from None
            took_s, slow = time.monotonic() - started, self.endpoint.line or self._device.request_gap_s
            rest_s = min(2 * took_s, LEAST_TIMEOUT_S) if slow else 0.0  # leaves two thirds of a line to the controller
            await asyncio.sleep(max(self._settings.poll_s - took_s, rest_s))
            left_alone = time.monotonic() > heard_at + SLACK * self._reversion_s
            if self._fed_by_reads and left_alone and not (silences and moved) and failing_from == math.inf:
                # Silence lets its timer run out, unless the controller speaks again, which feeds it anyway.
                silent_until = time.monotonic() + 2**silences * (1 + SLACK) * self._reversion_s
                while self._heard_at == heard_at and time.monotonic() < silent_until:
                    await asyncio.sleep(self._settings.poll_s)
                silences += 1
            if self._heard_at != heard_at:
                silences = 0

    async def _poll(self) -> Setpoint:
        """Feed it, and give the setpoint that it has in force."""
        self._sync()
        for request in self._own_requests():
            if isinstance(outcome := await asyncio.wrap_future(self._ask(request)), Failure):
                raise outcome
            put(self.registers, first_address(request), outcome)
        own = self._device.inverter.fallback
        return Setpoint(self._held(self.map.axes[0], own.p_w), self._held(self.map.axes[1], own.q_var))

    def _apply(self, held: Setpoint) -> bool:
        """Says whether the setpoint moves. A tripped inverter starts again on its own, and takes this once it runs."""
        now, stage, tripped = self._sync(), self._stage, not self._says_running
        held = held if stage.running else self._device.inverter.fallback
        if tripped != self._tripped:
            self._tripped = tripped
            stage.context.timeline.schedule(now, stage.trip, tripped)
        if held != stage.in_force:
            stage.context.timeline.schedule(now, stage.act, held)
        return held != stage.in_force

    def _end_the_run(self, following: asyncio.Task[None]) -> None:
        """Whatever ended the task is raised again on the plant's clock, which must not go on without the device."""
        if not following.cancelled() and following.exception():
            self._stage.context.timeline.schedule(self._sync(), lambda _: following.result())

    def _held(self, axis: Axis, own: float) -> float:
        assert axis.in_force
        point, registers = axis.in_force, self.registers
        value, bits = point.decode(registers), point.bits(registers)
        enabled = all(setting.holds(registers) for setting in (*axis.enables, axis.mode) if setting)
        # A frequency or a voltage that was never written may read 0.
        unwritten = bits == 0 and not _has(self._written, axis.command) and abs(value) > self._device.inverter.rating_va
        return own if not enabled or unwritten or math.isnan(value) or bits == point.bits_of(own, registers) else value

    @property
    def _says_running(self) -> bool:
        return all(flag.decode(self.registers) for flag in self.map.running)

    @property
    def _reversion_s(self) -> float:
        timer = self.map.axes[0].timer
        time_s = timer.decode(self.registers) if timer else math.nan
        return time_s if time_s > 0 else self._device.reversion_s

    def _own_requests(self) -> list[Request]:
        found, measured = self.map, self._stage.readings()
        fed = sorted((point.address, point.encode(getattr(measured, name), {})) for name, point in self._feed.items())
        reads = found.reads([*found.command_points, *(flag.point for flag in found.running)])
        return [*plan_writes(fed, found.write_function), *reads]

    def _feed_points(self) -> dict[str, Point]:
        """They are numbered and scaled as a profile's readings are."""
        like = self._device.profile.model_dump(include={"address_base", "word_order"})
        profile = load_profile("akooc").model_copy(update={"readings": self._settings.feed, **like})
        points = dict(Device(self._device.inverter, profile, 0.0).expected_map().readings)
        taken = written_addresses(self.map)
        for name, point in points.items():
            if not 0 <= point.address <= INPUT - point.size or point.scale_factor is not None:
                raise InputError(f"{self._key}.feed.{name}: give a holding register with a fixed scale")
            if getattr(self._settings.feed, name).flash or taken & addresses(point):
                raise InputError(f"{self._key}.feed.{name}: that register is in flash, or takes something else")
            taken |= addresses(point)
        return points

    def _error(self, why: str) -> LinkError:
        return LinkError(f"the real device of {self._device.inverter.name}, {self._at}: {why}")


def _has(registers: Registers, point: Point) -> bool:
    return addresses(point) <= registers.keys()
