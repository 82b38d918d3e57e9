"""What an emulated inverter does with a read or a write. It follows the same profile as the controller."""

import math
from collections.abc import Callable
from typing import NamedTuple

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
from firmware_bridge.modbus.points import Point, first_address, put
from hil.devices.inverters.battery import Battery, endless_battery, falsified, show
from hil.devices.inverters.drive import Drive
from hil.devices.inverters.image import DERATED, build_image, set_flag
from hil.devices.inverters.settings import InverterModel
from hil.faults.inverter import BatteryFigures, HalfWrite

UPTIME_AT_START_S = 3600
_EARLY_S = 1e-6  # rounding, in the checks of pace
_AXES = ("WSet", "VarSet")


class Measured(NamedTuple):
    p: float
    q: float
    frequency: float
    voltage: float
    running: bool
    islanded: bool


class Firmware:
    def __init__(
        self,
        device: Device,
        model: InverterModel,
        drive: Drive,
        measure: Callable[[], Measured],
        battery: Battery | None = None,
    ) -> None:
        self.received: Callable[[float, Setpoint], None] = lambda now, setpoint: None
        self.flash_writes = 0
        self.device, self._quirks, self._drive, self._measure = device, model.quirks, drive, measure
        self._min_interval_s, self._gap_s = device.min_interval_s, device.request_gap_s
        if battery is None and not all(limit.optional for limit in device.expected_map().limits):
            battery = endless_battery(device.inverter.rating_va)
        self._image = image = build_image(device, model, battery().energy_wh if battery else None)
        self._battery, self._gauged = battery, {limit.factors[0].address for limit in image.gauges}
        self._most = DERATED * device.inverter.rating_va if "derated" in model.quirks else math.inf
        self._fed_by_reads = bool(device.profile.reversion and device.profile.reversion.fed_by_reads)
        self.map, self.registers = image.map, dict(image.registers)
        self._flash = {a for setting in self.map.startup if setting.flash for a in _addresses(setting.point)}
        self._commands = [_addresses(axis.command) for axis in self.map.axes]
        self._shown_apart = [axis.in_force != axis.command for axis in self.map.axes]
        self._switches = [{setting.point.address for setting in axis.enables} for axis in self.map.axes]
        # A vendor's heartbeat is what feeds its timer. In SunSpec, and without one, the setpoints do.
        self._beat = self.map.heartbeat.point if self.map.heartbeat and not image.controls else None
        self._booted_at = -UPTIME_AT_START_S * 1.0
        self._asked_at = -math.inf
        self._set_at = [-math.inf, -math.inf]
        self._shown = list(drive.own)
        self._reads = 0
        drive.expired = self._expire

    @property
    def commanded(self) -> bool:
        """Whether a setpoint is in force whose timer still runs."""
        return self._drive.deadlines[0] < math.inf

    def reboot(self, now: float) -> None:
        self.registers = {**self._image.registers, **{address: self.registers[address] for address in self._flash}}
        self._booted_at, self._shown = now, list(self._drive.own)
        self._drive.clear_fault()
        self._drive.reset(now)

    def read(self, request: Request, now: float, fault: BatteryFigures | None = None) -> Words | int:
        """The registers, or an exception code."""
        if self._too_soon(now):
            return BUSY
        start, inner = first_address(request), self._image.inner
        if "whole-points" in self._quirks and (start in inner or start + request.size in inner):
            return ILLEGAL_ADDRESS
        self._refresh(now)
        if self._battery and not self._gauged.isdisjoint(range(start, start + request.size)):
            if fault and fault.reads == "refused":
                return DEVICE_FAILURE
            show(falsified(self._battery(), fault) if fault else self._battery(), self._image.gauges, self.registers)
        for axis in (0, 1) if self._fed_by_reads and self.commanded else ():
            self._drive.feed(axis, now, self._timeout_s(axis))
        try:
            return tuple(map(self.registers.__getitem__, range(start, start + request.size)))
        except KeyError:
            return ILLEGAL_ADDRESS

    def write(self, request: Request, now: float, running: bool, ignored: bool, half: HalfWrite | None) -> Words | int:
        """Nothing, or an exception code."""
        values = dict(enumerate(request.values, request.address))
        axes = [axis for axis, addresses in enumerate(self._commands) if not addresses.isdisjoint(values)]
        if code := self._objection(request, values, axes, now):
            return code
        sequence = self.map.sequence
        if sequence and values.get(sequence.address) == self.registers[sequence.address]:
            return ()  # a repeat: it must not keep the command alive
        refused = False
        if half and 1 in axes:
            axes.remove(1)
            values = {address: word for address, word in values.items() if address not in self._commands[1]}
            refused = not half.acknowledges
        beat = self._beat and self._beat.bits(self.registers)
        self._show_held()
        self.registers.update(values)
        self.flash_writes += not self._flash.isdisjoint(values)
        for axis in axes:
            self._set_at[axis] = now
        if sequence:
            axes = [] if sequence.address not in values else [0] if half else [0, 1]
        if commit := self.map.commit:
            committed = commit.point.address in values and commit.holds(self.registers)
            axes, values = ([0, 1], values) if committed else ([], {})
            commit.point.store(0, self.registers)
        self._obey(axes, values, now, running, ignored)
        beaten = self._beat and self._beat.bits(self.registers) != beat
        for axis, entry in enumerate(self.map.axes if beaten or self._image.controls else ()):
            if beaten or (entry.timer and entry.timer.address in values):
                self._drive.feed(axis, now, self._timeout_s(axis))
        return DEVICE_FAILURE if refused else ()

    def _too_soon(self, now: float) -> bool:
        last, self._asked_at = self._asked_at, now
        return 0 < now < last + self._gap_s - _EARLY_S  # time stands at 0 until the run starts

    def _objection(self, request: Request, values: dict[int, int], axes: list[int], now: float) -> int:
        found = self.map
        if self._too_soon(now):
            return BUSY
        for index in axes:
            if 0 < now < self._set_at[index] + self._min_interval_s - _EARLY_S:
                return BUSY
        if axes and self._drive.latched:
            return DEVICE_FAILURE
        if request.function == WRITE_ONE and "no-function-6" in self._quirks:
            return ILLEGAL_FUNCTION
        if request.function != WRITE_ONE and found.write_function == WRITE_ONE and request.size == 1:
            return ILLEGAL_FUNCTION
        if not self._image.writable.issuperset(values):
            return ILLEGAL_ADDRESS
        for axis in found.axes:
            if axis.mode and values.get(axis.mode.point.address, axis.mode.value) != axis.mode.value:
                return ILLEGAL_VALUE
        for index in axes:
            if (point := found.axes[index].command).counts:
                low, high = point.span(self.registers)
                if not low <= point.decode(self.registers | values) <= high:
                    return ILLEGAL_VALUE
        if found.sequence and (number := values.get(found.sequence.address)) is not None:
            behind = (number - self.registers[found.sequence.address]) % 0x10000 >= 0x8000
            if number == 0 or (behind and self.commanded):
                return ILLEGAL_VALUE
        return 0

    def _obey(self, written: list[int], values: dict[int, int], now: float, running: bool, ignored: bool) -> None:
        drive, registers = self._drive, self.registers
        taken, received, disabled = {}, list(drive.held), []
        for index, axis in enumerate(self.map.axes):
            if index not in written and self._switches[index].isdisjoint(values):
                continue
            value = axis.command.decode(registers)
            if index in written:
                received[index] = value
            if math.isnan(value):
                continue
            enabled = running and not (axis.enables and any(not setting.holds(registers) for setting in axis.enables))
            if not enabled:
                value = drive.own[index]
                disabled.append(index)
            elif abs(value) > self._most:
                value = math.copysign(self._most, value)
            self._shown[index] = taken[index] = value
            if axis.in_force and self._shown_apart[index]:
                axis.in_force.store(taken[index], registers)
        if taken and not drive.latched:
            for index in taken if self._image.controls else (0, 1):  # only SunSpec has a timer for each
                if not self._beat or drive.deadlines[index] == math.inf:
                    drive.feed(index, now, self._timeout_s(index))
            drive.take(taken, now, ignored, disabled)
        if written:
            self.received(now, Setpoint(*received))

    def _timeout_s(self, axis: int) -> float:
        timer = self.map.axes[axis].timer
        time_s = timer.decode(self.registers) if timer else self.device.reversion_s
        return time_s if time_s > 0 and "dead-timer" not in self._quirks else math.inf

    def _expire(self, axis: int) -> float:
        """A timer has run out. Gives the value to revert to."""
        controls, registers = self._image.controls, self.registers
        if controls and controls[f"{_AXES[axis]}EnaRvrt"].decode(registers) == 1:
            if all(setting.holds(registers) for setting in self.map.axes[axis].enables):
                return controls[f"{_AXES[axis]}Rvrt"].decode(registers)
        elif controls:
            controls[f"{_AXES[axis]}Ena"].store(0, registers)
        return self._drive.own[axis]

    def _show_held(self) -> None:
        """Let the registers follow a reversion or a trip."""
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

    def _refresh(self, now: float) -> None:
        found, registers, drive, measured = self.map, self.registers, self._drive, self._measure()
        if not measured.running and tuple(drive.held) != drive.own:
            drive.reset(now)
        self._show_held()
        self._reads += 1
        if "moving-scale-factors" in self._quirks:
            for address in (point.scale_factor for point in found.readings.values() if point.scale_factor):
                registers[address] = (self._image.registers[address] + self._reads % 2) & 0xFFFF
        for name, point in found.readings.items():
            point.store(math.nan if "no-readings" in self._quirks else getattr(measured, name), registers)
        self._show_state(measured.running)
        if found.islanded:
            set_flag(found.islanded, measured.islanded, registers)
        if found.uptime:
            put(registers, found.uptime.address, found.uptime.words(int(now - self._booted_at)))
        if self._image.controls and "no-reversion" not in self._quirks:
            for name, deadline in zip(_AXES, drive.deadlines, strict=True):
                left_s = 0 if deadline == math.inf else math.ceil(deadline - now)
                self._image.controls[f"{name}RvrtRem"].store(left_s, registers)


def _addresses(point: Point) -> frozenset[int]:
    return frozenset(range(point.address, point.address + point.size))
