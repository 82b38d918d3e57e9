"""Putting an inverter's registers back as they were before a test."""

import math

from firmware_bridge.modbus.messages import Conversation, Failure
from firmware_bridge.modbus.points import Point, Registers, fetch, plan_writes
from firmware_bridge.modbus.session import Session


def release(before: Session) -> Conversation[None]:
    """Switch remote control back, and then the setpoints. `before` has made one poll, ahead of the test."""
    found = before.map
    points = [enable.point for axis in found.axes for enable in axis.enables]
    if before.setpoint(before.now) and not found.sequence and not points:
        points += [axis.command for axis in found.axes if axis.in_force == axis.command]
    yield from _put_back(before, list(dict.fromkeys(points)))


def restore_settings(before: Session) -> Conversation[None]:
    """Only once it has reverted, since this may switch its timer off. EnaRvrt stays 0, lest it switch control on."""
    settings = [each for each in before.map.startup if each.verify and not each.name.endswith("EnaRvrt")]
    yield from _put_back(before, [setting.point for setting in settings])


def _put_back(before: Session, points: list[Point]) -> Conversation[None]:
    found, then = before.map, before.registers
    points = [point for point in points if math.isfinite(point.decode(then))]
    now: Registers = {}
    yield from fetch(found.reads(points), now)
    if not (changed := [point for point in points if point.bits(now) != point.bits(then)]):
        return
    writes = plan_writes([(point.address, point.words(point.bits(then))) for point in changed], found.write_function)
    for request in writes + found.commit_writes:  # noqa: UP028  (a list cannot be sent the replies)
        yield request
    yield from fetch(found.reads(changed), now)
    for point in changed:
        if point.bits(now) != point.bits(then):
            raise Failure("refused", f"register {point.address} does not take its old value")
