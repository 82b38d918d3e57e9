"""The SCADA map: the state and the orders as 16-bit registers. docs/scada.md has it as tables."""

from collections.abc import Iterable, Mapping
from typing import Any

from akooc._files.errors import InputError
from edge.site.events import EventName, Mode
from edge.site.file import Site
from edge.site.meters import AXES, GensetMeter
from edge.site.orders import DEFAULT, DerOrders, Orders, Resync, Value
from edge.status.members import Summary

VERSION = 1
DER_STATE_AT, DER_STATE_SIZE = 100, 20
ORDERS_AT = 10_000  # the heartbeat, and then the site's orders
DER_ORDERS_AT, DER_ORDERS_SIZE = 10_010, 5
GENSETS_AT, METERS_AT, MEMBER_SIZE = 12_000, 15_000, 10

_UNKNOWN, _UNKNOWN_32 = 0xFFFF, -(2**31)
_MODES = (Mode.WAITING, Mode.SHADOW, Mode.CONTROL, Mode.DEGRADED, Mode.HOLD, Mode.FALLBACK)
_RESYNC = (Resync.IDLE, Resync.STEERING, Resync.IN_WINDOW, Resync.CLOSED, Resync.GAVE_UP, Resync.WAITING)

# An order's register holds 0 for none. Otherwise it counts this many to the unit, or picks a choice from 1.
Coding = int | tuple[Value, ...]
_SITE_ORDERS: dict[str, Coding] = {
    "mode": ("shadow", "control"),
    "frequency_hz": 1000,
    "voltage_pu": 10_000,
    "resync": (True,),
}
_DER_ORDERS: dict[str, Coding] = {"in_service": (False,), "share": 100}  # then a switch for the power, and the power


def state_registers(
    site: Site, status: Summary, orders: Orders, resync: Resync, master_alive: bool
) -> dict[int, list[int]]:
    """Each block by its first address. While the cycles have stopped, nothing is known of the site."""
    live, levels = not status["stale"], {event["level"] for event in status["events"]}
    in_window = live and status["resync"] == Resync.IN_WINDOW
    flags = (status["healthy"], not live, status["standing_by"], in_window, master_alive)
    meters = sum(not isinstance(meter, GensetMeter) for meter in site.meters)
    words = [
        VERSION,
        len(site.ders),
        round(status["uptime_s"] - status["cycle_age_s"]) & 0xFFFF,
        _MODES.index(status["mode"]),
        _bits(*flags, "warning" in levels, "critical" in levels),
        _RESYNC.index(resync),
        _word(status["frequency_hz"] if live else None, 1000),
        _word(status["voltage_pu"] if live else None, 10_000),
        _coded(orders.mode or site.usual_mode, _SITE_ORDERS["mode"]),
        _word(orders.frequency_hz or site.nominal_hz, 1000),
        _word(orders.voltage_pu or 1.0, 10_000),
        len(site.gensets),
        meters,
    ]

    def members(kind: str, count: int) -> list[Summary]:
        return status[kind] if live and status[kind] else [{}] * count

    events = {(event["name"], event["der"]) for event in status["events"]}
    ders = [_der(der, orders.der(i), events) for i, der in enumerate(members("ders", len(site.ders)))]
    return {
        0: _block([words], DER_STATE_AT) + _block(ders, DER_STATE_SIZE),
        GENSETS_AT: _block(map(_genset, members("gensets", len(site.gensets))), MEMBER_SIZE),
        METERS_AT: _block(map(_meter, members("meters", meters)), MEMBER_SIZE),
    }


def _block(rows: Iterable[list[int]], size: int) -> list[int]:
    return [word for row in rows for word in row + [0] * (size - len(row))]


def _der(der: Summary, ordered: DerOrders, events: set[tuple[str, str]]) -> list[int]:
    online = bool(der) and der["inverter"]["online"]
    words = [_bits(_usable(der), online, ordered.in_service, ordered.p_kw is not None), _word(der.get("soc_pct"), 10)]
    words += [_word(der.get("voltage_pu"), 10_000), _word(ordered.share, 100)]
    for kilo in (*map(der.get, ("p_kw", "q_kvar", "p_set_kw", "q_set_kvar")), ordered.p_kw):
        words += _pair(kilo)
    standing = [(name, der.get("name")) in events for name in (EventName.DER_LIMITED, EventName.LIMITS_MISSING)]
    return [*words, _bits(*standing)]


