"""What an emulated inverter does with a read or a write. It follows the same profile as the controller."""

import math

from firmware_bridge.modbus.device import Device
from firmware_bridge.modbus.inverters import Setpoint
from firmware_bridge.modbus.messages import (
    BUSY,
    DEVICE_FAILURE,
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    WRITE_ONE,
    Request,
    Words,
)
from firmware_bridge.modbus.points import first_address, put
from hil.devices.inverters.battery import battery_of, endless_battery, show_battery
from hil.devices.inverters.drive import Drive
from hil.devices.inverters.image import AXES, DERATED, build_image
from hil.devices.inverters.response import PowerStage
from hil.devices.modbus.device import addresses, read_from, set_flag
from hil.faults.inverter import BatteryFigures, HalfWrite
from hil.faults.meter import Values

UPTIME_AT_START_S = 3600.0
_EARLY_S = 1e-6  # rounding, in the checks of pace


class Firmware:
    def __init__(self, device: Device, stage: PowerStage) -> None:
        self.device, self._stage, self._quirks = device, stage, stage.model.quirks
        self._drive, self._battery = Drive(stage, device.profile, self._expire), battery_of(stage)
        if self._battery is None and not all(limit.optional for limit in device.expected_map().limits):
            self._battery = endless_battery(device.inverter.rating_va)
        image = self._image = build_image(device, stage.model, self._battery.energy_wh if self._battery else None)
        self.map, self.registers = image.map, dict(image.registers)
        self.flash_writes = 0
        self._gap_s = device.request_gap_s
        self._most = DERATED * device.inverter.rating_va if "derated" in self._quirks else math.inf
        self._fed_by_reads = bool(device.profile.reversion and device.profile.reversion.fed_by_reads)
        self._reading_at = addresses(*self.map.readings.values())
        self._gauged = addresses(*(limit.factors[0] for limit in image.gauges))
        self._left_at = addresses(*(image.controls.get(f"{name}RvrtRem") for name in AXES))
        self._flash = addresses(*(setting.point for setting in self.map.startup if setting.flash))
        self._timers = addresses(*(axis.timer for axis in self.map.axes))
        self._commands = [addresses(axis.command) for axis in self.map.axes]
        self._switches = [addresses(*(setting.point for setting in axis.enables)) for axis in self.map.axes]
        self._shown_apart = [axis.in_force != axis.command for axis in self.map.axes]
        # A vendor's heartbeat is what feeds its timer. In SunSpec, and without one, the setpoints do.
        self._beat = self.map.heartbeat.point if self.map.heartbeat and not image.controls else None
        self._booted_at, self._asked_at, self._set_at = -UPTIME_AT_START_S, -math.inf, [-math.inf, -math.inf]
        self._shown: list[float | None] = list(self._drive.own)  # what the registers say is in force, if that is known
        self._reads = 0
        self._stored: Values | None = None  # the readings that the registers hold
        self._read_timers()

    def reboot(self, now: float) -> None:
        self.registers = {**self._image.registers, **{address: self.registers[address] for address in self._flash}}
        self._booted_at, self._shown, self._stored = now, list(self._drive.own), None
        self._read_timers()
        self._drive.clear_fault(now)
        self._drive.reset(now)

    def read(self, request: Request, now: float, fault: BatteryFigures | None = None) -> Words | int:
        """The registers, or an exception code."""
        if self._too_soon(now):
            return BUSY
        start, inner = first_address(request), self._image.inner
        if "whole-points" in self._quirks and (start in inner or start + request.size in inner):
            return ILLEGAL_ADDRESS
        asked = range(start, start + request.size)
        self._refresh(now, asked)
        if self._battery and _covers(asked, self._gauged):
            if fault and fault.reads == "refused":
                return DEVICE_FAILURE
            show_battery(battery_of(self._stage) or self._battery, fault, self._image.gauges, self.registers)
        if self._fed_by_reads and self._drive.commanded:
            for axis, timeout_s in enumerate(self._timeouts_s):
                self._drive.feed(axis, now + timeout_s)
        return read_from(self.registers, request)

    def write(self, request: Request, now: float, ignored: bool, half: HalfWrite | None) -> Words | int:
        """Nothing, or an exception code."""
        values, registers, sequence = (
            dict(enumerate(request.values, request.address)),
            self.registers,
            self.map.sequence,
        )
        axes = [axis for axis, command in enumerate(self._commands) if not command.isdisjoint(values)]
        if code := self._objection(request, values, axes, now):
            return code
        if sequence and values.get(sequence.address) == registers[sequence.address]:
            return ()  # a repeat: it must not keep the command alive
        refused = False
        if half and 1 in axes:
            axes.remove(1)
            values = {address: word for address, word in values.items() if address not in self._commands[1]}
            refused = not half.acknowledges
        beat = self._beat and self._beat.bits(registers)
        if not all(self._shown_apart):  # otherwise the next read is soon enough
            self._show_held()
        registers.update(values)
        self.flash_writes += not self._flash.isdisjoint(values)
        if not self._timers.isdisjoint(values):
            self._read_timers()
        for axis in axes:
            self._set_at[axis] = now
        if sequence:
            axes = [] if sequence.address not in values else [0] if half else [0, 1]
        if commit := self.map.commit:
            committed = commit.point.address in values and commit.holds(registers)
            axes, values = ([0, 1], values) if committed else ([], {})
            commit.point.store(0, registers)
        self._obey(axes, values, now, ignored)
        beaten = self._beat and self._beat.bits(registers) != beat
        for axis, entry in enumerate(self.map.axes if beaten or self._image.controls else ()):
            if beaten or (entry.timer and entry.timer.address in values):
                self._drive.feed(axis, now + self._timeouts_s[axis])
        return DEVICE_FAILURE if refused else ()

    def _too_soon(self, now: float) -> bool:
        last, self._asked_at = self._asked_at, now
        return 0 < now < last + self._gap_s - _EARLY_S  # time stands at 0 until the run starts

    def _objection(self, request: Request, values: dict[int, int], axes: list[int], now: float) -> int:
        found = self.map
        if self._too_soon(now):
            return BUSY
        for index in axes:
            if 0 < now < self._set_at[index] + self.device.min_interval_s - _EARLY_S:
                return BUSY
        if axes and self._drive.latched:
            return DEVICE_FAILURE
        if request.function == WRITE_ONE and "no-function-6" in self._quirks:
            return ILLEGAL_FUNCTION
        if request.function != WRITE_ONE and found.write_function == WRITE_ONE and request.size == 1:
            return ILLEGAL_FUNCTION
        if not self._image.writable.issuperset(values):
            return ILLEGAL_ADDRESS
        for index, axis in enumerate(found.axes):
            if axis.mode and values.get(axis.mode.point.address, axis.mode.value) != axis.mode.value:
                return ILLEGAL_VALUE
            if axis.command.counts and index in axes:
                low, high = axis.command.span(self.registers)
                if not low <= axis.command.decode(self.registers | values) <= high:
                    return ILLEGAL_VALUE
        if found.sequence and (number := values.get(found.sequence.address)) is not None:
            behind = (number - self.registers[found.sequence.address]) % 0x10000 >= 0x8000
            if number == 0 or (behind and self._drive.commanded):
                return ILLEGAL_VALUE
        return 0

    def _obey(self, written: list[int], values: dict[int, int], now: float, ignored: bool) -> None:
        drive, registers, running = self._drive, self.registers, self._stage.running
        taken: dict[int, float | None] = {}
        received = list(drive.held)
        for index, axis in enumerate(self.map.axes):
            if index not in written and self._switches[index].isdisjoint(values):
                continue
            value = axis.command.decode(registers)
            if index in written:
                received[index] = value
            if math.isnan(value):
                continue
            enabled = running and not (axis.enables and any(not setting.holds(registers) for setting in axis.enables))
            taken[index] = min(max(value, -self._most), self._most) if enabled else None
        if taken and not drive.latched:
            for index in taken if self._image.controls else (0, 1):  # only SunSpec has a timer for each
                if not self._beat or drive.deadlines[index] == math.inf:
                    drive.feed(index, now + self._timeouts_s[index])
            drive.take(taken, now, ignored)
        for index in taken:  # a command that is also the read-back keeps what was written
            self._shown[index] = None if self._shown_apart[index] else drive.held[index]
        if written:
            self._stage.received(now, Setpoint(*received))

    def _read_timers(self) -> None:
        times_s = [
            axis.timer.decode(self.registers) if axis.timer else self.device.reversion_s for axis in self.map.axes
        ]
        self._timeouts_s = [each if each > 0 and "dead-timer" not in self._quirks else math.inf for each in times_s]

    def _expire(self, axis: int) -> float:
        controls, registers = self._image.controls, self.registers
        if controls and controls[f"{AXES[axis]}EnaRvrt"].decode(registers) == 1:
            if all(setting.holds(registers) for setting in self.map.axes[axis].enables):
                return controls[f"{AXES[axis]}Rvrt"].decode(registers)
        elif controls:
            controls[f"{AXES[axis]}Ena"].store(0, registers)
        return self._drive.own[axis]

    def _show_held(self) -> None:
        """Let the registers follow what it holds."""
        if self._shown != self._drive.held:
            for axis, shown, held in zip(self.map.axes, self._shown, self._drive.held, strict=False):
                if axis.in_force and shown != held:
                    axis.in_force.store(held, self.registers)
            self._shown = list(self._drive.held)

    def _show_state(self, running: bool) -> None:
        flags, quirks = self.map.running, self._quirks
        if len(flags) > 1:  # model 701's InvSt, St and ConnSt
            tells = 1 if "trip-in-st" in quirks else 2 if "trip-in-connst" in quirks else None
            for index, (flag, on) in enumerate(zip(flags, (3, 1, 1), strict=True)):
                self.registers[flag.point.address] = on if running or tells not in (None, index) else 0
        elif flags:
            set_flag(flags[0], running, self.registers)
        for flag in flags if "no-state" in quirks else ():
            flag.point.store(math.nan, self.registers)

    def _refresh(self, now: float, asked: range) -> None:
        """The dearer figures are worked out only for a read that covers them."""
        found, registers, drive, stage = self.map, self.registers, self._drive, self._stage
        if not stage.running and tuple(drive.held) != drive.own:
            drive.reset(now)
        self._show_held()
        if "moving-scale-factors" in self._quirks:
            self._reads, self._stored = self._reads + 1, None
            for address in (point.scale_factor for point in found.readings.values() if point.scale_factor):
                registers[address] = (self._image.registers[address] + self._reads % 2) & 0xFFFF
        if _covers(asked, self._reading_at) and (measured := stage.readings()) is not self._stored:
            self._stored = measured
            for name, point in found.readings.items():
                point.store(math.nan if "no-readings" in self._quirks else getattr(measured, name), registers)
        self._show_state(stage.running)
        if found.islanded:
            set_flag(found.islanded, not stage.context.plant.grid_tied, registers)
        if found.uptime:
            put(registers, found.uptime.address, found.uptime.words(int(now - self._booted_at)))
        if _covers(asked, self._left_at) and "no-reversion" not in self._quirks:
            for name, deadline in zip(AXES, drive.deadlines, strict=True):
                left_s = 0 if deadline == math.inf else math.ceil(deadline - now)
                self._image.controls[f"{name}RvrtRem"].store(left_s, registers)


def _covers(asked: range, places: set[int]) -> bool:
    return any(map(asked.__contains__, places))
