"""A scenario's `[[order]]` tables: what an operator orders, and when."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import NonNegativeFloat

from akooc._files.errors import InputError
from akooc._files.tables import Tables
from akooc._files.toml import Section, validate
from edge.site.file import Site
from edge.site.orders import NO_ORDERS, Orders, give
from hil.scenario.equipment import dotted

MAX_ORDERS = 2_000


class _When(Section):
    at_s: NonNegativeFloat
    via: Literal["set", "modbus"] = "set"  # in real time


@dataclass(frozen=True, slots=True)
class TimedOrder:
    number: int  # in the file, from 1
    at_s: float
    via: Literal["set", "modbus"]
    settings: Tables


def timed_order(table: Tables, number: int, path: Path, duration_s: float) -> TimedOrder:
    origin, own = f"{path}: order[{number}]", _When.model_fields
    when = validate(_When, {key: value for key, value in table.items() if key in own}, origin)
    settings = dotted({key: value for key, value in table.items() if key not in own})
    if when.at_s >= duration_s:
        raise InputError(f"{origin}: at_s: {when.at_s:g} s is not before the end of the run, at {duration_s:g} s")
    if not settings:
        raise InputError(f"{origin}: it orders nothing; add a key of `akooc set`, such as voltage_pu = 1.02")
    return TimedOrder(number, when.at_s, when.via, settings)


def standing_after(timed: Sequence[TimedOrder], site: Site, path: Path) -> list[Orders]:
    """The orders that stand after each. One that the controller would refuse is an error of the file."""
    standing = [NO_ORDERS]
    for order in timed:
        try:
            standing.append(give(site, standing[-1], order.settings, "the scenario"))
        except InputError as error:
            lines = (f"{path}: order[{order.number}]: {line}" for line in str(error).splitlines())
            raise InputError("\n".join(lines)) from None
    return standing[1:]
