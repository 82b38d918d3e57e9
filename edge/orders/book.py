"""Two sets of orders: those given on this machine, which stay, and over them the SCADA master's, which expire."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from akooc._files.errors import InputError
from edge.cycle.result import Cycle
from edge.site.file import Site
from edge.site.orders import DEFAULT, EVERY, NO_ORDERS, NONE_LEFT, Orders, Resync, give, orders_from, rival_of, spelled


@dataclass(frozen=True, slots=True)
class Book:
    """Each change gives a new book, or else raises an `InputError`."""

    site: Site
    local: Orders = NO_ORDERS
    scada: Orders = NO_ORDERS
    standing: Orders = NO_ORDERS  # both together, as the cycle gets them

    def give(self, settings: Mapping[str, Any], origin: str) -> Self:
        local = self._given(self.local, settings, origin)
        replaced = {*settings, *(rival_of(order.key) for order in local.given if order.key in settings)}
        return self.of(local, self._given(self.scada, dict.fromkeys(replaced, DEFAULT), origin), origin)

    def give_by_scada(self, settings: Mapping[str, Any], origin: str) -> Self:
        """A master cannot undo what somebody on the site has done to work safely."""
        scada = self._given(self.scada, settings, origin)
        for order in self.local.given:
            returned = order.key.endswith(".in_service") and settings.get(order.key) is True
            if returned or (order.value == "shadow" and scada.mode == "control"):
                raise InputError(f"{order.key}: {order.origin} ordered {spelled(order.value)}, which SCADA cannot undo")
        if scada.values == self.scada.values:  # masters write their whole table over and over
            return self
        unchanged = {(order.key, order.value): order for order in self.scada.given}
        given = tuple(unchanged.get((order.key, order.value), order) for order in scada.given)
        return self.of(self.local, replace(scada, given=given), origin)

    def expired(self) -> Self:
        return self.give_by_scada({EVERY: DEFAULT}, "the loss of the SCADA master's heartbeat")

    def after(self, cycle: Cycle) -> Self:
        """An order to resynchronise is taken back once its attempt has ended."""
        if cycle.resync in (Resync.CLOSED, Resync.GAVE_UP) and 0 < cycle.inputs.orders.resync == self.standing.resync:
            return self.give({"resync": DEFAULT}, f"the end of the attempt ({cycle.resync})")
        return self

    def of(self, local: Orders, scada: Orders, origin: str) -> Self:
        covered = {key for order in scada.given for key in (order.key, rival_of(order.key))}
        given = [*(order for order in local.given if order.key not in covered), *scada.given]
        standing = orders_from(self.site, given, max(local.serial, scada.serial), origin)
        if not standing.follows_load:
            raise InputError(NONE_LEFT)
        return replace(self, local=local, scada=scada, standing=standing)

    def _given(self, orders: Orders, settings: Mapping[str, Any], origin: str) -> Orders:
        return give(self.site, replace(orders, serial=self.standing.serial), settings, origin)
