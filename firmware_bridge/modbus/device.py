"""A profile applied to one inverter: its registers in SI units, and its pace."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from akooc._files.errors import InputError
from firmware_bridge.modbus import sunspec
from firmware_bridge.modbus.inverters import Inverter
from firmware_bridge.modbus.messages import Conversation, Failure
from firmware_bridge.modbus.points import INPUT, Flag, Point, Registers, Text, fetch
from firmware_bridge.modbus.profile import (
    AnyQuantity,
    Charge,
    Frequency,
    Profile,
    Register,
    State,
    Voltage,
    load_profile,
)
from firmware_bridge.modbus.reader import wrong_device
from firmware_bridge.modbus.register_map import Axis, Heartbeat, Limit, RegisterMap, Setting
from firmware_bridge.modbus.sunspec_models import Chain


@dataclass(frozen=True)
class Device:
    inverter: Inverter
    profile: Profile
    period_s: float
    origin: int = sunspec.BASES[0] + 4  # of the profile's `sunspec_model`; until that is found, first in the chain

    @cached_property
    def min_interval_s(self) -> float:
        chosen = self.inverter.settings.min_interval_s
        return self.profile.min_interval_s if chosen is None else chosen

    @property
    def request_gap_s(self) -> float:
        chosen = self.inverter.settings.request_gap_s
        return self.profile.request_gap_s if chosen is None else chosen

    @property
    def timeout_s(self) -> float:
        return self.inverter.settings.timeout_s or self.profile.timeout_s or default_timeout_s(self.period_s)

    @property
    def refresh_s(self) -> float:
        return self.inverter.settings.refresh_s or self.profile.refresh_s

    @cached_property
    def interval_s(self) -> float:
        """The usual time between its setpoints."""
        return max(self.period_s, self.min_interval_s)

    @cached_property
    def reversion_s(self) -> float:
        """A timer that the controller sets is stretched, unless the site fixes it, to outlast two lost setpoints."""
        reversion = self.profile.reversion
        if reversion is None:
            return math.inf
        settable = self.profile.sunspec or reversion.timer
        time_s = self.inverter.settings.reversion_s or max(reversion.time_s, 3 * self.interval_s if settable else 0)
        return math.ceil(time_s) if self.profile.sunspec else time_s

    def expected_map(self) -> RegisterMap:
        """The registers as far as they are known without asking: for SunSpec, those of a complete device."""
        return self._sunspec_map(sunspec.COMPLETE) if self.profile.sunspec else self._listed_map

    def identify(self, registers: Registers) -> Conversation[RegisterMap]:
        """Find the registers, and make sure that the device is what the profile describes."""
        if self.profile.sunspec:
            return self._sunspec_map((yield from sunspec.discover(registers)))
        found = self._listed_map
        if wanted := self.profile.sunspec_model:
            model = (yield from sunspec.discover(registers)).first(wanted)
            if model is None or model.length < self.profile.extent:
                raise Failure("refused", f"it has no SunSpec model {wanted} with the registers that the profile lists")
            found = replace(self, origin=model.address + 2)._listed_map
        yield from fetch(found.reads(mark.point for mark in found.signature), registers)
        for mark in found.signature:
            if not mark.holds(registers):
                holds = f"{mark.point.decode(registers):.10g} and not {mark.value:.10g}"
                raise wrong_device(mark.point.address % INPUT, holds)
        return found

    def _sunspec_map(self, chain: Chain) -> RegisterMap:
        assert self.profile.sunspec
        found = sunspec.register_map(chain, self.inverter.fallback, self.reversion_s, self.profile.sunspec.var_mode)
        limits = found.limits if self.profile.sunspec.limits else ()
        return replace(
            found, startup=(*self._startup(), *found.startup), limits=limits, lacks=found.lacks + self._unasked
        )

    @property
    def _unasked(self) -> tuple[str, ...]:
        return ("the maker's answers to what its profile lists under ask",) if self.profile.ask else ()

    @cached_property
    def _listed_map(self) -> RegisterMap:
        profile = self.profile
        assert profile.setpoint
        startup = self._startup()
        enables = tuple(setting for setting, entry in zip(startup, profile.startup, strict=True) if entry.enables)
        timer = None
        if profile.reversion and (listed := profile.reversion.timer):
            timer = self._point(listed)
            startup.insert(0, Setting("the reversion time", timer, self.reversion_s, flash=listed.flash))
        commands = [self._command(quantity) for quantity in profile.setpoint.axes]
        in_force: list[Point | None] = [point if profile.read_back else None for point in commands]
        if profile.in_force:
            in_force = [self._command(quantity) for quantity in profile.in_force.axes]
        beat, commit = profile.heartbeat, profile.commit
        return RegisterMap(
            axes=tuple(Axis(*points, enables, timer=timer) for points in zip(commands, in_force, strict=True)),
            sequence=self._point(profile.sequence) if profile.sequence else None,
            commit=Setting("the commit", self._point(commit), commit.value) if commit else None,
            startup=tuple(startup),
            heartbeat=Heartbeat(self._point(beat), beat.interval_s, beat.values) if beat else None,
            readings={name: self._quantity(quantity) for name, quantity in profile.readings if quantity},
            running=tuple(filter(None, [self._flag(profile.running)])),
            forming=self._flag(profile.forming),
            limits=self._limits(),
            has_limits=self._flag(profile.limits.present),
            islanded=self._flag(profile.islanded),
            uptime=self._point(profile.uptime) if profile.uptime else None,
            signature=tuple(Setting("the signature", self._point(mark), mark.value) for mark in profile.signature),
            identity={name: Text(self._origin(t.table) + t.address, t.size) for name, t in profile.identity if t},
            ratings={name: self._quantity(quantity) for name, quantity in profile.ratings if quantity},
            write_function=profile.write_function,
            read_gap=profile.read_gap,
            lacks=self._unasked,
        )

    def _limits(self) -> tuple[Limit, ...]:
        listed = self.profile.limits
        sources = (
            ("soc_pct", listed.soc),
            ("energy_wh", listed.energy),
            ("charge_w", listed.charge),
            ("discharge_w", listed.discharge),
            ("charge_w", listed.charge_current, listed.dc_voltage),
            ("discharge_w", listed.discharge_current, listed.dc_voltage),
            ("absorb_var", listed.absorb),
            ("inject_var", listed.inject),
        )
        limits = []
        for name, *factors in sources:
            if all(factors):
                points = tuple(self._quantity(factor) for factor in factors if factor)
                volts = points[1] if len(points) > 1 else None
                limits.append(Limit(name, points, bool(listed.present), zero_needs=volts, by_dc_voltage=bool(volts)))
        return tuple(limits)

    def _startup(self) -> list[Setting]:
        return [
            Setting(e.name or f"register {e.address}", self._point(e), e.value, e.verify, e.flash, e.after_setpoint)
            for e in self.profile.startup
        ]

    def _origin(self, table: str) -> int:
        start = INPUT if table == "input" else self.origin if self.profile.sunspec_model else 0
        return start - self.profile.base(table)

    def _point(self, register: Register) -> Point:
        return register.point(self._origin(register.table), self.profile.word_order)

    def _flag(self, state: State | None) -> Flag | None:
        return Flag(self._point(state), state.bit, state.values, state.invert) if state else None

    def _quantity(self, quantity: AnyQuantity) -> Point:
        own = self.inverter
        nominal = {Frequency: own.nominal_hz, Voltage: own.nominal_v, Charge: 100.0}.get(type(quantity), own.rating_va)
        return quantity.point(self._origin(quantity.table), self.profile.word_order, nominal)

    def _command(self, quantity: AnyQuantity) -> Point:
        """In W or var. Under droop, P* − P*₀ = (f* − f₀) / σ, where P*₀ is the device's own setpoint; likewise Q*."""
        point, inverter = self._quantity(quantity), self.inverter
        if isinstance(quantity, Frequency):
            own, nominal, droop = inverter.fallback.p_w, inverter.nominal_hz, inverter.hz_per_w
        elif isinstance(quantity, Voltage):
            own, nominal, droop = inverter.fallback.q_var, inverter.nominal_v, inverter.v_per_var
        else:
            return point
        return replace(point, scale=point.scale / droop, offset=own + (point.offset - nominal) / droop)


