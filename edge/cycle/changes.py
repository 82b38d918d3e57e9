"""What changed in a cycle, as the log, the page and the bench tell it."""

from typing import Literal, NamedTuple

from edge.cycle.result import Cycle
from edge.site.orders import DEFAULT, NO_ORDERS, Orders, spelled


class Change(NamedTuple):
    at: float  # on the controller's monotonic clock
    kind: Literal["mode", "raised", "cleared", "order"]
    name: str
    der: str = ""
    detail: str = ""


def changes(cycle: Cycle, previous: Cycle | None) -> list[Change]:
    now, orders, earlier = cycle.inputs.now, cycle.inputs.orders, previous.inputs.orders if previous else NO_ORDERS
    found = [] if orders is earlier else _ordered(now, orders, earlier)
    found += [Change(now, "cleared", event.name.value, event.der) for event in cycle.cleared]
    found += [Change(now, "raised", event.name.value, event.der, event.detail) for event in cycle.raised]
    if previous is None or cycle.mode is not previous.mode:
        found.append(Change(now, "mode", cycle.mode.value, detail=cycle.reason))
    return found


def _ordered(now: float, orders: Orders, earlier: Orders) -> list[Change]:
    known, kept = set(earlier.given), orders.values
    told = [(order.key, DEFAULT, orders.origin) for order in earlier.given if order.key not in kept]
    told += [(order.key, spelled(order.value), order.origin) for order in orders.given if order not in known]
    return [Change(now, "order", key, detail=f"{value}, from {origin}") for key, value, origin in told]
