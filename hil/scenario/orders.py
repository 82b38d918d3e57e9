"""A scenario's `[[order]]` tables: what an operator orders, and when."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import NonNegativeFloat

from akooc._files.errors import InputError
from akooc._files.tables import Tables
from akooc._files.toml import Section, validate
from edge.orders.table import OrderTable
from edge.site.file import Site
from edge.site.orders import DEFAULT, UnmeetableError
from hil.scenario.equipment import dotted, within

MAX_ORDERS = 2_000

Via = Literal["set", "modbus"]


class _When(Section):
    """Each `[[order]]` has these keys, and any of `akooc set`.

    Orders wait while the controller is down, and survive its restart. One that it would refuse is an error of the file,
    unless the reason is that the site file leaves that axis alone: then the run goes on without it. Metrics and
    `no_harm` follow the orders, but bands and ANSI's range do not.
    """

    at_s: NonNegativeFloat  # when it is given
    # In real time the bench runs `akooc set`, which takes some tenths of a second to start, or acts as a SCADA master.
    via: Via | None = None


@dataclass(frozen=True, slots=True)
class TimedOrder:
    number: int  # in the file, from 1
    at_s: float
    via: Via
    settings: Tables

    def entered(self, book: OrderTable) -> OrderTable:
        """The same book if the order is refused as one that this site cannot meet."""
        try:
            return self._given(book)
        except UnmeetableError:
            return book

    def is_unmeetable(self, book: OrderTable) -> bool:
        try:
            self._given(book)
        except UnmeetableError:
            return True
        return False

    def _given(self, book: OrderTable) -> OrderTable:
        if self.via == "modbus":  # the bench's master means each order as a new one, so it writes 0 first
            book = book.give_by_scada(dict.fromkeys(self.settings.keys() & book.overruled.keys(), DEFAULT), "")
        return (book.give_by_scada if self.via == "modbus" else book.give)(self.settings, f"the scenario ({self.via})")


def timed_order(table: Tables, number: int, path: Path, duration_s: float, via: Via) -> TimedOrder:
    origin, own = f"{path}: order[{number}]", _When.model_fields
    when = validate(_When, {key: value for key, value in table.items() if key in own}, origin)
    settings = dotted({key: value for key, value in table.items() if key not in own})
    if when.at_s >= duration_s:
        raise InputError(f"{origin}: at_s: {when.at_s:g} s is not before the end of the run, at {duration_s:g} s")
    if not settings:
        raise InputError(f"{origin}: it orders nothing; add a key of `akooc set`, such as voltage_pu = 1.02")
    return TimedOrder(number, when.at_s, when.via or via, settings)


def books_after(timed: Sequence[TimedOrder], site: Site, path: Path) -> list[OrderTable]:
    """The orders that stand after each, with resync only in the one that gives it.

    An order that is wrong is an error of the file.
    """
    books = [OrderTable(site)]
    for order in timed:
        with within(f"{path}: order[{order.number}]"):
            ended = books[-1].give({"resync": DEFAULT}, "") if books[-1].standing.resync else books[-1]
            books.append(order.entered(ended))
    return books[1:]
