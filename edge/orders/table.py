"""Two sets of orders: those given on this machine, which stay, and over them the SCADA master's, which expire."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from akooc._files.errors import InputError
from edge.cycle.result import Cycle
from edge.site.file import Site
from edge.site.orders import (
    DEFAULT,
    EVERY,
    NO_ORDERS,
    NONE_LEFT,
    Orders,
    Resync,
    Value,
    give,
    orders_from,
    rival_of,
    spelled,
)

_UNKNOWN = "the controller, which does not know its last orders: "


@dataclass(frozen=True, slots=True)
class OrderTable:
    """Each change gives a new table, or else raises an `InputError`."""

    site: Site
    local: Orders = NO_ORDERS
    scada: Orders = NO_ORDERS
    standing: Orders = NO_ORDERS  # both together, as the cycle gets them
    # The master's orders that a local one has ended. Masters write their whole table in each scan, so to write one of
    # these again is no new order, until that local order is taken back.
    overruled: Mapping[str, Value] = field(default_factory=dict)

    @property
    def unknown(self) -> str | None:
        """Why the orders are unknown, until somebody on the site has ordered a mode or taken this one back."""
        origins = (order.origin for order in self.local.given if order.origin.startswith(_UNKNOWN))
        return next((origin.removeprefix(_UNKNOWN) for origin in origins), None)

    def doubted(self, why: str) -> Self:
        """The doubt is a local order of shadow mode, so it is saved and recorded, and no master can undo it."""
        return self.give({"mode": "shadow"}, _UNKNOWN + why)

    def give(self, settings: Mapping[str, Any], origin: str) -> Self:
        local = self._given(self.local, settings, origin)
        replaced = {*settings, *(rival_of(order.key) for order in local.given if order.key in settings)}
        scada = self._given(self.scada, dict.fromkeys(replaced, DEFAULT), origin)
        ended = {key: value for key, value in self.scada.values.items() if key not in scada.values}
        handed_back = _covered(self.local) - _covered(local)
        overruled = {key: value for key, value in {**self.overruled, **ended}.items() if key not in handed_back}
        return replace(self, overruled=overruled).of(local, scada, origin)

    def give_by_scada(self, settings: Mapping[str, Any], origin: str) -> Self:
        """A master cannot undo what somebody on the site has done to work safely."""
        settings = {key: value for key, value in settings.items() if (key, value) not in self.overruled.items()}
        overruled = {key: value for key, value in self.overruled.items() if key not in settings}
        scada = self._given(self.scada, settings, origin)
        for order in self.local.given:
            returned = order.key.endswith(".in_service") and settings.get(order.key) is True
            if returned or (order.value == "shadow" and scada.mode == "control"):
                raise InputError(f"{order.key}: {order.origin} ordered {spelled(order.value)}, which SCADA cannot undo")
        if scada.values == self.scada.values and overruled == self.overruled:
            return self
        unchanged = {(order.key, order.value): order for order in self.scada.given}
        given = tuple(unchanged.get((order.key, order.value), order) for order in scada.given)
        return replace(self, overruled=overruled).of(self.local, replace(scada, given=given), origin)

    def expired(self) -> Self:
        """A master that comes back gives its orders anew, but for those that a standing local order has overruled."""
        lapsed = self.overruled.keys() - _covered(self.local)
        return self.give_by_scada(dict.fromkeys([EVERY, *lapsed], DEFAULT), "the loss of the SCADA master's heartbeat")

    def after(self, cycle: Cycle) -> Self:
        """An order to resynchronise is taken back once its attempt has ended."""
        if cycle.resync in (Resync.CLOSED, Resync.GAVE_UP) and 0 < cycle.inputs.orders.resync == self.standing.resync:
            ended = self.give({"resync": DEFAULT}, f"the end of the attempt ({cycle.resync})")
            return replace(ended, overruled=self.overruled)
        return self

    def of(self, local: Orders, scada: Orders, origin: str) -> Self:
        covered = _covered(scada)
        given = [*(order for order in local.given if order.key not in covered), *scada.given]
        standing = orders_from(self.site, given, max(local.serial, scada.serial), origin)
        if not standing.follows_load:
            raise InputError(NONE_LEFT)
        return replace(self, local=local, scada=scada, standing=standing)

    def _given(self, orders: Orders, settings: Mapping[str, Any], origin: str) -> Orders:
        return give(self.site, replace(orders, serial=self.standing.serial), settings, origin)


def _covered(orders: Orders) -> set[str]:
    """The keys that these orders decide."""
    return {key for order in orders.given for key in (order.key, rival_of(order.key))}
