"""registers.csv: every register that the bench serves, for whoever programs a controller against it.

- `device`, `quantity`: What it is. Generation and over-excitation are positive, and voltages are line to line.
- `url`, `unit_id`: Where the device is.
- `table`, `address`: `holding` is read with function 3, `input` with 4, `coil` with 1 and `discrete` with 2. Addresses
  are those on the wire, from 0.
- `type`, `word_order`: For 32 bits, `high-first` or `low-first`.
- `scale`, `offset`, `unit`: The value is offset + scale × count.
- `access`, `note`: `read` or `write`, and what else a programmer must know, such as the order of the writes.
"""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from akooc._files.cells import inert
from firmware_bridge.modbus.device import Device
from firmware_bridge.modbus.messages import WRITE_ONE
from firmware_bridge.modbus.points import INPUT, TABLES, Flag, Point
from firmware_bridge.modbus.register_map import RegisterMap

_COLUMNS = "device quantity url unit_id table address type word_order scale offset unit access note"
_UNITS = {"p": "W", "q": "var", "frequency": "Hz", "voltage": "V"}
_GAUGE_UNITS = {"pct": "%", "wh": "Wh", "w": "W", "var": "var", "va": "VA"}


class Entry(NamedTuple):
    device: str
    quantity: str
    point: Point
    unit: str = ""
    note: str = ""
    access: str = "read"


def csv_text(devices: Iterable[tuple[str, int, Iterable[Entry]]]) -> str:
    """Each device comes with its URL and its unit number."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_COLUMNS.split())
    for url, unit_id, entries in devices:
        for device, quantity, point, unit, note, access in entries:
            table = list(TABLES)[point.address // INPUT]
            order = "" if point.size == 1 else "low-first" if point.low_word_first else "high-first"
            kind = "bit" if table in ("coil", "discrete") else point.type
            where = (url, unit_id, table, point.address % INPUT, kind, order)
            scaling = (f"{point.scale:.10g}", f"{round(point.offset, 6):z.10g}", unit)
            writer.writerow((inert(device), inert(quantity), *where, *scaling, access, note))
    return text.getvalue()


def reading_entries(name: str, readings: Mapping[str, Point], registers: Mapping[int, int]) -> list[Entry]:
    return [_scaled(Entry(name, key, point, _UNITS[key]), registers) for key, point in readings.items()]


def flag_entry(name: str, quantity: str, flag: Flag) -> Entry:
    holds = f"bit {flag.bit} is set" if flag.bit is not None else f"it is {' or '.join(map(str, flag.values))}"
    return Entry(name, quantity, flag.point, note=f"{'False' if flag.invert else 'True'} while {holds}")


def inverter_entries(device: Device, found: RegisterMap, registers: Mapping[int, int]) -> list[Entry]:
    name = device.inverter.name
    entries = [_scaled(entry, registers) for entry in (*_setpoints(device, found), *_commands(name, found, registers))]
    entries += reading_entries(name, found.readings, registers)
    flags = [*(("running", flag) for flag in found.running), ("islanded", found.islanded)]
    entries += [flag_entry(name, quantity, flag) for quantity, flag in flags if flag]
    for limit in (limit for limit in found.limits if len(limit.factors) == 1):
        quantity, _, unit = limit.name.rpartition("_")
        entry = Entry(name, quantity, limit.factors[0], _GAUGE_UNITS.get(unit, unit), "A limit or state, if it has one")
        entries.append(_scaled(entry, registers))
    return entries


def _setpoints(device: Device, found: RegisterMap) -> Iterator[Entry]:
    """The driver counts each in W or var. A frequency or a voltage is given back its own unit."""
    inverter, listed, own = device.inverter, device.profile.setpoint, device.inverter.fallback
    axes = (
        ("p", "frequency", own.p_w, inverter.nominal_hz, inverter.hz_per_w),
        ("q", "voltage", own.q_var, inverter.nominal_v, inverter.v_per_var),
    )
    silence = f"It {device.profile.silence}s when writes stop" + f", after {device.reversion_s:g} s" * bool(
        device.profile.reversion
    )
    function = " Use function 6 for 16 bits." * (found.write_function == WRITE_ONE)
    for axis, (power, level, start, nominal, droop) in zip(found.axes, axes, strict=False):
        note = f"Rated {inverter.rating_va:.10g} VA. Its own is {start:.10g} {_UNITS[power]}."
        note += f" Droop: {droop:.6g} {_UNITS[level]}/{_UNITS[power]} from {nominal:g} {_UNITS[level]}. {silence}."
        for kind, point, table in (("set", axis.command, listed), ("in_force", axis.in_force, device.profile.in_force)):
            if point is None:
                continue
            key = level if getattr(table or listed, level, None) else power
            if key == level:
                point = replace(point, scale=point.scale * droop, offset=nominal + (point.offset - start) * droop)
            entry = Entry(inverter.name, f"{key}_{kind}", point, _UNITS[key])
            yield entry._replace(note=note + function, access="write") if kind == "set" else entry


def _commands(name: str, found: RegisterMap, registers: Mapping[int, int]) -> Iterator[Entry]:
    if found.sequence:
        note = "Add 1 for each setpoint, from 1 to 65535, and write it with them or last. Start from what it reads"
        yield Entry(name, "sequence", found.sequence, note=note, access="write")
    if commit := found.commit:
        yield Entry(name, "commit", commit.point, note=f"Write {commit.value:g} after each setpoint", access="write")
    if beat := found.heartbeat:
        values = f"Write {', '.join(map(str, beat.values))} in turn" if beat.values else "Add 1"
        yield Entry(name, "heartbeat", beat.point, note=f"{values}, every {beat.interval_s:g} s", access="write")
    for setting in found.startup:
        count, when = setting.point.bits_of(setting.value, registers), "after" if setting.after_setpoint else "before"
        words = f"{setting.value:g}" + f", which is a count of {count}," * (setting.point.type != "float32")
        note = f"akooc sets it to {words} {when} its first setpoint"
        yield Entry(name, setting.name, setting.point, note=note, access="write")


def _scaled(entry: Entry, registers: Mapping[int, int]) -> Entry:
    """With its scale factor worked in."""
    if (factor := entry.point.scale_factor) is None or factor not in registers:
        return entry
    note = f"{entry.note.rstrip('.')}. " * bool(entry.note) + f"The scale follows the power of ten in {factor % INPUT}"
    return entry._replace(point=replace(entry.point, scale=entry.point.step(registers)), note=note)
