"""A gateway that serves one request at a time, and so answers nobody while it waits for a dead unit.

Many gateways serve one request at a time, and answer nobody while they wait for a dead unit. So after one unit's
timeout only the others are asked, with timeouts that double, and for 1.5 s their silence does not count against them.
If they had to wait, the first unit is offline. It is tried again after 2 s, and then after 20 times its delay, 24 s at
most. Each try still costs the others the gateway's own timeout: set that as short as the line allows, and `reversion_s`
to twice as long or more.
"""

from collections.abc import Sequence

from firmware_bridge.modbus.messages import Failure, Outcome
from firmware_bridge.modbus.unit import Unit

EXCUSED_S = 1.5  # for so long, the others' timeouts are put down to the first
LONGEST_S = 6.0
MAX_TIMEOUT_S = 1.0
CHANCE_SILENCES = 3  # so many in a row may be chance, on a lossy link


class Holdup:
    """From one unit's timeout until another unit answers.

    Only the others are asked meanwhile, with timeouts that double, so that few requests pile up in the gateway. If
    they too had to wait, the first unit held them up.
    """

    def __init__(self, suspect: Unit, failure: Failure, waited_s: float, witnesses: Sequence[Unit]) -> None:
        self.witnesses = witnesses
        self._suspect, self._failure, self._waited_s = suspect, failure, waited_s
        self._silences = 0  # of the witnesses

    @classmethod
    def after(cls, suspect: Unit, timeout: Failure, waited_s: float, units: list[Unit], now: float) -> "Holdup | None":
        others = [unit for unit in units if unit is not suspect and unit.wake_at(now) < now + EXCUSED_S]
        witnesses = [unit for unit in others if not unit.offline]
        if suspect.offline and not witnesses:
            witnesses = [unit for unit in others if not unit.holds_up]
        return cls(suspect, timeout, waited_s, witnesses) if witnesses else None

    def timeout_s(self, usual_s: float) -> float:
        return max(usual_s, min(usual_s * 2 ** min(self._silences, 10), MAX_TIMEOUT_S))

    def ends_with(self, unit: Unit, outcome: Outcome, waited_s: float, now: float) -> bool:
        """Pass a witness its outcome."""
        self._waited_s += waited_s
        if not (isinstance(outcome, Failure) and outcome.timed_out):
            unit.finish(outcome, now)
            if isinstance(outcome, Failure) and not outcome.code:
                return outcome.kind != "expired"
            if self._silences >= (1 if self._suspect.offline else CHANCE_SILENCES):
                self._suspect.give_up(self._failure, self._waited_s, now)
            return True
        self._silences += 1
        unit.finish(Failure("expired", str(outcome)), now)
        if self._waited_s > EXCUSED_S:
            for each in (self._suspect, *self.witnesses):
                each.give_up(outcome, 0.0, now)
        return self._waited_s > LONGEST_S
