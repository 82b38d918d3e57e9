"""An operator's orders: the keys, what the site file allows of each, and the value that a cycle takes in."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, Literal, NamedTuple

from akooc._files.errors import InputError
from akooc._files.hints import nearest
from edge.site.file import LIST_THE_SOURCES, Site
from edge.site.meters import AXES

DEFAULT = "default"  # as a value, it takes an order back
EVERY = "all"  # as a key, with that value, it takes them all back
SHARE_RANGE = (0.01, 100.0)
NONE_LEFT = "no inverter would be left to follow the load; keep one in service without a fixed power"
_DER_KEYS = ("in_service", "p_kw", "share")
_AXIS_OF = {"frequency_hz": "frequency", "resync": "frequency", "voltage_pu": "voltage"}
_MAX_SHOWN = 150  # characters of a wrong key or value, in a message

Value = bool | float | str


class UnmeetableError(InputError):
    """The order is well formed, but the site file leaves that axis to something else for good."""


class Resync(StrEnum):
    """How the cycle stands with the order to resynchronise."""

    IDLE = "idle"
    WAITING = "waiting"  # for the far side to have been within its limits for long enough
    STEERING = "steering"
    IN_WINDOW = "in-window"
    CLOSED = "closed"
    GAVE_UP = "gave-up"


@dataclass(frozen=True, slots=True)
class Order:
    key: str
    value: Value
    origin: str
    serial: int  # of the call that gave it


@dataclass(frozen=True, slots=True)
class DerOrders:
    in_service: bool = True
    p_kw: float | None = None  # a fixed power, in place of a share
    share: float = 1.0  # multiplies the DER's usual weight


@dataclass(frozen=True, slots=True)
class Orders:
    """All that stand. The fields after `given` follow from it, and None leaves the matter to the site file."""

    serial: int = 0  # counts the calls
    origin: str = ""  # of the last call
    given: tuple[Order, ...] = ()
    mode: Literal["shadow", "control"] | None = None
    frequency_hz: float | None = None
    voltage_pu: float | None = None
    resync: int = 0  # the order's serial, so that each attempt has its own number; 0 for none
    ders: tuple[DerOrders, ...] = ()  # by DER; empty while no DER has an order

    def der(self, index: int) -> DerOrders:
        return self.ders[index] if self.ders else DerOrders()

    @property
    def values(self) -> dict[str, Value]:
        return {order.key: order.value for order in self.given}

    @property
    def follows_load(self) -> bool:
        return not self.ders or any(der.in_service and der.p_kw is None for der in self.ders)


NO_ORDERS = Orders()


class Range(NamedTuple):
    low: float
    high: float


def allowed(site: Site) -> dict[str, Range | tuple[Value, ...]]:
    """Each key, with its range or its choices."""
    keys: dict[str, Range | tuple[Value, ...]] = {
        "mode": ("shadow", "control"),
        "frequency_hz": Range(*site.orders.frequency_range_hz(site.nominal_hz)),
        "voltage_pu": Range(site.orders.voltage_min_pu, site.orders.voltage_max_pu),
        "resync": (True, False),
    }
    for der in site.ders:
        choices = ((True, False), Range(*der.p_range_kw), Range(*SHARE_RANGE))
        keys |= {f"der.{der.name}.{key}": choice for key, choice in zip(_DER_KEYS, choices, strict=True)}
    return keys


def give(site: Site, orders: Orders, settings: Mapping[str, Any], origin: str) -> Orders:
    """The orders after one call. If any key is wrong, an `InputError` names them all, and none acts."""
    keys, serial = allowed(site), orders.serial + 1
    standing = {} if EVERY in settings else {order.key: order for order in orders.given}
    values, problems = {}, []
    for key, value in settings.items():
        try:
            values[key] = _checked(site, keys, key, value)
        except ValueError as error:
            problems.append(f"{key[:_MAX_SHOWN]}: {error}")
    for key, value in values.items():
        if value is None:
            standing.pop(key, None)
            continue
        standing.pop(rival_of(key), None)
        if key.endswith(".p_kw") and values.get(rival_of(key)) is not None:
            problems.append(f"{key.removesuffix('.p_kw')}: give it p_kw or share, not both")
        # To repeat the order does not begin the attempt again.
        standing[key] = Order(key, value, origin, orders.resync if key == "resync" and orders.resync else serial)
    result = orders_from(site, standing.values(), serial, origin)
    if not result.follows_load:
        problems.append(NONE_LEFT)
    if problems:
        raise InputError("\n".join(problems))
    if unmeetable := [f"{key}: {why}" for key in values if key in standing and (why := _why_unmeetable(site, key))]:
        raise UnmeetableError("\n".join(unmeetable))
    return result


def restored(site: Site, stored: Iterable[Order], serial: int, origin: str) -> tuple[Orders, list[str]]:
    """Those orders from a file that this site allows, and what is wrong with the rest."""
    keys, kept, problems = allowed(site), {}, []
    for order in stored:
        try:
            if why := _why_unmeetable(site, order.key):
                raise ValueError(why)
            if (value := _checked(site, keys, order.key, order.value)) is not None:
                kept[order.key] = replace(order, value=value)
        except ValueError as error:
            problems.append(f"{order.key[:_MAX_SHOWN]}: {error}")
    for ending in (".p_kw", ".in_service"):
        if not orders_from(site, kept.values(), serial, origin).follows_load:
            kept = {key: order for key, order in kept.items() if not key.endswith(ending)}
            problems.append(f"der.*{ending}: {NONE_LEFT}")
    return orders_from(site, kept.values(), serial, origin), problems


def rival_of(key: str) -> str:
    """The key whose order this one replaces besides its own, or else itself."""
    stem, _, last = key.rpartition(".")
    return {"p_kw": f"{stem}.share", "share": f"{stem}.p_kw"}.get(last, key)


def orders_from(site: Site, given: Iterable[Order], serial: int, origin: str) -> Orders:
    """The value for orders that have been checked."""
    given = tuple(sorted(given, key=lambda order: order.key))
    values: dict[str, Any] = {order.key: order.value for order in given}
    ders = tuple(
        DerOrders(**{key: values[name] for key in _DER_KEYS if (name := f"der.{der.name}.{key}") in values})
        for der in site.ders
    )
    return Orders(
        serial,
        origin,
        given,
        values.get("mode"),
        values.get("frequency_hz"),
        values.get("voltage_pu"),
        next((order.serial for order in given if order.key == "resync"), 0),
        ders if any(der != DerOrders() for der in ders) else (),
    )


def spelled(value: Value) -> str:
    """As it is typed."""
    return str(value).lower() if isinstance(value, bool) else f"{value:.10g}" if isinstance(value, float) else value


def _checked(site: Site, keys: Mapping[str, Range | tuple[Value, ...]], key: str, value: Any) -> Value | None:
    """The value to keep, or None if it takes the order back."""
    if key not in keys and key != EVERY:
        raise ValueError(_unknown(site, key))
    if isinstance(value, str):
        word = value.strip().lower()
        value = {"true": True, "false": False}.get(word, word)
    if value == DEFAULT:
        return None
    if key == EVERY:
        raise ValueError(f"only {EVERY}={DEFAULT} is possible, which takes every order back")
    choice, shown = keys[key], spelled(value) if isinstance(value, Value) else repr(value)
    if isinstance(choice, Range):
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if math.isnan(number):
            raise ValueError(f"'{shown[:_MAX_SHOWN]}' is not a number; write it with a decimal point and no unit")
        if not choice.low <= number <= choice.high:
            raise ValueError(f"{number:.10g} is outside {choice.low:g} to {choice.high:g}, which this site allows")
        return number
    if not isinstance(value, bool | str) or value not in choice:
        raise ValueError(f"'{shown[:_MAX_SHOWN]}' is not {', '.join(map(spelled, choice))} or {DEFAULT}")
    if key == "resync" and value and not site.tie:
        raise ValueError("the site file has no [tie], with a PMU on each side of the breaker")
    if value == "control" and not site.control.all_sources_listed:
        raise ValueError(f"the site file does not allow writing: {LIST_THE_SOURCES}")
    if value == "control" and not site.may_write:
        raise ValueError(
            'the site file does not allow writing: it needs mode = "control" in [control], '
            "or allow_control = true in [orders]"
        )
    return None if isinstance(value, bool) and value != (key == "resync") else value


def _why_unmeetable(site: Site, key: str) -> str:
    """Empty unless the site file alone shows it. While a set that can be seen to stop holds an axis, an order waits."""
    if (axis := _AXIS_OF.get(key)) is None:
        return ""
    unseen = [genset for genset in site.gensets if not (genset.running or genset.measurement)]
    held = [genset.why_held(axis, seen_running=False) for genset in unseen if genset.may_hold[AXES.index(axis)]]
    return site.control.why_unregulated(axis) or next(iter(held), "")


def _unknown(site: Site, key: str) -> str:
    names = [der.name for der in site.ders]
    name, _, last = key.removeprefix("der.").rpartition(".")
    if key.startswith("der.") and name in names:
        return f"a DER has no such order{nearest(last, _DER_KEYS) or '; there are ' + ', '.join(_DER_KEYS)}"
    if key.startswith("der.") and name:
        return f"the site has no DER of this name{nearest(name, names) or '; there are ' + ', '.join(names[:12])}"
    return f"there is no such order{nearest(key, allowed(site)) or '; `akooc set --help` lists them'}"
