"""SunSpec: walking a device's chain of models, and the register map that follows from it.

These models are used:

- 1: Identity.
- 701, or else 101-103 or 111-113: Readings, with their scale factors in every poll. It has tripped if `St`, `InvSt` or
  `ConnSt` says so. While `DERMode` says that it follows the grid, it is not controlled.
- 702, or else 120: Ratings.
- 702, 713, 802, 124: Limits and batteries.
- 704: `WSet` in watts and `VarSet` in vars, with their reversion timers. Needed for control.
- 715: The heartbeat, once a second, if it is there.

Before the first setpoint, the timers are set to 2 s, and `WSetEnaRvrt` and `VarSetEnaRvrt` to 0, whatever an earlier
controller left there. So if the controller dies, both functions switch themselves off, and the device's own setpoints
return. They are switched on after the first setpoint, so an old value never acts. Some devices' timers never fire, so
the driver switches them off itself after a ramp to the fallback, as at a stop, or when it finds a timer 1 s overdue.

No published model has setpoints for a grid-forming droop, so ask the maker whether `WSet` and `VarSet` act as such. A
device that lacks model 704, either setpoint or either timer, or that is in local control, can be watched in shadow
mode. In control it is offline, and the message says what it lacks. It is looked at again every 5 s.

In `VarSetMod`, "vars" was mode 3 until July 2021, and has been 4 since. The firmware decides which, and not the date of
manufacture. For mode 3 use `sunspec-vars-3`, which is also called `sunspec-2020`. The driver never guesses this,
because in later firmware mode 3 selects another setpoint.
"""

import math
from dataclasses import replace
from typing import Any

from firmware_bridge.modbus.inverters import Setpoint
from firmware_bridge.modbus.messages import MAX_READ, READ_HOLDING, Conversation, Failure, Request
from firmware_bridge.modbus.points import Flag, Point, Registers, fetch, plan_reads, put
from firmware_bridge.modbus.register_map import Axis, Heartbeat, RegisterMap, Setting
from firmware_bridge.modbus.sunspec_limits import limits
from firmware_bridge.modbus.sunspec_models import Chain, Model

BASES = (40000, 0, 50000)
MARKER = (0x5375, 0x6E53)  # "SunS"
END = 0xFFFF
MAX_MODELS = 256
WATTS = 1  # WSetMod

_MEASURING = (701, 103, 113, 102, 112, 101, 111)  # in order of preference
_NAMES = {  # of each reading, in one model or another
    "p": ("W",),
    "q": ("Var", "VAr", "VAR"),
    "frequency": ("Hz",),
    "voltage": ("LLV", "PPVphAB", "PPV"),
    "to_neutral": ("LNV", "PhVphA", "PhV"),
}
_STOPPED = {"InvSt": (0, 1, 2, 5, 6, 7), "St": (0,), "ConnSt": (0,)}  # of model 701
_STOPPED_BEFORE_701 = {"St": (1, 2, 3, 6, 7, 8)}  # all states but running and throttled
_FOLLOWING = (0b001, 0b101)  # DERMode's bits: following, forming, PV clipped. Without the first two, it does not say.
_MODES = {701: ("DERMode",), 704: ("WRmp", "VarRmp", "PFWInjEna", "PFWAbsEna")}
_VAR_MODE_HINTS = {
    4: "if its firmware counts vars as mode 3, as model 704 did until July 2021, use the profile sunspec-vars-3",
    3: "if its firmware counts vars as mode 4, as model 704 has since July 2021, use the profile sunspec",
}
COMPLETE = Chain((Model(701, 40070, 153), Model(704, 40277, 65), Model(715, 40344, 7)), None)


def discover(registers: Registers) -> Conversation[Chain]:
    """Walk the chain, and read the known points into `registers`."""
    address = (yield from _find_base(registers)) + 2
    models: list[Model] = []
    while address < 0xFFFF:
        try:
            model_id, length = yield Request(READ_HOLDING, address, 2)
        except Failure as failure:
            if not failure.absent:
                raise
            break  # some devices have no end marker, or no length after it
        if model_id in (END, 0):
            break
        if len(models) == MAX_MODELS or address + 2 + length > 0x10000:
            raise Failure("refused", f"its chain of SunSpec models does not end (model {model_id} at {address})")
        models.append(Model(model_id, address, length))
        address += 2 + length
    chain = Chain(tuple(models), registers)
    for model in (chain.first(*_MEASURING), chain.first(702), chain.first(704), chain.first(715)):
        if model:
            yield from fetch(plan_reads(model.points().values(), MAX_READ), registers)
    return chain


def _find_base(registers: Registers) -> Conversation[int]:
    """A base that is known from an earlier visit is the only one tried, so that a dead unit costs one timeout."""
    known, unanswered = [base for base in BASES if registers.get(base) == MARKER[0]], []
    for base in known or BASES:
        try:
            if (yield Request(READ_HOLDING, base, 2)) == MARKER:
                put(registers, base, MARKER)
                return base
        except Failure as failure:
            # Some devices stay silent about an address that they do not have.
            if failure.timed_out:
                unanswered.append(failure)
            elif not failure.absent:
                raise
    if len(unanswered) == len(known or BASES):
        raise unanswered[0]
    for base in known:
        del registers[base]
    raise Failure("refused", 'it is not a SunSpec device: there is no "SunS" at register 40000, 0 or 50000')