def _genset(genset: Summary) -> list[int]:
    holds = [bool(genset) and genset["holds"][axis] for axis in AXES]
    words = [_bits(_usable(genset), *holds), _word(genset.get("running"), 1)]
    return words + _pair(genset.get("p_kw")) + _pair(genset.get("q_kvar")) + [_word(genset.get("loading_pu"), 1000)]


def _meter(meter: Summary) -> list[int]:
    return [_bits(_usable(meter)), _word(meter.get("frequency_hz"), 1000), _word(meter.get("voltage_pu"), 10_000)]


def _usable(member: Summary) -> bool:
    return bool(member.get("measurement") and member["measurement"]["usable"])


class OrderRegisters:
    """From `ORDERS_AT`. They show the master's own orders, so what it reads it can write back unchanged."""

    def __init__(self, site: Site) -> None:
        self.size = DER_ORDERS_AT - ORDERS_AT + DER_ORDERS_SIZE * len(site.ders)
        self._plain = dict(enumerate(_SITE_ORDERS.items(), 1))
        self._powers: dict[int, str] = {}  # by the place of the switch
        self.written_kw: dict[str, float] = {}  # by accepted writes: a power may be written before its switch
        for index, der in enumerate(site.ders):
            first = DER_ORDERS_AT - ORDERS_AT + DER_ORDERS_SIZE * index
            for at, (key, coding) in enumerate(_DER_ORDERS.items(), first):
                self._plain[at] = f"der.{der.name}.{key}", coding
            self._powers[first + len(_DER_ORDERS)] = f"der.{der.name}.p_kw"

    def read(self, values: Mapping[str, Any], heartbeat: int) -> list[int]:
        words = [heartbeat] + [0] * (self.size - 1)
        for at, (key, coding) in self._plain.items():
            words[at] = _coded(values.get(key), coding)
        for at, key in self._powers.items():
            words[at : at + 3] = [int(key in values), *_pair(values.get(key, self.written_kw.get(key, 0.0)))]
        return words

    def powers(self, written: Mapping[int, int]) -> dict[str, float]:
        """Those that a write holds, in kW. A `LookupError` says that it splits a pair."""
        return {
            key: (((written[at + 1] << 16 | written[at + 2]) ^ 2**31) - 2**31) / 1000
            for at, key in self._powers.items()
            if at + 1 in written or at + 2 in written
        }

    def settings(self, written: Mapping[int, int], values: Mapping[str, Any]) -> dict[str, Value]:
        """What a write would order, given the `values` that the master has ordered. It changes nothing."""
        powers, settings = self.powers(written), {}
        known_kw = self.written_kw | powers
        for at in written.keys() & self._plain.keys():
            key, coding = self._plain[at]
            settings[key] = _decoded(key, written[at], coding)
        for at, key in self._powers.items():
            if _decoded(key, written.get(at, key in values), (True,)) == DEFAULT:
                settings |= {key: DEFAULT} if at in written else {}
            elif key in powers or key not in values:
                if key not in known_kw:
                    raise InputError(f"{key}: write the power before its switch, or with it")
                settings[key] = known_kw[key]
        return settings

    def places_of(self, key: str) -> range:
        found = [range(at, at + 1) for at, (name, _) in self._plain.items() if name == key]
        return (found + [range(at, at + 3) for at, name in self._powers.items() if name == key])[0]


def _coded(value: Any, coding: Coding) -> int:
    if value is None:
        return 0
    return round(value * coding) if isinstance(coding, int) else coding.index(value) + 1


def _decoded(key: str, word: int, coding: Coding) -> Value:
    if not word:
        return DEFAULT
    if isinstance(coding, int):
        return word / coding
    if word > len(coding):
        raise InputError(f"{key}: its register takes 0 to {len(coding)}, not {word}")
    return coding[word - 1]


def _bits(*flags: bool) -> int:
    return sum(flag << place for place, flag in enumerate(flags))


def _word(value: float | None, scale: int) -> int:
    return _UNKNOWN if value is None else min(max(round(value * scale), 0), _UNKNOWN - 1)


def _pair(kilo: float | None) -> list[int]:
    """In W or var, signed, with the high word first."""
    units = _UNKNOWN_32 if kilo is None else min(max(round(1000 * kilo), _UNKNOWN_32 + 1), -_UNKNOWN_32 - 1)
    return [units >> 16 & 0xFFFF, units & 0xFFFF]