def default_timeout_s(period_s: float) -> float:
    """Under the period where that leaves a device time to answer."""
    return min(max(0.8 * period_s, 0.05), 0.1)


def load_device(inverter: Inverter, period_s: float, profile: Profile | None = None) -> Device:
    """Raises InputError if the profile cannot serve this inverter at this period."""
    device = Device(inverter, profile or load_profile(inverter.settings.profile), period_s)
    expected = device.expected_map()
    problems = []
    if all(axis.command.scale_factor is None for axis in expected.axes):
        problems += [f"its profile lacks {lack}" for lack in expected.too_narrow(inverter, {})]
    if inverter.settings.reversion_s and device.profile.silence == "hold":
        problems.append("reversion_s is given, but its profile says that it never reverts")
    if device.reversion_s < 2 * device.interval_s:
        problems.append(
            f"it reverts after {device.reversion_s:g} s, which must be at least twice the {device.interval_s:g} s "
            "between its setpoints"
        )
    for setting in expected.startup:
        if setting.point.scale_factor is None:
            low, high = setting.point.span({})
            if not low <= setting.value <= high:
                problems.append(f"{setting.name} holds {low:g} to {high:g}, and cannot be set to {setting.value:g}")
    if problems:
        raise InputError("\n".join(f"der[{inverter.name}].inverter: {problem}" for problem in problems))
    return device
