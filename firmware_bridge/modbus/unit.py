"""One Modbus unit on a bus: when it is spoken to, and whether it is online."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

from firmware_bridge.modbus.inverters import InverterStatus, Readings, Setpoint
from firmware_bridge.modbus.messages import Conversation, Failure, Outcome, Request
from firmware_bridge.modbus.meter_session import MeterSession
from firmware_bridge.modbus.meters import MeterStatus
from firmware_bridge.modbus.points import TABLES, Point, first_address, plan_reads
from firmware_bridge.modbus.session import Session

POLL_S = 0.11  # the shortest time between polls
POLL_SLACK_S = 0.035  # how long a due poll waits for a setpoint to follow, so that it is in no setpoint's way
AUDIT_S, AUDIT_PHASE = 0.5, 0.7  # so often, a poll comes this far between two setpoints, to find another client's
STARVED_S = 0.25  # a poll that is this late goes before setpoints
POLLS_PER_REFRESH = 3
RETRY_S = 0.02
PATIENCE_S = 0.18  # of nothing but failures, before a unit is offline
QUIET_S = 0.15  # after a timeout on RTU, where a late reply would pass for the next one
FORGIVE_S = 1.0  # after its last refused write, a unit that answers reads is online again
MAX_FORGIVE_S = 30.0  # that wait doubles up to this, once three retries have been refused
MAX_BACK_OFF_S = {False: 0.25, True: 1.0}  # by whether its timeouts hold up other units
# One whose silence holds them up for longer than PATIENCE_S is tried once more, and then gets a twentieth of the time.
SECOND_TRY_S, WAIT_FOR_EACH_S, RAREST_S = 2.0, 20, 24.0


class Rank(IntEnum):
    """Who gets the bus first."""

    REST_OF_WRITE = 0
    STARVED_READ = 1
    WRITE = 2
    DOUBTFUL_WRITE = 3
    DOUBTFUL_READ = 4
    READ = 5


_WRITES = (Rank.WRITE, Rank.REST_OF_WRITE, Rank.DOUBTFUL_WRITE)


@dataclass(slots=True)
class _Streak:
    """Failures in a row."""

    least: int  # that make a unit offline, once they have lasted PATIENCE_S
    count: int = 0
    since: float = 0.0
    until: float = 0.0
    problem: str = ""

    def add(self, failure: Failure, sent_at: float, now: float) -> None:
        self.since = self.since if self.count else sent_at
        self.count, self.until, self.problem = self.count + 1, now, str(failure)

    @property
    def too_long(self) -> bool:
        return self.count >= self.least and self.until - self.since >= PATIENCE_S


@dataclass(slots=True)
class _Job:
    conversation: Conversation[Any]
    request: Request


class Unit:
    def __init__(
        self, number: int, session: Session | None, timeout_s: float, rtu: bool, meter: MeterSession | None = None
    ) -> None:
        self.number, self.session, self.meter, self.timeout_s = number, session, meter, timeout_s
        self.measures = meter is not None  # the cycle runs on its readings
        self.took_s = [0.0]  # each request of its last poll
        self.watched: dict[int, tuple[int, float]] = {}  # by address: the word, and when it was read
        self.poll_s = POLL_S
        self.shares_bus = self.holds_up = False
        self._reader = session or meter
        self._gap_s = session.device.request_gap_s if session else meter.profile.request_gap_s if meter else 0.0
        self._line_poll_s, self._spacing_s, self._starved_s = 0.0, 0.0, STARVED_S
        self._taking_s: list[float] = []
        self._relapses = 0
        self._quiet_s = QUIET_S if rtu else 0.0
        self._writing: _Job | None = None
        self._reading: _Job | None = None
        self._in_write = False  # which job the request in flight belongs to
        self._free_at = self._poll_at = self._polled_at = self._wanted_at = self._wrote_at = -math.inf
        self._sent_at = 0.0
        self._audit_at = math.inf if rtu or self._gap_s else -math.inf  # it would hold up the next setpoint
        self._unanswered = False  # its last request
        # A slow device may act late on a write that timed out, and so refuse the next as too soon: that is one mishap.
        self._link, self._refusals = _Streak(2), _Streak(3)
        self._offline: str | None = "no reply yet"
        self._proven = True  # one good poll is enough to bring it online
        self._back_off_s = POLL_S
        self._failures = 0

    def pace(self, period_s: float, line_poll_s: float, reads_yield: bool) -> None:
        """`line_poll_s` is how often its line lets it be polled. With `reads_yield`, they wait for the setpoints."""
        self.poll_s, self._line_poll_s = max(POLL_S, line_poll_s), line_poll_s
        if self.meter:
            useful_s = max(self.meter.refresh_s / POLLS_PER_REFRESH, min(period_s, POLL_S))
            self.poll_s = max(min(useful_s, POLL_S) if self.watched else useful_s, line_poll_s)
        self._spacing_s = max(RETRY_S, (self.poll_s if self.meter else line_poll_s) - period_s / 2)
        self._starved_s = STARVED_S + (line_poll_s + 2 * period_s if reads_yield else 0.0)

    def want_poll(self, at: float) -> None:
        """Bring its next poll forward to this time, unless it has just had one."""
        self._wanted_at = at
        if not self._offline and self._polled_at + self._spacing_s <= at < self._poll_at:
            self._poll_at = at

    @property
    def poll_at(self) -> float:
        return self._poll_at

    def offer(self, setpoint: Setpoint | None, now: float) -> None:
        assert self.session
        self.session.offer(setpoint, now)
        if setpoint and not self._offline and self._polled_at + self.poll_s <= now < self._poll_at:
            self._poll_at = now
            if now >= self._audit_at:
                self._poll_at, self._audit_at = now + AUDIT_PHASE * self.session.device.period_s, now + AUDIT_S

    @property
    def online(self) -> bool:
        return not self._offline

    def write_pending(self, now: float) -> bool:
        return bool(self._writing or (self.session and self.session.pending(now) and self.write_at(now) < math.inf))

    def write_at(self, now: float) -> float:
        if self._writing:
            return self._free_at
        # On RTU a read comes first after a timeout, since a late acknowledgement cannot pass for its reply.
        if self._offline or not self.session or (self._unanswered and self._quiet_s):
            return math.inf
        at = self.session.write_at(now)
        return at if at > self._free_at else self._free_at

    def wake_at(self, now: float) -> float:
        """This is asked several times for each request, so it spares the calls of `min` and `max`."""
        if self._writing or self._reading:
            return self._free_at
        read_at, write_at = self._poll_at if self._poll_at > self._free_at else self._free_at, self.write_at(now)
        if self.session:
            read_at = self.session.watchdog.may_read_at(read_at, now)
        return write_at if write_at < read_at else read_at

    def claim(self, now: float) -> tuple[Rank, float]:
        """Its claim on the bus, once `wake_at` has come. Within a rank, who has waited longest goes first."""
        if self._writing:
            return Rank.REST_OF_WRITE, 0.0
        # A unit that is offline has many reads to make, so it may jump the queue for only one at a time.
        if now > self._starved_s + (max(self._poll_at, self._sent_at) if self._offline else self._poll_at):
            return Rank.STARVED_READ, self._poll_at
        if self.write_at(now) <= now:
            return Rank.DOUBTFUL_WRITE if self._unanswered else Rank.WRITE, self._wrote_at
        if self._unanswered:
            return Rank.DOUBTFUL_READ, self._poll_at
        return Rank.READ, -math.inf if self._offline else self._poll_at  # one that is coming back goes first

    def begin(self, rank: Rank, now: float) -> tuple[Request, float] | None:
        """The request for a granted claim and when it expires, or None if there turns out to be nothing to send."""
        self._sent_at = now
        self._in_write = rank in _WRITES
        if self._reader:
            self._reader.now = now
        if not self._in_write:
            if self._reading is None:
                self._polled_at, self._taking_s = now, []
                self._reading = self._step(self._poll(), None, now)
            return (self._reading.request, math.inf) if self._reading else None
        assert self.session
        if self._writing is None:
            self._wrote_at = now
            self._writing = self._step(self.session.command(), None, now)
        elif now > self.session.expires_at:
            self._writing = self._step(self._writing.conversation, Failure("expired", "it waited too long"), now)
        return (self._writing.request, self.session.expires_at) if self._writing else None

    def finish(self, outcome: Outcome, now: float) -> None:
        self._unanswered = isinstance(outcome, Failure) and outcome.kind in ("silent", "broken")
        self._free_at = now + (max(self._gap_s, self._quiet_s) if self._unanswered else self._gap_s)
        if self._reader:
            self._reader.now = now
        if self._in_write:
            assert self._writing
            self._writing = self._step(self._writing.conversation, outcome, now)
        else:
            assert self._reading
            self._taking_s.append(now - self._sent_at + self._gap_s)
            self._reading = self._step(self._reading.conversation, outcome, now)
            if self._reading is None:
                self.took_s = self._taking_s

    def status(self, now: float) -> InverterStatus:
        session = self.session
        assert session
        problem = self._offline or session.misfit or (self._link.problem if self._link.too_long else None)
        if problem is None and session.lacks and session.wanted:
            problem = "it lacks " + "; ".join(session.lacks)
        if problem is None and self._refusals.too_long and now < self._refusals.until + self._forgive_s:
            problem = self._refusals.problem
        return InverterStatus(
            problem is None,
            problem,
            session.setpoint(now),
            session.written_at,
            self._as_delivered(session.readings),
            session.pace_s,
            session.restarts,
            session.writes,
            self._failures,
            session.lacks,
            session.authorship.foreign,
            session.limits.capability,
        )

    def meter_status(self) -> MeterStatus:
        assert self.meter
        return MeterStatus(self._as_delivered(self.meter.readings), self._offline)

    def _as_delivered(self, readings: Readings | None) -> Readings | None:
        """On a slow line, new values come only as often as the polls."""
        if not (self.measures and readings and readings.resolution.refresh_s < self._line_poll_s):
            return readings
        return replace(readings, resolution=replace(readings.resolution, refresh_s=self._line_poll_s))

    def bit_reads(self) -> list[Request]:
        """For the watched bits that its poll leaves out. Each register has its own, so a wrong one spoils no other."""
        points = [Point(place) for place in self.watched if not (self._reader and place in self._reader.polled)]
        singly = [plan_reads([point])[0] for point in points if point.address < TABLES["coil"]]
        return [*singly, *plan_reads(point for point in points if point.address >= TABLES["coil"])]

    @property
    def _forgive_s(self) -> float:
        assert self.session
        return max(min(FORGIVE_S * 2 ** max(0, self._relapses - 2), MAX_FORGIVE_S), 2 * self.session.device.interval_s)

    def _poll(self) -> Conversation[None]:
        if reader := self._reader:
            yield from reader.poll()
            for place in reader.polled.intersection(self.watched):
                self.watched[place] = reader.registers[place], self._sent_at
        for request in self.bit_reads() if self.watched else ():
            try:
                words = yield request
            except Failure as failure:
                if failure.kind == "refused":  # a wrong address for a bit says nothing of the device
                    continue
                raise
            for place, word in enumerate(words, first_address(request)):
                self.watched[place] = word, self._sent_at

    def _step(self, conversation: Conversation[Any], outcome: Outcome | None, now: float) -> _Job | None:
        try:
            if outcome is None:
                request = next(conversation)
            elif isinstance(outcome, Failure):
                request = conversation.throw(outcome)
            else:
                request = conversation.send(outcome)
        except StopIteration as end:
            if not self._in_write:
                self._polled(now)
            elif end.value:
                self._link.count = self._refusals.count = self._relapses = 0
            return None
        except Failure as failure:
            self._failed(failure, now)
            return None
        return _Job(conversation, request)

    def _polled(self, now: float) -> None:
        self._link.count = 0
        self._poll_at = self._polled_at + self.poll_s + POLL_SLACK_S
        self.want_poll(self._wanted_at)
        if not self._proven:
            # One reply may be a late one to an earlier request. Two in a row are not.
            self._proven, self._poll_at = True, now
        else:
            self._offline, self._back_off_s, self.holds_up = None, POLL_S, False

    def _failed(self, failure: Failure, now: float) -> None:
        self._failures += 1
        self._poll_at = now + RETRY_S  # to learn what is in force, and whether the unit is still there
        if failure.kind == "expired":
            return
        if self._in_write:
            if now > self._refusals.until + self._forgive_s:
                self._relapses = min(self._relapses + self._refusals.too_long, 10)
                self._refusals.count = 0
            self._refusals.add(failure, self._sent_at, now)
            if failure.kind == "refused":
                return
        self._link.add(failure, self._sent_at, now)
        if self._offline or (self._link.too_long and not self._worth_writing(now)):
            self.give_up(failure, now - self._sent_at, now)

    def _worth_writing(self, now: float) -> bool:
        """Until its timer has run out, one write that gets through keeps an inverter on a lossy link from reverting."""
        written_at = self.session.written_at if self.session else None
        if not self.session or written_at is None or self.shares_bus:
            return False
        return now - written_at < min(self.session.device.reversion_s, SECOND_TRY_S)

    def give_up(self, failure: Failure, cost_s: float, now: float) -> None:
        """Take it offline. Its silence kept the bus for `cost_s`."""
        self._offline, self._proven, self._refusals.count = str(failure), False, 0
        if failure.timed_out and self._reader and self._reader.readings is None:
            self._offline += "; check its unit number, or raise timeout_s if it is slow"
        self._poll_at = now + self._back_off_s
        self._back_off_s = min(2 * self._back_off_s, MAX_BACK_OFF_S[self.shares_bus])
        if self.shares_bus and cost_s > PATIENCE_S and failure.kind == "silent":
            self._poll_at = now + (min(WAIT_FOR_EACH_S * cost_s, RAREST_S) if self.holds_up else SECOND_TRY_S)
            self.holds_up = True
        self._reading = None
        if self._writing:
            self._writing.conversation.close()
            self._writing = None
        if self._reader:
            self._reader.lose_contact()