def register_map(chain: Chain, fallback: Setpoint, reversion_s: float, var_mode: int) -> RegisterMap:
    common, rated, older = chain.first(1), chain.points(702), chain.points(120)
    ratings = {"va": older.get("VARtg"), "p": older.get("WRtg"), "voltage": rated.get("VNomRtg")}
    ratings |= {key: rated[name] for key, name in (("va", "VAMaxRtg"), ("p", "WMaxRtg")) if chain.has(rated.get(name))}
    found = RegisterMap(
        **_measurements(chain),
        identity=common.texts() if common else {},
        ratings={name: point for name, point in ratings.items() if point},
        limits=limits(chain),
        modes={name: p for model, names in _MODES.items() for name, p in chain.points(model).items() if name in names},
        read_gap=MAX_READ,
        fences=tuple(model.address for model in chain.models),
        models=tuple(model.id for model in chain.models),
        lacks=_lacks(chain, reverts=math.isfinite(reversion_s)),
    )
    if found.lacks:
        return found
    points, beat = chain.points(704), chain.points(715).get("ControllerHb")
    hint = _VAR_MODE_HINTS[var_mode]
    axes, startup = [], []
    for name, own, mode, why in (("WSet", fallback.p_w, WATTS, ""), ("VarSet", fallback.q_var, var_mode, hint)):
        # The function is switched on after the first setpoint, so that a value left in it never acts.
        enable = Setting(f"{name}Ena", points[f"{name}Ena"], 1, after_setpoint=True)
        in_units = Setting(f"{name}Mod", points[f"{name}Mod"], mode, after_setpoint=True, hint=why)
        # An earlier controller may have left any of these set. Without reversion, its timer is cleared.
        # At expiry Ena takes the value of EnaRvrt, so 0 gives the device back to its own setpoint.
        wanted = {"Rvrt": own, "EnaRvrt": 0, "RvrtTms": reversion_s} if math.isfinite(reversion_s) else {"RvrtTms": 0}
        for suffix, value in wanted.items():
            if chain.can_write(points[name + suffix]):
                startup.append(Setting(name + suffix, points[name + suffix], value))
        startup += [enable, in_units]
        timer, off = points[f"{name}RvrtTms"], replace(enable, value=0)
        axes.append(Axis(points[name], points[name], (enable,), in_units, timer, off))
    heartbeat = Heartbeat(beat, 1.0) if beat and chain.has(beat) else None
    return replace(found, axes=tuple(axes), startup=tuple(startup), heartbeat=heartbeat)


def readings(model: Model, between_lines: bool = True, phases: float | None = None) -> dict[str, Point]:
    """Of an inverter or a meter. Without a voltage `between_lines`, that to neutral is scaled to it."""
    points = model.points()
    found = {key: points[name] for key, names in _NAMES.items() for name in names if name in points}
    to_neutral = found.pop("to_neutral", None)
    if to_neutral and not between_lines:
        phases = phases or model.id % 10  # the last digit: single, split, or else three
        found["voltage"] = replace(to_neutral, scale=float(phases) if phases in (1, 2) else math.sqrt(3))
    return found


def _measurements(chain: Chain) -> dict[str, Any]:
    model = chain.first(*_MEASURING)
    if model is None:
        return {}
    points = model.points()
    phases = points["ACType"].decode(chain.registers) + 1 if "ACType" in points and chain.registers else None
    stopped = _STOPPED if model.id == 701 else _STOPPED_BEFORE_701
    states = [Flag(points[name], values=values, invert=True) for name, values in stopped.items() if name in points]
    return {
        "readings": readings(model, chain.has(readings(model).get("voltage")), phases),
        "running": tuple(states),
        "forming": Flag(points["DERMode"], values=_FOLLOWING, invert=True) if "DERMode" in points else None,
    }


def _lacks(chain: Chain, reverts: bool) -> tuple[str, ...]:
    if chain.first(704) is None:
        return ("model 704, for active and reactive power setpoints",)
    points, lacks = chain.points(704), []
    for name, what in (("WSet", "an active power setpoint in watts"), ("VarSet", "a reactive power setpoint in vars")):
        if not all(chain.can_write(points.get(name + suffix)) for suffix in ("", "Ena", "Mod")):
            lacks.append(f"{what} ({name} in model 704)")
        elif reverts and not chain.has(points[f"{name}RvrtTms"]):
            lacks.append(f"a reversion timer ({name}RvrtTms in model 704)")
    control = chain.points(715).get("LocRemCtl")
    if control and chain.registers is not None and control.decode(chain.registers) == 1:
        lacks.append("remote control (LocRemCtl in model 715 says local)")
    return tuple(lacks)
